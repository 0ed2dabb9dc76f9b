"""Nonlinear model predictive control of every command together, by real-time iteration."""

from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation, SolveError
from controller_service.laws.mpc.goals import Goal, Goals
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.qp import QP_TERMS, Qp
from controller_service.laws.mpc.soft_limits import read_limits
from controller_service.laws.mpc.trajectory import Trajectory
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Share, Unit
from surgeline_core.trace import Array
from surgeline_core.units import FRACTION

# The cost sees an unreachable set point as at most this many times `error_scale` beyond the reachable value.
OVERREACH = 2.0

Scale = Annotated[float, Field(ge=1e-6, le=1e3), Unit(FRACTION)]
RateScale = Annotated[float, Field(ge=1e-5, le=1e3), Unit(FRACTION, per_second=True)]


class NmpcTuning(HorizonTuning):
    """The settings of `Nmpc`. The cost divides each term by its scale, so a smaller scale gives the term more weight.

    Attributes:
        error_scale: For the error from a reference, as a share of the set point's initial value.
        recycle_scale: For a valve's distance from its steady-state opening, as a share of its range.
        margin_scale: For the surge margin that is missing to the control line, as a share of 1.
        limit_scale: For the violation of one of `limits`, as a share of that limit.
        drive_rate_scale: For the rate of a drive's command, as a share of its range per second.
        valve_rate_scale: The same for a recycle valve.
        margin_reserve: The surge margin to keep beyond the control line, as a share of 1.
        limits: Soft limits, by signal name. Each has a `min`, a `max` or both.
        max_iterations: The most iterations of the QP solver in one scan.
    """

    error_scale: Scale
    recycle_scale: Scale
    margin_scale: Scale
    limit_scale: Scale = 2e-4
    drive_rate_scale: RateScale
    valve_rate_scale: RateScale
    margin_reserve: Share = 0.0
    limits: Tables = Field(default_factory=dict)
    max_iterations: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 200


class Nmpc(Law):
    """Nonlinear MPC of all the drives and recycle valves. The docstring of the package `mpc` defines v, h, g, T and D.

    The unknowns are the offsets v. Each term of the cost is also summed over the signals named beside it:

        J = Σ_k h[k]/T · ((y[k] − reference[k]) / (error_scale·size))²       signals with a set point
          + Σ_k h[k]/T · (violation[k] / margin_scale)²                      surge margins below line + reserve
          + Σ_k h[k]/T · (violation[k] / (limit_scale·size))²                signals beyond their `limits`
          + Σ_k h[k]/T · ((v[k] − opening) / recycle_scale)²                 recycle valves
          + Σ_k g[k]/T · ((v[k] − v[k−1]) / g[k] / rate_scale)²              all commands

    The hard constraints are the commands' ranges and rates (`Moves`). `Goals` supplies the references, the sizes, the
    limits, and the openings that the steady state needs. Every term is zero at that steady state, so no steady-state
    error remains.

    Each scan takes one Gauss-Newton step from the last plan (a real-time iteration). That is one pass over the model
    and two QPs with a limit on their iterations: one for the steady state, and one for the offsets. `Trajectory` gives
    y = free + G·v. With the weights below as diagonal matrices, the `Qp` that minimises J/2 is

        R = We·G                                    e = We·(free − references)
        hessian = RᵀR + (Wm·D)ᵀ(Wm·D) + Wr²         gradient = Rᵀe − Wr²·openings
        soft rows:  Wl·(low − free) ≤ Wl·G·v ≤ Wl·(high − free)
        hard rows and bounds: from `Moves`

    R and e use the rows of G and `free` for the signals with a set point. The soft rows use the others.

    Attributes:
        error_weights: We, by interval and set point. Each weight multiplies a residual before it is squared.
        limit_weights: Wl, by interval and limited output.
        recycle_weights: Wr, by interval and command. It is zero for a drive.
        move_weights: Wm, by interval and command.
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
        self._setpoint_count = len(config.setpoints)
        soft_rows = horizon.count * (len(self.goals.outputs) - self._setpoint_count)
        self._qp = Qp(moves.size, len(moves.rate_rows), soft_rows, tuning.max_iterations)
        self._qp.set_hard_rows(moves.rate_rows, moves.rate_low, moves.rate_high)
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return QP_TERMS

    def retune(self, tuning: NmpcTuning) -> None:
        horizon, moves = self.horizon, self.moves
        setpoint_sizes = self.goals.scales[: self._setpoint_count]
        limit_sizes = self.goals.scales[self._setpoint_count :]
        is_margin = np.arange(len(limit_sizes)) < len(self.config.model.machines)
        is_valve = np.isin(np.arange(len(moves.scale)), moves.valves)

        violation_scales = np.where(is_margin, tuning.margin_scale, tuning.limit_scale) * limit_sizes
        rate_scales = np.where(is_valve, tuning.valve_rate_scale, tuning.drive_rate_scale)
        self.error_weights = horizon.root_shares / (tuning.error_scale * setpoint_sizes)
        self.limit_weights = horizon.root_shares / violation_scales
        self.recycle_weights = horizon.root_shares * np.where(is_valve, 1.0, 0.0) / tuning.recycle_scale
        self.move_weights = 1 / (horizon.move_divisors * rate_scales)

        # The part of the Hessian that is the same in every scan: (Wm·D)ᵀ(Wm·D) + Wr².
        weighted_moves = moves.differences * self.move_weights.reshape(-1, 1)
        recycle_squares = self.recycle_weights.ravel() ** 2
        self._constant_hessian = weighted_moves.T @ weighted_moves + np.diag(recycle_squares)
        # The matrix that gives Wr²·openings from one opening for each valve, which applies in every interval.
        in_every_interval = np.tile(np.eye(len(is_valve)), (horizon.count, 1))
        self._opening_gradient = (recycle_squares[:, None] * in_every_interval)[:, moves.valves]
        self.tuning = tuning

    def engage(self, situation: Situation) -> None:
        self._trajectory.restart(situation)
        self.goals.restart(situation)
        self.moves.reset()
        self._qp.reset()

    def command(self, situation: Situation) -> list[float]:
        tuning = self.tuning
        applied = np.array(situation.applied)
        try:
            with np.errstate(all="ignore"):  # an overflow ends as a failed solve, and the scan must not print
                goal = self.goals.find(situation, applied, tuning.margin_reserve, OVERREACH * tuning.error_scale)
                offsets = self.optimise(situation, applied, goal)
        except SolveError:
            self._trajectory.restart(situation)  # the same path would fail in the same way
            raise
        return self.moves.keep(offsets, applied)

    def optimise(self, situation: Situation, applied: Array, goal: Goal) -> Array:
        """Take one Gauss-Newton step, and return the new offsets. `applied` is in SI. Raises SolveError."""
        qp, tracked, size = self._qp, self._setpoint_count, self.moves.size
        free, gain = self._trajectory.predict(situation, applied)

        # The cost: `tracking` is R, and `errors` is e. The results go straight into the QP's arrays, to save copies.
        tracking = (gain[:, :tracked] * self.error_weights[:, :, None]).reshape(-1, size)
        errors = ((free[:, :tracked] - goal.references) * self.error_weights).ravel()
        np.add(tracking.T.dot(tracking), self._constant_hessian, out=qp.hessian)
        np.subtract(errors.dot(tracking), self._opening_gradient.dot(goal.openings), out=qp.gradient)

        # The soft rows and the bounds. The hard rows never change.
        np.multiply(gain[:, tracked:], self.limit_weights[:, :, None], out=qp.soft.reshape(len(gain), -1, size))
        qp.soften(goal.low - free[:, tracked:], goal.high - free[:, tracked:], self.limit_weights)
        qp.low[qp.on_unknowns], qp.high[qp.on_unknowns] = self.moves.bounds(applied)

        offsets = qp.solve()
        outputs = self._trajectory.follow(offsets)
        margins = outputs[:, tracked : tracked + len(situation.control_lines)]
        self.terms = [qp.iterations, margins.min()]
        return offsets

    def track(self, applied: list[float]) -> None:
        self.moves.track(applied)

    def plan(self) -> Plan:
        return self.moves.plan()
