"""The nonlinear model, linearised afresh in each scan along the path that the last solve predicted."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.path import Path
from controller_service.laws.mpc.prediction import Forecast
from controller_service.laws.mpc.propagation import Propagation, unit_inputs
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import Buffer, BufferedFunction, BufferedMap, writer
from surgeline_core.trace import Array


class Trajectory:
    """The prediction of nonlinear MPC: multiple shooting, with one linearisation for each interval.

    In each scan call `predict`, solve for the offsets, and pass them to `follow`. `outputs` names the signals to
    predict, and must include each machine's surge margin.

    Attributes:
        forecast: The result of `predict`. Its arrays stay the same, so other kernels can read them.
    """

    def __init__(self, config: Config, horizon: Horizon, outputs: Sequence[str]) -> None:
        dynamics, count = config.dynamics, horizon.count
        self._path = path = Path(config, outputs, count)
        self._needs_restart = False
        tangent = path.tangent
        n, size = tangent.state_count, count * tangent.command_count

        symbols = ca.vertcat(dynamics.x, dynamics.d, dynamics.u)
        now = Buffer(symbols, np.zeros(symbols.numel()))  # the estimate, and the applied commands
        self._write_now = writer(now.array)
        self._estimate_count = n + dynamics.d.numel()
        start = dynamics.x / tangent.state_scale
        origin = ca.vertcat(ca.SX(n, 1), dynamics.u / tangent.command_scale)  # the point at which z is zero

        # Here z = (states, offsets, 1), and the only known value is that 1. Its column holds the constant terms.
        rate_matrix, output_matrix = (
            ca.horzcat(slopes, values - slopes @ (tangent.point - origin))
            for values, slopes in ((tangent.rates, tangent.rate_slopes), (tangent.outputs, tangent.output_slopes))
        )
        self._propagation = propagation = Propagation(
            horizon.steps, rate_matrix, output_matrix, [path.points.set_to(tangent.point)], [now]
        )

        # The free response has no offsets. Column j of G is the response to offset j alone.
        self.forecast = Forecast(np.zeros((count, len(outputs))), np.zeros((count, len(outputs), size)))
        _, free = propagation.response(start, ca.SX(size, 1), 1)
        self._free = BufferedFunction([now, *propagation.results], [Buffer(free.T, self.forecast.free)])
        unit = unit_inputs(size)
        _, column = propagation.response(ca.SX(n, 1), unit.expression, ca.SX(1, 1))
        self._gain = BufferedMap(size, [unit], [Buffer(column.T, self.forecast.gain)], propagation.results)

        offsets = ca.SX.sym("offsets", size)
        points, planned = propagation.response(start, offsets, 1)
        shift = ca.sparsify(ca.DM(horizon.shift.T))
        next_points, accepted = path.moved_to(points @ shift + ca.repmat(origin, 1, count), planned @ shift)
        margins = planned[path.margin_outputs, :]
        self._follow = BufferedFunction(
            [offsets, now, path.points, *propagation.results], [ca.vertcat(accepted, ca.mmin(margins)), next_points]
        )
        self._next_points = self._follow.outputs[1].reshape(path.points.array.shape)

    def restart(self, situation: Situation) -> None:
        """Discard the predicted path, and linearise at the estimated state next."""
        self._path.restart(situation)

    def predict(self, situation: Situation) -> None:
        """Linearise along the path, and update `forecast` from the estimated state. Raises SolveError."""
        if self._needs_restart:
            self._path.restart(situation)
        self._write_now(*situation.signals[: self._estimate_count], *situation.applied)
        self._propagation.discretise()
        self._free.run()
        self._gain.run()

    def follow(self, offsets: Array) -> float:
        """Take the path that these offsets give, shifted by one scan, as the points for the next `predict`.

        Returns:
            The least surge margin along that path, as a share of 1.
        """
        follow = self._follow
        follow.inputs[0][:] = offsets
        follow.run()
        self._path.points.array[:] = self._next_points
        first_accepted, least_margin = follow.outputs[0].tolist()
        self._needs_restart = not first_accepted
        return least_margin
