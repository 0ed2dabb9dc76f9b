"""The operating points at which a tuning must work, and the plant's linear model at each."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from surgeline_core.analysis.steady_state import OperatingPoint, operating_point, steady_state
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array

# The names of the signals that a tunable plant has.
PRESSURE = "discharge_pressure"
THROTTLE = "throttle_opening"
DRIVE = "speed"
VALVE = "recycle_opening"

# The lowest and highest speed of the envelope, as shares of the way up the drive's range.
SPEED_SHARES = (0.25, 0.8)
# The smallest capacity that a real valve is assumed to have, as a share of the value on its data sheet.
LEAST_CAPACITY = 0.8
Response = NDArray[np.complex128]


@dataclass(frozen=True)
class LinearPlant:
    """The plant linearised at one operating point: dx/dt = a·x + b·u, in SI units.

    `margin_slopes` is the gradient of the surge margin with respect to x.
    """

    label: str
    point: OperatingPoint
    a: Array
    b: Array
    margin_slopes: Array

    def response(self, command: int, frequencies: Array) -> Response:
        """Return the frequency response from one command to each state: (jω·I − a)⁻¹·b.

        Args:
            command: The command's index in u.
            frequencies: ω, in rad/s. The result has one row for each.
        """
        shifted = 1j * frequencies[:, None, None] * np.eye(len(self.a)) - self.a
        inputs = np.tile(self.b[:, [command]], (len(frequencies), 1, 1))
        return np.linalg.solve(shifted, inputs)[:, :, 0].astype(np.complex128)


class Envelope:
    """The operating range of a config's plant.

    It covers three set points: the initial one, a low one and a high one. Each is taken at the nominal load and with
    the throttle shut. All speeds are in rad/s, pressures in Pa (absolute) and flows in kg/s.

    Attributes:
        drive: The speed drive.
        valve: The recycle valve.
        pressure: The initial set point.
        suction: The nominal suction pressure.
        rise: The pressure rise at the initial set point.
        capacitance: The mass that the plenum stores for each Pa, in kg/Pa.
        helmholtz: The natural frequency of duct and plenum, in rad/s.
        speeds: Twelve speeds, evenly spread over the drive's range.
    """

    def __init__(self, config: Config) -> None:
        dynamics = config.dynamics
        parameters = config.model.parameters
        self.config = config
        self.drive = config.actuators[DRIVE]
        self.valve = config.actuators[VALVE]
        self.pressure = config.setpoints[PRESSURE].initial
        self.suction = config.disturbances["suction_pressure"].nominal
        self.rise = self.pressure - self.suction
        # C = V / a²
        self.capacitance = parameters.plenum_volume / parameters.sound_speed**2
        # ω_H = √(A / (L·C))
        self.helmholtz = (parameters.duct_area / parameters.duct_length / self.capacitance) ** 0.5
        self.speeds = np.linspace(self.drive.min, self.drive.max, 12)
        self._jacobians = ca.Function(
            "slopes",
            [dynamics.x, dynamics.u, dynamics.d],
            [
                ca.jacobian(dynamics.rates, dynamics.x),
                ca.jacobian(dynamics.rates, dynamics.u),
                ca.jacobian(dynamics.expressions["surge_margin"], dynamics.x),
            ],
        )

    def surge_flow(self, speed: float) -> float:
        """Return the flow at the map's surge limit, at this speed."""
        return float(self.config.model.map_surge_flow(speed))

    def line_pressure(self, speed: float) -> float:
        """Return the discharge pressure on the control line, at this speed."""
        # p_line = p_suction · Ψ((1 + control_line)·w_surge, N)
        flow = (1 + self.config.protection.control_line) * self.surge_flow(speed)
        return self.suction * float(self.config.model.map_pressure_ratio(flow, speed))

    def peak_pressure(self, speed: float) -> float:
        """Return the highest discharge pressure right of the surge line, at this speed."""
        flows = self.surge_flow(speed) * np.linspace(1, 2, 21)
        return self.suction * float(ca.mmax(self.config.model.map_pressure_ratio(ca.DM(flows), speed)))

    def pressure_per_speed(self, speed: float) -> float:
        """Return the plant's static gain along the control line, dp_line/dN, in Pa per rad/s."""
        return (self.line_pressure(1.01 * speed) - self.line_pressure(0.99 * speed)) / (0.02 * speed)

    def surge_period(self, speed: float) -> float:
        """Estimate the duration of a surge cycle at this speed, in s."""
        # One oscillation of duct and plenum, and the time to refill a third of the pressure rise:
        # T = 2π/ω_H + C·(p_line − p_suction) / (3·w_surge)
        stored_mass = self.capacitance * (self.line_pressure(speed) - self.suction)
        return math.tau / self.helmholtz + stored_mass / 3 / self.surge_flow(speed)

    def open_valve_flow(self, speed: float) -> float:
        """Return the flow through the fully open recycle valve, at the control line's pressure for this speed."""
        dynamics = self.config.dynamics
        values = {
            PRESSURE: self.line_pressure(speed),
            "mass_flow": self.surge_flow(speed),
            DRIVE: speed,
            VALVE: self.valve.max,
        }
        state = [values[name] for name in dynamics.state_names]
        commands = [values[name] for name in dynamics.command_names]
        signals = dynamics.signals(state, commands, self._nominal_disturbances())
        return float(signals[dynamics.index["recycle_flow"]])

    def _nominal_disturbances(self) -> list[float]:
        return [disturbance.nominal for disturbance in self.config.disturbances.values()]

    @cached_property
    def design_point(self) -> OperatingPoint:
        """The steady state at the initial set point and the nominal load. Raises ValueError if there is none."""
        return operating_point(self.config, self.config.dynamics)

    @cached_property
    def load_line(self) -> list[OperatingPoint]:
        """The steady states at the nominal load with the recycle valve shut, in order of rising speed.

        Points left of the surge line are left out.
        """
        points = []
        for speed in self.speeds.tolist():
            commands = {DRIVE: speed, VALVE: self.valve.min}
            with contextlib.suppress(ValueError):
                points.append(steady_state(self.config, self.config.dynamics, {}, commands, {}))
        return [point for point in points if point.signals["surge_margin"] > 0]

    def _clamp_to_setpoint_range(self, pressure: float) -> float:
        setpoint = self.config.setpoints[PRESSURE]
        return min(max(pressure, setpoint.min), setpoint.max)

    def step_ends(self, share: float) -> tuple[float, float]:
        """Return the low and the high pressure of a set-point step that is `share` of the pressure rise.

        The step starts at the initial set point if there is room above it. Otherwise it ends there.
        """
        higher = self.pressure + share * self.rise
        if higher <= min(self.outer_setpoints[1], self.highest_safe_pressure):
            return self.pressure, higher
        return self._clamp_to_setpoint_range(self.pressure - share * self.rise), self.pressure

    @cached_property
    def outer_speeds(self) -> list[float]:
        """The low and the high speed of the envelope."""
        return [self.drive.min + share * self.drive.span for share in SPEED_SHARES]

    @cached_property
    def outer_setpoints(self) -> list[float]:
        """The low and the high set point of the envelope."""
        return [self._clamp_to_setpoint_range(self.line_pressure(speed)) for speed in self.outer_speeds]

    @cached_property
    def pressure_nearest_control_line(self) -> float:
        """The set point at which the load line is just right of the control line, or else the initial set point.

        This is the worst start for a closure: the margin is small, and the recycle valve is still shut.
        """
        low, high = self.outer_setpoints
        high = min(high, self.highest_safe_pressure)
        candidates = []
        for point in self.load_line:
            spare_margin = point.signals["surge_margin"] - self.config.protection.control_line
            if spare_margin > 0 and low <= point.signals[PRESSURE] <= high:
                candidates.append((spare_margin, point.signals[PRESSURE]))
        if not candidates:
            return self.pressure
        _, pressure = min(candidates)
        return pressure

    @cached_property
    def highest_safe_pressure(self) -> float:
        """The highest pressure at which the recycle valve alone keeps the flow right of the trip line.

        This holds even for a valve that is smaller than its data sheet says. It is infinite if there is no such limit.
        """
        safe = self.suction
        trip_line = self.config.protection.trip_line
        for speed in np.linspace(self.drive.min, self.drive.max, 40).tolist():
            if LEAST_CAPACITY * self.open_valve_flow(speed) >= (1 + trip_line) * self.surge_flow(speed):
                safe = max(safe, self.line_pressure(speed))
            elif self.line_pressure(speed) > self.pressure:
                return safe
        return math.inf

    @cached_property
    def plants(self) -> list[LinearPlant]:
        """The linear model at each operating point that is right of the trip line and below the top speed."""
        config = self.config
        loads = {"nominal load": {}, "throttle shut": {THROTTLE: config.disturbances[THROTTLE].min}}
        plants = []
        for pressure in sorted({self.pressure, *self.outer_setpoints}):
            for load, disturbances in loads.items():
                try:
                    point = operating_point(config, config.dynamics, {PRESSURE: pressure}, disturbances)
                except ValueError:
                    continue
                is_right_of_trip_line = point.signals["surge_margin"] > config.protection.trip_line
                if is_right_of_trip_line and point.signals[DRIVE] < self.drive.max:
                    plants.append(self._linearise(f"{pressure / 1e5:.3g} bar, {load}", point))
        return plants

    def _linearise(self, label: str, point: OperatingPoint) -> LinearPlant:
        a, b, margin_slopes = self._jacobians(point.state, point.commands, point.disturbances)
        return LinearPlant(label, point, a.full(), b.full(), margin_slopes.full().ravel())

    def fastest_mode(self) -> float:
        """Return the largest magnitude of the model's eigenvalues, in 1/s.

        The model is fastest near choke, where the speed lines are steep, and where a valve has no pressure drop. So
        the search covers each speed line from the surge limit to its end, and both of those pressures.
        """
        dynamics = self.config.dynamics
        points = []  # pressure, flow and speed
        for speed in self.speeds.tolist():
            flows = self.surge_flow(speed) * np.geomspace(1, 8, 60)
            ratios = ca.DM(self.config.model.map_pressure_ratio(ca.DM(flows), speed)).full().ravel()
            points += [(self.suction * r, w, speed) for r, w in zip(ratios, flows, strict=True) if r > 1]
        for name in ("suction_pressure", "back_pressure"):
            points.append((self.config.disturbances[name].nominal, 0.0, 0.0))

        values = dict(zip((PRESSURE, "mass_flow", DRIVE), np.array(points).T, strict=True))
        values[VALVE] = np.full(len(points), self.valve.max)
        x = np.array([values[name] for name in dynamics.state_names])
        u = np.array([values[name] for name in dynamics.command_names])
        # CasADi evaluates all points in one call, and puts their matrices side by side.
        side_by_side = self._jacobians(x, u, self._nominal_disturbances())[0].full()
        matrices = side_by_side.reshape(len(x), len(points), len(x)).transpose(1, 0, 2)
        return float(np.abs(np.linalg.eigvals(matrices)).max())
