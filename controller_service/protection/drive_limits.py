"""Limits on a machine's drive, so that the pressure loop cannot work against surge protection.

More speed moves the surge line right. That takes more recycle, which lowers the pressure, so the law asks for more
speed again. These limits end that loop: they keep the margin, and let the pressure fall below its set point.
"""

import math
from bisect import bisect_left

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation
from controller_service.signals.alarms import AlarmBoard, protection_alarm
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine, PlantModel
from surgeline_core.units import SPEED

# The table of the map has this many speeds, and margins in these steps up to the largest.
TABLE_SPEEDS = 49
MARGIN_STEP = 0.02
LARGEST_MARGIN = 1.5
# The valve counts as in use, and as fully open, from these shares of its travel.
IN_USE = 0.02
FULLY_OPEN = 0.99
# With the valve fully open and too little margin, the drive's ceiling falls by this share of its range per second,
# or at this share of the drive's fall limit if that is slower.
BACK_OFF_RATE = 0.03
BACK_OFF_SHARE_OF_FALL_LIMIT = 0.2
# That ceiling is removed once it is this share of the drive's range above the command.
CEILING_RELEASE_GAP = 0.05
# The pressure counts as too low when it is this share of the set point's range below its reference.
PRESSURE_TOLERANCE = 0.005
# However small the margin is, the drive may slow at this share of `slowing_rate`.
LEAST_SLOWING = 0.25


def ratio_at_margin(model: PlantModel) -> ca.Function:
    """Return the map's pressure ratio as a function of the speed in rad/s and the surge margin as a share of 1."""
    speed, margin = ca.SX.sym("speed"), ca.SX.sym("margin")
    ratio = model.map_pressure_ratio((1 + margin) * model.map_surge_flow(speed), speed)
    return ca.Function("ratio", [speed, margin], [ratio])


class _SpeedTable:
    """The inverse of the map: the speed that gives a pressure ratio at a surge margin."""

    def __init__(self, config: Config) -> None:
        speeds = np.linspace(*config.model.speed_range, TABLE_SPEEDS)
        margins = np.arange(0, LARGEST_MARGIN, MARGIN_STEP)
        ratio = ratio_at_margin(config.model)
        table = np.vstack([ratio(speeds[None, :], margin).full() for margin in margins])
        self._speeds: list[float] = speeds.tolist()
        # One row for each margin. It has the highest ratio up to each speed, so it is sorted.
        self._ratios: list[list[float]] = np.maximum.accumulate(table, axis=1).tolist()

    def useful_speed(self, margin: float, ratio: float, allowance: float) -> float:
        """Return the speed for `ratio` at `margin`, plus `allowance`, in rad/s.

        If the ratio at this margin has a peak within the map's speeds, the result is at most the speed of that peak.
        """
        speeds = self._speeds
        ratios = self._ratios[min(round(margin / MARGIN_STEP), len(self._ratios) - 1)]
        peak = bisect_left(ratios, ratios[-1])
        peak_speed = speeds[peak] if peak < TABLE_SPEEDS - 1 else math.inf
        if ratio >= ratios[-1]:
            return peak_speed
        i = max(bisect_left(ratios, ratio), 1)
        fraction = max(ratio - ratios[i - 1], 0.0) / (ratios[i] - ratios[i - 1] or 1.0)
        return min(speeds[i - 1] + fraction * (speeds[i] - speeds[i - 1]) + allowance, peak_speed)


class DriveLimits:
    """The limits on the rise and the fall of one drive's command. `AntiSurge.protect` applies them."""

    def __init__(self, config: Config, machine: Machine, alarms: AlarmBoard) -> None:
        assert machine.recycle is not None
        actuators, index, signal = list(config.actuators), config.dynamics.index, machine.signal
        period = config.control.period
        self._alarms = alarms
        self._settings = config.protection
        self._exhausted_alarm = protection_alarm(config, machine, "recycle_exhausted")
        self._limited_alarm = protection_alarm(config, machine, "pressure_limited")

        self._drive = actuators.index(machine.drive)
        self._actuator = drive = config.actuators[machine.drive]
        self._position_signal = index[machine.drive] if drive.lag else None
        # A drive with a lag slows at `slowing_rate` when its command is this far below its position.
        self._slowing_gap = config.protection_limits.slowing_rate * (drive.lag or period)
        self._back_off_step = min(BACK_OFF_RATE * drive.span, BACK_OFF_SHARE_OF_FALL_LIMIT * drive.fall_limit) * period

        valve = config.actuators[machine.recycle]
        self._valve = actuators.index(machine.recycle)
        self._fully_open = valve.min + FULLY_OPEN * valve.span
        self._in_use = valve.min + IN_USE * valve.span
        # Before the back-off or an alarm begins, the drive and the valve get this long to take effect.
        stroke_time = valve.dead_time + 3 * valve.lag + valve.span / valve.rate
        self._settling_scans = config.control.scans(max(1.0, 3 * drive.lag, stroke_time + config.protection.trip_hold))

        pressure = signal("discharge_pressure")
        holds_pressure = pressure in config.setpoints and config.setpoints[pressure].actuator == machine.drive
        self._setpoint = list(config.setpoints).index(pressure) if holds_pressure else None
        self._pressure_tolerance = PRESSURE_TOLERANCE * config.setpoints[pressure].span if holds_pressure else math.inf
        sets_speed = holds_pressure and config.model.signals[machine.drive].dimension == SPEED
        self._speed_table = _SpeedTable(config) if sets_speed else None
        self._pressure_signal = index[pressure]
        self._ratio_signal = index[signal("pressure_ratio")]
        self._head_error_signal = index.get(signal("head_error"))
        self._temperature_signal = index.get(signal("suction_temperature"))
        self._map_temperature = config.model.inlet_temperature
        self.release()

    def release(self) -> None:
        """Remove the ceilings and clear their alarms. Call this in each scan in which no law is in control."""
        self._back_off_ceiling = math.inf
        self._command_at_margin_loss: float | None = None
        self._exhausted_scans = self._limited_scans = 0
        self._alarms.set_cause(self._exhausted_alarm, False)
        self._alarms.set_cause(self._limited_alarm, False)

    def limit_fall(self, commands: list[float], situation: Situation, margin: float) -> None:
        """Limit how fast the drive slows, in proportion to the surge `margin`. Change `commands` in place.

        While the plenum empties, the flow through the compressor is lower, and that costs margin. So:

            rate    = slowing_rate·max((margin − trip_line)/(control_line − trip_line), LEAST_SLOWING)
            command ≥ min(position − rate·lag, present command)
        """
        if self._slowing_gap < math.inf:
            trip_line, control_line = self._settings.trip_line, self._settings.control_line
            present = situation.applied[self._drive]
            position = present if self._position_signal is None else situation.signals[self._position_signal]
            floor = position - self._slowing_gap * max((margin - trip_line) / (control_line - trip_line), LEAST_SLOWING)
            commands[self._drive] = max(commands[self._drive], min(floor, present))

    def limit_rise(
        self, commands: list[float], situation: Situation, margin: float, line: float, *, margin_unknown: bool
    ) -> None:
        """Keep the law's drive command from rising where that would not help. Change `commands` in place.

            command ≤ the back-off ceiling                      once the fully open valve cannot keep the margin
            command ≤ the command when the margin was lost      while the margin is unknown
            command ≤ max(useful speed, present command)        otherwise, while the valve is in use

        This applies only to a drive that controls the discharge pressure. `margin` is the surge margin, and `line` is
        the margin to keep, both as shares of 1.
        """
        if self._setpoint is None:
            return
        signals, applied = situation.signals, situation.applied
        present = applied[self._drive]
        reference = situation.references[self._setpoint]
        recycling = applied[self._valve] > self._in_use

        ceiling = self._update_back_off(present, applied[self._valve] >= self._fully_open, margin < line)
        if margin_unknown:
            self._command_at_margin_loss = self._command_at_margin_loss or present
            ceiling = min(ceiling, self._command_at_margin_loss)
        else:
            self._command_at_margin_loss = None
            if recycling and self._speed_table:
                ceiling = min(ceiling, max(self._useful_speed(signals, reference, line), present))
        wanted = commands[self._drive]
        if wanted > ceiling:
            commands[self._drive] = ceiling

        # Warn once the pressure has stayed too low with the drive at its limit.
        if not (recycling and signals[self._pressure_signal] < reference - self._pressure_tolerance):
            self._limited_scans = 0
        elif wanted >= min(ceiling, self._actuator.max):
            self._limited_scans = min(self._limited_scans + 1, self._settling_scans)
        self._alarms.set_cause(self._limited_alarm, self._limited_scans == self._settling_scans)

    def _update_back_off(self, present: float, fully_open: bool, below_line: bool) -> float:
        """Return the drive's ceiling for an exhausted recycle valve: one that is fully open with too little margin.

        The ceiling first holds the `present` command, and falls after the settling time. It rises again once the valve
        is no longer fully open.
        """
        self._exhausted_scans = self._exhausted_scans + 1 if fully_open and below_line else 0
        if self._exhausted_scans > self._settling_scans:
            lowered = min(self._back_off_ceiling, present) - self._back_off_step
            self._back_off_ceiling = max(lowered, self._actuator.min)
            self._alarms.set_cause(self._exhausted_alarm, True)
        elif self._exhausted_scans:
            return min(self._back_off_ceiling, present)
        elif self._back_off_ceiling < math.inf and not fully_open:
            self._back_off_ceiling += self._back_off_step
            if self._back_off_ceiling > present + CEILING_RELEASE_GAP * self._actuator.span:
                self._back_off_ceiling = math.inf
                self._alarms.set_cause(self._exhausted_alarm, False)
        return self._back_off_ceiling

    def _useful_speed(self, signals: list[float], reference: float, line: float) -> float:
        """Return the speed in rad/s that gives the `reference` pressure at the margin `line`, plus the allowance.

            ratio = present ratio·reference/present pressure − min(head error, 0)
            speed = √(T_suction/T_map)·(map speed for that ratio at that margin + speed_allowance·drive span)

        A positive head error is not counted, because it may come from an error in the model of the valves.
        """
        assert self._speed_table is not None
        ratio = signals[self._ratio_signal] * reference / signals[self._pressure_signal]
        if self._head_error_signal is not None:
            ratio -= min(signals[self._head_error_signal], 0.0)
        correction = 1.0
        if self._temperature_signal is not None:
            correction = math.sqrt(signals[self._temperature_signal] / self._map_temperature)
        allowance = self._settings.speed_allowance * self._actuator.span
        return correction * self._speed_table.useful_speed(line, ratio, allowance)
