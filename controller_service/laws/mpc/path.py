"""The points at which nonlinear MPC linearises the model."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.tangent import Tangent
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import Buffer
from surgeline_core.physics.model import Expression
from surgeline_core.trace import Array


class Path:
    """The points at which the model is linearised. They are kept from scan to scan, and never left of the surge line.

    Left of that line the flow diverges within milliseconds, so a linearisation there predicts nothing useful. One from
    the stable side still leads to the right action, which is to open the recycle valve.

    Args:
        config: The config.
        outputs: The names of the signals to predict. They must include each machine's surge margin.
        count: The number of points.

    Attributes:
        tangent: The model at one point.
        points: One column for each point, scaled as `tangent.point`.
        margin_outputs: The position of each machine's surge margin among the outputs.
    """

    def __init__(self, config: Config, outputs: Sequence[str], count: int) -> None:
        dynamics = config.dynamics
        self.tangent = tangent = Tangent(config, outputs)
        self.points = Buffer.zeros(tangent.point.numel(), count)
        margins = [machine.signal("surge_margin") for machine in config.model.machines]
        self._margin_signals = [dynamics.index[name] for name in margins]
        self.margin_outputs = [list(outputs).index(name) for name in margins]
        self._state_low = dynamics.low / tangent.state_scale
        self._state_high = dynamics.high / tangent.state_scale
        self._nominal = operating_point(config, dynamics)

    def restart(self, situation: Situation) -> None:
        """Put every point at the estimated state. If the plant is in surge, use the nominal operating point."""
        stable = all(situation.signals[place] > 0 for place in self._margin_signals)
        if stable:
            self._put_all_at(situation.signals[: self.tangent.state_count], situation.applied)
        else:
            self.go_to_nominal()

    def go_to_nominal(self) -> None:
        """Put every point at the nominal operating point."""
        self._put_all_at(self._nominal.state, self._nominal.commands)

    def _put_all_at(self, state: Array | list[float], commands: Array | list[float]) -> None:
        self.points.array[:] = (np.append(state, commands) / self.tangent.point_scale)[:, None]

    def moved_to(self, points: Expression, outputs: Expression) -> tuple[Expression, Expression]:
        """Return the expression for the next `points`, and the one for whether the first new point is accepted.

        The new points replace the present ones, with their states clipped to their range. One that is left of the surge
        line is replaced by the one before it, and the first keeps its old value. If each kept its old value, an old
        point could go on predicting surge for ever.

        Args:
            points: The new points, one column for each.
            outputs: The outputs at each of them, in SI.
        """
        n = self.tangent.state_count
        kept, columns, accepted = self.points.expression[:, 0], [], []
        for k in range(points.size2()):
            states = ca.fmin(ca.fmax(points[:n, k], self._state_low), self._state_high)
            accepted.append(ca.logic_all(outputs[self.margin_outputs, k] > 0))
            kept = ca.if_else(accepted[-1], ca.vertcat(states, points[n:, k]), kept)
            columns.append(kept)
        return ca.horzcat(*columns), accepted[0]
