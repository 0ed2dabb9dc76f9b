"""The controller's and the emulator's own settings."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from surgeline_core.schema.section import (
    Delay,
    Duration,
    NotNegative,
    Number,
    Positive,
    Section,
    SettingError,
    Share,
    Speed,
    Unit,
)
from surgeline_core.units import FRACTION, TIME

MIN_PERIOD = 100e-6
Tables = dict[str, dict[str, Any]]
Substep = Annotated[float, Field(ge=1e-5), Unit(TIME)]


class Control(Section):
    period: Duration
    max_period: Duration
    law: Annotated[str, AfterValidator(str.lower)]
    mode: Literal["shadow", "manual", "auto"] = "shadow"

    @model_validator(mode="after")
    def _check_period(self) -> Self:
        period = f"{self.period * 1e3:g} ms"
        if self.period > self.max_period * (1 + 1e-9):
            longest = f"{self.max_period * 1e3:g} ms"
            raise SettingError(("period",), f"{period} is too long for this plant; use {longest} or less")
        if self.period < MIN_PERIOD * (1 - 1e-9):
            raise SettingError(("period",), f"{period} is too short; use {MIN_PERIOD * 1e3:g} ms or more")
        return self

    def scans(self, duration: float) -> int:
        """A time as a number of scans, at least one."""
        return max(1, math.ceil(duration / self.period - 1e-9))


class Plant(Section):
    """The emulator. Its parameters and hardware are laid over the controller's, so model error is a setting."""

    preset: str | None = None  # a shipped preset whose model and parameters stand in for the controller's
    model: str | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    valves: Tables = Field(default_factory=dict)
    actuators: Tables = Field(default_factory=dict)
    sensors: Tables = Field(default_factory=dict)
    step: Duration
    substep: Substep
    seed: Annotated[int, NotNegative] = 1
    watchdog: Duration = 0.2


class Estimator(Section):
    substep: Substep
    states: Tables
    measurement_noise: dict[str, Any] = Field(default_factory=dict)
    gate: Annotated[Number, Positive] = 6.0
    gate_time: Delay = 0.01
    coast_time: Duration = 0.1
    motion_uncertainty: Annotated[float, NotNegative, Unit(FRACTION)] = 0.0


class SurgeDetection(Section):
    sensor: str
    swing: Any
    window: Duration
    rise_share: Share = 0.0


class Protection(Section):
    """Surge protection. Margins and valve openings are fractions; the rest is in the unit of its signal."""

    enabled: bool = False
    control_line: Share = 0.1
    trip_line: Share = 0.03
    gain: Annotated[Number, NotNegative] = 1.0
    integral_time: Duration = 1.0
    lead_time: Delay = 0.0
    anticipate: bool | None = None  # by default, if the valve has a dead time
    close_rate: Annotated[float, Positive, Unit(FRACTION, per_second=True)] = 0.1
    close_on_start: bool = False
    trip_step: Share = 0.3
    trip_hold: Duration = 0.5
    drive_per_opening: Annotated[Number, NotNegative] = 0.0
    opening_per_drive: Annotated[Number, NotNegative] = 0.0
    feed_forward_time: Duration = 1.0
    drive_fall_rate: Any = None
    reference_fall_rate: Any = None
    slowing_rate: Any = None
    speed_allowance: Share = 1.0
    widen_by: Share = 0.03
    degraded_by: Share = 0.05
    mismatch_by: Share = 0.0
    max_cycles: Annotated[int, Positive] = 5
    cycle_memory: Duration = 60.0
    detection: SurgeDetection | None = None

    @model_validator(mode="after")
    def _check_lines(self) -> Self:
        if self.trip_line >= self.control_line:
            blamed = "trip_line" if "trip_line" in self.model_fields_set else "control_line"
            raise SettingError((blamed,), "trip_line must lie below control_line")
        return self


class Supervision(Section):
    link_timeout: Duration = 0.15
    on_reconnect: Literal["safe", "shadow", "resume"] = "safe"
    overrun_share: Share = 0.5
    overrun_window: Duration = 2.0
    max_failed_solves: Annotated[int, Positive] = 5
    start_timeout: Duration = 30.0
    shutdown_timeout: Duration = 5.0
    standstill_speed: Speed | None = None  # by default, 2 % of the map's top speed
    max_command_delay: Duration | None = None  # by default, it follows from the actuators' lags


class Realtime(Section):
    enabled: bool = True
    priority: Annotated[int, Field(ge=2, le=99)] = 80
    controller_cpu: Annotated[int, NotNegative] | None = None
    plant_cpu: Annotated[int, NotNegative] | None = None
    spin: Delay = 60e-6
