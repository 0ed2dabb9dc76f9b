"""The rig on the wall clock, as a source of tags."""

import math
import time
from collections.abc import Mapping, Sequence

from plant_emulator.rig import Rig
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.opcua.source import Sample
from surgeline_core.opcua.wire import GOOD, Status
from surgeline_core.realtime.clock import WallClock
from surgeline_core.realtime.histogram import Histogram
from surgeline_core.tags import Tag

MAX_STEPS_AT_ONCE = 200  # after a long stall, clients are served between batches of this many steps
_ROUNDING = 1e-7  # s; a step is due this much early, so that rounding cannot make a timer miss it


class PacedRig:
    """Steps a `Rig` in real time, and serves as the `TagSource` of the emulator's server.

    Every read and write first runs the steps that are due, so no client sees an old step.

    Args:
        start: The steady state at time 0.
        extra_tags: Further tags with their first SI values. They only hold what is written to them.

    Attributes:
        steps_per_period: The whole number of steps in one control period.
        image: The rig's own image, extended by the extra tags.
        origin: The moment of emulated time 0, in s on the monotonic clock.
        lateness: How late the steps began, in s.
        error: The error that ended the stepping, or None.
    """

    def __init__(self, config: Config, start: OperatingPoint, extra_tags: Mapping[Tag, float]) -> None:
        period = config.control.period
        self.steps_per_period = math.ceil(period / config.plant.step - 1e-9)
        self.rig = rig = Rig(config, start, round(period / self.steps_per_period, 9), config.plant.seed)
        self.tags = [*rig.tags, *extra_tags]
        self.image = rig.image
        self.image.extend(extra_tags.values())
        self._index = {tag.name: index for index, tag in enumerate(self.tags)}
        self._missed_index = rig.index["Emulator.missed_steps"]
        self._all_good = [GOOD] * len(self.tags)
        self._input_indices = [rig.index[tag.name] for tag in config.true_inputs.values()]
        self.lateness = Histogram()
        self.error: RunError | None = None
        self.origin = time.perf_counter()
        self.wall_clock = WallClock()
        self._next_step_at = math.inf  # no step is due before `start`

    def start(self) -> None:
        """Let emulated time begin now."""
        self.origin = time.perf_counter()
        self._next_step_at = self.origin + self.rig.step_size - _ROUNDING

    @property
    def sampled_at(self) -> float:
        """The present step's time in seconds since 1970."""
        return self.wall_clock.offset + self.origin + self.rig.steps * self.rig.step_size

    def catch_up(self) -> None:
        """Run the steps that are due. If the model fails, keep the error in `error` and step no more."""
        now = time.perf_counter()
        if now < self._next_step_at or self.error:
            return
        rig, step = self.rig, self.rig.step_size
        try:
            for _ in range(MAX_STEPS_AT_ONCE):
                late = now - self._next_step_at
                if late < 0:
                    break
                self.lateness.add(late)
                if late > step:
                    self.image[self._missed_index] += 1
                    rig.watchdog.extend_timeout(step)
                rig.step()
                self._next_step_at = self.origin + (rig.steps + 1) * step - _ROUNDING
        except RunError as error:
            self.error = error

    def refresh(self) -> None:
        """Update the lateness tags."""
        for name, value in self.lateness.summary().items():
            self.image[self._index[f"Emulator.lateness_{name}"]] = 0.0 if math.isnan(value) else value

    @property
    def healthy(self) -> bool:
        """Whether every status is Good, because no fault that changes a status is on."""
        rig = self.rig
        return not rig.link.loss and True not in rig.bad_status and True not in rig.bad_inputs

    def sample(self) -> Sample:
        """Return the values and statuses of all tags at the present step."""
        self.catch_up()
        statuses = self._all_good if self.healthy else self._statuses_with_faults()
        return Sample(self.image.copy(), statuses, self.sampled_at)

    def _statuses_with_faults(self) -> list[int]:
        rig = self.rig
        statuses = self._all_good.copy()
        lost = rig.loses_message()
        for index, bad in enumerate(rig.bad_status):  # the sensors are the first tags
            if lost:
                statuses[index] = Status.BadCommunicationError
            elif bad:
                statuses[index] = Status.BadSensorFailure
        for index, bad in zip(self._input_indices, rig.bad_inputs, strict=True):
            if bad:
                statuses[index] = Status.BadSensorFailure
        return statuses

    async def write(self, items: list[tuple[Tag, float]], actor: str) -> Sequence[int]:
        """Write checked SI values, and return a status code for each. A faulty link may lose the commands."""
        self.catch_up()
        rig = self.rig
        lost = rig.loses_message()
        statuses = []
        for tag, value in items:
            index = self._index[tag.name]
            status = GOOD
            if index >= len(rig.tags):  # one of the extra tags
                self.image[index] = value
            elif lost and rig.is_command(index):
                status = Status.BadCommunicationError
            else:
                rig.write(index, value)
            statuses.append(status)
        return statuses
