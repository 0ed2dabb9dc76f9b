"""The steady state that nonlinear MPC steers to."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation, SolveError
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.path import Path
from controller_service.laws.mpc.qp import UNBOUNDED, Qp, within_unbounded
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import Buffer, BufferedFunction
from surgeline_core.physics.model import Expression
from surgeline_core.trace import Array

# The weights only rank the aims: limits first, then set points, then shut valves, then a short step.
# They apply to scaled values, so they have no unit.
LIMIT_WEIGHT = 3e3
SETPOINT_WEIGHT = 1e2
OPENING_COST = 2e-2
STEP_WEIGHT = 1e-2
LONGEST_STEP = 0.2  # the most that a scaled state or command of the linearisation point moves in one scan
MAX_ITERATIONS = 200  # of the QP solver in one scan


class SteadyTarget:
    """Finds the steady state, under the estimated disturbances, that meets the set points with the least recycle.

    Each scan takes one Newton step s from the last point z, scaled as in `Tangent`. With the model linearised at z:

        minimise    ½·Σ (SETPOINT_WEIGHT·(y(z + s) − set point)/scale)² + ½·Σ (LIMIT_WEIGHT·violation/scale)²
                    + OPENING_COST·Σ (opening of each recycle valve) + ½·STEP_WEIGHT·|s|²
        subject to  dx/dt = 0 at z + s, and each command within its range

    The states are unknowns too, because a train of machines that are driven by torque has an integrator: its commands
    alone do not determine its steady state.

    Args:
        config: The config.
        moves: The commands' ranges.
        outputs: The names of the signals y: those with a set point, and then those with limits.
        scales: The typical size of each output, in SI.
        high: The upper limit of each output that has no set point, in SI.

    Attributes:
        commands: The target's commands, each divided by its actuator's range.
        outputs: The target's outputs, in SI.
    """

    def __init__(self, config: Config, moves: Moves, outputs: Sequence[str], scales: Array, high: Array) -> None:
        self._moves = moves
        self._path = path = Path(config, outputs, 1)
        tangent, tracked = path.tangent, len(config.setpoints)
        states, size = tangent.state_count, tangent.point.numel()
        self._disturbances = slice(states, states + config.dynamics.d.numel())
        self._qp = Qp(size, states, len(high), MAX_ITERATIONS)
        self._weights = np.where(np.arange(len(outputs)) < tracked, SETPOINT_WEIGHT, LIMIT_WEIGHT) / scales
        self.commands, self.outputs = Buffer.zeros(len(moves.scale)), Buffer.zeros(len(outputs))

        # y(z + s) = now + slopes·s
        now, slopes = Buffer.zeros(len(outputs)), Buffer.zeros(len(outputs), size)
        setpoints, low = ca.SX.sym("setpoints", tracked), ca.SX.sym("low", len(high))
        self._prepare = BufferedFunction(
            [ca.vertcat(config.dynamics.d, setpoints, low), path.points.set_to(tangent.point)],
            [*self._problem(setpoints, low, high), now.set_to(tangent.outputs), slopes.set_to(tangent.output_slopes)],
        )

        # The target takes the whole step. The linearisation point moves by at most LONGEST_STEP.
        step, point = ca.SX.sym("step", size), path.points.expression
        change = slopes.expression @ step
        share = LONGEST_STEP / ca.fmax(LONGEST_STEP, ca.norm_inf(step))
        next_point, _ = path.moved_to(point + share * step, now.expression + share * change)
        target = [self.commands.set_to((point + step)[states:]), self.outputs.set_to(now.expression + change)]
        self._take_step = BufferedFunction([step, path.points, now, slopes], [next_point, *target])
        self._point = path.points.array[:, 0]

    def _problem(self, setpoints: Expression, low: Expression, high: Array) -> list[Buffer]:
        """Return the outputs of a kernel that fills the QP's arrays."""
        qp, tangent, moves = self._qp, self._path.tangent, self._moves
        tracked, states = setpoints.numel(), tangent.state_count
        weighted_slopes = ca.diag(ca.DM(self._weights)) @ tangent.output_slopes

        # The set points cost ½·|errors + tracking·s|².
        tracking = weighted_slopes[:tracked, :]
        errors = (tangent.outputs[:tracked, 0] - setpoints) * self._weights[:tracked]
        opening_costs = np.zeros(tangent.point.numel())
        opening_costs[[states + valve for valve in moves.valves]] = OPENING_COST

        def bounds(any_state: float, commands: Array, limits: Expression) -> Expression:
            return ca.vertcat(
                np.full(states, any_state),
                commands - tangent.point[states:],
                -tangent.rates,  # steady state: [A B]·s = −(dx/dt at z)
                within_unbounded((limits - tangent.outputs[tracked:, 0]) * self._weights[tracked:]),
            )

        return [
            Buffer(tracking.T @ tracking + STEP_WEIGHT * ca.SX.eye(len(opening_costs)), qp.hessian),
            Buffer(tracking.T @ errors + opening_costs, qp.gradient),
            Buffer(tangent.rate_slopes, qp.hard),
            Buffer(weighted_slopes[tracked:, :], qp.soft),
            Buffer(bounds(-UNBOUNDED, moves.range[0], low), qp.low),
            Buffer(bounds(UNBOUNDED, moves.range[1], high), qp.high),
        ]

    def restart(self, situation: Situation) -> None:
        """Discard the last target, and search from the estimated state."""
        self._path.restart(situation)
        self._qp.reset()
        self._has_target = False

    def update(self, situation: Situation, low: list[float]) -> None:
        """Take one step of the search, and update the target.

        There may be no steady state nearby, as under full hot recycle. The search then restarts from the nominal
        operating point, and the last target is kept. If there is none yet, the target is the set points with the
        applied commands.

        Args:
            situation: The set points and the estimated disturbances.
            low: The lower limit of each output that has no set point, in SI.
        """
        self._prepare.write_first_input(*situation.signals[self._disturbances], *situation.setpoints, *low)
        self._prepare.run()
        try:
            self._take_step.inputs[0][:] = self._qp.solve()
        except SolveError:
            self._path.go_to_nominal()
            if not self._has_target:
                self.commands.array[:] = situation.applied / self._moves.scale
                self.outputs.array[:] = situation.setpoints + low
            return
        self._take_step.run()
        self._point[:] = self._take_step.outputs[0]
        self._has_target = True
