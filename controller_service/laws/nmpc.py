"""Nonlinear model predictive control of every command together, by real-time iteration."""

from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation, SolveError
from controller_service.laws.mpc.goals import Goals
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.qp import QP_TERMS, Qp, within_unbounded
from controller_service.laws.mpc.soft_limits import read_limits
from controller_service.laws.mpc.trajectory import Trajectory
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import Buffer, BufferedFunction, BufferedMap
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
    """Nonlinear MPC. The cost divides each term by its scale, so a smaller scale gives the term more weight.

    Values are held in SI.

    Attributes:
        error_scale: For the error from a reference, as a share of the set point's `initial` value.
        recycle_scale: For a valve's distance from its steady-state opening. Raise it to let the valve help with
            pressure.
        margin_scale: For the surge margin that is missing to the control line.
        limit_scale: For the violation of one of `limits`, as a share of that limit.
        drive_rate_scale: For the rate of a drive's command, as a share of its range. Lower it for calmer commands, and
            more tolerance of delay.
        valve_rate_scale: The same for a recycle valve.
        margin_reserve: The surge margin to keep beyond the control line, for noise.
        limits: Soft limits on any signal, such as `{ speed = { max = "15070 rpm" } }`. Set them a little inside the
            real ones.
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
        self._weights = Buffer.zeros(horizon.count, len(self.goals.outputs))
        self.error_weights, self.limit_weights = np.hsplit(self._weights.array, [self._setpoint_count])
        self._recycle_weights = Buffer.zeros(horizon.count, len(moves.scale))
        self.recycle_weights = self._recycle_weights.array
        self._residuals = self._residuals_kernel()
        self._weighted_gain = self._weighted_gain_kernel()
        self.retune(tuning)

    def _residuals_kernel(self) -> BufferedFunction:
        """Build the kernel for e, for Wr²·openings, and for the bounds of the soft rows."""
        qp, goals, tracked, count = self._qp, self.goals, self._setpoint_count, self.horizon.count
        free = Buffer.of(self._trajectory.forecast.free)
        y, weights = free.expression, self._weights.expression
        errors = (y[:, :tracked] - goals.references.expression) * weights[:, :tracked]
        openings = ca.SX(1, len(self.moves.scale))
        openings[0, self.moves.valves] = goals.openings.expression.T
        low, high = (
            within_unbounded((ca.repmat(limits.T, count, 1) - y[:, tracked:]) * weights[:, tracked:])
            for limits in (goals.low.expression, ca.DM(goals.high))
        )
        return BufferedFunction(
            [free, goals.references, goals.openings, goals.low, self._weights, self._recycle_weights],
            [
                errors,
                self._recycle_weights.expression**2 * ca.repmat(openings, count, 1),
                Buffer(low, qp.low[qp.on_soft]),
                Buffer(high, qp.high[qp.on_soft]),
            ],
        )

    def _weighted_gain_kernel(self) -> BufferedMap:
        """Build the kernel for R, the soft rows and the gradient. Each of its points is one column of G."""
        qp, tracked, size = self._qp, self._setpoint_count, self.moves.size
        column = Buffer(ca.SX.sym("gain", *self._weights.array.shape), self._trajectory.forecast.gain)
        errors = Buffer.of(self._residuals.outputs[0])
        opening_part = Buffer(ca.SX.sym("opening_part"), self._residuals.outputs[1])
        weighted = column.expression * self._weights.expression
        tracking = ca.vec(weighted[:, :tracked].T)
        gradient = ca.dot(tracking, errors.expression) - opening_part.expression
        outputs = [tracking, Buffer(weighted[:, tracked:], qp.soft), Buffer(gradient, qp.gradient)]
        return BufferedMap(size, [column, opening_part], outputs, [self._weights, errors])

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
        self.error_weights[:] = horizon.root_shares / (tuning.error_scale * setpoint_sizes)
        self.limit_weights[:] = horizon.root_shares / violation_scales
        self.recycle_weights[:] = horizon.root_shares * np.where(is_valve, 1.0, 0.0) / tuning.recycle_scale
        self.move_weights = 1 / (horizon.move_divisors * rate_scales)

        # The part of the Hessian that is the same in every scan: (Wm·D)ᵀ(Wm·D) + Wr².
        weighted_moves = moves.differences * self.move_weights.reshape(-1, 1)
        recycle_squares = self.recycle_weights.ravel() ** 2
        self._constant_hessian = weighted_moves.T @ weighted_moves + np.diag(recycle_squares)
        self.tuning = tuning

    def engage(self, situation: Situation) -> None:
        self._trajectory.restart(situation)
        self.goals.restart(situation)
        self.moves.reset()
        self._qp.reset()

    def command(self, situation: Situation) -> list[float]:
        tuning = self.tuning
        try:
            with np.errstate(all="ignore"):  # an overflow ends as a failed solve, and the scan must not print
                self.goals.update(situation, tuning.margin_reserve, OVERREACH * tuning.error_scale)
                offsets = self.optimise(situation)
        except SolveError:
            self._trajectory.restart(situation)  # the same path would fail in the same way
            raise
        return self.moves.keep(offsets, situation.applied)

    def optimise(self, situation: Situation) -> Array:
        """Take one Gauss-Newton step toward the present `goals`, and return the new offsets. Raises SolveError."""
        qp = self._qp
        self._trajectory.predict(situation)

        # Fill the QP. Its hard rows never change.
        self._residuals.run()
        self._weighted_gain.run()
        tracking = self._weighted_gain.outputs[0]
        # The copy keeps NumPy from its routine for symmetric products, which is slower at this size.
        np.add(tracking.T.dot(tracking.copy()), self._constant_hessian, out=qp.hessian)
        qp.low[qp.on_unknowns], qp.high[qp.on_unknowns] = self.moves.bounds(situation.applied)

        offsets = qp.solve()
        self.terms = [qp.iterations, self._trajectory.follow(offsets)]
        return offsets

    def track(self, applied: list[float]) -> None:
        self.moves.track(applied)

    def plan(self) -> Plan:
        return self.moves.plan()
