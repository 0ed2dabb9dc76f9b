"""A shaft whose drive takes a torque."""

import math

import casadi as ca

from controller_service.protection.shaft import Shaft
from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.model import Machine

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

    def is_not_following(self, expected: float, lost_sensors: set[int]) -> bool | None:
        self._periods += self._reading.elapsed
        if self._signals is None or not self._applies:
            self._last_speed = self._load = math.nan
            return None
        if not (self.is_measured or self._sensor is None or self._sensor in lost_sensors):
            return None
        self._load, self._inertia = self._load_and_inertia(self._signals)
        time, self._periods = self._periods * self._period, 0
        torque, self._last_speed = self._load + self._inertia * (self.speed - self._last_speed) / time, self.speed
        if not math.isfinite(torque + self._delivered):
            self._delivered = self._expected = expected
            return None
        share = -math.expm1(-time / max(self._averaging, abs(self._inertia) * self._averaging_per_inertia))
        self._delivered += share * (torque - self._delivered)
        self._expected += share * (expected - self._expected)
        given, asked, span = self._delivered, self._expected, self.actuator.span
        if given < ANSWERING_SHARE * asked:
            return asked - max(given, 0.0) > self._least_missing
        in_excess = asked < ANSWERING_SHARE * given and given - asked > TORQUE_IN_EXCESS * span
        return in_excess and given > CARRIED_SHARE * self._load

    @property
    def _balance(self) -> float:
        """The torque that balances the load, corrected by the error of the model as the shaft has lately shown it."""
        return self._load + self._expected - self._delivered

    def steady_command(self, command: float) -> float:
        return self._balance if command - self._balance > self._least_lead else command

    def hold_speed(self, command: float) -> float:
        """τ ≤ balance + J·(ω_held − ω)/T, so that a shaft which has slowed may come back, and no further."""
        if math.isnan(self._held_speed):
            self._held_speed = self.speed
        approach = self._inertia * (self._held_speed - self.speed) / (APPROACH_TIMES * self._response_time)
        ceiling = self._balance + approach
        return ceiling if math.isfinite(ceiling) else command

    def delivered_command(self, command: float, *, not_following: bool) -> float:
        return self._delivered if not_following and self._delivered < ANSWERING_SHARE * self._expected else math.inf
