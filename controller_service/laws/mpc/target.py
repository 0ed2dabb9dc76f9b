"""The steady state that nonlinear MPC steers to."""

from collections.abc import Sequence

import numpy as np

from controller_service.laws.base import Situation, SolveError
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.qp import Qp
from controller_service.laws.mpc.trajectory import Path
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array

# The weights only rank the aims: limits first, then set points, then shut valves, then a short step.
# They apply to scaled values, so they have no unit.
LIMIT_WEIGHT = 3e3
SETPOINT_WEIGHT = 1e2
OPENING_COST = 2e-2
STEP_WEIGHT = 1e-2
LONGEST_STEP = 0.2  # the most that a scaled state or an offset of the linearisation point moves in one scan
MAX_ITERATIONS = 200  # of the QP solver in one scan


class SteadyTarget:
    """Finds the steady state, under the estimated disturbances, that meets the set points with the least recycle.

    Each scan takes one Newton step s from the last point z = (scaled states, offsets). With the model linearised at z:

        minimise    ½·Σ (SETPOINT_WEIGHT·(y(z + s) − set point)/scale)² + ½·Σ (LIMIT_WEIGHT·violation/scale)²
                    + OPENING_COST·Σ (offset of each recycle valve) + ½·STEP_WEIGHT·|s|²
        subject to  dx/dt = 0 at z + s, and each command within its range

    The states are unknowns too, because a train of machines that are driven by torque has an integrator: its commands
    alone do not determine its steady state.

    Args:
        config: The config.
        moves: The commands' ranges.
        outputs: The names of the signals y: those with a set point, and then those with limits.
        scales: The typical size of each output, in SI.
    """

    def __init__(self, config: Config, moves: Moves, outputs: Sequence[str], scales: Array) -> None:
        self._moves = moves
        self._path = Path(config, outputs, 1)
        self._setpoint_count = tracked = len(config.setpoints)
        self._state_count = states = self._path.tangents.state_count
        size = states + len(moves.scale)
        self._qp = Qp(size, states, len(outputs) - tracked, MAX_ITERATIONS)
        self._weights = np.where(np.arange(len(outputs)) < tracked, SETPOINT_WEIGHT, LIMIT_WEIGHT) / scales
        self._step_cost = STEP_WEIGHT * np.eye(size)
        self._opening_cost = np.zeros(size)
        self._opening_cost[[states + valve for valve in moves.valves]] = OPENING_COST

    def restart(self, situation: Situation) -> None:
        """Discard the last target, and search from the estimated state."""
        self._path.restart(situation)
        self._qp.reset()
        self._last_target: tuple[Array, Array] | None = None  # its commands and outputs, in SI

    def find(self, situation: Situation, applied: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Take one step of the search, and return the target: its commands as offsets, and its outputs in SI.

        There may be no steady state nearby, as under full hot recycle. The search then restarts from the nominal
        operating point, and the last target is returned. If there is none yet, the target is the set points with the
        applied commands.

        Args:
            situation: The set points and the estimated disturbances.
            applied: The commands that the offsets count from, in SI.
            low: The lower limit of each output that has no set point, in SI.
            high: The upper limit of each such output.
        """
        try:
            offsets, outputs = self._newton_step(situation, applied, low, high)
        except SolveError:
            self._path.go_to_nominal()
            commands, outputs = self._last_target or (applied, np.append(situation.setpoints, low))
            return (commands - applied) / self._moves.scale, outputs
        self._last_target = applied + offsets * self._moves.scale, outputs
        return offsets, outputs

    def _newton_step(self, situation: Situation, applied: Array, low: Array, high: Array) -> tuple[Array, Array]:
        qp, moves, tangents = self._qp, self._moves, self._path.tangents
        tracked, states = self._setpoint_count, self._state_count
        self._path.linearise(situation, applied)
        point, rates, outputs = tangents.points[0], tangents.rates[0], tangents.outputs[0]

        # y(z + s) = now + slopes·s
        slopes = outputs[:, :-1]
        now = slopes.dot(point) + outputs[:, -1]
        weighted_slopes = slopes * self._weights[:, None]

        # The set points cost ½·|errors + tracking·s|².
        tracking = weighted_slopes[:tracked]
        errors = (now[:tracked] - situation.setpoints) * self._weights[:tracked]
        np.add(tracking.T.dot(tracking), self._step_cost, out=qp.hessian)
        np.add(errors.dot(tracking), self._opening_cost, out=qp.gradient)

        # Steady state: [A B]·s = −(dx/dt at z).
        qp.hard[:] = rates[:, :-1]
        qp.low[qp.on_hard] = qp.high[qp.on_hard] = -(qp.hard.dot(point) + rates[:, -1])

        # The soft limits of the outputs, and the ranges of the commands.
        limited = now[tracked:]
        qp.soft[:] = weighted_slopes[tracked:]
        qp.soften(low - limited, high - limited, self._weights[tracked:])
        commands = applied / moves.scale + point[states:]
        qp.low[states : len(point)], qp.high[states : len(point)] = moves.range - commands

        # The target takes the whole step. The linearisation point moves by at most LONGEST_STEP.
        step = qp.solve()
        change = slopes.dot(step)
        offsets = point[states:] + step[states:]
        share = LONGEST_STEP / max(LONGEST_STEP, *map(abs, step.tolist()))
        self._path.move((point + share * step)[None], (now + share * change)[None])
        return offsets, now + change
