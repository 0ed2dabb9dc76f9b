"""Linear MPC with an L1 cost outside a band, and bias update, after Bush and Hillyard."""

from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.lp import Lp
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.prediction import LinearModel
from surgeline_core.config.fields import Duration, NotNegative, Positive, Unit
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Signal
from surgeline_core.physics.steady_state import operating_point
from surgeline_core.units import NUMBER, PRESSURE, TORQUE

# The LP counts pressure in this unit, which keeps its numbers near 1.
PRESSURE_UNIT = 100.0  # Pa


class L1MpcTuning(HorizonTuning):
    band: Annotated[float, NotNegative, Unit(PRESSURE, difference=True)]
    trajectory_time: Duration
    move_cost: Annotated[float, Positive, Unit("Pa*s/(N*m)")]  # the error, times its duration, that a move is worth
    max_step: Annotated[float, Positive, Unit(TORQUE)]
    max_iterations: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 300


class L1Mpc(Law):
    """Minimises ∫(distance of each pressure from its band) dt + move_cost·Σ|torque moves|.

    The band starts at the present pressure and opens, as a first-order lag, to the set point ± `band`. The model is
    linearised once and runs beside the plant; their difference, the bias, is added to the whole prediction. The recycle
    valves are left to surge protection, and enter the model as known inputs.
    """

    Tuning = L1MpcTuning
    optimises = True

    def __init__(self, config: Config, tuning: L1MpcTuning) -> None:
        super().__init__(config, tuning)
        names, signals = list(config.actuators), config.model.signals
        kinds = {(signals[name].dimension, signals[s.actuator].dimension) for name, s in config.setpoints.items()}
        if kinds != {(PRESSURE, TORQUE)}:
            raise ValueError("this law needs a plant whose pressures are held by torque")
        self._horizon = horizon = Horizon(config.control.period, tuning.horizon, tuning.intervals)
        self._moves = Moves(config, horizon)
        self._model = LinearModel(config, horizon, list(config.setpoints), operating_point(config, config.dynamics))
        self._pressures = [config.dynamics.index[name] for name in config.setpoints]
        drives = sorted({names.index(setpoint.actuator) for setpoint in config.setpoints.values()})
        self._planned = np.tile(np.isin(np.arange(len(names)), drives), horizon.count)
        self._drives = drives
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (Signal("iterations", NUMBER, "Iterations of the LP solver in this scan"),)

    def retune(self, tuning: L1MpcTuning) -> None:
        horizon, moves, planned = self._horizon, self._moves, self._planned
        gain = self._model.gain.reshape(-1, moves.size)[:, planned] / PRESSURE_UNIT
        errors, size = gain.shape
        # Unknowns: the upward and downward part of each move, then each error above and below the band.
        self._offsets = np.linalg.inv(moves.differences[np.ix_(planned, planned)]) @ np.hstack(
            [np.eye(size), -np.eye(size)]
        )
        rows = np.block(
            [[self._offsets, np.zeros((size, 2 * errors))], [gain @ self._offsets, -np.eye(errors), np.eye(errors)]]
        )
        spans = np.tile(moves.scale, horizon.count)[planned]
        step = tuning.max_step * np.repeat(horizon.gaps / horizon.period, len(self._drives)) / spans
        durations = np.repeat(horizon.steps, len(self._pressures))
        self._lp = Lp(
            np.concatenate([np.tile(tuning.move_cost * spans / PRESSURE_UNIT, 2), durations, durations]),
            np.concatenate(
                [
                    np.minimum(step, moves.rise.ravel()[planned]),
                    np.minimum(step, moves.fall.ravel()[planned]),
                    np.full(2 * errors, np.inf),
                ]
            ),
            rows,
            tuning.max_iterations,
        )
        self._opening = -np.expm1(-horizon.ends / tuning.trajectory_time)[:, None]
        self.tuning = tuning

    def engage(self, situation: Situation) -> None:
        # The model is followed by its rates alone, which stay bounded even along the train's integrator.
        self._rates = np.zeros(len(self._model.state_scale))
        self._applied = np.array(situation.applied)
        self._moves.reset()
        self._lp.reset()

    def _advance_model(self, applied: np.ndarray, scans: int) -> None:
        """The model's rates now, after the commands that have acted since the last scan."""
        model, states = self._model, len(self._rates)
        self._rates = self._rates + model.slopes[:, states:] @ ((applied - self._applied) / model.command_scale)
        self._rates = np.linalg.matrix_power(model.one_scan[:, :states], scans) @ self._rates
        self._applied = applied

    def command(self, situation: Situation) -> list[float]:
        applied, planned, band = np.array(situation.applied), self._planned, self.tuning.band
        self._advance_model(applied, situation.elapsed)
        # With the bias added, the prediction is the present pressure plus the model's change from now on.
        drift = self._model.drift_gain @ self._rates
        error = np.array(situation.references) - [situation.signals[place] for place in self._pressures]
        low, high = self._moves.bounds(applied)
        solution = self._lp.solve(
            np.append(low[planned], ((error - band) * self._opening - drift) / PRESSURE_UNIT),
            np.append(high[planned], ((error + band) * self._opening - drift) / PRESSURE_UNIT),
        )
        offsets = np.zeros(self._moves.size)
        offsets[planned] = self._offsets @ solution[: self._offsets.shape[1]]
        self.terms = [self._lp.iterations]
        return self._moves.keep(offsets, applied)

    def plan(self) -> Plan:
        return self._moves.plan()
