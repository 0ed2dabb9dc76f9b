"""The rig on the wall clock, as a source of tags."""

import math
import time
from collections.abc import Mapping, Sequence

from asyncua import ua

from plant_emulator.rig import Rig
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.load import Config
from surgeline_core.errors import RunError
from surgeline_core.opcua.source import Sample
from surgeline_core.realtime.histogram import Histogram
from surgeline_core.tags import Tag

MOST_STEPS_AT_ONCE = 200  # after a long stall, clients are served between these slices
_ROUNDING = 1e-7


class PacedRig:
    """Whoever asks first makes the rig catch up with the clock, so no client sees an old step.

    `notes` are further tags, with their first values, that only hold what is written to them.
    """

    def __init__(self, config: Config, start: OperatingPoint, notes: Mapping[Tag, float]) -> None:
        period = config.control.period
        self.steps_per_period = math.ceil(period / config.plant.step - 1e-9)
        self.rig = rig = Rig(config, start, round(period / self.steps_per_period, 9), config.plant.seed)
        self.tags = [*rig.tags, *notes]
        self.image = rig.image
        self.image += notes.values()
        self._places = {tag.name: place for place, tag in enumerate(self.tags)}
        self._missed = rig.index["Emulator.missed_steps"]
        self._good = [0] * len(self.tags)
        self._inputs = [rig.index[tag.name] for tag in config.true_inputs.values()]
        self.lateness = Histogram()
        self.error: RunError | None = None
        self.origin, self._wall_origin, self._next_step_at = time.monotonic(), time.time(), math.inf

    def start(self) -> None:
        """Emulated time begins now."""
        self.origin, self._wall_origin = time.monotonic(), time.time()
        self._next_step_at = self.origin + self.rig.step_size - _ROUNDING

    @property
    def sampled_at(self) -> float:
        """The present step's time in seconds since 1970."""
        return self._wall_origin + self.rig.steps * self.rig.step_size

    def catch_up(self) -> None:
        now = time.monotonic()
        if now < self._next_step_at or self.error:
            return
        rig, step = self.rig, self.rig.step_size
        try:
            for _ in range(MOST_STEPS_AT_ONCE):
                late = now - self._next_step_at
                if late < 0:
                    break
                self.lateness.add(late)
                if late > step:
                    self.image[self._missed] += 1
                    rig.watchdog.excuse(step)
                rig.step()
                self._next_step_at = self.origin + (rig.steps + 1) * step - _ROUNDING
        except RunError as error:
            self.error = error

    def refresh(self) -> None:
        """Bring the statistics up to date, and the timestamps in line with a wall clock that has been set."""
        for name, value in self.lateness.summary().items():
            self.image[self._places[f"Emulator.lateness_{name}"]] = 0.0 if math.isnan(value) else value
        self._wall_origin = time.time() - (time.monotonic() - self.origin)

    @property
    def healthy(self) -> bool:
        """No fault touches a status, so every one is Good."""
        rig = self.rig
        return not rig.link.loss and True not in rig.bad_status and True not in rig.bad_inputs

    def sample(self) -> Sample:
        self.catch_up()
        rig, statuses = self.rig, self._good
        if not self.healthy:
            lost = ua.StatusCodes.BadCommunicationError * rig.loses_message()
            sensors = [lost or ua.StatusCodes.BadSensorFailure * bad for bad in rig.bad_status]
            statuses = sensors + statuses[rig.sensor_count :]
            for place, bad in zip(self._inputs, rig.bad_inputs, strict=True):
                statuses[place] = ua.StatusCodes.BadSensorFailure * bad
        return Sample(self.image.copy(), statuses, self.sampled_at)

    async def write(self, items: list[tuple[Tag, float]], actor: str) -> Sequence[int]:
        self.catch_up()
        rig, statuses = self.rig, []
        lost = rig.loses_message()
        for tag, value in items:
            place = self._places[tag.name]
            statuses.append(ua.StatusCodes.BadCommunicationError * (lost and rig.is_command(place)))
            if place >= len(rig.tags):
                self.image[place] = value
            elif not statuses[-1]:
                rig.write(place, value)
        return statuses
