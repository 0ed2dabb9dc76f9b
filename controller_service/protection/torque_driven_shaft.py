"""A shaft whose drive takes a torque.

The shaft's equation, J·dω/dt = τ − load, gives the torque that the drive really delivers:

    delivered = low-pass(load + J·Δω/Δt)            load and J from the model, ω as measured
    expected  = low-pass(the torque that the commands should give)
    balance   = load + expected − delivered         the command that holds the speed, corrected for model error

The drive does not follow if `delivered` and `expected` are far apart.
"""

import math

import casadi as ca

from controller_service.protection.shaft import Shaft
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import BufferedFunction
from surgeline_core.physics.model import Machine

# The delivered and the expected torque are far apart if the smaller is below this share of the larger. That leaves room
# for a wrong inertia or load in the model.
FOLLOWING_SHARE = 0.4
# A missing torque must also exceed this share of the drive's range, and this many times the largest load disturbance.
LEAST_MISSING_SHARE = 0.15
LOAD_DISTURBANCE_FACTOR = 1.2
# An excess torque must also exceed this share of the drive's range.
LEAST_EXCESS_SHARE = 0.25
# A shaft that slows too little may only be heavier than its model. So for an excess, the delivered torque must also
# carry this share of the load.
CARRIED_LOAD_SHARE = 0.8
# The torques are averaged over this share of `follow_time`.
AVERAGING_SHARE = 0.2
# They are averaged for longer if the speed's noise would cause a torque noise above this share of the drive's range.
TORQUE_NOISE = 0.01
# A held speed is approached in this many times the drive's lag, dead time and averaging time, to avoid overshoot.
APPROACH_TIMES = 4.0


class TorqueDrivenShaft(Shaft):
    """A shaft whose commands are torques in N·m."""

    load_matters = True

    def __init__(self, config: Config, machine: Machine) -> None:
        super().__init__(config, machine)
        dynamics, signals, actuator = config.dynamics, config.model.signals, self.actuator
        torque = dynamics.expressions[machine.drive]
        speed_is_state = self._speed_signal < len(dynamics.state_names)
        acceleration = dynamics.rates[self._speed_signal] if speed_is_state else ca.SX(0)

        # The filter would explain a missing torque by this shaft's load disturbances. So they count as nominal here.
        loads = {
            name: config.disturbances[name]
            for name in dynamics.disturbance_names
            if signals[name].dimension == signals[machine.drive].dimension
            and ca.depends_on(acceleration, dynamics.expressions[name])
        }
        for name, load in loads.items():
            acceleration = ca.substitute(acceleration, dynamics.expressions[name], ca.SX(load.nominal))
        largest_load = sum(load.max - load.nominal for load in loads.values())
        self._least_missing = max(LEAST_MISSING_SHARE * actuator.span, LOAD_DISTURBANCE_FACTOR * largest_load)

        # From the model: J = 1/(∂(dω/dt)/∂τ), and load = τ − J·dω/dt.
        self._has_shaft_equation = ca.depends_on(acceleration, torque)  # a user's plant may turn its shaft otherwise
        inertia = 1 / ca.jacobian(acceleration, torque)
        self._equation = BufferedFunction(
            [ca.vertcat(dynamics.x, dynamics.d, dynamics.u)], [ca.vertcat(torque - inertia * acceleration, inertia)]
        )
        variables = [*dynamics.state_names, *dynamics.disturbance_names]
        self._variable_count = len(variables)
        self._measured_variables = [
            (sensor, variables.index(name)) for sensor, name in enumerate(config.sensors) if name in variables
        ]
        self._actuator_signals = [dynamics.index[name] for name in config.actuators]

        sample_time = max(self._period, config.io.cycle)
        self._least_averaging_time = max(AVERAGING_SHARE * actuator.follow_time, 2 * sample_time)
        speed_noise = 0.0 if self._speed_sensor is None else config.sensors[machine.signal("speed")].deviation
        self._averaging_time_per_inertia = speed_noise / (TORQUE_NOISE * actuator.span)
        self._response_time = self._least_averaging_time + actuator.lag + actuator.dead_time

        self._load = self._inertia = math.nan
        self._delivered = self._expected = math.nan
        self._last_speed = math.nan
        self._periods_since_last_speed = 0

    def is_not_following(self, expected: float, lost_sensors: set[int]) -> bool | None:
        self._periods_since_last_speed += self._reading.elapsed
        if self._signals is None or not self._has_shaft_equation:
            self._last_speed = self._load = math.nan
            return None
        if not (self.is_measured or self._speed_sensor is None or self._speed_sensor in lost_sensors):
            return None  # the transmitter has a short gap, so wait for its next reading

        # τ = load + J·Δω/Δt
        self._load, self._inertia = self._load_and_inertia(self._signals)
        time = self._periods_since_last_speed * self._period
        torque = self._load + self._inertia * (self.speed - self._last_speed) / time
        self._last_speed = self.speed
        self._periods_since_last_speed = 0

        # Both torques pass through the same low-pass filter. It starts again after a NaN.
        if not math.isfinite(torque + self._delivered):
            self._delivered = self._expected = expected
            return None
        averaging_time = max(self._least_averaging_time, abs(self._inertia) * self._averaging_time_per_inertia)
        gain = -math.expm1(-time / averaging_time)
        self._delivered += gain * (torque - self._delivered)
        self._expected += gain * (expected - self._expected)

        # Is torque missing, or in excess?
        if self._delivered < FOLLOWING_SHARE * self._expected:
            return self._expected - max(self._delivered, 0.0) > self._least_missing
        return (
            self._expected < FOLLOWING_SHARE * self._delivered
            and self._delivered - self._expected > LEAST_EXCESS_SHARE * self.actuator.span
            and self._delivered > CARRIED_LOAD_SHARE * self._load
        )

    def _load_and_inertia(self, signals: list[float]) -> list[float]:
        """Return the model's load in N·m and inertia in kg·m², with usable readings in place of estimates."""
        variables = signals[: self._variable_count]
        for sensor, variable in self._measured_variables:
            if self._usable[sensor]:
                variables[variable] = self._reading.values[sensor]
        return self._equation(*variables, *[signals[signal] for signal in self._actuator_signals])

    @property
    def _balance(self) -> float:
        """The command that holds the speed: the load, corrected by the recent error of the model."""
        return self._load + self._expected - self._delivered

    def steady_command(self, command: float) -> float:
        return self._balance if command - self._balance > self._least_lead else command

    def hold_speed(self, command: float) -> float:
        """Return balance + J·(ω_held − ω)/T, so that a shaft that has slowed may return to the held speed."""
        if math.isnan(self._held_speed):
            self._held_speed = self.speed
        approach = self._inertia * (self._held_speed - self.speed) / (APPROACH_TIMES * self._response_time)
        ceiling = self._balance + approach
        return ceiling if math.isfinite(ceiling) else command

    def delivered_command(self, command: float, *, not_following: bool) -> float:
        if not_following and self._delivered < FOLLOWING_SHARE * self._expected:
            return self._delivered
        return math.inf
