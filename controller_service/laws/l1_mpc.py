"""Linear MPC with an L1 cost outside a band, and bias update, after Bush and Hillyard."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation
from controller_service.laws.mpc.goals import read_limits
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.lp import Lp
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.parallel_model import ParallelModel
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Delay, Duration, NotNegative, Positive, Unit
from surgeline_core.units import NUMBER, PRESSURE, TORQUE

# The LP counts in these units, at the same cost for each: so a limit outweighs a set point.
PRESSURE_UNIT = 100.0  # Pa outside the band
LIMIT_UNIT = 2e-4  # share of a limit, beyond it


class L1MpcTuning(HorizonTuning):
    band: Annotated[float, NotNegative, Unit(PRESSURE, difference=True)]
    trajectory_time: Duration
    move_cost: Annotated[float, Positive, Unit("Pa*s/(N*m)")]  # the error, times its duration, that a move is worth
    max_step: Annotated[float, Positive, Unit(TORQUE)]
    drift_correction: Annotated[float, NotNegative, Unit("1/s")] = 0.0  # pulls the model's rates to the estimated ones
    relinearise_every: Delay = 0.0  # zero keeps the model as it is
    limits: Tables = Field(default_factory=dict)
    max_iterations: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 400


class L1Mpc(Law):
    """Minimises ∫(distance of each pressure from its band) dt + move_cost·Σ|torque moves|.

    The band starts at the present pressure and opens, as a first-order lag, to the set point ± `band`. A linear
    model runs beside the plant; their difference, the bias, is added to the whole prediction. The recycle valves are
    left to surge protection, and enter the model as known inputs. `limits` are bands too.

    As printed, the law does not come to rest far from the nominal point. Two options mend that:

    - `drift_correction`. The model sees the torque that answers a disturbance, but not the disturbance. So it predicts
      a ramp that never comes, the pressure is held at the edge of its band, and the torque reacts to all noise.
    - `relinearise_every`. Near the control line the gas oscillation is half as damped as at the nominal point, and
      moves that are planned with the nominal model excite it.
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
        self._model = ParallelModel(config, horizon, outputs)
        self._margins = [config.dynamics.index[machine.signal("surge_margin")] for machine in config.model.machines]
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
        self._lp = self._build_lp(tuning)
        self._opening = -np.expm1(-self._horizon.ends / tuning.trajectory_time)[:, None]
        self.tuning = tuning

    def _build_lp(self, tuning: L1MpcTuning) -> Lp:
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
        return Lp(costs, np.concatenate([rise, fall, np.full(2 * errors, np.inf)]), rows, tuning.max_iterations)

    def engage(self, situation: Situation) -> None:
        self._model.restart(situation)
        self._model_age = math.inf
        self._moves.reset()
        self._lp.reset()

    def _update_model(self, situation: Situation) -> None:
        tuning = self.tuning
        self._model.advance(situation, tuning.drift_correction)
        self._model_age += situation.elapsed
        if not tuning.relinearise_every or self._model_age < self.config.control.scans(tuning.relinearise_every):
            return
        # At the surge line the flow runs away, and a tangent predicts nothing. The last model stands until that ends.
        if all(situation.signals[place] > self.config.protection.trip_line for place in self._margins):
            self._model.linearise_at_estimate(situation)
            previous, self._lp = self._lp, self._build_lp(tuning)
            self._lp.start_from(previous)
            self._model_age = 0

    def command(self, situation: Situation) -> list[float]:
        applied, planned, band = np.array(situation.applied), self._planned, self.tuning.band
        self._update_model(situation)
        # With the bias added, the prediction is the present value plus the model's change from now on.
        now, tracked = np.array([situation.signals[place] for place in self._outputs]), len(situation.references)
        free = now + self._model.drift()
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
