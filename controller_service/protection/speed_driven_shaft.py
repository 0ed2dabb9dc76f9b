"""A shaft whose drive takes a speed.

The pressure rise, p_discharge/p_suction − 1, gives bounds on the speed that need no speed transmitter:

    rise < collapsed rise(ω)                the shaft turns far slower than ω
    rise > IMPOSSIBLE_RISE·peak rise(ω)     the shaft turns faster than ω

The first test finds a dead drive without a transmitter. The second finds a transmitter that reads too low.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controller_service.protection.drive_limits import ratio_at_margin
from controller_service.protection.shaft import Shaft, sensor_index
from controller_service.signals.reading import Reading
from surgeline_core.analysis.steady_state import steady_state
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine, capacity_name

# A collapsed rise is below this share of the rise that the model gives with every valve open.
COLLAPSED_SHARE = 0.5
# It is also below the rise with open valves of this many times the capacity, and no back pressure.
OVERSIZED_CAPACITY = 2.0
# Through weather and altitude, an unmeasured suction pressure may be as low as this share of the nominal one.
LEAST_AMBIENT = 0.95
# A speed reading is too low to be true if the pressure rise is this many times the map's highest at that speed.
IMPOSSIBLE_RISE = 1.1


class _RiseCurve(NamedTuple):
    """A pressure rise at each of some speeds in rad/s. Beyond those speeds, the nearest rise holds."""

    speeds: list[float]
    rises: list[float]


def _peak_rises(config: Config) -> _RiseCurve:
    """Return the map's highest pressure rise at each speed."""
    ratio = ratio_at_margin(config.model)
    margins = np.linspace(0, 1, 21)[None, :]
    speeds = np.linspace(*config.model.speed_range, 13).tolist()
    return _RiseCurve(speeds, [ratio(speed, margins).full().max() - 1 for speed in speeds])


def _collapsed_rises(config: Config, machine: Machine, lowest_speed: float) -> tuple[_RiseCurve, float]:
    """Return the rise below which the pressure has collapsed at each speed, and the model's suction pressure in Pa."""
    opened = {name: config.disturbances[name].max for name in config.line_valves}
    oversized = opened | {capacity_name(valve): OVERSIZED_CAPACITY for valve in config.model.valves}
    commands = {name: actuator.max for name, actuator in config.actuators.items()}

    def ratio_and_suction(speed: float, disturbances: dict[str, float]) -> tuple[float, float]:
        point = steady_state(config, config.dynamics, disturbances, commands | {machine.drive: speed}, {}).signals
        ratio = point[machine.signal("pressure_ratio")]
        return ratio, point[machine.signal("discharge_pressure")] / ratio

    curve = _RiseCurve(speeds=[0.0], rises=[0.0])
    suction = math.nan
    for speed in np.linspace(lowest_speed, config.actuators[machine.drive].max, 3).tolist():
        with suppress(ValueError):  # there is no steady state at this speed
            open_ratio, suction = ratio_and_suction(speed, opened)
            vented_ratio, suction = ratio_and_suction(speed, oversized | {machine.signal("back_pressure"): suction})
            curve.speeds.append(speed)
            curve.rises.append(min(COLLAPSED_SHARE * (open_ratio - 1), vented_ratio - 1))
    return curve, suction


class SpeedDrivenShaft(Shaft):
    """A shaft whose commands are speeds in rad/s."""

    def __init__(self, config: Config, machine: Machine) -> None:
        super().__init__(config, machine)
        self._discharge_sensor = sensor_index(config, machine.signal("discharge_pressure"))
        self._suction_sensor = sensor_index(config, machine.signal("suction_pressure"))
        self._back_pressure_sensor = sensor_index(config, machine.signal("back_pressure"))
        self._lowest_speed = max(self.actuator.min, config.model.speed_range[0])
        self._collapsed_rises, self._nominal_suction = _collapsed_rises(config, machine, self._lowest_speed)
        self._peak_rises = _peak_rises(config)
        self._checked_by_transmitter = self._speed_sensor is not None and self.actuator.follow_tolerance is not None
        self._highest_possible_speed = 0.0

    def observe(self, reading: Reading, usable: list[bool], signals: list[float] | None) -> None:
        """Update `speed`. The filter's model has no rate limit, so an estimated speed is kept from falling too fast.

        In the time t, the speed ω falls by at most min(ω·(1 − exp(−t/lag)), fall_limit·t).
        """
        super().observe(reading, usable, signals)
        if self.is_measured:
            self._highest_possible_speed = self.speed
            return
        actuator = self.actuator
        time = reading.elapsed * self._period
        fall_by_lag = self._highest_possible_speed
        if actuator.lag:
            fall_by_lag *= -math.expm1(-time / actuator.lag)
        self._highest_possible_speed -= min(fall_by_lag, actuator.fall_limit * time)
        if not math.isnan(self.speed):
            self._highest_possible_speed = self.speed = max(self.speed, self._highest_possible_speed)

    def assume_top_speed(self) -> None:
        """Take an unmeasured speed to be the top speed, because its estimate only follows the unknown command."""
        if not self.is_measured:
            actuator = self.actuator
            # `observe` lets the speed fall at once, but the real shaft starts to slow only after the dead time.
            fall_in_dead_time = actuator.dead_time * actuator.fall_limit if actuator.fall_limit < math.inf else 0.0
            self._highest_possible_speed = self.speed = actuator.max + fall_in_dead_time

    def is_not_following(self, expected: float, lost_sensors: set[int]) -> bool | None:
        if self._checked_by_transmitter and self._speed_sensor not in lost_sensors:
            return None
        rise = self._pressure_rise()
        if self._has_collapsed(rise, expected):
            return True
        # The pressure test is too coarse to clear a fault that the transmitter showed before it was lost.
        if self._checked_by_transmitter or math.isnan(rise):
            return None
        return False

    def steady_command(self, command: float) -> float:
        """Return the shaft's speed, if that is below `command`.

        A transmitter may read too low, so the result is at most rate·(lag + dead time) below the command. That is the
        largest lead that a healthy drive can have.
        """
        actuator = self.actuator
        lead = command - self.speed
        if not (lead > self._least_lead and actuator.lag):
            return command
        return command - min(lead, actuator.rate * (actuator.lag + actuator.dead_time))

    def hold_speed(self, command: float) -> float:
        if math.isnan(self._held_speed):
            self._held_speed = self.steady_command(command)
        return self._held_speed

    def delivered_command(self, command: float, *, not_following: bool) -> float:
        if not self.is_measured:
            if not_following and self._has_collapsed(self._pressure_rise(), command):
                return self.actuator.safe
            return math.inf
        if not (not_following or command - self.speed > self._least_lead):
            return math.inf
        if not self._pressure_confirms_speed():
            return math.inf
        if not_following:
            return self.speed - self._least_lead  # the reading lags behind a coasting shaft
        return self.speed

    def _pressure_rise(self) -> float:
        """Return the measured pressure rise, or NaN. An unmeasured suction pressure is taken at its lowest."""
        values, usable = self._reading.values, self._usable
        if self._discharge_sensor is None or not usable[self._discharge_sensor]:
            return math.nan
        if self._suction_sensor is not None and usable[self._suction_sensor]:
            suction = values[self._suction_sensor]
        else:
            suction = LEAST_AMBIENT * self._nominal_suction
            if self._back_pressure_sensor is not None and usable[self._back_pressure_sensor]:
                suction = min(values[self._back_pressure_sensor], suction)
        return values[self._discharge_sensor] / suction - 1 if suction > 0 else math.nan

    def _has_collapsed(self, rise: float, speed: float) -> bool:
        """Return whether `rise` is too low for a shaft at `speed`. It is false below the operating range."""
        curve = self._collapsed_rises
        return speed >= self._lowest_speed and rise < float(np.interp(speed, curve.speeds, curve.rises))

    def _pressure_confirms_speed(self) -> bool:
        """Return whether the pressure rise is measured, and is possible at the measured speed."""
        curve = self._peak_rises
        return self._pressure_rise() <= IMPOSSIBLE_RISE * float(np.interp(self.speed, curve.speeds, curve.rises))
