"""The nonlinear model, linearised afresh in each scan along the path that the last solve predicted."""

from collections.abc import Sequence

import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.prediction import Forecast, Linearisation
from controller_service.laws.mpc.propagation import Propagation
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array


class Path:
    """The points at which the model is linearised. They are kept from scan to scan, and never left of the surge line.

    Left of that line the flow diverges within milliseconds, so a linearisation there predicts nothing useful. One from
    the stable side still leads to the right action, which is to open the recycle valve.

    Args:
        config: The config.
        outputs: The names of the signals to predict. They must include each machine's surge margin.
        points: The number of points.

    Attributes:
        tangents: The points, and the linear model at each.
    """

    def __init__(self, config: Config, outputs: Sequence[str], points: int) -> None:
        dynamics = config.dynamics
        self.tangents = tangents = Linearisation(config, outputs, points)
        self._state_count = n = tangents.state_count
        self._disturbances = slice(n, n + len(dynamics.disturbance_names))
        margins = [machine.signal("surge_margin") for machine in config.model.machines]
        self._margin_signals = [dynamics.index[name] for name in margins]
        self._margin_outputs = np.array([list(outputs).index(name) for name in margins])
        self._state_low = dynamics.low / tangents.state_scale
        self._state_high = dynamics.high / tangents.state_scale
        self._nominal = operating_point(config, dynamics)
        self._applied = self._nominal.commands  # the commands that the points' offsets count from

    def restart(self, situation: Situation) -> None:
        """Put every point at the estimated state. If the plant is in surge, use the nominal operating point."""
        stable = all(situation.signals[place] > 0 for place in self._margin_signals)
        if stable:
            self._put_all_at(np.array(situation.signals[: self._state_count]), np.array(situation.applied))
        else:
            self.go_to_nominal()

    def go_to_nominal(self) -> None:
        """Put every point at the nominal operating point."""
        self._put_all_at(self._nominal.state, self._nominal.commands)

    def _put_all_at(self, state: Array, commands: Array) -> None:
        self._applied = commands
        self.tangents.points[:, : self._state_count] = state / self.tangents.state_scale
        self.tangents.points[:, self._state_count :] = 0.0

    def linearise(self, situation: Situation, applied: Array) -> None:
        """Update `tangents`, under the estimated disturbances. From now on, the offsets count from `applied` (SI)."""
        tangents = self.tangents
        tangents.points[:, self._state_count :] += (self._applied - applied) / tangents.command_scale
        self._applied = applied
        tangents.update(applied, situation.signals[self._disturbances])

    def move(self, points: Array, outputs: Array) -> bool:
        """Replace the points by new ones, except where those are left of the surge line.

        Such a point is replaced by the one before it, and the first keeps its old value. If each kept its old value,
        an old point could go on predicting surge for ever.

        Args:
            points: The new points, as in `Linearisation.points`. Their states are clipped in place to their range.
            outputs: The outputs at each new point, in SI.

        Returns:
            Whether the first new point was accepted.
        """
        kept = self.tangents.points
        states = points[:, : self._state_count]
        np.minimum(np.maximum(states, self._state_low), self._state_high, out=states)
        stable = [min(margins) > 0 for margins in outputs.take(self._margin_outputs, axis=1).tolist()]
        if all(stable):
            kept[:] = points
        else:
            for k, point in enumerate(points):
                kept[k] = point if stable[k] else kept[max(k - 1, 0)]
        return stable[0]


class Trajectory:
    """The prediction of nonlinear MPC: multiple shooting, with one linearisation for each interval.

    In each scan call `predict`, solve for the offsets, and pass them to `follow`. `outputs` names the signals to
    predict, and must include each machine's surge margin.
    """

    def __init__(self, config: Config, horizon: Horizon, outputs: Sequence[str]) -> None:
        self._horizon = horizon
        self._path = Path(config, outputs, horizon.count)
        self._needs_restart = False
        tangents = self._path.tangents
        # Here z = (states, offsets, 1), and the only known value is that 1. The present state and the constant terms of
        # the linearisations enter as its coefficients.
        start = np.eye(tangents.rates.shape[2])[:, -1:]
        self._propagation = Propagation(horizon.steps, tangents.state_count, tangents.command_count, start)
        self._offsets_and_one = np.ones(horizon.count * tangents.command_count + 1)

    def restart(self, situation: Situation) -> None:
        """Discard the predicted path, and linearise at the estimated state next."""
        self._path.restart(situation)

    def predict(self, situation: Situation, applied: Array) -> Forecast:
        """Linearise along the path, and predict from the estimated state. `applied` is in SI. Raises SolveError."""
        if self._needs_restart:
            self._path.restart(situation)
        self._path.linearise(situation, applied)
        tangents, propagation = self._path.tangents, self._propagation
        propagation.first_states[:, 0] = situation.signals[: tangents.state_count] / tangents.state_scale
        # z and the outputs at the end of each interval, as matrices on (offsets, 1).
        self._stages = propagation.condense(propagation.discretise(tangents.rates))
        self._response = tangents.outputs @ self._stages
        return Forecast(free=self._response[:, :, -1], gain=self._response[:, :, :-1])

    def follow(self, offsets: Array) -> Array:
        """Take the path that these offsets give, shifted by one scan, as the points for the next `predict`.

        Returns:
            The outputs that the offsets give, in SI, by interval and output.
        """
        shift = self._horizon.shift
        self._offsets_and_one[:-1] = offsets
        points = self._stages[:, :-1] @ self._offsets_and_one
        outputs = self._response @ self._offsets_and_one
        first_accepted = self._path.move(shift.dot(points), shift.dot(outputs))
        self._needs_restart = not first_accepted
        return outputs
