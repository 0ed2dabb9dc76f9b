"""Limits on a machine's drive, so that the pressure loop cannot work against surge protection.

More speed moves the surge line right, which takes more recycle, which costs pressure, which asks for more speed. Where
that ends at a limit, the pressure is given up instead.
"""

import math
from bisect import bisect_left

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation
from controller_service.signals.alarms import AlarmBoard, protection_alarm
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine, PlantModel
from surgeline_core.units import SPEED

SPEEDS = 49
MARGIN_STEP, LARGEST_MARGIN = 0.02, 1.5
# From this share of its travel the valve counts as fully open, and as in use from this one.
FULLY_OPEN, IN_USE = 0.99, 0.02
# With the valve fully open and the margin short, the drive goes down by this share of its range in a second at most.
BACK_OFF_RATE = 0.03
# The pressure counts as given up when it is short by this share of the set point's range.
SHORT_BY = 0.005
LEAST_SLOWING = 0.25  # of `slowing_rate`


def ratio_at_margin(model: PlantModel) -> ca.Function:
    """The map's pressure ratio, from a speed and a surge margin."""
    speed, margin = ca.SX.sym("speed"), ca.SX.sym("margin")
    ratio = model.map_pressure_ratio((1 + margin) * model.map_surge_flow(speed), speed)
    return ca.Function("ratio", [speed, margin], [ratio])


class _ControlLine:
    """The map's pressure ratio along each possible control line."""

    def __init__(self, config: Config) -> None:
        speeds, margins = np.linspace(*config.model.speed_range, SPEEDS), np.arange(0, LARGEST_MARGIN, MARGIN_STEP)
        along_speed = ratio_at_margin(config.model)
        table = np.vstack([along_speed(speeds[None, :], value).full() for value in margins])
        self._speeds: list[float] = speeds.tolist()
        self._best: list[list[float]] = np.maximum.accumulate(table, axis=1).tolist()

    def useful_speed(self, margin: float, ratio: float, allowance: float) -> float:
        """The speed for this ratio at this margin, plus an allowance; none beyond the line's highest ratio."""
        best, speeds = self._best[min(round(margin / MARGIN_STEP), len(self._best) - 1)], self._speeds
        top = bisect_left(best, best[-1])
        highest = speeds[top] if top < SPEEDS - 1 else math.inf
        if ratio >= best[-1]:
            return highest
        i = max(bisect_left(best, ratio), 1)
        along = max(ratio - best[i - 1], 0.0) / (best[i] - best[i - 1] or 1.0)
        return min(speeds[i - 1] + along * (speeds[i] - speeds[i - 1]) + allowance, highest)


class DriveLimits:
    def __init__(self, config: Config, machine: Machine, alarms: AlarmBoard) -> None:
        assert machine.recycle is not None
        names, index, signal = list(config.actuators), config.dynamics.index, machine.signal
        self._alarms, self._settings = alarms, config.protection
        self._exhausted, self._limited = (
            protection_alarm(config, machine, name) for name in ("recycle_exhausted", "pressure_limited")
        )
        self._drive, self._valve = names.index(machine.drive), names.index(machine.recycle)
        self._actuator = drive = config.actuators[machine.drive]
        valve, period = config.actuators[machine.recycle], config.control.period
        self._fully_open, self._in_use = (valve.min + share * valve.span for share in (FULLY_OPEN, IN_USE))
        self._position = index[machine.drive] if drive.lag else None
        self._slowing = config.protection_limits.slowing_rate * (drive.lag or period)
        self._back_off = min(BACK_OFF_RATE * drive.span, 0.2 * drive.fall_limit) * period
        stroke = valve.dead_time + 3 * valve.lag + valve.span / valve.rate
        self._patience = config.control.scans(max(1.0, 3 * drive.lag, stroke + config.protection.trip_hold))

        pressure = signal("discharge_pressure")
        holds_pressure = pressure in config.setpoints and config.setpoints[pressure].actuator == machine.drive
        self._setpoint = list(config.setpoints).index(pressure) if holds_pressure else None
        self._pressure, self._ratio = index[pressure], index[signal("pressure_ratio")]
        self._short_by = SHORT_BY * config.setpoints[pressure].span if holds_pressure else math.inf
        sets_speed = holds_pressure and config.model.signals[machine.drive].dimension == SPEED
        self._line = _ControlLine(config) if sets_speed else None
        self._error, self._temperature = index.get(signal("head_error")), index.get(signal("suction_temperature"))
        self._map_temperature = config.model.inlet_temperature
        self.release()

    def release(self) -> None:
        """No law is in control any more."""
        self._ceiling = math.inf
        self._when_blinded: float | None = None
        self._exhausted_for = self._limited_for = 0
        for alarm in (self._exhausted, self._limited):
            self._alarms.put(alarm, False)

    def slow_gently(self, commands: list[float], situation: Situation, margin: float) -> None:
        """A plenum that empties takes flow from the compressor, so the drive slows in proportion to the margin."""
        if self._slowing < math.inf:
            trip, line, present = self._settings.trip_line, self._settings.control_line, situation.applied[self._drive]
            position = present if self._position is None else situation.signals[self._position]
            least = position - self._slowing * max((margin - trip) / (line - trip), LEAST_SLOWING)
            commands[self._drive] = max(commands[self._drive], min(least, present))

    def cap(self, commands: list[float], situation: Situation, margin: float, line: float, *, blind: bool) -> None:
        """Keep the law's command from rising where that would not help. `blind`: the margin is not known."""
        if self._setpoint is None:
            return
        signals, applied = situation.signals, situation.applied
        present, reference = applied[self._drive], situation.references[self._setpoint]
        recycling = applied[self._valve] > self._in_use
        most = self._exhaustion_ceiling(present, applied[self._valve] >= self._fully_open, margin < line)
        if blind:
            most = min(most, self._when_blinded or present)
        elif recycling and self._line:
            most = min(most, max(self._useful_speed(signals, reference, line), present))
        self._when_blinded = (self._when_blinded or present) if blind else None
        limited = commands[self._drive] >= min(most, self._actuator.max)
        commands[self._drive] = min(commands[self._drive], most)

        short = recycling and signals[self._pressure] < reference - self._short_by
        self._limited_for = min(self._limited_for + limited, self._patience) if short else 0
        self._alarms.put(self._limited, self._limited_for == self._patience)

    def _exhaustion_ceiling(self, present: float, fully_open: bool, short_of_margin: bool) -> float:
        """It sinks while the open valve cannot keep the margin, and rises again once the valve has some travel left."""
        self._exhausted_for = self._exhausted_for + 1 if fully_open and short_of_margin else 0
        if self._exhausted_for > self._patience:
            self._ceiling = max(min(self._ceiling, present) - self._back_off, self._actuator.min)
            self._alarms.put(self._exhausted, True)
        elif self._exhausted_for:
            return min(self._ceiling, present)
        elif self._ceiling < math.inf and not fully_open:
            self._ceiling += self._back_off
            if self._ceiling > present + 0.05 * self._actuator.span:
                self._ceiling = math.inf
                self._alarms.put(self._exhausted, False)
        return self._ceiling

    def _useful_speed(self, signals: list[float], reference: float, line: float) -> float:
        assert self._line is not None
        ratio = signals[self._ratio] * reference / signals[self._pressure]
        ratio -= 0.0 if self._error is None else min(signals[self._error], 0.0)  # a surplus may be the valves' error
        root = 1.0 if self._temperature is None else math.sqrt(signals[self._temperature] / self._map_temperature)
        return root * self._line.useful_speed(line, ratio, self._settings.speed_allowance * self._actuator.span)
