"""A linear model that runs beside the plant, on the same commands."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.prediction import Linearisation
from controller_service.laws.mpc.propagation import Propagation
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.trace import Array


class ParallelModel:
    """Over the horizon, the outputs change by `drift() + gain @ offsets`. It starts at the nominal operating point.

    The model is followed by its rates r = dx/dt alone, which stay bounded even along an integrator:

        dr/dt = A·r + B·du/dt + correction·(estimated rates − r)

    States and commands are scaled as in `Linearisation`.
    """

    def __init__(self, config: Config, horizon: Horizon, outputs: Sequence[str]) -> None:
        dynamics = config.dynamics
        self._period = horizon.period
        self._tangent = tangent = Linearisation(config, outputs, 1)
        n, m = tangent.state_count, tangent.command_count
        self._states, self._disturbances = n, slice(n, n + len(dynamics.disturbance_names))
        self._propagation = Propagation(horizon.steps, n, m, np.eye(2 * n + m)[:, n + m :])
        known = ca.vertcat(dynamics.x, dynamics.d, dynamics.u)
        self._estimated_rates = BufferedFunction([known], [dynamics.rates / tangent.state_scale])
        nominal = operating_point(config, dynamics)
        self._linearise(nominal.state, nominal.commands, nominal.disturbances)

    def restart(self, situation: Situation) -> None:
        """Take the plant to be at rest."""
        self._rates = np.zeros(self._states)
        self._applied = np.array(situation.applied)

    def advance(self, situation: Situation, correction: float) -> None:
        """Move on to this scan, under the commands that have acted since the last. `correction` is in 1/s."""
        applied = np.array(situation.applied)
        rates = self._rates + self._command_slopes @ ((applied - self._applied) / self._tangent.command_scale)
        rates = np.linalg.matrix_power(self._one_scan, situation.elapsed) @ rates
        if correction:
            estimated = self._estimated_rates
            estimated.inputs[0][:] = situation.signals[: self._disturbances.stop] + situation.applied
            estimated.run()
            rates -= np.expm1(-correction * situation.elapsed * self._period) * (estimated.outputs[0] - rates)
        self._rates, self._applied = rates, applied

    def drift(self) -> Array:
        """How far each output moves if no command does, by interval and then by output."""
        return self._drift_gain @ self._rates

    def linearise_at_estimate(self, situation: Situation) -> None:
        signals = np.array(situation.signals)
        self._linearise(signals[: self._states], np.array(situation.applied), signals[self._disturbances])

    def _linearise(self, state: Array, commands: Array, disturbances: Array) -> None:
        tangent, n, m = self._tangent, self._states, len(commands)
        # A model may have a kink at a shut valve, and the slope that counts is the opening's.
        tangent.points[0] = np.append(state / tangent.state_scale, np.zeros(m)) + 1e-9
        tangent.update(commands, disturbances)
        slopes, output_slopes = tangent.rates[0, :, :-1], tangent.outputs[0, :, :-1]
        # Measured from the present state, the model is d(Δx)/dt = A·Δx + B·offsets + r.
        transitions = self._propagation.discretise(np.hstack([slopes, np.eye(n)]))
        response = output_slopes @ self._propagation.condense(transitions)[:, : n + m]
        self._command_slopes, self._one_scan = slopes[:, n:].copy(), transitions[0, :, :n].copy()
        self.gain, self._drift_gain = response[:, :, :-n], response[:, :, -n:].copy()
