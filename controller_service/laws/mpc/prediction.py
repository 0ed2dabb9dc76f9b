"""The plant's future outputs as an affine function of the offsets. The package's docstring has the notation."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.propagation import Propagation
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.validated import Config
from surgeline_core.physics.compiled import BufferedFunction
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


class Linearisation:
    """The plant's model, linearised at several points at once. Write the `points`, and then call `update`.

    Near point k, with z = (states / state_scale, offsets, 1):

        d(states / state_scale)/dt = rates[k] @ z        outputs in SI = outputs[k] @ z

    So the last column of each matrix is the constant term, and the other columns are the Jacobian.

    Args:
        config: The config, whose `dynamics` are linearised.
        outputs: The names of the signals to predict.
        points: The number of points.

    Attributes:
        points: One row for each point: the scaled states, and then the offsets.
        state_scale: The typical size of each state, in SI.
        command_scale: The range of each actuator, in SI.
    """

    def __init__(self, config: Config, outputs: Sequence[str], points: int) -> None:
        dynamics = config.dynamics
        self.state_scale = np.abs(dynamics.typical)
        self.command_scale = np.array([actuator.span for actuator in config.actuators.values()])
        self.state_count = n = len(self.state_scale)
        self.command_count = m = len(self.command_scale)

        # The tangent at one point: values(z) ≈ slopes·z + (values − slopes·point).
        point, applied = ca.SX.sym("point", n + m), ca.SX.sym("applied", m)
        x = point[:n] * self.state_scale
        u = applied + point[n:] * self.command_scale
        values = ca.vertcat(
            dynamics.derivative(x, u, dynamics.d) / self.state_scale,
            dynamics.signals(x, u, dynamics.d)[[dynamics.index[name] for name in outputs]],
        )
        slopes = ca.jacobian(values, point)
        # Transposed, because CasADi stores a matrix by columns and NumPy by rows.
        tangent = ca.Function(
            "tangent", [point, applied, dynamics.d], [ca.horzcat(slopes, values - slopes @ point).T], {"cse": True}
        )

        all_points = ca.SX.sym("points", n + m, points)
        tangents = ca.horzcat(*(tangent(all_points[:, k], applied, dynamics.d) for k in range(points)))
        # Most slopes are always zero. Only the others are computed, and `update` copies them to their positions.
        self._nonzero_positions = np.array(tangents.sparsity().find())
        self._function = BufferedFunction([all_points, applied, dynamics.d], [tangents.nz[:]])
        self.points = self._function.inputs[0].reshape(points, n + m)
        self._flat = np.zeros(tangents.numel())
        matrices = self._flat.reshape(points, n + len(outputs), n + m + 1)
        self.rates = matrices[:, :n]
        self.outputs = matrices[:, n:]

    def update(self, applied: Sequence[float] | Array, disturbances: Sequence[float] | Array) -> None:
        """Compute `rates` and `outputs` at `points`. The offsets count from `applied`. Both arguments are in SI."""
        function = self._function
        function.inputs[1][:] = applied
        function.inputs[2][:] = disturbances
        function.run()
        self._flat[self._nonzero_positions] = function.outputs[0]


class LinearModel:
    """The plant linearised at one point, which at first is `point`. `outputs` names the signals to predict.

    Let Δx be the change of the scaled states from now on, r their present rates, and v the offsets:

        d(Δx)/dt = A·Δx + B·v + r        change of the outputs = C·Δx + (their direct dependence on v)

    Solved over the horizon, the change of the outputs is `drift_gain @ r + gain @ v`. States and commands are scaled
    as in `Linearisation`.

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
        self._tangent = tangent = Linearisation(config, outputs, 1)
        self.command_scale = tangent.command_scale
        n, m = tangent.state_count, tangent.command_count
        # Here z = (Δx, v, r), and the known values are r.
        self._propagation = Propagation(horizon.steps, n, m, np.eye(2 * n + m)[:, n + m :])
        self.linearise(point.state, point.commands, point.disturbances)

        inputs = ca.vertcat(dynamics.x, dynamics.d, dynamics.u)
        self._rates = BufferedFunction([inputs], [dynamics.rates / tangent.state_scale])
        self._estimate_count = n + len(dynamics.disturbance_names)

    def linearise(self, state: Array, commands: Array, disturbances: Array) -> None:
        """Replace the model by the linearisation at this point, given in SI. Raises SolveError."""
        tangent = self._tangent
        n, m = tangent.state_count, tangent.command_count
        # A model may have a kink at a shut valve. The added 1e-9 selects the slope on the open side.
        tangent.points[0] = np.append(state / tangent.state_scale, np.zeros(m)) + 1e-9
        tangent.update(commands, disturbances)
        slopes = tangent.rates[0, :, :-1]  # [A B]
        output_slopes = tangent.outputs[0, :, :-1]
        transitions = self._propagation.discretise(np.hstack([slopes, np.eye(n)]))
        response = output_slopes @ self._propagation.condense(transitions)[:, : n + m]
        self.gain = response[:, :, :-n].copy()
        self.drift_gain = response[:, :, -n:].copy()
        self.command_slopes = slopes[:, n:].copy()
        self.one_scan = transitions[0, :, :n].copy()

    def estimated_rates(self, situation: Situation) -> Array:
        """Return r from the nonlinear model at the estimate, in 1/s. The next call overwrites the array."""
        rates = self._rates
        rates.inputs[0][:] = situation.signals[: self._estimate_count] + situation.applied
        rates.run()
        return rates.outputs[0]

    def predict(self, situation: Situation) -> Forecast:
        """Predict from the estimated outputs and rates.

        A plant at rest is predicted to stay where it is, so an error in A or B leaves no steady-state error.
        """
        now = [situation.signals[place] for place in self._output_places]
        return Forecast(self.drift_gain @ self.estimated_rates(situation) + now, self.gain)
