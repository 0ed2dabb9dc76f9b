"""The controller's and the emulator's own settings. Values are held in SI."""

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

MIN_PERIOD = 100e-6  # s
# Tables by name, as read from TOML. They are validated later, when the plant's signals and their units are known.
Tables = dict[str, dict[str, Any]]
Substep = Annotated[float, Field(ge=1e-5), Unit(TIME)]


class Control(Section):
    """`[control]`: the scan and its law.

    Attributes:
        period: The scan period, from 0.1 ms to `max_period`.
        max_period: The longest period that the plant allows.
        law: The law at the start; one of the tables under `[laws]`.
        mode: The mode to take once the plant answers.
    """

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
        """Convert a duration in s to a number of scans. It is rounded up, and is at least 1."""
        return max(1, math.ceil(duration / self.period - 1e-9))


class Plant(Section):
    """`[plant]`: the emulator.

    Attributes:
        preset: A preset whose model, parameters and valves the emulator uses in place of the controller's.
        model: Another model for the emulator. It must declare the same signals.
        parameters: Keys of `[parameters]` that hold for the emulator only. That is how to test a model error.
        valves: The same for `[valves]`.
        actuators: The same for `[actuators]`.
        sensors: The same for `[sensors]`.
        step: The longest step on the wall clock. The step that is used divides the scan period.
        substep: The longest Runge-Kutta step.
        seed: The seed of the noise. A scenario's `seed` replaces it.
        watchdog: The time without a heartbeat after which the plant takes the safe action. For a rig, give its PLC's.
    """

    preset: str | None = None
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
    """`[estimator]`: the extended Kalman filter.

    Attributes:
        substep: The longest Runge-Kutta step of the prediction.
        states: A table for each state, and for each disturbance that is to be estimated.
        measurement_noise: For each signal, a standard deviation that the filter assumes in place of the sensor's.
        gate: A reading is rejected if it is more than this many standard deviations from the prediction.
        gate_time: If the filter rejects a sensor for longer than this, it accepts that sensor again.
        coast_time: A sensor that gives no usable reading for this long is lost.
        motion_uncertainty: The error of an actuator's modelled move, as a share of that move. At 100 %, the filter
            follows the transmitter of a valve that is slower than its data sheet.
    """

    substep: Substep
    states: Tables
    measurement_noise: dict[str, Any] = Field(default_factory=dict)
    gate: Annotated[Number, Positive] = 6.0
    gate_time: Delay = 0.01
    coast_time: Duration = 0.1
    motion_uncertainty: Annotated[float, NotNegative, Unit(FRACTION)] = 0.0


class SurgeDetection(Section):
    """`[protection.detection]`: a surge cycle is a collapse and a recovery of one raw measurement.

    `swing` is held as written. `Config.protection_limits` has it in SI.

    Attributes:
        sensor: The measured signal, without a machine's suffix.
        swing: The least size of the collapse and of the recovery, in that signal's unit.
        window: The time within which both must happen.
        rise_share: Both must also exceed this share of the machine's pressure rise.
    """

    sensor: str
    swing: Any
    window: Duration
    rise_share: Share = 0.0


class Protection(Section):
    """`[protection]`: surge protection.

    The unit of `drive_fall_rate`, `reference_fall_rate` and `slowing_rate` depends on the plant, so they are held here
    as written. `Config.protection_limits` has them in SI.

    Attributes:
        enabled: Whether it acts.
        control_line: The surge margin that a PI controller keeps with the recycle valve.
        trip_line: Below this margin the valve steps open.
        gain: The PI controller's gain, in opening per margin.
        integral_time: The PI controller's integral time.
        lead_time: A falling margin is extrapolated over this time.
        anticipate: Open a slow valve early enough for its dead time and stroke. By default, if it has a dead time.
        close_rate: The fastest that the valve may close.
        close_on_start: Whether a start first closes the valve as far as the surge margin allows.
        trip_step: How far the valve steps open at the trip line.
        trip_hold: How long it then holds.
        drive_per_opening: Feed-forward from an opening valve to the drive, in shares of their ranges.
        opening_per_drive: Feed-forward from a slowing drive to the valve, in shares of their ranges.
        feed_forward_time: The time constant with which the feed-forward decays.
        drive_fall_rate: The fastest that the drive's command may fall, such as "25000 rpm/s".
        reference_fall_rate: The fastest that the reference may fall, such as "0.1 bar/s".
        slowing_rate: The fastest that the drive may slow at the control line. The limit grows with the margin.
        speed_allowance: While the valve is in use, how far the drive may rise above the speed that gives the set point
            on the control line, as a share of its range.
        widen_by: The margin that each surge cycle adds to the control line, until a reset.
        degraded_by: The margin that is added to the control line while a sensor is lost.
        mismatch_by: The most margin that is added while the map suggests less flow than the valves do.
        max_cycles: This many surge cycles in succession trip the machine.
        cycle_memory: A cycle counts toward `max_cycles` if it comes within this time of the one before.
        detection: How surge is detected.
    """

    enabled: bool = False
    control_line: Share = 0.1
    trip_line: Share = 0.03
    gain: Annotated[Number, NotNegative] = 1.0
    integral_time: Duration = 1.0
    lead_time: Delay = 0.0
    anticipate: bool | None = None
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
            key = "trip_line" if "trip_line" in self.model_fields_set else "control_line"
            raise SettingError((key,), "trip_line must lie below control_line")
        return self


class Supervision(Section):
    """`[supervision]`: the limits on the link, the scan and the sequences.

    Attributes:
        link_timeout: The link is lost after this long without an answer, a scan, or a heartbeat that reaches the plant.
            It must be shorter than `plant.watchdog`.
        on_reconnect: What the controller does when a lost link is back. `resume` restarts the machine by itself.
        overrun_share: This share of missed scans trips the machine.
        overrun_window: The time over which that share is counted.
        max_failed_solves: After this many failures of the law in a row, its fallback takes over.
        start_timeout: The longest start-up.
        shutdown_timeout: How long a controller that is ending drives the safe action; the watchdog does the rest.
            Without a heartbeat, it is how long the controller waits for a plant that takes no commands.
        standstill_speed: Below this speed a shaft counts as stopped. By default, 2 % of the map's top speed, plus the
            speed sensor's `min` if that is positive.
        max_command_delay: The longest delay of commands that is allowed in auto. By default, it follows from the
            actuators' lags.
    """

    link_timeout: Duration = 0.15
    on_reconnect: Literal["safe", "shadow", "resume"] = "safe"
    overrun_share: Share = 0.5
    overrun_window: Duration = 2.0
    max_failed_solves: Annotated[int, Positive] = 5
    start_timeout: Duration = 30.0
    shutdown_timeout: Duration = 5.0
    standstill_speed: Speed | None = None
    max_command_delay: Duration | None = None


class Realtime(Section):
    """`[realtime]`: what the processes ask of the operating system.

    Attributes:
        enabled: Ask for SCHED_FIFO, locked memory and shallow idle states.
        priority: The scan's SCHED_FIFO priority. The emulator's is one lower.
        controller_cpu: The CPU to which the scan is pinned. At periods of 1 ms and below, the scan and the emulator
            take the last two CPUs by default, if they have priority.
        plant_cpu: The CPU to which the emulator is pinned.
        spin: A loop wakes this long before its deadline, and busy-waits for the rest. At most a quarter of the period.
    """

    enabled: bool = True
    priority: Annotated[int, Field(ge=2, le=99)] = 80
    controller_cpu: Annotated[int, NotNegative] | None = None
    plant_cpu: Annotated[int, NotNegative] | None = None
    spin: Delay = 100e-6
