"""Linear MPC with an L1 cost outside a band, and bias update, after Bush and Hillyard."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.lp import Lp
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.parallel_model import ParallelModel
from controller_service.laws.mpc.soft_limits import read_limits
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Delay, Duration, NotNegative, Positive, Unit
from surgeline_core.units import NUMBER, PRESSURE, TORQUE

# The LP measures violations in these units, and one unit of either costs the same. So a limit outweighs a set point.
PRESSURE_UNIT = 100.0  # Pa outside the band
LIMIT_UNIT = 2e-4  # violation of a limit, as a share of that limit


class L1MpcTuning(HorizonTuning):
    """Linear MPC with a band around each reference, solved as a linear program.

    Values are held in SI.

    Attributes:
        band: Pressure costs nothing within this distance of the reference, and in proportion outside it.
        trajectory_time: τ. In each scan the band starts at the present pressure, and moves to the reference with this
            lag.
        move_cost: The error outside the band, times its duration, that a move of torque is worth.
        max_step: The largest change of a torque in one scan.
        drift_correction: How fast the model's rates of change are pulled to the estimated ones. 0 is the printed law.
        relinearise_every: The time between linearisations at the estimate, while both margins are above the trip line.
            0 means never, as printed.
        limits: Soft limits, by signal name. Each has a `min`, a `max` or both.
        max_iterations: The most iterations of the LP solver in one scan.
    """

    band: Annotated[float, NotNegative, Unit(PRESSURE, difference=True)]
    trajectory_time: Duration
    move_cost: Annotated[float, Positive, Unit("Pa*s/(N*m)")]
    max_step: Annotated[float, Positive, Unit(TORQUE)]
    drift_correction: Annotated[float, NotNegative, Unit("1/s")] = 0.0
    relinearise_every: Delay = 0.0
    limits: Tables = Field(default_factory=dict)
    max_iterations: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 400


class L1Mpc(Law):
    """Linear MPC of the pressures by the torques. The docstring of the package `mpc` defines v, h, g and D.

        J = Σ_k h[k]·(distance of each output y[k] from its band) + move_cost·Σ |torque moves|

    A pressure's band starts at the present pressure, and opens towards the reference as a first-order lag:

        low(t), high(t) = y(0) + (reference − y(0) ∓ band)·(1 − exp(−t/τ))

    Each of `limits` is a constant band. The recycle valves are left to surge protection, and enter the model as known
    inputs. A `ParallelModel` runs beside the plant. The difference between the two, the bias, is added to the whole
    prediction, which gives y = free + G·v with free = y(0) + the model's drift.

    To make the absolute values linear, each torque move is split into up − down, and each distance into above and
    below. These are the unknowns, and none is negative. The `Lp` minimises J/PRESSURE_UNIT:

        minimise    Σ move_cost·range/PRESSURE_UNIT·(up + down) + Σ h[k]·(above + below)
        subject to  least ≤ v ≤ most, with v = D⁻¹·(up − down)                  from `Moves.bounds`
                    (low − free)/unit ≤ G·v/unit − above + below ≤ (high − free)/unit
                    up and down within the rate limits, and within max_step for each scan in g[k]

    `unit` is PRESSURE_UNIT for a pressure, and LIMIT_UNIT times its size for a limit.

    As the paper gives it, the law does not settle far from the nominal operating point. Two options correct that:

    - `drift_correction`. The model gets the torque that balances a disturbance, but not the disturbance itself. So it
      predicts a ramp that never comes. The pressure then stays at the edge of its band, and the torque reacts to noise.
    - `relinearise_every`. Near the control line the gas oscillation is half as damped as at the nominal point, and
      moves that are planned with the nominal model excite it.
    """

    Tuning = L1MpcTuning
    optimises = True

    def __init__(self, config: Config, tuning: L1MpcTuning) -> None:
        super().__init__(config, tuning)
        signals = config.model.signals
        kinds = {(signals[name].dimension, signals[s.actuator].dimension) for name, s in config.setpoints.items()}
        if kinds != {(PRESSURE, TORQUE)}:
            raise ValueError("this law needs a plant whose pressures are held by torque")
        limits = read_limits(config, tuning.limits, ("laws", "l1_mpc", "limits"))
        outputs = [*config.setpoints, *limits]
        self._horizon = horizon = Horizon(config.control.period, tuning.horizon, tuning.intervals)
        self._moves = Moves(config, horizon)
        self._model = ParallelModel(config, horizon, outputs)
        index = config.dynamics.index
        self._margin_places = [index[machine.signal("surge_margin")] for machine in config.model.machines]
        self._output_places = [index[name] for name in outputs]
        self._units = np.array(
            [*(PRESSURE_UNIT for _ in config.setpoints), *(LIMIT_UNIT * limit.size for limit in limits.values())]
        )

        # The bands, by interval and output. Each scan sets those of the pressures.
        self._low, self._high = np.zeros((2, horizon.count, len(outputs)))
        for i, limit in enumerate(limits.values(), len(config.setpoints)):
            self._low[:, i] = limit.min
            self._high[:, i] = limit.max

        # Which offsets the LP plans: those of the torques. The others stay zero.
        drives = [setpoint.actuator for setpoint in config.setpoints.values()]
        self._is_planned = np.tile([name in drives for name in config.actuators], horizon.count)
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (Signal("iterations", NUMBER, "Iterations of the LP solver in this scan"),)

    def retune(self, tuning: L1MpcTuning) -> None:
        self._lp = self._build_lp(tuning)
        self._approach = -np.expm1(-self._horizon.ends / tuning.trajectory_time)[:, None]  # 1 − exp(−t/τ)
        self.tuning = tuning

    def _build_lp(self, tuning: L1MpcTuning) -> Lp:
        """Build the LP for the present model. Its unknowns are in the order up, down, above, below."""
        horizon, moves, planned = self._horizon, self._moves, self._is_planned
        gain = (self._model.gain / self._units[:, None]).reshape(-1, moves.size)[:, planned]  # G/unit
        band_count, offset_count = gain.shape

        # The rows: first v, and then G·v/unit − above + below.
        running_sums = np.linalg.inv(moves.differences[np.ix_(planned, planned)])  # D⁻¹
        self._moves_to_offsets = np.hstack([running_sums, -running_sums])
        rows = np.block(
            [
                [self._moves_to_offsets, np.zeros((offset_count, 2 * band_count))],
                [gain @ self._moves_to_offsets, -np.eye(band_count), np.eye(band_count)],
            ]
        )

        move_costs = np.tile(tuning.move_cost * moves.scale / PRESSURE_UNIT, horizon.count)[planned]
        durations = np.repeat(horizon.steps, len(self._units))
        costs = np.concatenate([move_costs, move_costs, durations, durations])

        max_steps = tuning.max_step * np.outer(horizon.gaps / horizon.period, 1 / moves.scale)
        most_up = np.minimum(max_steps, moves.rise).ravel()[planned]
        most_down = np.minimum(max_steps, moves.fall).ravel()[planned]
        upper_bounds = np.concatenate([most_up, most_down, np.full(2 * band_count, np.inf)])
        return Lp(costs, upper_bounds, rows, tuning.max_iterations)

    def engage(self, situation: Situation) -> None:
        self._model.restart(situation)
        self._model_age = math.inf  # scan periods since the last linearisation; so the next one is due at once
        self._moves.reset()
        self._lp.reset()

    def _update_model(self, situation: Situation) -> None:
        """Advance the model to this scan, and linearise it again if that is due."""
        tuning = self.tuning
        self._model.advance(situation, tuning.drift_correction)
        self._model_age += situation.elapsed
        if not tuning.relinearise_every or self._model_age < self.config.control.scans(tuning.relinearise_every):
            return
        # At the surge line the flow diverges, and a linearisation predicts nothing useful. So the last model is kept
        # until every machine is right of the trip line.
        if all(situation.signals[place] > self.config.protection.trip_line for place in self._margin_places):
            self._model.linearise_at_estimate(situation)
            previous = self._lp
            self._lp = self._build_lp(tuning)
            self._lp.start_from(previous)
            self._model_age = 0

    def command(self, situation: Situation) -> list[float]:
        planned, band = self._is_planned, self.tuning.band
        applied = situation.applied
        self._update_model(situation)
        # With the bias added, the prediction is the present value plus the model's change from now on.
        now = np.array([situation.signals[place] for place in self._output_places])
        free = now + self._model.drift()

        # low, high = y(0) + (reference − y(0) ∓ band)·(1 − exp(−t/τ))
        tracked = len(situation.references)
        error = situation.references - now[:tracked]
        self._low[:, :tracked] = now[:tracked] + (error - band) * self._approach
        self._high[:, :tracked] = now[:tracked] + (error + band) * self._approach

        least, most = self._moves.bounds(applied)
        solution = self._lp.solve(
            np.append(least[planned], (self._low - free) / self._units),
            np.append(most[planned], (self._high - free) / self._units),
        )
        ups_and_downs = solution[: self._moves_to_offsets.shape[1]]
        offsets = np.zeros(self._moves.size)
        offsets[planned] = self._moves_to_offsets @ ups_and_downs
        self.terms = [self._lp.iterations]
        return self._moves.keep(offsets, applied)

    def plan(self) -> Plan:
        return self._moves.plan()
