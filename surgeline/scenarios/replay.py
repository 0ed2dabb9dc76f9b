"""A recording's inputs and requests through the scan again."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controller_service.protection import modes
from controller_service.recording.reader import Recording, Stretch
from controller_service.scan.controller import Controller, never_late
from controller_service.scan.layout import COMMAND_DELAY
from controller_service.signals.reading import Claim, Reading
from surgeline_core.config.document import Layer
from surgeline_core.errors import BadInputError
from surgeline_core.tags import Kind, Tag
from surgeline_core.trace import Array, Trace

TOLERANCE = 1e-9  # in the unit that a command's tag shows
# After a gap the filter and the law start cold. They follow the recorded commands for this long, or this many scans.
WARM_UP = 2.0
WARM_UP_SCANS = 200


def replayed_name(command: str) -> str:
    return command.replace("Commands.", "Replayed.")


@dataclass
class Difference:
    """Between one command as recorded and as replayed, in the unit that its tag shows."""

    largest: float = 0.0
    at: float = math.nan
    first_at: float = math.nan  # when it first passed the tolerance
    squares: float = 0.0
    scans: int = 0

    @property
    def rms(self) -> float:
        return math.sqrt(self.squares / self.scans) if self.scans else math.nan

    def add(self, time: Array, errors: Array) -> None:
        errors = np.nan_to_num(np.abs(errors), nan=math.inf)
        if errors.max(initial=0) > self.largest:
            self.largest, self.at = float(errors.max()), float(time[errors.argmax()])
            if math.isnan(self.first_at) and self.largest > TOLERANCE:
                self.first_at = float(time[np.argmax(errors > TOLERANCE)])
        self.squares, self.scans = self.squares + float(errors @ errors), self.scans + len(errors)


@dataclass
class Outcome:
    stretch: Stretch
    compared_from: float
    differences: dict[str, Difference]
    requests: int = 0

    @property
    def from_start(self) -> bool:
        """Only then is the controller's inner state known, and the replay exact."""
        return self.stretch.first_scan == 0

    @property
    def within_tolerance(self) -> bool:
        return all(difference.largest <= TOLERANCE for difference in self.differences.values())


@dataclass
class Replay:
    """`overrides` make it a question of what another law or setting would have commanded.

    The plant cannot answer to those commands, so the filter and the checks go by the recorded ones, while law,
    protection and limits go by their own.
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
        """Whether an override has the say over a tag, rather than the recorded requests."""
        key = tuple(name.lower().replace("tuning.", "laws.").split("."))
        return name.startswith(("Control.law", "Tuning.")) and any(o.depth_of(key) == len(key) for o in self.overrides)

    def parts(self) -> Iterator[Trace]:
        """The recording with a `Replayed.*` column beside each command, bit by bit; `outcomes` fills meanwhile."""
        for stretch in self.recording.stretches:
            warm_up = max(WARM_UP, WARM_UP_SCANS * self.config.control.period) if stretch.first_scan else 0.0
            outcome = Outcome(stretch, stretch.start + warm_up, {name: Difference() for name in self.commands})
            self.outcomes.append(outcome)
            run = _Run(self, outcome)
            for part in self.recording.parts(None, stretch.start, stretch.end):
                commands, compared = run.through(part), part.time >= outcome.compared_from
                columns = dict(part.columns)
                for name, values in zip(self.commands, commands.T, strict=True):
                    columns[replayed_name(name)] = np.where(compared, values, math.nan)
                    errors = (values - part[name]) / self.tags[name].dimension.scale
                    outcome.differences[name].add(part.time[compared], errors[compared])
                yield Trace(part.time, self.tags, columns)


class _Run:
    """One controller, through one stretch."""

    def __init__(self, replay: Replay, outcome: Outcome) -> None:
        self._replay, self._outcome, self._recording = replay, outcome, replay.recording
        self._exact = outcome.from_start and not replay.overrides
        config = replay.config if outcome.from_start else replay.config.with_settings({"control.mode": "shadow"})
        self._controller = Controller(config)
        self._joined = outcome.from_start
        self._acted: list[float] | None = None
        self._own_law = replay.overrules("Control.law")

    def through(self, part: Trace) -> Array:
        """The commands that act after each of these scans."""

        def rows(*names: str) -> list[list[float]]:
            return np.column_stack([part[name] for name in names]).tolist() if names else [[]] * len(part.time)

        config, controller = self._replay.config, self._controller
        scan = ("time", "link_ok", "elapsed", "claim", "late", "delivered", "refused")
        commands, count = [], len(config.actuators)
        inputs, input_qualities = (
            rows(*(f"{group}.{name}" for name in config.inputs)) for group in ("Inputs", "Quality")
        )
        # Release 0.1.0 did not record the delay.
        delays = part[COMMAND_DELAY].tolist() if COMMAND_DELAY in part.columns else [0.0] * len(part.time)
        for row, (values, qualities, readback, recorded, state, request, facts) in enumerate(
            zip(
                rows(*(f"Sensors.{name}" for name in config.sensors)),
                rows(*(f"Quality.{name}" for name in config.sensors)),
                rows(*(f"Readback.{name}" for name in config.actuators)),
                rows(*self._replay.commands),
                rows("Control.mode", "Control.sequence"),
                rows("Request.id", "Request.code", "Request.value"),
                rows(*(f"Scan.{name}" for name in scan)),
                strict=True,
            )
        ):
            time, link_ok, elapsed, claim, late, delivered, refused = facts
            qualities_as_int = [int(quality) for quality in qualities]
            reading = Reading(values, qualities_as_int, readback, math.nan, bool(link_ok), int(elapsed), int(claim))
            reading.inputs, reading.input_qualities = inputs[row], [int(quality) for quality in input_qualities[row]]
            reading.command_delay = delays[row]
            if request[0]:
                self._outcome.requests += 1
                self._ask(self._recording.requests[int(request[1])], request[2])
            led = not self._exact and (time < self._outcome.compared_from or not self._replay.overrides)
            if not self._joined:
                self._join(part, row, reading, recorded)
            sent = controller.step(reading, (lambda: True) if late and not self._own_law else never_late)
            own = recorded
            if sent and delivered and not refused:
                own = [old if math.isnan(new) else new for old, new in zip(recorded, sent, strict=False)]
            if led and sent:  # anti-windup then draws the law's unknown state toward the recorded one
                sent[:count] = recorded
            controller.settle(bool(delivered), int(refused), None if self._exact else recorded)
            commands.append(own if led else controller.applied)
            if not self._exact:
                self._follow(part, row, state, recorded, led=led)
        return np.array(commands).reshape(-1, count)

    def _ask(self, name: str, value: float) -> None:
        """Choices go by name, since the overrides may have added a law."""
        layout = self._controller.layout
        if name in layout.request_codes and not self._replay.overrules(name):
            if name == "Control.law":
                law = self._recording.tags[name].choices[int(value)]
                value = layout.tags[layout.index[name]].choices.index(law)
            self._controller.request(name, value)

    def _join(self, part: Trace, row: int, reading: Reading, recorded: list[float]) -> None:
        """Watch from shadow until the filter has settled, then take over as the recording stands."""
        reading.present_commands = self._acted or recorded
        if reading.claim != Claim.TAKEN:
            reading.claim = Claim.FREE
        outcome, controller = self._outcome, self._controller
        if part.time[row] < (outcome.stretch.start + outcome.compared_from) / 2:
            return
        mode = modes.Mode(int(part["Control.mode"][row]))
        if mode is modes.Mode.SAFE or not controller.modes.obstacle:
            for name in self._recording.requests:
                if name.startswith(("Setpoints.", "Tuning.", "Control.law")):
                    self._ask(name, float(part[name][row]))
            controller.request("Control.mode", mode)
            running = part["Control.sequence"][row] in (modes.Sequence.RUNNING, modes.Sequence.STARTING)
            controller.request("Control.start" if running else "Control.stop")
            self._joined = True

    def _follow(self, part: Trace, row: int, state: list[float], recorded: list[float], *, led: bool) -> None:
        """Where the law has no say, or is being led, the next scan starts from the recorded commands."""
        controller, self._acted = self._controller, recorded
        running = state[1] == modes.Sequence.RUNNING
        if led or not (running and state[0] == modes.Mode.AUTO):
            controller.applied = recorded
        if running and state[0] == modes.Mode.MANUAL:
            for name in controller.config.actuators:
                controller.request(f"Manual.{name}", float(part[f"Manual.{name}"][row]))
