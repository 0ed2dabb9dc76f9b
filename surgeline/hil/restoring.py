"""Putting back what a scenario changed on a plant that outlives the run.

The order protects the machine. Faults go first, as they could block the safe action. Disturbances wait until the shaft
has slowed: a throttle that closes can cause surge, and one that opens makes the law race the shaft. Inputs go last, so
that a released stop finds no controller that could start anything.
"""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress

import structlog

from controller_service.field.opcua_client.identity import KnownNodes
from controller_service.field.opcua_client.points import plant_points
from controller_service.field.opcua_client.session import UnreachableError
from controller_service.protection.sequences import RUNNING_SHARE
from surgeline.hil.remote_tags import RemoteTags
from surgeline.hil.stand import Stand
from surgeline.scenarios.expectations import Verdict
from surgeline_core.errors import RunError, SurgelineError
from surgeline_core.plant_tags import plant_tags
from surgeline_core.tags import Kind, Tag

# The plant's tags that a scenario may write.
PLANT_GROUPS = ("Faults.", "Disturbances.", "Inputs.")
COAST_TIME = 60.0  # the longest wait for a shaft, where a valve cannot be put back without it
RAMP_TIME = 5.0  # for a move while the shaft turns
PATIENCE = 3.0  # for a plant to accept a connection, and to show a value that it was given
_TOLERANCE = 0.002  # of a tag's range
_POLL = 0.05

log = structlog.get_logger()


def _comes_true(condition: Callable[[], bool], timeout: float) -> bool:
    """Deaf to Ctrl-C, unlike `Stand.wait_until`: this is what follows one."""
    give_up = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > give_up:
            return False
        time.sleep(_POLL)
    return True


def _is_near(tag: Tag, value: float, wanted: float) -> bool:
    span = tag.high - tag.low if tag.kind is Kind.ANALOG else 0.0
    return abs(value - wanted) <= _TOLERANCE * (span if math.isfinite(span) else abs(wanted))


class Restorer:
    """Make it before the first write to the plant. `ours` says that our controller runs the machine, and stops it."""

    def __init__(self, stand: Stand, names: Iterable[str], *, ours: bool) -> None:
        assert stand.plant
        self._stand, self._config, self._plant, self._ours = stand, stand.config, stand.plant, ours
        self._tags = {name: self._plant.tags[name] for name in names if name.startswith(PLANT_GROUPS)}
        self._before = {name: self._plant.value(name) for name in self._tags}
        self._waiting: list[str] = []
        self._problems: dict[str, str] = {}

    def stop_and_restore(self) -> list[Verdict]:
        """Stops the stand. Returns a failed verdict for each tag that is not back."""
        changed = [name for name in self._tags if name in self._plant.written]
        self._waiting = [name for name in changed if not math.isnan(self._before[name])]
        self._problems = {name: "it could not be read before the run" for name in changed if name not in self._waiting}
        with suppress(RunError):  # what is left gets a new session below
            for name in self._waiting_in("Faults."):
                self._put_back(self._plant, name)
        self._stand.stop()
        try:
            if self._waiting:
                with closing(self._connect()) as plant:
                    self._check_nodes(plant)
                    self._restore(plant)
        except SurgelineError as error:
            self._problems |= dict.fromkeys(self._waiting, str(error))
        return [Verdict(self._wanted(name), False, problem) for name, problem in self._problems.items()]

    def _wanted(self, name: str) -> str:
        before = self._before[name]
        return f"{name} is put back" + ("" if math.isnan(before) else f" to {self._tags[name].text(before)}")

    def _waiting_in(self, group: str) -> list[str]:
        return [name for name in self._waiting if name.startswith(group)]

    def _connect(self) -> RemoteTags:
        """A new session, as the run may have ended by losing its own. It reads the shafts too."""
        config, names = self._config, set(self._waiting)
        for machine in config.model.machines:
            names |= {machine.signal("Sensors.speed"), f"Commands.{machine.drive}"}
        tags = [tag for tag in plant_tags(config) if tag.name in names]
        give_up = time.monotonic() + PATIENCE
        while True:
            try:
                return RemoteTags(config.io, self._stand.state_dir, tags, plant_points(config, tags))
            except UnreachableError:
                if time.monotonic() > give_up:
                    raise
                time.sleep(10 * _POLL)

    def _check_nodes(self, plant: RemoteTags) -> None:
        """Raises RunError if a node id now stands for another variable."""
        known = KnownNodes({name: mapping.node for name, mapping in (self._config.tag_mappings or {}).items()})
        known.remember(self._plant.identities)
        known.compare(plant.identities)

    def _restore(self, plant: RemoteTags) -> None:
        for name in [name for name in self._waiting if name not in plant.tags]:
            self._finish(name, "the plant no longer has this tag")
        for name in self._waiting_in("Faults."):
            self._put_back(plant, name)
        present = {name: plant.value(name) for name in self._waiting_in("Disturbances.")}
        moved = [name for name, value in present.items() if not _is_near(self._tags[name], value, self._before[name])]
        shutting = [name for name in moved if "opening" in name and not present[name] < self._before[name]]
        longest = max(self._config.supervision.shutdown_timeout, COAST_TIME if shutting else 0.0)
        if moved and not self._wait_for_shafts(plant, longest):
            for name in shutting:
                self._finish(name, "the shaft still turns, and closing this valve could cause surge")
            self._ramp(plant, {name: present[name] for name in moved if name not in shutting})
        # Valves open before others close, so that the gas always has a way out.
        for name in sorted(self._waiting, key=lambda name: (name.startswith("Inputs."), name in shutting)):
            self._put_back(plant, name)

    def _wait_for_shafts(self, plant: RemoteTags, timeout: float) -> bool:
        """Whether every shaft has become slower than any speed of the map."""
        config, unmeasured_lags = self._config, [0.0]

        def read(name: str) -> float:
            return plant.value(name) if name in plant.tags else math.nan

        def have_slowed() -> bool:
            for machine in config.model.machines:
                speed, drive = read(machine.signal("Sensors.speed")), config.actuators[machine.drive]
                if speed >= RUNNING_SHARE * config.model.speed_range[0]:
                    return False
                if math.isnan(speed):
                    if not read(f"Commands.{machine.drive}") <= drive.safe + _TOLERANCE * drive.span:
                        return False
                    unmeasured_lags.append(drive.dead_time + 3 * drive.lag)
            return True

        slowed = have_slowed()
        if not slowed and self._ours:
            with suppress(OSError):  # the terminal may be gone, which is one way for a run to end
                log.info("waiting for the shaft to slow before the disturbances are put back")
            slowed = _comes_true(have_slowed, timeout)
        time.sleep(max(unmeasured_lags))
        return slowed

    def _ramp(self, plant: RemoteTags, starts: dict[str, float]) -> None:
        starts = {name: start for name, start in starts.items() if not math.isnan(start)}
        steps = round(RAMP_TIME / _POLL) if starts else 0
        for step in range(1, steps):
            for name, start in starts.items():
                plant.write(name, start + (self._before[name] - start) * step / steps)
            time.sleep(_POLL)

    def _put_back(self, plant: RemoteTags, name: str) -> None:
        tag, before = self._tags[name], self._before[name]

        def is_back() -> bool:
            return _is_near(tag, plant.value(name), before)

        refusal = plant.write(name, before)
        if _comes_true(is_back, 0.0 if refusal else PATIENCE):
            self._finish(name)
            return
        value = plant.value(name)
        state = "it cannot be read" if math.isnan(value) else f"it is at {tag.text(value)}"
        self._finish(name, f"the plant refuses with {refusal}, and {state}" if refusal else state)

    def _finish(self, name: str, problem: str | None = None) -> None:
        self._waiting.remove(name)
        if problem:
            self._problems[name] = problem
