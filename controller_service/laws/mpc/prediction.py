"""The plant's future outputs as an affine function of the offsets. The package's docstring has the notation."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.propagation import Propagation, unit_inputs
from controller_service.laws.mpc.tangent import Tangent
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import Buffer, BufferedFunction, BufferedMap
from surgeline_core.trace import Array


class Forecast(NamedTuple):
    """The predicted outputs y = free + gain @ offsets, in SI.

    Attributes:
        free: The outputs if no command moves, by interval and output.
        gain: G, by interval, output and offset.
    """

    free: Array
    gain: Array

    def at(self, offsets: Array) -> Array:
        """Return the outputs that these offsets give, by interval and output."""
        return self.free + self.gain @ offsets


class LinearModel:
    """The plant linearised at one point, which at first is `point`. `outputs` names the signals to predict.

    Let Δx be the change of the scaled states from now on, r their present rates, and v the offsets:

        d(Δx)/dt = A·Δx + B·v + r        change of the outputs = C·Δx + (their direct dependence on v)

    Solved over the horizon, the change of the outputs is `drift_gain @ r + gain @ v`. States and commands are scaled
    as in `Tangent`.

    Attributes:
        gain: By interval, output and offset.
        drift_gain: By interval, output and state.
        command_slopes: B.
        one_scan: exp(A·period).
        command_scale: The range of each actuator, in SI.
    """

    def __init__(self, config: Config, horizon: Horizon, outputs: Sequence[str], point: OperatingPoint) -> None:
        dynamics = config.dynamics
        self._output_places = [dynamics.index[name] for name in outputs]
        tangent = Tangent(config, outputs)
        self.command_scale = tangent.command_scale
        self._point_scale = tangent.point_scale
        n, m = tangent.state_count, tangent.command_count
        self._point = Buffer(tangent.point, np.zeros(n + m))
        self._disturbances = Buffer(dynamics.d, np.zeros(dynamics.d.numel()))

        # Here z = (Δx, v, r), and the known values are r.
        rates = ca.horzcat(tangent.rate_slopes, ca.SX.eye(n))
        slopes = ca.horzcat(tangent.output_slopes, ca.SX(len(outputs), n))
        linearised_at = [self._point, self._disturbances]
        self._propagation = propagation = Propagation(horizon.steps, rates, slopes, [], linearised_at)
        size = horizon.count * m
        causes = unit_inputs(size + n)
        _, changes = propagation.response(ca.SX(n, 1), causes.expression[:size], causes.expression[size:])
        gains = Buffer(changes.T, np.zeros((horizon.count, len(outputs), size + n)))
        self._condense = BufferedMap(size + n, [causes], [gains], propagation.results)

        start = ca.SX.sym("start", n)
        after_one_scan = propagation.response(start, ca.SX(size, 1), ca.SX(n, 1))[0][:n, 0]
        matrices = [Buffer(tangent.rate_slopes[:, n:], np.zeros((n, m)))]
        matrices.append(Buffer(ca.jacobian(after_one_scan, start), np.zeros((n, n))))
        self._matrices = BufferedFunction([*linearised_at, *propagation.results], matrices)
        self.linearise(point.state, point.commands, point.disturbances)

        inputs = ca.vertcat(dynamics.x, dynamics.d, dynamics.u)
        self._rates = BufferedFunction([inputs], [dynamics.rates / tangent.state_scale])
        self._estimate_count = n + len(dynamics.disturbance_names)

    def linearise(self, state: Array, commands: Array, disturbances: Array) -> None:
        """Replace the model by the linearisation at this point, given in SI. After a SolveError the old one stays."""
        # A model may have a kink at a shut valve. The added 1e-9 selects the slope on the open side.
        self._point.array[:] = np.append(state, commands) / self._point_scale + 1e-9
        self._disturbances.array[:] = disturbances
        self._propagation.discretise()
        self._condense.run()
        self._matrices.run()
        self.command_slopes, self.one_scan = self._matrices.outputs
        gains = self._condense.outputs[0]
        self.gain = gains[:, :, : -len(state)].copy()
        self.drift_gain = gains[:, :, -len(state) :].copy()

    def estimated_rates(self, situation: Situation) -> Array:
        """Return r from the nonlinear model at the estimate, in 1/s."""
        return np.array(self._rates(*situation.signals[: self._estimate_count], *situation.applied))

    def predict(self, situation: Situation) -> Forecast:
        """Predict from the estimated outputs and rates.

        A plant at rest is predicted to stay where it is, so an error in A or B leaves no steady-state error.
        """
        now = [situation.signals[place] for place in self._output_places]
        return Forecast(self.drift_gain @ self.estimated_rates(situation) + now, self.gain)
