"""The steady state that nonlinear MPC steers to."""

from collections.abc import Sequence

import numpy as np

from controller_service.laws.base import Situation, SolveError
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.qp import Qp
from controller_service.laws.mpc.trajectory import Path
from surgeline_core.config.load import Config
from surgeline_core.trace import Array

# The weights only rank the aims: limits, then set points, then a shut valve, then a short step. All is in shares.
LIMIT_WEIGHT = 3e3
SETPOINT_WEIGHT = 1e2
OPENING_COST = 2e-2
STEP_WEIGHT = 1e-2
LONGEST_STEP = 0.2
MAX_ITERATIONS = 200


class SteadyTarget:
    """The rest point, under the estimated disturbances, that meets the set points with the least recycle.

    Each scan takes one Newton step towards it. States are unknowns too, because a train of machines that are driven
    by torque has an integrator: its commands alone do not fix where it rests. `outputs` are the signals with a set
    point, then those with limits; `scales` has the size of each.
    """

    def __init__(self, config: Config, moves: Moves, outputs: Sequence[str], scales: Array) -> None:
        self._moves, self._path = moves, Path(config, outputs, 1)
        self._tracked, self._states = len(config.setpoints), self._path.tangents.state_count
        size = self._states + len(moves.scale)
        self._qp = Qp(size, self._states, len(outputs) - self._tracked, MAX_ITERATIONS)
        self._weights = np.where(np.arange(len(outputs)) < self._tracked, SETPOINT_WEIGHT, LIMIT_WEIGHT) / scales
        self._step_cost, self._opening_cost = STEP_WEIGHT * np.eye(size), np.zeros(size)
        self._opening_cost[[self._states + valve for valve in moves.valves]] = OPENING_COST

    def restart(self, situation: Situation) -> None:
        self._path.restart(situation)
        self._qp.reset()
        self._found: tuple[Array, Array] | None = None

    def find(self, situation: Situation, applied: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The commands as offsets, and the outputs. `low` and `high` are the limits.

        There may be no rest point near, as under full hot recycle. Then the search starts again from the nominal point,
        and meanwhile the last target stands; the first is the set points with the commands as they are.
        """
        try:
            offsets, outputs = self._step(situation, applied, low, high)
            self._found = applied + offsets * self._moves.scale, outputs
            return offsets, outputs
        except SolveError:
            self._path.go_to_nominal()
            commands, outputs = self._found or (applied, np.append(situation.setpoints, low))
            return (commands - applied) / self._moves.scale, outputs

    def _step(self, situation: Situation, applied: Array, low: Array, high: Array) -> tuple[Array, Array]:
        self._path.linearise(situation, applied)
        tangents, qp, moves, tracked, states = self._path.tangents, self._qp, self._moves, self._tracked, self._states
        point, rates, outputs = tangents.points[0], tangents.rates[0], tangents.outputs[0]
        # The unknown is the step from the last target.
        slopes = outputs[:, :-1]
        now, rows = slopes.dot(point) + outputs[:, -1], slopes * self._weights[:, None]
        tracking, limited, commands = rows[:tracked], now[tracked:], applied / moves.scale + point[states:]
        errors = (now[:tracked] - situation.setpoints) * self._weights[:tracked]
        np.add(tracking.T.dot(tracking), self._step_cost, out=qp.hessian)
        np.add(errors.dot(tracking), self._opening_cost, out=qp.gradient)
        qp.hard[:], qp.soft[:] = rates[:, :-1], rows[tracked:]
        qp.low[qp.on_hard] = qp.high[qp.on_hard] = -(qp.hard.dot(point) + rates[:, -1])
        qp.soften(low - limited, high - limited, self._weights[tracked:])
        qp.low[states : len(point)], qp.high[states : len(point)] = moves.range - commands
        step = qp.solve()
        change = slopes.dot(step)
        offsets = point[states:] + step[states:]
        share = LONGEST_STEP / max(LONGEST_STEP, *map(abs, step.tolist()))
        self._path.move((point + share * step)[None], (now + share * change)[None])
        return offsets, now + change
