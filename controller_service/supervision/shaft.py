"""What a shaft really does, whatever it was told: whether it stands, follows its drive's command, or gains speed."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress

import casadi as ca
import numpy as np

from controller_service.scan.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.model import Machine, capacity_name
from surgeline_core.physics.steady_state import steady_state
from surgeline_core.tags import Quality

# By default a shaft stands below this share of the map's top speed.
STANDSTILL_SHARE = 0.02
# A command that leads its shaft by less than this share of the drive's range may differ from it by noise alone.
LEAST_LEAD = 0.01
# The pressure has collapsed below this share of the rise that the model gives with every valve open. It must also be
# below what valves of so many times the capacity would give.
COLLAPSED_SHARE, OVERSIZED = 0.5, 2.0
# A suction pressure that nothing measures may be this share of the nominal one, from weather and altitude.
LEAST_AMBIENT = 0.95
# A speed reading is too low to be true if the pressure rise is this many times the map's highest at that speed.
IMPOSSIBLE_RISE = 1.1
# A torque does not answer if the smaller of it and its command is below this share of the larger. That leaves room for
# a wrong inertia or load. They must also differ by one of these shares of the range.
ANSWERING_SHARE, TORQUE_MISSING, TORQUE_IN_EXCESS = 0.4, 0.15, 0.25
# A missing torque must also exceed this many times the largest load that the model's disturbances allow.
BEYOND_LOAD = 1.2
# A shaft that coasts slowly may just be heavy. A torque is in excess only if it carries this share of the load.
CARRIED_SHARE = 0.8
# The torque is averaged over this share of `follow_time`, or until the speed's noise is this share of its range.
AVERAGING_SHARE, TORQUE_NOISE = 0.2, 0.01
# A held speed is approached in this many times the drive's lag, dead time and averaging, so that it is not passed.
APPROACH_TIMES = 4.0


def _sensor(config: Config, name: str) -> int | None:
    return list(config.sensors).index(name) if name in config.sensors else None


class Shaft(ABC):
    """`speed` is measured, or else estimated, and NaN where neither is at hand."""

    load_matters = False  # whether the command that holds the speed changes with the load

    def __init__(self, config: Config, machine: Machine) -> None:
        self.name, self.actuator = machine.drive, config.actuators[machine.drive]
        self.drive = list(config.actuators).index(machine.drive)
        self._sensor = _sensor(config, machine.signal("speed"))
        self._estimate = config.dynamics.index[machine.signal("speed")]
        # A machine whose safe action ends at an idle speed counts as stopped there.
        idle = self.actuator.safe if machine.drive == machine.signal("speed") else 0.0
        # A pickup whose range begins above zero reads its bottom at standstill.
        bottom = 0.0 if self._sensor is None else max(config.sensors[machine.signal("speed")].min, 0.0)
        default = bottom + STANDSTILL_SHARE * config.model.speed_range[1]
        self.standstill_speed = idle + (config.supervision.standstill_speed or default)
        self._least_lead = LEAST_LEAD * self.actuator.span
        self.speed, self.is_measured, self.may_be_faster = math.nan, False, False
        self._held_speed = math.nan

    def observe(self, reading: Reading, usable: list[bool], signals: list[float] | None) -> None:
        """`signals` is the estimate, if there is one."""
        self._reading, self._usable, self._signals = reading, usable, signals
        self.may_be_faster = self._sensor is not None and reading.qualities[self._sensor] == Quality.HIGH_LIMIT
        self.is_measured = self._sensor is not None and usable[self._sensor] and not self.may_be_faster
        estimate = signals[self._estimate] if signals else math.nan
        self.speed = reading.values[self._sensor or 0] if self.is_measured else estimate

    @abstractmethod
    def hold_speed(self, command: float) -> float:
        """The highest command that keeps the shaft no faster than it was when the hold began. `command` acts now."""

    def end_hold(self) -> None:
        self._held_speed = math.nan

    def doubt_estimate(self) -> None:  # noqa: B027
        """The drive's command is not known in this scan."""

    @abstractmethod
    def is_astray(self, expected: float, lost_sensors: set[int]) -> bool | None:
        """Whether the shaft contradicts the drive's `expected` position; None if this scan cannot tell."""

    @abstractmethod
    def steady_command(self, command: float) -> float:
        """`command`, less the part of it that makes the shaft gain speed."""

    @abstractmethod
    def delivered_command(self, command: float, *, astray: bool) -> float:
        """What the drive is proven to deliver, if that is less than `command`; otherwise infinity."""


class SpeedDrivenShaft(Shaft):
    """The discharge pressure stands in for a missing speed transmitter, and checks one that contradicts the command."""

    def __init__(self, config: Config, machine: Machine) -> None:
        super().__init__(config, machine)
        self._pressure = _sensor(config, machine.signal("discharge_pressure"))
        self._suction = _sensor(config, machine.signal("suction_pressure"))
        self._back = _sensor(config, machine.signal("back_pressure"))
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

    def doubt_estimate(self) -> None:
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
        model, speed, margin = config.model, ca.SX.sym("speed"), ca.SX.sym("margin")
        ratio = model.map_pressure_ratio((1 + margin) * model.map_surge_flow(speed), speed)
        along_line, margins = ca.Function("ratio", [speed, margin], [ratio]), np.linspace(0, 1, 21)[None, :]
        speeds = np.linspace(*model.speed_range, 13).tolist()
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

    def is_astray(self, expected: float, lost_sensors: set[int]) -> bool | None:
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

    def delivered_command(self, command: float, *, astray: bool) -> float:
        if not (astray or (self.is_measured and command - self.speed > self._least_lead)):
            return math.inf
        rise = self._pressure_rise()
        if not self.is_measured:
            return self.actuator.safe if self._has_collapsed(rise, command) else math.inf
        speeds, rises = self._highest_rises
        if not rise <= IMPOSSIBLE_RISE * float(np.interp(self.speed, speeds, rises)):
            return math.inf
        return self.speed - self._least_lead if astray else self.speed  # the reading lags behind a coasting shaft


class TorqueDrivenShaft(Shaft):
    """The shaft's equation, J·dω/dt = τ − load, gives the torque that the drive delivers: τ = load + J·dω/dt."""

    load_matters = True

    def __init__(self, config: Config, machine: Machine) -> None:
        super().__init__(config, machine)
        dynamics, signals = config.dynamics, config.model.signals
        names, torque = [*dynamics.state_names, *dynamics.disturbance_names], dynamics.expressions[machine.drive]
        acceleration = dynamics.rates[self._estimate] if self._estimate < len(dynamics.state_names) else ca.SX(0)
        # The filter puts a missing torque down to this shaft's load disturbance, so that counts as nominal here.
        loads = [
            name
            for name in dynamics.disturbance_names
            if signals[name].dimension == signals[machine.drive].dimension
            and ca.depends_on(acceleration, dynamics.expressions[name])
        ]
        for name in loads:
            nominal = ca.SX(config.disturbances[name].nominal)
            acceleration = ca.substitute(acceleration, dynamics.expressions[name], nominal)
        largest_load = sum(config.disturbances[name].max - config.disturbances[name].nominal for name in loads)
        self._least_missing = max(TORQUE_MISSING * self.actuator.span, BEYOND_LOAD * largest_load)
        self._applies = ca.depends_on(acceleration, torque)  # a user's plant may turn its shaft in some other way
        inertia = 1 / ca.jacobian(acceleration, torque)
        self._equation = BufferedFunction(
            [ca.vertcat(dynamics.x, dynamics.d, dynamics.u)], [ca.vertcat(torque - inertia * acceleration, inertia)]
        )
        self._known, self._period = len(names), config.control.period
        self._commands = [dynamics.index[name] for name in config.actuators]
        self._measured = [(i, names.index(name)) for i, name in enumerate(config.sensors) if name in names]
        self._averaging = max(AVERAGING_SHARE * self.actuator.follow_time, 2 * max(self._period, config.io.cycle))
        noise = config.sensors[name].deviation if (name := machine.signal("speed")) in config.sensors else 0.0
        self._averaging_per_inertia = noise / (TORQUE_NOISE * self.actuator.span)
        self._response_time = self._averaging + self.actuator.lag + self.actuator.dead_time
        self._last_speed = self._load = self._inertia = self._delivered = self._expected = math.nan
        self._periods = 0  # since the last speed

    def _load_and_inertia(self, signals: list[float]) -> list[float]:
        known = signals[: self._known]
        for sensor, place in self._measured:
            if self._usable[sensor]:
                known[place] = self._reading.values[sensor]
        self._equation.inputs[0][:] = known + [signals[place] for place in self._commands]
        self._equation.run()
        return self._equation.outputs[0].tolist()

    def is_astray(self, expected: float, lost_sensors: set[int]) -> bool | None:
        self._periods += self._reading.elapsed
        if self._signals is None or not self._applies:
            self._last_speed = self._load = math.nan
            return None
        if not (self.is_measured or self._sensor is None or self._sensor in lost_sensors):
            return None
        self._load, inertia = self._load_and_inertia(self._signals)
        self._inertia = inertia
        time, self._periods = self._periods * self._period, 0
        torque, self._last_speed = self._load + inertia * (self.speed - self._last_speed) / time, self.speed
        if not math.isfinite(torque + self._delivered):
            self._delivered = self._expected = expected
            return None
        share = -math.expm1(-time / max(self._averaging, abs(inertia) * self._averaging_per_inertia))
        self._delivered += share * (torque - self._delivered)
        self._expected += share * (expected - self._expected)
        given, asked, span = self._delivered, self._expected, self.actuator.span
        if given < ANSWERING_SHARE * asked:
            return asked - max(given, 0.0) > self._least_missing
        in_excess = asked < ANSWERING_SHARE * given and given - asked > TORQUE_IN_EXCESS * span
        return in_excess and given > CARRIED_SHARE * self._load

    def steady_command(self, command: float) -> float:
        """The torque that balances the load, corrected by the error of the model as the shaft has lately shown it."""
        balance = self._load + self._expected - self._delivered
        return balance if command - balance > self._least_lead else command

    def hold_speed(self, command: float) -> float:
        """τ ≤ balance + J·(ω_held − ω)/T, so that a shaft which has slowed may come back, and no further."""
        if math.isnan(self._held_speed):
            self._held_speed = self.speed
        approach = self._inertia * (self._held_speed - self.speed) / (APPROACH_TIMES * self._response_time)
        ceiling = self._load + self._expected - self._delivered + approach
        return ceiling if math.isfinite(ceiling) else command

    def delivered_command(self, command: float, *, astray: bool) -> float:
        return self._delivered if astray and self._delivered < ANSWERING_SHARE * self._expected else math.inf


def shafts_of(config: Config) -> list[Shaft]:
    return [
        (SpeedDrivenShaft if machine.drive == machine.signal("speed") else TorqueDrivenShaft)(config, machine)
        for machine in config.model.machines
    ]
