"""Gain-scheduled state feedback with integral action, after Tengesdal, Kristoffersen and Holden."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import Annotated, NamedTuple

import casadi as ca
import numpy as np
import scipy  # its parts load at first use, so the server process never pays for them
from pydantic import Field, field_validator

from controller_service.laws.base import Law, LawTuning, Situation, drive_terms, single_loop
from surgeline_core.analysis.steady_state import steady_state
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.section import Duration, Positive, Pressure, Unit
from surgeline_core.trace import Array

Pole = Annotated[float, Positive, Unit("1/s")]


class GainSchedulingTuning(LawTuning):
    """State feedback, with poles placed at several operating points.

    Values are held in SI.

    Attributes:
        operating_points: The pressures at which the gains are designed.
        slow_pole: One closed-loop pole is placed at −`slow_pole`.
        fast_pole: Another is placed at −`fast_pole`.
        tracking_time: Tt, the time constant of the anti-windup.
    """

    operating_points: Annotated[tuple[Pressure, ...], Field(min_length=2, max_length=50)]
    slow_pole: Pole
    fast_pole: Pole
    tracking_time: Duration = 0.02

    @field_validator("operating_points")
    @classmethod
    def _check_order(cls, points: tuple[float, ...]) -> tuple[float, ...]:
        if any(low >= high for low, high in pairwise(points)):
            raise ValueError("must be in rising order")
        return points


def place_poles(a: Array, b: Array, poles: Array) -> Array:
    """Return the gains K that give A − B·K the eigenvalues `poles`, for a discrete system with one input.

    Unlike SciPy's function, it accepts repeated poles. Raises np.linalg.LinAlgError if the system is not controllable.
    """
    # Ackermann: K = [0 … 0 1]·[B AB A²B …]⁻¹·∏(A − pᵢI). Shifting by I keeps it well conditioned at short periods.
    identity = np.eye(len(a))
    controllability = np.column_stack([np.linalg.matrix_power(a - identity, k) @ b for k in range(len(a))])
    polynomial = identity.astype(complex)
    for pole in poles:
        polynomial = polynomial @ (a - pole * identity)
    return np.linalg.solve(controllability.T, identity[-1]) @ polynomial.real


class _DesignModel(NamedTuple):
    """The plant at one operating point: x[k+1] = a·x[k] + b·u[k], in scaled deviations from the steady state.

    x holds the states that are fed back, and then the sum of the pressure error over the scans.
    """

    a: Array
    b: Array
    steady_command: float  # u₀, in SI
    steady_state: Array  # x₀ without the sum, in SI


class GainScheduling(Law):
    """State feedback with integral action, whose gains depend on the pressure reference r.

        u = u₀(r) − K(r)·(x − x₀(r)) + I        dI/dt = Ki(r)·(r − p) + (applied − u)/Tt

    u is the drive's command. x holds the pressure p, the flow, and the drive's lag if it has one. u₀ and x₀ are the
    steady state at pressure r, with the recycle valve shut.

    K and Ki are designed at each operating point, in discrete time at the scan period, and are interpolated linearly.
    The design moves the integrator and the slowest plant pole, and leaves the fast poles where they are.
    """

    Tuning = GainSchedulingTuning

    def __init__(self, config: Config, tuning: GainSchedulingTuning) -> None:
        super().__init__(config, tuning)
        dynamics = config.dynamics
        self._pressure, self._drive = single_loop(config)
        drive = dynamics.command_names[self._drive]
        # Every state is fed back, except the positions of the other actuators.
        self._states = [
            i for i, name in enumerate(dynamics.state_names) if name == drive or name not in config.actuators
        ]
        self._linearise = ca.Function(
            "linearise",
            [dynamics.x, dynamics.u, dynamics.d],
            [ca.jacobian(dynamics.rates, ca.vertcat(dynamics.x, dynamics.u[self._drive]))],
        )
        self._points = tuning.operating_points
        self._models = [self._design_model(pressure, drive) for pressure in self._points]
        self._integral = self._output = 0.0
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return drive_terms(
            config, feed_forward="Steady command for the reference", feedback="State feedback", integral="Integral part"
        )

    def _design_model(self, pressure: float, drive: str) -> _DesignModel:
        """Linearise and discretise the plant at the steady state with this pressure, in Pa."""
        config, dynamics, states = self.config, self.config.dynamics, self._states
        count = len(states)
        shut = {name: actuator.min for name, actuator in config.actuators.items() if name != drive}
        point = steady_state(config, dynamics, {}, shut, {next(iter(config.setpoints)): pressure})

        # The continuous [A B], with each state divided by its typical size and the command by its maximum.
        jacobian = self._linearise(point.state, point.commands, point.disturbances).full()
        scale = np.array([*dynamics.typical[states], config.actuators[drive].max])
        continuous = jacobian[np.ix_(states, [*states, -1])] * scale / scale[:count, None]
        # Zero-order hold: exp([A B; 0 0]·period) = [Ad Bd; 0 1].
        discrete = scipy.linalg.expm(np.vstack([continuous, np.zeros(count + 1)]) * config.control.period)

        # Append the integrator: sum[k+1] = sum[k] − p[k].
        a = np.eye(count + 1)
        a[:count, :count] = discrete[:count, :count]
        a[count, states.index(self._pressure)] = -1.0
        b = np.append(discrete[:count, count], 0.0)
        return _DesignModel(a, b, point.commands[self._drive], point.state[states])

    def _design_gains(self, pressure: float, model: _DesignModel, placed_poles: Array) -> Array:
        """Return K in SI, with the gain on the error's sum last. `placed_poles` are discrete. Raises ValueError."""
        *kept_poles, slowest = sorted(np.linalg.eigvals(model.a[:-1, :-1]), key=abs)
        if abs(np.sum(kept_poles).imag) > 1e-12:
            # The slowest pole was one of a complex pair. Real gains cannot keep the other one, so make it real.
            kept_poles[-1] = abs(kept_poles[-1])
        # Modes that die out within one scan need no feedback, and would make the placement singular.
        _, basis, settled = scipy.linalg.schur(model.a, sort=lambda x, y: math.hypot(x, y) < 1e-6 * abs(slowest))
        others = basis[:, settled:] if settled else np.eye(len(basis))
        poles = np.array([*kept_poles[settled:], *placed_poles])
        try:
            scaled_gains = others @ place_poles(others.T @ model.a @ others, others.T @ model.b, poles)
        except np.linalg.LinAlgError:
            raise ValueError(
                f"at the nominal load, the drive has no hold on the operating point of {pressure / 1e5:g} bar; "
                "remove that point, or tune again"
            ) from None
        drive_scale = list(self.config.actuators.values())[self._drive].max
        return scaled_gains * drive_scale / self.config.dynamics.typical[[*self._states, self._pressure]]

    def retune(self, tuning: GainSchedulingTuning) -> None:
        period = self.config.control.period
        placed_poles = np.exp(-np.array([tuning.slow_pole, tuning.fast_pole]) * period)
        rows = []
        for pressure, model in zip(self._points, self._models, strict=True):
            gains = self._design_gains(pressure, model, placed_poles)
            rows.append([model.steady_command, -gains[-1], *gains[:-1], *model.steady_state])
        if not np.isfinite(rows).all():
            raise ValueError("no gains give these poles")
        self.tuning = tuning
        # One row for each operating point: u₀, Ki·period, K, x₀. Rows are flat, as a scan may have to interpolate them.
        self._table: list[list[float]] = np.array(rows).tolist()
        self._tracking_gain = min(1.0, period / tuning.tracking_time)
        self._scheduled_for = math.nan  # equals no reference, so the next scan interpolates again

    def _schedule(self, reference: float) -> None:
        """Interpolate the table at this reference. Beyond its ends, hold the gains and extrapolate u₀ and x₀."""
        points, count = self._points, len(self._states)
        i = bisect_right(points, reference, 1, len(points) - 1)
        along = (reference - points[i - 1]) / (points[i] - points[i - 1])
        low, high = self._table[i - 1], self._table[i]
        row = [start + along * (end - start) for start, end in zip(low, high, strict=True)]
        if along < 0.0:
            gain_row = low
        elif along > 1.0:
            gain_row = high
        else:
            gain_row = row
        self._feed_forward = row[0]
        self._integral_gain = gain_row[1]
        self._feedback = list(zip(self._states, gain_row[2 : 2 + count], row[2 + count :], strict=True))
        self._scheduled_for = reference

    def _state_feedback(self, situation: Situation) -> float:
        """Return −K·(x − x₀), after updating the schedule if the reference has moved."""
        if situation.references[0] != self._scheduled_for:
            self._schedule(situation.references[0])
        signals = situation.signals
        feedback = 0.0
        for place, gain, steady in self._feedback:
            feedback -= gain * (signals[place] - steady)
        return feedback

    def engage(self, situation: Situation) -> None:
        feedback = self._state_feedback(situation)
        self._integral = situation.applied[self._drive] - self._feed_forward - feedback

    def command(self, situation: Situation) -> list[float]:
        feedback = self._state_feedback(situation)
        self.terms = [self._feed_forward, feedback, self._integral]
        commands = situation.applied.copy()
        commands[self._drive] = self._output = self._feed_forward + feedback + self._integral
        self._integral += self._integral_gain * (situation.references[0] - situation.signals[self._pressure])
        return commands

    def track(self, applied: list[float]) -> None:
        self._integral += self._tracking_gain * (applied[self._drive] - self._output)
