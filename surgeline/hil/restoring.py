"""Restoring the tags that a scenario changed, on a plant that keeps running after the run.

The order protects the machine:

1. Faults, because they could block the safe action.
2. The controller stops, through its safe action.
3. Disturbances, once the shaft has slowed. A throttle that closes can cause surge, and one that opens makes the control
   law speed the shaft up.
4. Inputs. When an emergency stop is released, no controller is left that could start the machine.
"""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress

import structlog

from controller_service.field.polling.connection import UnreachableError
from controller_service.protection.sequences import RUNNING_SHARE
from surgeline.hil.remote_tags import RemoteTags
from surgeline.hil.stand import Stand
from surgeline.scenarios.expectations import Verdict
from surgeline_core.errors import RunError, SurgelineError
from surgeline_core.plant_tags import plant_tags
from surgeline_core.points.wired import plant_points
from surgeline_core.tags import Kind, Tag

# The plant's tags that a scenario may write.
PLANT_GROUPS = ("Faults.", "Disturbances.", "Inputs.")
COAST_TIME = 60.0  # s; the longest wait for the shaft to slow, if a valve has to close
RAMP_TIME = 5.0  # s; the time over which a disturbance is moved back if the shaft still turns
RESPONSE_TIMEOUT = 3.0  # s; the longest wait for the plant to accept a connection, or to show a written value
_TOLERANCE = 0.002  # of a tag's range
_POLL_PERIOD = 0.05  # s

log = structlog.get_logger()


def _wait_until(condition: Callable[[], bool], timeout: float) -> bool:
    """Whether the condition is met within `timeout` s. It ignores Ctrl-C, because restoring must follow one."""
    deadline = time.perf_counter() + timeout
    while not condition():
        if time.perf_counter() > deadline:
            return False
        time.sleep(_POLL_PERIOD)
    return True


def _is_near(tag: Tag, value: float, target: float) -> bool:
    span = tag.high - tag.low if tag.kind is Kind.ANALOG else 0.0
    return abs(value - target) <= _TOLERANCE * (span if math.isfinite(span) else abs(target))


class Restorer:
    """Reads the values of the tags that a scenario will write, and restores them afterwards.

    Create it before the first write to the plant.

    Args:
        stand: A stand that is connected to the plant.
        names: The tags that the scenario may write. Only those in `PLANT_GROUPS` are restored.
        under_our_control: Our controller runs the machine and stops it at the end, so the shaft should slow.
    """

    def __init__(self, stand: Stand, names: Iterable[str], *, under_our_control: bool) -> None:
        assert stand.plant
        self._stand = stand
        self._config = stand.config
        self._plant = stand.plant
        self._under_our_control = under_our_control
        self._tags = {name: self._plant.tags[name] for name in names if name.startswith(PLANT_GROUPS)}
        self._original = {name: self._plant.value(name) for name in self._tags}
        self._pending: list[str] = []  # the tags that are still to be restored
        self._problems: dict[str, str] = {}  # for each tag that could not be restored, the reason

    def stop_and_restore(self) -> list[Verdict]:
        """Stop the stand, and restore the written tags. Returns a failed verdict for each that is not restored."""
        changed = [name for name in self._tags if name in self._plant.written]
        self._pending = [name for name in changed if not math.isnan(self._original[name])]
        self._problems = {name: "it could not be read before the run" for name in changed if name not in self._pending}
        with suppress(RunError):  # if the link is lost, these are tried again below in a new session
            for name in self._pending_in("Faults."):
                self._put_back(self._plant, name)
        self._stand.stop()
        try:
            if self._pending:
                with closing(self._connect()) as plant:
                    self._restore(plant)
        except SurgelineError as error:
            self._problems |= dict.fromkeys(self._pending, str(error))
        return [Verdict(self._expectation(name), False, problem) for name, problem in self._problems.items()]

    def _expectation(self, name: str) -> str:
        before = self._original[name]
        return f"{name} is put back" + ("" if math.isnan(before) else f" to {self._tags[name].text(before)}")

    def _pending_in(self, group: str) -> list[str]:
        return [name for name in self._pending if name.startswith(group)]

    def _connect(self) -> RemoteTags:
        """Open a new session, since the run may have lost its own. It also has each shaft's speed and command."""
        config = self._config
        names = set(self._pending)
        for machine in config.model.machines:
            names |= {machine.signal("Sensors.speed"), f"Commands.{machine.drive}"}
        tags = [tag for tag in plant_tags(config) if tag.name in names]
        deadline = time.perf_counter() + RESPONSE_TIMEOUT
        while True:
            try:
                return RemoteTags(
                    self._plant.connector, tags, plant_points(config, tags), identified=self._plant.identified
                )
            except UnreachableError:
                if time.perf_counter() > deadline:
                    raise
                time.sleep(10 * _POLL_PERIOD)

    def _restore(self, plant: RemoteTags) -> None:
        for name in [name for name in self._pending if name not in plant.tags]:
            self._finish(name, "the plant no longer has this tag")
        for name in self._pending_in("Faults."):
            self._put_back(plant, name)
        present = {name: plant.value(name) for name in self._pending_in("Disturbances.")}
        moved = [name for name, value in present.items() if not _is_near(self._tags[name], value, self._original[name])]
        # A valve whose opening cannot be read (NaN) counts as one that has to close.
        valves = [f"Disturbances.{name}" for name in self._config.line_valves]
        to_close = [
            name for name in moved if (name in valves or "opening" in name) and not present[name] < self._original[name]
        ]
        longest = max(self._config.supervision.shutdown_timeout, COAST_TIME if to_close else 0.0)
        if moved and not self._wait_for_shafts(plant, longest):
            for name in to_close:
                self._finish(name, "the shaft still turns, and closing this valve could cause surge")
            self._ramp(plant, {name: present[name] for name in moved if name not in to_close})
        # Valves open before others close, so that the gas always has a way out.
        for name in sorted(self._pending, key=lambda name: (name.startswith("Inputs."), name in to_close)):
            self._put_back(plant, name)

    def _wait_for_shafts(self, plant: RemoteTags, timeout: float) -> bool:
        """Wait up to `timeout` s until every shaft is slower than any speed of the map. Returns whether they are.

        A shaft without a speed reading counts as slow if its drive's command is at the safe value. The drive's dead
        time and three time constants are then waited for.
        """
        config = self._config
        unmeasured_lags = [0.0]

        def read(name: str) -> float:
            return plant.value(name) if name in plant.tags else math.nan

        def have_slowed() -> bool:
            for machine in config.model.machines:
                speed = read(machine.signal("Sensors.speed"))
                drive = config.actuators[machine.drive]
                if speed >= RUNNING_SHARE * config.model.speed_range[0]:
                    return False
                if math.isnan(speed):
                    command = read(f"Commands.{machine.drive}")
                    if math.isnan(command) or command > drive.safe + _TOLERANCE * drive.span:
                        return False
                    unmeasured_lags.append(drive.dead_time + 3 * drive.lag)
            return True

        slowed = have_slowed()
        if not slowed and self._under_our_control:
            with suppress(OSError):  # the terminal may be gone, which is one way for a run to end
                log.info("waiting for the shaft to slow before the disturbances are put back")
            slowed = _wait_until(have_slowed, timeout)
        time.sleep(max(unmeasured_lags))
        return slowed

    def _ramp(self, plant: RemoteTags, starts: dict[str, float]) -> None:
        """Move tags linearly from their SI values in `starts` toward the originals. `_put_back` does the last step."""
        starts = {name: start for name, start in starts.items() if not math.isnan(start)}
        steps = round(RAMP_TIME / _POLL_PERIOD) if starts else 0
        for step in range(1, steps):
            for name, start in starts.items():
                plant.write(name, start + (self._original[name] - start) * step / steps)
            time.sleep(_POLL_PERIOD)

    def _put_back(self, plant: RemoteTags, name: str) -> None:
        """Write a tag's original value, and check it by reading it back."""
        tag, before = self._tags[name], self._original[name]

        def is_back() -> bool:
            return _is_near(tag, plant.value(name), before)

        refusal = plant.write(name, before)
        if _wait_until(is_back, 0.0 if refusal else RESPONSE_TIMEOUT):
            self._finish(name)
            return
        value = plant.value(name)
        state = "it cannot be read" if math.isnan(value) else f"it is at {tag.text(value)}"
        self._finish(name, f"the plant refuses with {refusal}, and {state}" if refusal else state)

    def _finish(self, name: str, problem: str | None = None) -> None:
        self._pending.remove(name)
        if problem:
            self._problems[name] = problem
