"""A linear model that runs beside the plant, on the same commands."""

from collections.abc import Sequence

import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.prediction import LinearModel
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array


class ParallelModel:
    """Predicts that the signals named in `outputs` change by `drift() + gain @ offsets` over the horizon.

    It is a `LinearModel`, at first for the nominal operating point, that is simulated from scan to scan. The simulation
    keeps only the rates r = dx/dt, because they stay bounded even if the plant has an integrator:

        dr/dt = A·r + B·du/dt + correction·(estimated rates − r)
    """

    def __init__(self, config: Config, horizon: Horizon, outputs: Sequence[str]) -> None:
        dynamics = config.dynamics
        self._period = horizon.period
        self._model = LinearModel(config, horizon, outputs, operating_point(config, dynamics))
        self._state_count = n = len(dynamics.state_names)
        self._disturbances = slice(n, n + len(dynamics.disturbance_names))

    @property
    def gain(self) -> Array:
        """The effect of the offsets on the outputs, in SI, by interval, output and offset."""
        return self._model.gain

    def restart(self, situation: Situation) -> None:
        """Assume that the plant is at rest under the applied commands."""
        self._rates = np.zeros(self._state_count)
        self._applied = np.array(situation.applied)

    def advance(self, situation: Situation, correction: float) -> None:
        """Simulate from the previous scan to this one, under the applied commands. `correction` is in 1/s."""
        model = self._model
        applied = np.array(situation.applied)
        # The step Δu of the commands adds B·Δu to the rates. They then evolve by exp(A·t).
        rates = self._rates + model.command_slopes @ ((applied - self._applied) / model.command_scale)
        rates = np.linalg.matrix_power(model.one_scan, situation.elapsed) @ rates
        if correction:
            share = -np.expm1(-correction * situation.elapsed * self._period)
            rates += share * (model.estimated_rates(situation) - rates)
        self._rates = rates
        self._applied = applied

    def drift(self) -> Array:
        """Return how far the outputs change if no command moves, in SI, by interval and output."""
        return self._model.drift_gain @ self._rates

    def linearise_at_estimate(self, situation: Situation) -> None:
        """Linearise the model again, at the estimated state. The simulated rates are kept. Raises SolveError."""
        signals = np.array(situation.signals)
        self._model.linearise(signals[: self._state_count], np.array(situation.applied), signals[self._disturbances])
