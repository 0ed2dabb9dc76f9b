"""Nonlinear model predictive control of every command together, by real-time iteration."""

from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation, SolveError
from controller_service.laws.mpc.goals import Goal, Goals, read_limits
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.qp import Qp
from controller_service.laws.mpc.trajectory import Trajectory
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Share, Unit
from surgeline_core.trace import Array
from surgeline_core.units import FRACTION, NUMBER

# How many error scales of an unreachable set point the cost gets to see.
OVERREACH = 2.0

Scale = Annotated[float, Field(ge=1e-6, le=1e3), Unit(FRACTION)]
RateScale = Annotated[float, Field(ge=1e-5, le=1e3), Unit(FRACTION, per_second=True)]


class NmpcTuning(HorizonTuning):
    """Each scale is the amount of its kind that costs as much as any other: a smaller one weighs more."""

    error_scale: Scale  # of a set point's initial value
    recycle_scale: Scale  # of a valve's range, from the opening that the steady state needs
    margin_scale: Scale  # of surge margin below the control line
    limit_scale: Scale = 2e-4  # of a limit, beyond it
    drive_rate_scale: RateScale  # of an actuator's range
    valve_rate_scale: RateScale
    margin_reserve: Share = 0.0
    limits: Tables = Field(default_factory=dict)
    max_iterations: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 200


class Nmpc(Law):
    """Minimises the mean over the horizon of

        (error)² + (recycle beyond the need)² + (violation of a soft limit)² + (rate of each command)²

    within the commands' ranges and rates. Each scan takes one Gauss-Newton step from the last plan: one pass over the
    model and two QPs with a cap on their iterations. Every term is zero at the steady target, so there is no offset.
    """

    Tuning = NmpcTuning
    handles_surge = True
    optimises = True

    def __init__(self, config: Config, tuning: NmpcTuning) -> None:
        super().__init__(config, tuning)
        self.horizon = horizon = Horizon(config.control.period, tuning.horizon, tuning.intervals)
        self.moves = moves = Moves(config, horizon)
        self.goals = Goals(config, horizon, moves, read_limits(config, tuning.limits, ("laws", "nmpc", "limits")))
        self._trajectory = Trajectory(config, horizon, self.goals.outputs)
        self._tracked = len(config.setpoints)
        limited = horizon.count * (len(self.goals.outputs) - self._tracked)
        self._qp = qp = Qp(moves.size, len(moves.rate_rows), limited, tuning.max_iterations)
        qp.hard[:], qp.low[qp.on_hard], qp.high[qp.on_hard] = moves.rate_rows, moves.rate_low, moves.rate_high
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (
            Signal("iterations", NUMBER, "Iterations of the QP solver in this scan"),
            Signal("least_margin", FRACTION, "The least surge margin that the plan predicts"),
        )

    def retune(self, tuning: NmpcTuning) -> None:
        horizon, moves, scales = self.horizon, self.moves, self.goals.scales
        is_valve = np.isin(np.arange(len(moves.scale)), moves.valves)
        root_share = np.sqrt(horizon.steps / horizon.ends[-1])[:, None]
        # Each weight multiplies a residual before it is squared, and has a row for each interval.
        self.error_weights = root_share / (tuning.error_scale * scales[: self._tracked])
        is_margin = np.arange(len(scales) - self._tracked) < len(self.config.model.machines)
        violations = np.where(is_margin, tuning.margin_scale, tuning.limit_scale) * scales[self._tracked :]
        self.limit_weights = root_share / violations
        self.recycle_weights = root_share * is_valve / tuning.recycle_scale
        rate_scales = np.where(is_valve, tuning.valve_rate_scale, tuning.drive_rate_scale)
        self.move_weights = 1 / (np.sqrt(horizon.gaps * horizon.ends[-1])[:, None] * rate_scales)

        moving, recycling = moves.differences * self.move_weights.reshape(-1, 1), self.recycle_weights.ravel() ** 2
        self._command_cost = moving.T @ moving + np.diag(recycling)
        self._opening_cost = (recycling[:, None] * np.tile(np.eye(len(is_valve)), (horizon.count, 1)))[:, moves.valves]
        self.tuning = tuning

    def engage(self, situation: Situation) -> None:
        self._trajectory.restart(situation)
        self.goals.restart(situation)
        self.moves.reset()
        self._qp.reset()

    def command(self, situation: Situation) -> list[float]:
        applied, tuning = np.array(situation.applied), self.tuning
        try:
            with np.errstate(all="ignore"):  # an overflow ends as a failed solve, and the scan must not print
                goal = self.goals.find(situation, applied, tuning.margin_reserve, OVERREACH * tuning.error_scale)
                offsets = self.optimise(situation, applied, goal)
        except SolveError:
            self._trajectory.restart(situation)  # the same path would fail in the same way
            raise
        return self.moves.keep(offsets, applied)

    def optimise(self, situation: Situation, applied: Array, goal: Goal) -> Array:
        """The offsets that one step towards the optimum gives. Raises SolveError."""
        qp, tracked, size = self._qp, self._tracked, self.moves.size
        free, gain = self._trajectory.predict(situation, applied)
        rows = (gain[:, :tracked] * self.error_weights[:, :, None]).reshape(-1, size)
        errors = ((free[:, :tracked] - goal.references) * self.error_weights).ravel()
        np.add(rows.T.dot(rows), self._command_cost, out=qp.hessian)
        np.subtract(errors.dot(rows), self._opening_cost.dot(goal.openings), out=qp.gradient)
        np.multiply(gain[:, tracked:], self.limit_weights[:, :, None], out=qp.soft.reshape(len(gain), -1, size))
        qp.soften(goal.low - free[:, tracked:], goal.high - free[:, tracked:], self.limit_weights)
        qp.low[qp.on_unknowns], qp.high[qp.on_unknowns] = self.moves.bounds(applied)
        offsets = qp.solve()
        margins = self._trajectory.follow(offsets)[:, tracked : tracked + len(situation.control_lines)]
        self.terms = [qp.iterations, margins.min()]
        return offsets

    def track(self, applied: list[float]) -> None:
        self.moves.track(applied)

    def plan(self) -> Plan:
        return self.moves.plan()
