"""The tables that describe one signal each. Values are in the SI unit of that signal, and times are in s."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, model_validator

from surgeline_core.schema.section import Delay, Duration, Level, Rate, Section, SettingError, Span

MAX_DEAD_TIME = 60.0  # s
# A healthy transmitter may read outside its range by this share of the span. In a 4 to 20 mA loop, that is 3.8 mA.
RANGE_ALLOWANCE = 0.0125
Label = Annotated[str, Field(max_length=40)]


class Ranged(Section):
    """The base of the tables that give their signal a range.

    Attributes:
        min: The low end of its range.
        max: The high end of its range.
    """

    min: Level
    max: Level

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.min >= self.max:
            raise SettingError(("min" if self.min > 0 else "max",), "min must be below max")
        return self

    @property
    def span(self) -> float:
        """The width of the range."""
        return self.max - self.min

    def _check_inside(self, name: str) -> None:
        value = getattr(self, name)
        if value is not None and not self.min <= value <= self.max:
            raise SettingError((name,), "must lie between min and max")


class Actuator(Ranged):
    """`[actuators.<name>]`: a drive or a valve. `min` to `max` is its operating range.

    Attributes:
        label: Its name on the rig, such as FV101, for displays and alarms.
        rate: The rate limit when it opens or speeds up.
        fall_rate: The rate limit when it closes or slows. By default, `rate`.
        lag: The time constant of its first-order lag.
        dead_time: The time before it starts to follow a command.
        deadband: How far a command must turn back before the actuator follows. It does not apply at an end stop.
        safe: The command at which the safe action ends. It may lie below `min`, as a drive's standstill does.
        safe_rate: The rate at which the safe action moves the command.
        safe_delay: The safe action holds the command for this long before it moves it.
        start: The command to which a start takes it.
        start_rate: The rate at which a start moves the command.
        follow_tolerance: The machine trips if the measured position is this far off. A drive is checked even without
            it.
        follow_time: How long it must be off before the trip.
    """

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
        """The rate limit when it closes or slows."""
        return self.fall_rate or self.rate

    @property
    def lowest(self) -> float:
        """The lowest command that it can get, the safe action included."""
        return min(self.min, self.safe)

    def toward_safe(self, command: float, since: float, step: float) -> float:
        """Return the next command of the safe action.

        Args:
            command: The present command.
            since: The time since the safe action began, in s.
            step: The time from the present command to the next, in s.
        """
        if since < self.safe_delay:
            return command
        fall = min(self.safe_rate, self.fall_limit) * step
        rise = min(self.safe_rate, self.rate) * step
        return min(max(self.safe, command - fall), command + rise)


class Sensor(Ranged):
    """`[sensors.<name>]`: a transmitter. `min` to `max` is its measuring range.

    Attributes:
        label: Its name on the rig, such as PT102.
        noise: The standard deviation of its noise.
        lag: The time constant of its first-order lag.
        resolution: The step of its reading.
        required: Whether its loss trips the machine.
        fitted: False if the rig does not have this transmitter of the preset.
        frozen_after: A reading that should change, and does not for this long, is frozen.
    """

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
        """The standard deviation of a reading, from its noise and its rounding: √(noise² + resolution²/12)."""
        return math.hypot(self.noise, self.resolution / math.sqrt(12))


class Disturbance(Ranged):
    """`[disturbances.<name>]`: a model input that the controller does not move.

    Attributes:
        nominal: Its usual value.
    """

    nominal: Level

    @model_validator(mode="after")
    def _check_nominal(self) -> Self:
        self._check_inside("nominal")
        return self


class Setpoint(Ranged):
    """`[setpoints.<name>]`: a controlled signal. The operator may set it from `min` to `max`.

    Attributes:
        initial: The set point at the start.
        actuator: The name of the actuator that controls the signal.
        filter: The time constant of the filter that makes the reference from the set point.
        rate: The reference's rate limit.
    """

    initial: Level
    actuator: str
    filter: Delay = 0.0
    rate: Rate = math.inf

    @model_validator(mode="after")
    def _check_initial(self) -> Self:
        self._check_inside("initial")
        return self


class Estimated(Section):
    """`[estimator.states.<name>]`: a state or a disturbance in the Kalman filter.

    Attributes:
        drift: The process noise, as the standard deviation that it builds up in one second.
        uncertainty: The standard deviation of the first estimate.
    """

    drift: Span
    uncertainty: Span


class Interlock(Section):
    """`[interlocks.<name>]`: a condition on one signal, and what happens if it is not met.

    Attributes:
        signal: The name of a signal of the plant, or of an input.
        require: The healthy value of a Boolean input.
        min: The lowest healthy value of any other signal.
        max: The highest healthy value of any other signal.
        delay: How long the value must be unhealthy before the action is taken.
        action: What happens then, besides the alarm.
    """

    signal: str
    require: StrictBool | None = None
    min: Level = -math.inf
    max: Level = math.inf
    delay: Delay = 0.0
    action: Literal["trip", "warn", "block_start"] = "trip"

    def allows(self, value: float) -> bool:
        """Whether a value is healthy. The value must be finite."""
        return self.min <= value <= self.max if self.require is None else bool(value) == self.require
