"""Linear MPC with an L1 cost outside a band, and bias update, after Bush and Hillyard."""

from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation
from controller_service.laws.mpc.goals import read_limits
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.lp import Lp
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.prediction import LinearModel
from surgeline_core.config.control import Tables
from surgeline_core.config.fields import Duration, NotNegative, Positive, Unit
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Signal
from surgeline_core.physics.steady_state import operating_point
from surgeline_core.trace import Array
from surgeline_core.units import NUMBER, PRESSURE, TORQUE

# The LP counts in these units, at the same cost for each: so a limit outweighs a set point.
PRESSURE_UNIT = 100.0  # Pa outside the band
LIMIT_UNIT = 2e-4  # share of a limit, beyond it


class L1MpcTuning(HorizonTuning):
    band: Annotated[float, NotNegative, Unit(PRESSURE, difference=True)]
    trajectory_time: Duration
    move_cost: Annotated[float, Positive, Unit("Pa*s/(N*m)")]  # the error, times its duration, that a move is worth
    max_step: Annotated[float, Positive, Unit(TORQUE)]
    limits: Tables = Field(default_factory=dict)
    max_iterations: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 400


class L1Mpc(Law):
    """Minimises ∫(distance of each pressure from its band) dt + move_cost·Σ|torque moves|.

    The band starts at the present pressure and opens, as a first-order lag, to the set point ± `band`. The model is
    linearised once and runs beside the plant; their difference, the bias, is added to the whole prediction. The recycle
    valves are left to surge protection, and enter the model as known inputs. `limits` are bands too.
    """

    Tuning = L1MpcTuning
    optimises = True

    def __init__(self, config: Config, tuning: L1MpcTuning) -> None:
        super().__init__(config, tuning)
        names, signals = list(config.actuators), config.model.signals
        kinds = {(signals[name].dimension, signals[s.actuator].dimension) for name, s in config.setpoints.items()}
        if kinds != {(PRESSURE, TORQUE)}:
            raise ValueError("this law needs a plant whose pressures are held by torque")
        limits = read_limits(config, tuning.limits, ("laws", "l1_mpc", "limits"))
        outputs = [*config.setpoints, *limits]
        self._horizon = horizon = Horizon(config.control.period, tuning.horizon, tuning.intervals)
        self._moves = Moves(config, horizon)
        self._model = LinearModel(config, horizon, outputs, operating_point(config, config.dynamics))
        self._outputs = [config.dynamics.index[name] for name in outputs]
        self._units = np.array(
            [*(PRESSURE_UNIT for _ in config.setpoints), *(LIMIT_UNIT * x.size for x in limits.values())]
        )
        self._low, self._high = np.zeros((2, horizon.count, len(outputs)))
        for i, limit in enumerate(limits.values(), len(config.setpoints)):
            self._low[:, i], self._high[:, i] = limit.min, limit.max
        drives = [names.index(setpoint.actuator) for setpoint in config.setpoints.values()]
        self._planned = np.tile(np.isin(np.arange(len(names)), drives), horizon.count)
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (Signal("iterations", NUMBER, "Iterations of the LP solver in this scan"),)

    def retune(self, tuning: L1MpcTuning) -> None:
        horizon, moves, planned = self._horizon, self._moves, self._planned
        gain = (self._model.gain / self._units[:, None]).reshape(-1, moves.size)[:, planned]
        errors, size = gain.shape
        # Unknowns: the upward and downward part of each move, then each output's distance above and below its band.
        sums = np.linalg.inv(moves.differences[np.ix_(planned, planned)])
        self._offsets = offsets = np.hstack([sums, -sums])
        rows = np.block([[offsets, np.zeros((size, 2 * errors))], [gain @ offsets, -np.eye(errors), np.eye(errors)]])
        move_costs = np.tile(tuning.move_cost * moves.scale / PRESSURE_UNIT, horizon.count)[planned]
        durations = np.repeat(horizon.steps, len(self._units))
        steps = tuning.max_step * np.outer(horizon.gaps / horizon.period, 1 / moves.scale)
        rise, fall = (np.minimum(steps, reach).ravel()[planned] for reach in (moves.rise, moves.fall))
        costs = np.concatenate([move_costs, move_costs, durations, durations])
        self._lp = Lp(costs, np.concatenate([rise, fall, np.full(2 * errors, np.inf)]), rows, tuning.max_iterations)
        self._opening = -np.expm1(-horizon.ends / tuning.trajectory_time)[:, None]
        self.tuning = tuning

    def engage(self, situation: Situation) -> None:
        # The model is followed by its rates alone, which stay bounded even along the train's integrator.
        self._rates = np.zeros(len(self._model.state_scale))
        self._applied = np.array(situation.applied)
        self._moves.reset()
        self._lp.reset()

    def _advance_model(self, applied: Array, scans: int) -> None:
        """The model's rates now, after the commands that have acted since the last scan."""
        model, states = self._model, len(self._rates)
        self._rates = self._rates + model.slopes[:, states:] @ ((applied - self._applied) / model.command_scale)
        self._rates = np.linalg.matrix_power(model.one_scan[:, :states], scans) @ self._rates
        self._applied = applied

    def command(self, situation: Situation) -> list[float]:
        applied, planned, band = np.array(situation.applied), self._planned, self.tuning.band
        self._advance_model(applied, situation.elapsed)
        # With the bias added, the prediction is the present value plus the model's change from now on.
        now, tracked = np.array([situation.signals[place] for place in self._outputs]), len(situation.references)
        free = now + self._model.drift_gain @ self._rates
        error = situation.references - now[:tracked]
        self._low[:, :tracked] = now[:tracked] + (error - band) * self._opening
        self._high[:, :tracked] = now[:tracked] + (error + band) * self._opening
        least, most = self._moves.bounds(applied)
        solution = self._lp.solve(
            np.append(least[planned], (self._low - free) / self._units),
            np.append(most[planned], (self._high - free) / self._units),
        )
        offsets = np.zeros(self._moves.size)
        offsets[planned] = self._offsets @ solution[: self._offsets.shape[1]]
        self.terms = [self._lp.iterations]
        return self._moves.keep(offsets, applied)

    def plan(self) -> Plan:
        return self._moves.plan()
