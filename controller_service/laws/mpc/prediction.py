"""The plant's future as an affine function of the planned commands.

A law's unknowns are its `offsets`: for each interval and command, the distance from the command that acts now, as a
share of the actuator's range. They are one flat vector, interval by interval.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.propagation import Propagation
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.trace import Array


class Forecast(NamedTuple):
    """values = free + gain @ offsets, by interval and then by signal. `free` is what happens if no command moves."""

    free: Array
    gain: Array

    def at(self, offsets: Array) -> Array:
        return self.free + self.gain @ offsets


class Linearisation:
    """The model's tangents at several points at once, on states divided by `state_scale`.

    With z = (scaled states, offsets, 1): `rates[k] @ z` is the scaled derivative and `outputs[k] @ z` the outputs in
    SI, near point k.
    """

    def __init__(self, config: Config, outputs: Sequence[str], points: int) -> None:
        dynamics = config.dynamics
        self.state_scale = np.abs(dynamics.typical)
        self.command_scale = np.array([actuator.span for actuator in config.actuators.values()])
        self.state_count, self.command_count = n, m = len(self.state_scale), len(self.command_scale)
        point, applied = ca.SX.sym("point", n + m), ca.SX.sym("applied", m)
        x, u = point[:n] * self.state_scale, applied + point[n:] * self.command_scale
        values = ca.vertcat(
            dynamics.derivative(x, u, dynamics.d) / self.state_scale,
            dynamics.signals(x, u, dynamics.d)[[dynamics.index[name] for name in outputs]],
        )
        slopes = ca.jacobian(values, point)
        tangent = ca.Function(
            "tangent", [point, applied, dynamics.d], [ca.horzcat(slopes, values - slopes @ point).T], {"cse": True}
        )
        every = ca.SX.sym("points", n + m, points)
        tangents = ca.horzcat(*(tangent(every[:, k], applied, dynamics.d) for k in range(points)))
        # Most slopes are zero, so only the others are computed, and then put in their places.
        self._places = np.array(tangents.sparsity().find())
        self._function = BufferedFunction([every, applied, dynamics.d], [tangents.nz[:]])
        self.points = self._function.inputs[0].reshape(points, n + m)
        self._flat = np.zeros(tangents.numel())
        both = self._flat.reshape(points, n + len(outputs), n + m + 1)
        self.rates, self.outputs = both[:, :n], both[:, n:]

    def update(self, applied: Sequence[float] | Array, disturbances: Sequence[float] | Array) -> None:
        """Linearise at `points`, each of which is the scaled states followed by the offsets."""
        function = self._function
        function.inputs[1][:], function.inputs[2][:] = applied, disturbances
        function.run()
        self._flat[self._places] = function.outputs[0]


class LinearModel:
    """The plant linearised once, at `point`.

    With z the states and commands less the point's, scaled as in `Linearisation`: `slopes @ z` is the derivative,
    `one_scan @ z` the next state, and `output_slopes @ z` the outputs less the point's.
    """

    def __init__(self, config: Config, horizon: Horizon, outputs: Sequence[str], point: OperatingPoint) -> None:
        self._places = [config.dynamics.index[name] for name in outputs]
        tangent = Linearisation(config, outputs, 1)
        n, m = tangent.state_count, tangent.command_count
        self.state_scale, self.command_scale = tangent.state_scale, tangent.command_scale
        tangent.points[0, :n] = point.state / self.state_scale
        tangent.points += 1e-9  # a model may have a kink at a shut valve, and the slope that counts is the opening's
        tangent.update(point.commands, point.disturbances)
        self.slopes, self.output_slopes = tangent.rates[0, :, :-1], tangent.outputs[0, :, :-1]

        # Measured from the present state, the model is d(Δx)/dt = A·Δx + B·offsets + (the present rates).
        rates = np.hstack([self.slopes, np.eye(n)])
        propagation = Propagation(horizon.steps, n, m, np.eye(2 * n + m)[:, n + m :])
        transitions = propagation.discretise(rates)
        response = self.output_slopes @ propagation.condense(transitions)[:, : n + m]
        self.one_scan = transitions[0, :, : n + m]
        self.gain, self.drift_gain = np.ascontiguousarray(response[:, :, :-n]), response[:, :, -n:].copy()

        dynamics = config.dynamics
        known = ca.vertcat(dynamics.x, dynamics.d, dynamics.u)
        self._rates = BufferedFunction([known], [dynamics.rates / self.state_scale])
        self._estimated = n + len(dynamics.disturbance_names)

    def predict(self, situation: Situation) -> Forecast:
        """From the estimated outputs and their estimated drift, so a plant at rest is forecast to stay: no offset."""
        signals, rates = situation.signals, self._rates
        rates.inputs[0][:] = signals[: self._estimated] + situation.applied
        rates.run()
        return Forecast(self.drift_gain @ rates.outputs[0] + [signals[place] for place in self._places], self.gain)
