"""The operating points at which a tuning must work, and the plant's linear model at each."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from surgeline_core.analysis.steady_state import OperatingPoint, operating_point, steady_state
from surgeline_core.config.load import Config
from surgeline_core.trace import Array

PRESSURE, THROTTLE, DRIVE, VALVE = "discharge_pressure", "throttle_opening", "speed", "recycle_opening"
# The lowest and highest speed of the envelope, as shares of the way up the drive's range.
SPEED_SHARES = (0.25, 0.8)
LEAST_CAPACITY = 0.8  # of a valve, as a share of what its data sheet says
Response = NDArray[np.complex128]


@dataclass(frozen=True)
class LinearPlant:
    """dx/dt = a·x + b·u round `point`, and the surge margin's slopes in x."""

    label: str
    point: OperatingPoint
    a: Array
    b: Array
    margin_slopes: Array

    def response(self, command: int, frequencies: Array) -> Response:
        """Each state's response to one command, by frequency in rad/s."""
        shifted = 1j * frequencies[:, None, None] * np.eye(len(self.a)) - self.a
        inputs = np.tile(self.b[:, [command]], (len(frequencies), 1, 1))
        return np.linalg.solve(shifted, inputs)[:, :, 0].astype(np.complex128)


class Envelope:
    """The first set point, and a low and a high one; each at the nominal load and with the throttle shut."""

    def __init__(self, config: Config) -> None:
        self.config, dynamics = config, config.dynamics
        self.drive, self.valve = config.actuators[DRIVE], config.actuators[VALVE]
        self.pressure = config.setpoints[PRESSURE].initial
        self.suction = config.disturbances["suction_pressure"].nominal
        self.rise = self.pressure - self.suction
        parameters = config.model.parameters
        self.capacitance = parameters.plenum_volume / parameters.sound_speed**2  # stored mass for each Pa
        self.helmholtz = (parameters.duct_area / parameters.duct_length / self.capacitance) ** 0.5  # rad/s
        self.speeds = np.linspace(self.drive.min, self.drive.max, 12)
        self._slopes = ca.Function(
            "slopes",
            [dynamics.x, dynamics.u, dynamics.d],
            [
                ca.jacobian(dynamics.rates, dynamics.x),
                ca.jacobian(dynamics.rates, dynamics.u),
                ca.jacobian(dynamics.expressions["surge_margin"], dynamics.x),
            ],
        )

    def surge_flow(self, speed: float) -> float:
        return float(self.config.model.map_surge_flow(speed))

    def line_pressure(self, speed: float) -> float:
        """The pressure on the control line."""
        flow = (1 + self.config.protection.control_line) * self.surge_flow(speed)
        return self.suction * float(self.config.model.map_pressure_ratio(flow, speed))

    def pressure_per_speed(self, speed: float) -> float:
        return (self.line_pressure(1.01 * speed) - self.line_pressure(0.99 * speed)) / (0.02 * speed)

    def surge_period(self, speed: float) -> float:
        """Roughly, in s: an oscillation of duct and plenum, and the time to refill a third of the pressure rise."""
        stored = self.capacitance * (self.line_pressure(speed) - self.suction)
        return math.tau / self.helmholtz + stored / 3 / self.surge_flow(speed)

    def open_valve_flow(self, speed: float) -> float:
        """What the fully open recycle valve passes at the control line's pressure."""
        dynamics = self.config.dynamics
        given = {PRESSURE: self.line_pressure(speed), "mass_flow": self.surge_flow(speed), DRIVE: speed}
        given[VALVE] = self.valve.max
        state, commands = ([given[name] for name in names] for names in (dynamics.state_names, dynamics.command_names))
        signals = dynamics.signals(state, commands, [d.nominal for d in self.config.disturbances.values()])
        return float(signals[dynamics.index["recycle_flow"]])

    @cached_property
    def design(self) -> OperatingPoint:
        """At the first set point and the nominal load. Raises ValueError."""
        return operating_point(self.config, self.config.dynamics)

    @cached_property
    def load_line(self) -> list[OperatingPoint]:
        """At the nominal load with the recycle valve shut, by rising speed, where that is right of the surge line."""
        points = []
        for speed in self.speeds.tolist():
            with contextlib.suppress(ValueError):
                points.append(
                    steady_state(self.config, self.config.dynamics, {}, {DRIVE: speed, VALVE: self.valve.min}, {})
                )
        return [point for point in points if point.signals["surge_margin"] > 0]

    def _within_setpoints(self, pressure: float) -> float:
        setpoint = self.config.setpoints[PRESSURE]
        return min(max(pressure, setpoint.min), setpoint.max)

    def step_ends(self, share: float) -> tuple[float, float]:
        """A step up by this share of the pressure rise: from the first set point if there is room, or else to it."""
        higher = self.pressure + share * self.rise
        if higher <= min(self.ends[1], self.highest_safe_pressure):
            return self.pressure, higher
        return self._within_setpoints(self.pressure - share * self.rise), self.pressure

    @cached_property
    def ends(self) -> list[float]:
        """The low and the high set point."""
        speeds = (self.drive.min + share * self.drive.span for share in SPEED_SHARES)
        return [self._within_setpoints(self.line_pressure(speed)) for speed in speeds]

    @cached_property
    def tightest_pressure(self) -> float:
        """The set point at which the nominal load just needs no recycle, so that a closure finds the valve shut."""
        line, (low, high) = self.config.protection.control_line, self.ends
        spare = [(p.signals["surge_margin"] - line, p.signals[PRESSURE]) for p in self.load_line]
        high = min(high, self.highest_safe_pressure)
        return min(((m, p) for m, p in spare if m > 0 and low <= p <= high), default=(0, self.pressure))[1]

    @cached_property
    def highest_safe_pressure(self) -> float:
        """Up to here, the recycle valve alone keeps the trip line, also if it is smaller than its data sheet says."""
        safe, trip = self.suction, self.config.protection.trip_line
        for speed in np.linspace(self.drive.min, self.drive.max, 40).tolist():
            if LEAST_CAPACITY * self.open_valve_flow(speed) >= (1 + trip) * self.surge_flow(speed):
                safe = max(safe, self.line_pressure(speed))
            elif self.line_pressure(speed) > self.pressure:
                return safe
        return math.inf

    @cached_property
    def plants(self) -> list[LinearPlant]:
        config, found = self.config, []
        loads = {"nominal load": {}, "throttle shut": {THROTTLE: config.disturbances[THROTTLE].min}}
        for pressure in sorted({self.pressure, *self.ends}):
            for load, disturbances in loads.items():
                try:
                    point = operating_point(config, config.dynamics, {PRESSURE: pressure}, disturbances)
                except ValueError:
                    continue
                if (
                    point.signals["surge_margin"] > config.protection.trip_line
                    and point.signals[DRIVE] < self.drive.max
                ):
                    a, b, margin = (m.full() for m in self._slopes(point.state, point.commands, point.disturbances))
                    found.append(LinearPlant(f"{pressure / 1e5:.3g} bar, {load}", point, a, b, margin.ravel()))
        return found

    def fastest_mode(self) -> float:
        """The model's largest rate, in 1/s: near choke, where the lines are steep, or with no drop over a valve."""
        dynamics, model = self.config.dynamics, self.config.model
        nominal = {name: signal.nominal for name, signal in self.config.disturbances.items()}
        states = []
        for speed in self.speeds.tolist():
            flows = self.surge_flow(speed) * np.geomspace(1, 8, 60)
            ratios = ca.DM(model.map_pressure_ratio(ca.DM(flows), speed)).full().ravel()
            states += [(self.suction * r, w, speed) for r, w in zip(ratios, flows, strict=True) if r > 1]
        states += [(nominal[name], 0.0, 0.0) for name in ("suction_pressure", "back_pressure")]
        given = dict(zip((PRESSURE, "mass_flow", DRIVE), np.array(states).T, strict=True))
        given[VALVE] = np.full(len(states), self.valve.max)
        x, u = (np.array([given[name] for name in names]) for names in (dynamics.state_names, dynamics.command_names))
        matrices = self._slopes(x, u, list(nominal.values()))[0].full().reshape(len(x), len(states), len(x))
        return float(np.abs(np.linalg.eigvals(matrices.transpose(1, 0, 2))).max())
