"""The nonlinear model, linearised afresh in each scan along the path that the last solve predicted."""

from collections.abc import Sequence

import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.prediction import Forecast, Linearisation
from controller_service.laws.mpc.propagation import Propagation
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import Config
from surgeline_core.trace import Array


class Path:
    """Points to linearise at, kept from scan to scan, and never left of the surge line.

    There the flow runs away within milliseconds and a tangent predicts nothing. A tangent from the stable side still
    says the right thing: open the valve.
    """

    def __init__(self, config: Config, outputs: Sequence[str], points: int) -> None:
        dynamics = config.dynamics
        self.tangents = tangents = Linearisation(config, outputs, points)
        self._states = n = tangents.state_count
        self._disturbances = slice(n, n + len(dynamics.disturbance_names))
        margins = [machine.signal("surge_margin") for machine in config.model.machines]
        self._margin_signals = [dynamics.index[name] for name in margins]
        self._margin_outputs = np.array([list(outputs).index(name) for name in margins])
        self._low, self._high = dynamics.low / tangents.state_scale, dynamics.high / tangents.state_scale
        self._nominal = operating_point(config, dynamics)
        self._applied = self._nominal.commands

    def restart(self, situation: Situation) -> None:
        """Put every point where the plant is, or at the nominal operating point if that is in surge."""
        stable = all(situation.signals[place] > 0 for place in self._margin_signals)
        if stable:
            self._put(np.array(situation.signals[: self._states]), np.array(situation.applied))
        else:
            self.go_to_nominal()

    def go_to_nominal(self) -> None:
        self._put(self._nominal.state, self._nominal.commands)

    def _put(self, state: Array, commands: Array) -> None:
        self._applied = commands
        self.tangents.points[:, : self._states] = state / self.tangents.state_scale
        self.tangents.points[:, self._states :] = 0.0

    def linearise(self, situation: Situation, applied: Array) -> None:
        tangents = self.tangents
        tangents.points[:, self._states :] += (self._applied - applied) / tangents.command_scale
        self._applied = applied
        tangents.update(applied, situation.signals[self._disturbances])

    def move(self, points: Array, outputs: Array) -> bool:
        """Take each new point whose outputs show a surge margin above zero. Returns whether the first one did.

        In place of another, take the point before it: an old one that stayed could go on predicting surge for ever.
        """
        states, kept = points[:, : self._states], self.tangents.points
        np.minimum(np.maximum(states, self._low), self._high, out=states)
        stable = [min(margins) > 0 for margins in outputs.take(self._margin_outputs, axis=1).tolist()]
        if all(stable):
            kept[:] = points
        else:
            for k, point in enumerate(points):
                kept[k] = point if stable[k] else kept[max(k - 1, 0)]
        return stable[0]


class Trajectory:
    """Multiple shooting with one tangent for each interval. `outputs` must include each machine's surge margin."""

    def __init__(self, config: Config, horizon: Horizon, outputs: Sequence[str]) -> None:
        self._horizon, self._path = horizon, Path(config, outputs, horizon.count)
        self.restart, self._lost = self._path.restart, False
        tangents = self._path.tangents
        # The one known value is 1: the present state and the tangents' constants are its multiples.
        start = np.eye(tangents.rates.shape[2])[:, -1:]
        self._propagation = Propagation(horizon.steps, tangents.state_count, tangents.command_count, start)
        self._known = np.ones(horizon.count * tangents.command_count + 1)

    def predict(self, situation: Situation, applied: Array) -> Forecast:
        if self._lost:
            self._path.restart(situation)
        self._path.linearise(situation, applied)
        tangents, propagation = self._path.tangents, self._propagation
        propagation.first_states[:, 0] = situation.signals[: tangents.state_count] / tangents.state_scale
        self._stages = propagation.condense(propagation.discretise(tangents.rates))
        self._response = tangents.outputs @ self._stages
        return Forecast(self._response[:, :, -1], self._response[:, :, :-1])

    def follow(self, offsets: Array) -> Array:
        """Move on to the path that these offsets give, one scan later. Returns its outputs."""
        known, shift = self._known, self._horizon.shift
        known[:-1] = offsets
        outputs = self._response @ known
        self._lost = not self._path.move(shift.dot(self._stages[:, :-1] @ known), shift.dot(outputs))
        return outputs
