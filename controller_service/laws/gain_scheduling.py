"""Gain-scheduled state feedback with integral action, after Tengesdal, Kristoffersen and Holden."""

from bisect import bisect_right
from itertools import pairwise
from typing import Annotated

import casadi as ca
import numpy as np
import scipy  # its parts load at first use, so the server process never pays for them
from pydantic import Field, field_validator

from controller_service.laws.base import Law, LawTuning, Situation, drive_terms, single_loop
from surgeline_core.analysis.steady_state import steady_state
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.section import Duration, Positive, Pressure, Unit
from surgeline_core.trace import Array

Pole = Annotated[float, Positive, Unit("1/s")]


class GainSchedulingTuning(LawTuning):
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
    """The K that gives A − B·K these eigenvalues, for one input. Unlike SciPy's, it takes repeated poles."""
    # Ackermann: K = [0 … 0 1]·[B AB A²B …]⁻¹·∏(A − pᵢI). Shifting by I keeps it well conditioned at short periods.
    identity = np.eye(len(a))
    reach = np.column_stack([np.linalg.matrix_power(a - identity, k) @ b for k in range(len(a))])
    polynomial = identity.astype(complex)
    for pole in poles:
        polynomial = polynomial @ (a - pole * identity)
    return np.linalg.solve(reach.T, identity[-1]) @ polynomial.real


class GainScheduling(Law):
    """u = u₀(r) − K(r)·(x − x₀(r)) + ∫Ki(r)·(r − p), with x the pressure, the flow and the drive's lag if it has one.

    The design is discrete at the scan period. It moves the integrator and the slowest plant pole, and leaves the fast
    poles where they are.
    """

    Tuning = GainSchedulingTuning

    def __init__(self, config: Config, tuning: GainSchedulingTuning) -> None:
        super().__init__(config, tuning)
        dynamics = config.dynamics
        self._pressure, self._drive = single_loop(config)
        drive = dynamics.command_names[self._drive]
        self._states = [
            i for i, name in enumerate(dynamics.state_names) if name == drive or name not in config.actuators
        ]
        self._linearise = ca.Function(
            "linearise",
            [dynamics.x, dynamics.u, dynamics.d],
            [ca.jacobian(dynamics.rates, ca.vertcat(dynamics.x, dynamics.u[self._drive]))],
        )
        self._points = tuning.operating_points
        self._models = [self._linear_model(pressure, drive) for pressure in self._points]
        self._integral = self._output = 0.0
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return drive_terms(
            config, feed_forward="Steady command for the reference", feedback="State feedback", integral="Integral part"
        )

    def _linear_model(self, pressure: float, drive: str) -> tuple[Array, Array, float, Array]:
        """Discrete A and B on scaled states and their integral, with the steady command and state."""
        config, dynamics, states = self.config, self.config.dynamics, self._states
        shut = {name: actuator.min for name, actuator in config.actuators.items() if name != drive}
        point = steady_state(config, dynamics, {}, shut, {next(iter(config.setpoints)): pressure})
        scale = np.array([*dynamics.typical[states], config.actuators[drive].max])
        jacobian = self._linearise(point.state, point.commands, point.disturbances).full()[
            np.ix_(states, [*states, -1])
        ]
        count = len(states)
        discrete = scipy.linalg.expm(
            np.vstack([jacobian * scale / scale[:count, None], np.zeros(count + 1)]) * config.control.period
        )
        a, b = np.eye(count + 1), np.append(discrete[:count, count], 0.0)
        a[:count, :count] = discrete[:count, :count]
        a[count, states.index(self._pressure)] = -1.0
        return a, b, point.commands[self._drive], point.state[states]

    def retune(self, tuning: GainSchedulingTuning) -> None:
        config, states = self.config, self._states
        drive_scale = list(config.actuators.values())[self._drive].max
        scale = config.dynamics.typical[[*states, self._pressure]]
        placed = np.exp(-np.array([tuning.slow_pole, tuning.fast_pole]) * config.control.period)
        rows = []
        for point, (a, b, command, state) in zip(self._points, self._models, strict=True):
            kept = sorted(np.linalg.eigvals(a[:-1, :-1]), key=abs)[:-1]
            if abs(np.sum(kept).imag) > 1e-12:  # half of a complex pair cannot stay
                kept[-1] = abs(kept[-1])
            try:
                gains = place_poles(a, b, np.array([*kept, *placed])) * drive_scale / scale
            except np.linalg.LinAlgError:
                raise ValueError(
                    f"at the nominal load, the drive has no hold on the operating point of {point / 1e5:g} bar; "
                    "remove that point, or tune again"
                ) from None
            rows.append([command, -gains[-1], *gains[:-1], *state])
        if not np.isfinite(rows).all():
            raise ValueError("no gains give these poles")
        self.tuning = tuning
        self._table: list[list[float]] = np.array(rows).tolist()
        self._tracking_gain = min(1.0, config.control.period / tuning.tracking_time)
        self._scheduled_for = float("nan")

    def _schedule(self, reference: float) -> None:
        """Interpolate in the reference. Beyond the ends the gains are held, and the steady state goes on straight."""
        points, count = self._points, len(self._states)
        i = min(max(bisect_right(points, reference), 1), len(points) - 1)
        along = (reference - points[i - 1]) / (points[i] - points[i - 1])
        low, high = self._table[i - 1], self._table[i]
        row = [start + along * (end - start) for start, end in zip(low, high, strict=True)]
        gains = low if along < 0 else high if along > 1 else row
        self._feed_forward, self._integral_gain = row[0], gains[1]
        self._feedback = list(zip(self._states, gains[2 : 2 + count], row[2 + count :], strict=True))
        self._scheduled_for = reference

    def _state_feedback(self, situation: Situation) -> float:
        if situation.references[0] != self._scheduled_for:
            self._schedule(situation.references[0])
        signals, feedback = situation.signals, 0.0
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
