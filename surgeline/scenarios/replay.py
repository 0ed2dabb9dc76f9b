"""Running a recording's readings and requests through the controller again, and comparing the commands."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controller_service.field.cycle import Cycle
from controller_service.protection import modes
from controller_service.recording.reader import Recording, Stretch
from controller_service.scan.controller import Controller, never_late
from controller_service.signals.reading import Claim
from surgeline.scenarios.recorded_link import RecordedHeartbeat, RecordedLink, RecordedScan, recorded_scans
from surgeline_core.config.document import Layer
from surgeline_core.errors import BadInputError
from surgeline_core.tags import Kind, Tag
from surgeline_core.trace import Array, Trace

TOLERANCE = 1e-9  # in the unit that a command's tag shows
# After a gap the filter and the law start cold. They follow the recorded commands for so many seconds, or scans.
WARM_UP = 2.0
WARM_UP_SCANS = 200


def replayed_name(command: str) -> str:
    """The column that holds the replay's value of a `Commands.*` tag."""
    return command.replace("Commands.", "Replayed.")


@dataclass
class Difference:
    """Between one command as recorded and as replayed, in the unit that its tag shows. Times are in s."""

    largest: float = 0.0
    at: float = math.nan  # when it was largest
    first_at: float = math.nan  # when it first passed the tolerance
    squares: float = 0.0
    scans: int = 0

    @property
    def rms(self) -> float:
        """The root mean square over all compared scans."""
        return math.sqrt(self.squares / self.scans) if self.scans else math.nan

    def add(self, time: Array, errors: Array) -> None:
        """Take the differences of some more scans. A NaN counts as infinite."""
        errors = np.nan_to_num(np.abs(errors), nan=math.inf)
        if errors.max(initial=0) > self.largest:
            self.largest, self.at = float(errors.max()), float(time[errors.argmax()])
            if math.isnan(self.first_at) and self.largest > TOLERANCE:
                self.first_at = float(time[np.argmax(errors > TOLERANCE)])
        self.squares, self.scans = self.squares + float(errors @ errors), self.scans + len(errors)


@dataclass
class Outcome:
    """What the replay of one gapless stretch has found."""

    stretch: Stretch
    compared_from: float  # in s: the end of the warm-up
    differences: dict[str, Difference]  # by command
    requests: int = 0  # how many were carried out again

    @property
    def from_start(self) -> bool:
        """Whether the stretch begins with the run. Only then is the controller's state known, and the replay exact."""
        return self.stretch.first_scan == 0

    @property
    def within_tolerance(self) -> bool:
        """Whether every command came out as recorded."""
        return all(difference.largest <= TOLERANCE for difference in self.differences.values())


@dataclass
class Replay:
    """The replay of a recording. With `overrides`, it shows what another law or setting would have commanded.

    The recorded plant cannot respond to those other commands. So the filter and the checks use the recorded commands,
    while the law, protection and the limiter use their own.
    """

    recording: Recording
    overrides: Sequence[Layer] = ()
    outcomes: list[Outcome] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        recorded = self.recording.config
        self.config = config = recorded.with_layers(*self.overrides) if self.overrides else recorded
        if config.control.period != recorded.control.period:
            raise BadInputError("control.period: a replay runs at the period of its recording")
        self.commands = [f"Commands.{name}" for name in config.actuators]
        inputs = [f"{group}.{name}" for group in ("Sensors", "Quality") for name in config.sensors]
        inputs += [f"{group}.{name}" for group in ("Inputs", "Quality") for name in config.inputs]
        inputs += [f"Readback.{name}" for name in config.actuators]
        if missing := [name for name in (*inputs, *self.commands) if name not in self.recording.tags]:
            raise BadInputError(f"{self.recording.path}: {missing[0]} was not recorded, and these settings need it")
        for tag in config.inputs.values():
            stored = self.recording.tags[tag.name]
            if (stored.kind, stored.dimension.si) != (tag.kind, tag.dimension.si):
                was = "as a Boolean" if stored.kind is Kind.FLAG else f"in {stored.dimension.display or 'no unit'}"
                raise BadInputError(f"{self.recording.path}: {tag.name} was recorded {was}; these settings change that")
        self.tags: dict[str, Tag] = self.recording.tags | {
            replayed_name(name): replace(self.recording.tags[name], name=replayed_name(name)) for name in self.commands
        }

    def overrules(self, name: str) -> bool:
        """Whether an override sets this tag, so that the recorded requests to it are ignored."""
        key = tuple(name.lower().replace("tuning.", "laws.").split("."))
        return name.startswith(("Control.law", "Tuning.")) and any(o.depth_of(key) == len(key) for o in self.overrides)

    def parts(self) -> Iterator[Trace]:
        """The recording in parts, with a `Replayed.*` column beside each command. `outcomes` fills meanwhile."""
        for stretch in self.recording.stretches:
            warm_up = max(WARM_UP, WARM_UP_SCANS * self.config.control.period) if stretch.first_scan else 0.0
            outcome = Outcome(stretch, stretch.start + warm_up, {name: Difference() for name in self.commands})
            self.outcomes.append(outcome)
            run = _StretchReplay(self, outcome)
            for part in self.recording.parts(None, stretch.start, stretch.end):
                commands, compared = run.commands(part), part.time >= outcome.compared_from
                columns = dict(part.columns)
                for name, values in zip(self.commands, commands.T, strict=True):
                    columns[replayed_name(name)] = np.where(compared, values, math.nan)
                    errors = (values - part[name]) / self.tags[name].dimension.scale
                    outcome.differences[name].add(part.time[compared], errors[compared])
                yield Trace(part.time, self.tags, columns)


class _StretchReplay:
    """One controller, run through one stretch.

    In a stretch that begins after a gap, the controller starts in shadow, and takes over halfway through the warm-up.
    """

    def __init__(self, replay: Replay, outcome: Outcome) -> None:
        self._replay, self._outcome, self._recording = replay, outcome, replay.recording
        self._exact = outcome.from_start and not replay.overrides
        config = replay.config if outcome.from_start else replay.config.with_settings({"control.mode": "shadow"})
        self._controller, self._link = Controller(config), RecordedLink()
        self._cycle = Cycle(self._controller, self._link, RecordedHeartbeat(config))
        self._has_taken_over = outcome.from_start
        self._previous_commands: list[float] | None = None
        self._other_law = replay.overrules("Control.law")

    def commands(self, part: Trace) -> Array:
        """The commands that act after each of these scans, in SI."""
        config = self._replay.config
        commands = [self._scan(scan) for scan in recorded_scans(config, part)]
        return np.array(commands).reshape(-1, len(config.actuators))

    def _scan(self, scan: RecordedScan) -> list[float]:
        if scan.request is not None:
            code, value = scan.request
            self._outcome.requests += 1
            self._request(self._recording.requests[code], value)
        if not self._has_taken_over:
            self._take_over(scan)
        # While it tracks, anti-windup draws the law's unknown state toward the one that gave the recorded commands.
        tracks = not self._exact and (scan.time < self._outcome.compared_from or not self._replay.overrides)
        if not self._exact:
            scan.reading.recorded_commands = scan.commands
        self._link.load(scan, tracks=tracks)
        was_late = scan.late and not self._other_law
        self._cycle.run(scan.reading.elapsed, (lambda: True) if was_late else never_late)
        commands = self._link.replayed if tracks else self._controller.applied
        if not self._exact:
            self._follow_recording(scan, tracks=tracks)
        return commands

    def _request(self, name: str, value: float) -> None:
        """A law is selected by its name, since the overrides may have added one."""
        layout = self._controller.layout
        if name in layout.request_codes and not self._replay.overrules(name):
            if name == "Control.law":
                law = self._recording.tags[name].choices[int(value)]
                value = layout.tags[layout.index[name]].choices.index(law)
            self._controller.request(name, value)

    def _take_over(self, scan: RecordedScan) -> None:
        """Stay in shadow until the filter has settled. Then take the recording's set points, tuning and mode."""
        scan.reading.present_commands = self._previous_commands or scan.commands
        if scan.reading.claim != Claim.TAKEN:
            scan.reading.claim = Claim.FREE
        outcome, controller = self._outcome, self._controller
        if scan.time < (outcome.stretch.start + outcome.compared_from) / 2:
            return
        mode = modes.Mode(int(scan["Control.mode"]))
        if mode is modes.Mode.SAFE or not controller.modes.permissives.takeover_refusal:
            for name in self._recording.requests:
                if name.startswith(("Setpoints.", "Tuning.", "Control.law")):
                    self._request(name, scan[name])
            controller.request("Control.mode", mode)
            running = scan["Control.sequence"] in (modes.Sequence.RUNNING, modes.Sequence.STARTING)
            controller.request("Control.start" if running else "Control.stop")
            self._has_taken_over = True

    def _follow_recording(self, scan: RecordedScan, *, tracks: bool) -> None:
        """Unless the law decides freely, the next scan starts from the recorded commands."""
        controller, self._previous_commands = self._controller, scan.commands
        running, mode = scan["Control.sequence"] == modes.Sequence.RUNNING, scan["Control.mode"]
        if tracks or not (running and mode == modes.Mode.AUTO):
            controller.applied = scan.commands
        if running and mode == modes.Mode.MANUAL:
            for name in controller.config.actuators:
                controller.request(f"Manual.{name}", scan[f"Manual.{name}"])
