"""Where the filter starts: the near-steady state that explains the first measurements best."""

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from controller_service.estimation.ekf import Ekf, lag_state
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import BufferedFunction
from surgeline_core.trace import Array

# The fit evaluates its residuals at most this many times.
MAX_EVALUATIONS = 25


def _with_readings(ekf: Ekf, signals: dict[str, float]) -> dict[str, float]:
    """Add the state of each lagging transmitter. At rest, it equals its signal."""
    return signals | {lag_state(name): signals[name] for name in ekf.lagging if name in signals}


class FirstEstimate:
    """Finds an initial state for the filter. `nominal_commands` are the commands at the config's operating point.

    Both methods take each sensor's reading in `values`, whether it is `usable`, and the `commands` that act, in SI.
    """

    def __init__(self, config: Config, ekf: Ekf) -> None:
        self._config = config
        self._ekf = ekf
        point = operating_point(config, config.dynamics)
        self.nominal_commands: list[float] = point.commands.tolist()
        self._nominal = np.array([_with_readings(ekf, point.signals)[name] for name in ekf.names])
        self._span = ekf.high - ekf.low
        self._is_disturbance = np.isin(ekf.names, ekf.disturbances)

        z, u = ca.SX.sym("z", ekf.size), config.dynamics.u
        measurements, weights = (ca.SX.sym(name, len(config.sensors)) for name in ("measurements", "weights"))
        uncertainty = np.sqrt(np.maximum(ekf.initial_variance, (1e-5 * self._span) ** 2))
        # Each residual is in standard deviations:
        residuals = ca.vertcat(
            # the state explains the measurements,
            weights * (ekf.measured(z, u) - measurements),
            # it is nearly steady: a move by its uncertainty in ten periods counts as one deviation,
            ekf.derivative(z, u) * (10 * config.control.period / uncertainty),
            # and the disturbances are near nominal.
            (z - self._nominal) * self._is_disturbance / uncertainty,
        )
        self._residuals = BufferedFunction(
            [z, u, measurements, weights], [residuals, ca.jacobian(residuals, z)], compiled=False
        )

    def guess(self, values: list[float], usable: list[bool], commands: list[float]) -> Array:
        """Return the nominal state with the commands and usable readings filled in. It is quick enough for any scan."""
        known = dict(zip(self._config.actuators, commands, strict=True))
        known |= {name: value for name, value, ok in zip(self._config.sensors, values, usable, strict=True) if ok}
        known = _with_readings(self._ekf, known)
        return np.array([known.get(name, value) for name, value in zip(self._ekf.names, self._nominal, strict=True)])

    def fit(self, values: list[float], usable: list[bool], commands: list[float]) -> Array:
        """Return the least-squares state. This takes some milliseconds, so it is for scans that do not write."""
        ekf, function = self._ekf, self._residuals
        state_input, command_input, measurements, weights = function.inputs
        command_input[:] = commands
        measurements[:] = np.where(usable, values, 0.0)
        weights[:] = np.array(usable) / np.sqrt(ekf.measurement_variance)

        def evaluate(state: Array, output: int) -> Array:
            state_input[:] = state
            function.run()
            return np.nan_to_num(function.outputs[output], nan=1e6, posinf=1e6, neginf=-1e6)

        def residuals(state: Array) -> Array:
            return evaluate(state, 0)

        def jacobian(state: Array) -> Array:
            return evaluate(state, 1).reshape(-1, ekf.size)

        return least_squares(
            residuals,
            np.clip(self.guess(values, usable, commands), ekf.low, ekf.high),
            jacobian,
            bounds=(ekf.low, ekf.high),
            x_scale=self._span,
            max_nfev=MAX_EVALUATIONS,
        ).x
