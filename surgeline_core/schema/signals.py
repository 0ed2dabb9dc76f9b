"""The tables that describe one signal each, in that signal's own unit."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, model_validator

from surgeline_core.schema.section import Delay, Duration, Level, Rate, Section, SettingError, Span

MAX_DEAD_TIME = 60.0
# A transmitter may read beyond its range by this share of it, as a 4 to 20 mA loop does from 3.8 mA.
RANGE_ALLOWANCE = 0.0125
Label = Annotated[str, Field(max_length=40)]


class Ranged(Section):
    min: Level
    max: Level

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.min >= self.max:
            raise SettingError(("min" if self.min > 0 else "max",), "min must be below max")
        return self

    @property
    def span(self) -> float:
        return self.max - self.min

    def _check_inside(self, name: str) -> None:
        value = getattr(self, name)
        if value is not None and not self.min <= value <= self.max:
            raise SettingError((name,), "must lie between min and max")


class Actuator(Ranged):
    """`min` to `max` is the operating range; `safe` may lie below it, at standstill."""

    label: Label = ""
    rate: Rate = math.inf
    fall_rate: Rate | None = None
    lag: Delay = 0.0
    dead_time: Annotated[Delay, Field(le=MAX_DEAD_TIME)] = 0.0
    deadband: Span = 0.0
    safe: Level
    safe_rate: Rate = math.inf
    safe_delay: Delay = 0.0
    start: Level | None = None
    start_rate: Rate = math.inf
    follow_tolerance: Span | None = None
    follow_time: Duration = 1.0

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        self._check_inside("start")
        if self.safe > self.max:
            raise SettingError(("safe",), "must not exceed max")
        if self.deadband > self.span / 4:
            raise SettingError(("deadband",), "must not exceed a quarter of the range")
        return self

    @property
    def fall_limit(self) -> float:
        """The rate when closing or slowing."""
        return self.fall_rate or self.rate

    @property
    def lowest(self) -> float:
        return min(self.min, self.safe)

    def toward_safe(self, command: float, since: float, step: float) -> float:
        """The next command of the safe action, `since` seconds after it began."""
        if since < self.safe_delay:
            return command
        fall, rise = min(self.safe_rate, self.fall_limit) * step, min(self.safe_rate, self.rate) * step
        return min(max(self.safe, command - fall), command + rise)


class Sensor(Ranged):
    label: Label = ""
    noise: Span = 0.0
    lag: Delay = 0.0
    resolution: Span = 0.0
    required: bool = False
    fitted: bool = True
    frozen_after: Duration = 0.25

    @model_validator(mode="after")
    def _check_resolution(self) -> Self:
        if self.resolution > self.span / 4:
            raise SettingError(("resolution",), "must not exceed a quarter of the range")
        return self

    @property
    def valid_range(self) -> tuple[float, float]:
        """The lowest and the highest reading that a healthy transmitter gives."""
        return self.min - RANGE_ALLOWANCE * self.span, self.max + RANGE_ALLOWANCE * self.span

    @property
    def deviation(self) -> float:
        """The standard deviation of a reading, from its noise and its rounding."""
        return math.hypot(self.noise, self.resolution / math.sqrt(12))


class Disturbance(Ranged):
    nominal: Level

    @model_validator(mode="after")
    def _check_nominal(self) -> Self:
        self._check_inside("nominal")
        return self


class Setpoint(Ranged):
    initial: Level
    actuator: str
    filter: Delay = 0.0
    rate: Rate = math.inf

    @model_validator(mode="after")
    def _check_initial(self) -> Self:
        self._check_inside("initial")
        return self


class Estimated(Section):
    """A state or disturbance in the filter: how far it wanders in one second, and how well it is known at first."""

    drift: Span
    uncertainty: Span


class Interlock(Section):
    """`signal` is one of the plant's, or an input. A Boolean input takes `require`, and any other `min` and `max`."""

    signal: str
    require: StrictBool | None = None
    min: Level = -math.inf
    max: Level = math.inf
    delay: Delay = 0.0
    action: Literal["trip", "warn", "block_start"] = "trip"

    def allows(self, value: float) -> bool:
        """Whether a finite value is healthy."""
        return self.min <= value <= self.max if self.require is None else bool(value) == self.require
