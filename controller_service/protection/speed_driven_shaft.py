"""A shaft whose drive takes a speed."""

import math
from contextlib import suppress

import numpy as np

from controller_service.protection.drive_limits import ratio_at_margin
from controller_service.protection.shaft import Shaft, sensor_place
from controller_service.signals.reading import Reading
from surgeline_core.analysis.steady_state import steady_state
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine, capacity_name

# The pressure has collapsed below this share of the rise that the model gives with every valve open. It must also be
# below what valves of so many times the capacity would give.
COLLAPSED_SHARE, OVERSIZED = 0.5, 2.0
# A suction pressure that nothing measures may be this share of the nominal one, from weather and altitude.
LEAST_AMBIENT = 0.95
# A speed reading is too low to be true if the pressure rise is this many times the map's highest at that speed.
IMPOSSIBLE_RISE = 1.1


class SpeedDrivenShaft(Shaft):
    """The discharge pressure stands in for a missing speed transmitter, and checks one that contradicts the command."""

    def __init__(self, config: Config, machine: Machine) -> None:
        super().__init__(config, machine)
        self._pressure = sensor_place(config, machine.signal("discharge_pressure"))
        self._suction = sensor_place(config, machine.signal("suction_pressure"))
        self._back = sensor_place(config, machine.signal("back_pressure"))
        self._lowest_speed, self._nominal_suction = max(self.actuator.min, config.model.speed_range[0]), math.nan
        self._least_rises = self._rises_with_open_valves(config, machine)
        self._highest_rises = self._peak_rises(config)
        self._period, self._highest_possible = config.control.period, 0.0

    def observe(self, reading: Reading, usable: list[bool], signals: list[float] | None) -> None:
        """The filter's model has no rate limit, so keep its speed from falling faster than the shaft can."""
        super().observe(reading, usable, signals)
        if self.is_measured:
            self._highest_possible = self.speed
            return
        actuator, time = self.actuator, reading.elapsed * self._period
        by_lag = self._highest_possible * -math.expm1(-time / actuator.lag) if actuator.lag else self._highest_possible
        self._highest_possible -= min(by_lag, actuator.fall_limit * time)
        if not math.isnan(self.speed):
            self._highest_possible = self.speed = max(self.speed, self._highest_possible)

    def assume_top_speed(self) -> None:
        """The estimate only follows a command, so the shaft may be at top speed."""
        if not self.is_measured:
            actuator = self.actuator
            during_dead_time = actuator.dead_time * actuator.fall_limit if actuator.fall_limit < math.inf else 0.0
            self._highest_possible = self.speed = actuator.max + during_dead_time

    def _rises_with_open_valves(self, config: Config, machine: Machine) -> list[list[float]]:
        """Speeds, and the pressure ratio less 1 below which the pressure has collapsed at each."""
        opened = {name: config.disturbances[name].max for name in config.line_valves}
        oversized = opened | {capacity_name(valve): OVERSIZED for valve in config.model.valves}
        commands = {name: actuator.max for name, actuator in config.actuators.items()}

        def rise(speed: float, disturbances: dict[str, float]) -> float:
            point = steady_state(config, config.dynamics, disturbances, commands | {self.name: speed}, {}).signals
            ratio = point[machine.signal("pressure_ratio")]
            self._nominal_suction = point[machine.signal("discharge_pressure")] / ratio
            return ratio - 1

        speeds, rises = [0.0], [0.0]
        for speed in np.linspace(self._lowest_speed, self.actuator.max, 3).tolist():
            with suppress(ValueError):  # there is no steady state here
                nominal = rise(speed, opened)
                vented = oversized | {machine.signal("back_pressure"): self._nominal_suction}
                rises.append(min(COLLAPSED_SHARE * nominal, rise(speed, vented)))
                speeds.append(speed)
        return [speeds, rises]

    @staticmethod
    def _peak_rises(config: Config) -> list[list[float]]:
        """Speeds, and the map's highest pressure ratio less 1 at each. A lower speed takes the first of them."""
        along_line, margins = ratio_at_margin(config.model), np.linspace(0, 1, 21)[None, :]
        speeds = np.linspace(*config.model.speed_range, 13).tolist()
        return [speeds, [along_line(value, margins).full().max() - 1 for value in speeds]]

    def _pressure_rise(self) -> float:
        """The measured pressure ratio less 1, or NaN."""
        values, usable = self._reading.values, self._usable
        if self._pressure is None or not usable[self._pressure]:
            return math.nan
        if self._suction is not None and usable[self._suction]:
            suction = values[self._suction]
        else:
            suction = LEAST_AMBIENT * self._nominal_suction
            if self._back is not None and usable[self._back]:
                suction = min(values[self._back], suction)
        return values[self._pressure] / suction - 1 if suction > 0 else math.nan

    def _has_collapsed(self, rise: float, speed: float) -> bool:
        speeds, rises = self._least_rises
        return speed >= self._lowest_speed and rise < float(np.interp(speed, speeds, rises))

    def is_not_following(self, expected: float, lost_sensors: set[int]) -> bool | None:
        has_tolerance = self._sensor is not None and self.actuator.follow_tolerance is not None
        if has_tolerance and self._sensor not in lost_sensors:  # the transmitter decides
            return None
        rise = self._pressure_rise()
        if self._has_collapsed(rise, expected):
            return True
        # This test is too coarse to overrule what a transmitter showed before it was lost.
        return None if has_tolerance or math.isnan(rise) else False

    def steady_command(self, command: float) -> float:
        """The shaft's speed, as far as the drive's lag can explain it: a transmitter may read too low."""
        actuator, lead = self.actuator, command - self.speed
        if not (lead > self._least_lead and actuator.lag):
            return command
        return command - min(lead, actuator.rate * (actuator.lag + actuator.dead_time))

    def hold_speed(self, command: float) -> float:
        if math.isnan(self._held_speed):
            self._held_speed = self.steady_command(command)
        return self._held_speed

    def delivered_command(self, command: float, *, not_following: bool) -> float:
        if not (not_following or (self.is_measured and command - self.speed > self._least_lead)):
            return math.inf
        rise = self._pressure_rise()
        if not self.is_measured:
            return self.actuator.safe if self._has_collapsed(rise, command) else math.inf
        speeds, rises = self._highest_rises
        if not rise <= IMPOSSIBLE_RISE * float(np.interp(self.speed, speeds, rises)):
            return math.inf
        return (
            self.speed - self._least_lead if not_following else self.speed
        )  # the reading lags behind a coasting shaft
