"""Linear MPC of pressure with the drive and the recycle valve together, after Budinis and Thornhill."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation, single_loop
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.prediction import LinearModel
from controller_service.laws.mpc.qp import QP_TERMS, Qp
from controller_service.laws.mpc.soft_limits import read_limits
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Number, Share, Unit
from surgeline_core.units import TIME

Weight = Annotated[Number, Field(ge=0, le=1e4)]
RateWeight = Annotated[float, Field(ge=1e-4, le=1e4), Unit(TIME)]

# The model's outputs are the pressure, the flow, the surge margin, and then the signals in `limits`.
_FLOW = 1
_MARGIN = 2
_TRACKED = slice(_MARGIN)  # the outputs whose error is in the cost
_LIMITED = slice(_MARGIN, None)  # the outputs with soft limits


class LinearMpcTuning(HorizonTuning):
    """Linear MPC. Each weight multiplies a scaled deviation before it is squared.

    Values are held in SI.

    Attributes:
        drive_weight: For the drive's deviation from its design command, as a share of that command.
        valve_weight: For the recycle valve's opening, as a share of its range.
        pressure_weight: For the error from the reference, as a share of the design pressure.
        flow_weight: For the deviation from the design flow, as a share of that flow.
        drive_rate_weight: For the drive's rate, as a share of its design command per second.
        valve_rate_weight: For the valve's rate, as a share of its range per second.
        violation_weight: For missing surge margin, and for the violation of a limit as a share of that limit.
        margin_reserve: The surge margin to keep beyond the control line.
        limit_reserve: The distance to keep from each limit, as a share of that limit.
        limits: Soft limits, by signal name. Each has a `min`, a `max` or both.
        max_iterations: The most iterations of the QP solver in one scan.
    """

    drive_weight: Weight
    valve_weight: Weight
    pressure_weight: Weight
    flow_weight: Weight
    drive_rate_weight: RateWeight
    valve_rate_weight: RateWeight
    violation_weight: Annotated[Number, Field(ge=1, le=1e5)]
    margin_reserve: Share = 0.0
    limit_reserve: Annotated[Share, Field(le=0.05)] = 0.0
    limits: Tables = Field(default_factory=dict)
    max_iterations: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 200


class LinearMpc(Law):
    """Linear MPC on the model at the design point. The docstring of the package `mpc` defines v, h, g, T and D.

    The unknowns are the offsets v of the two commands u. p is the pressure and m the flow. p₀, m₀ and u₀ are their
    design values, except that the valve's u₀ is shut. The unit U is u₀ for the drive, and the range for the valve.

        J = Σ_k h[k]/T · (pressure_weight·(p[k] − reference)/p₀)²
          + Σ_k h[k]/T · (flow_weight·(m[k] − m₀)/m₀)²
          + Σ_k h[k]/T · (violation_weight·violation[k]/size)²          the surge margin, and each of `limits`
          + Σ_k h[k]/T · (weight·(u[k] − u₀)/U)²                        each command
          + Σ_k g[k]/T · (rate_weight·(u[k] − u[k−1])/g[k]/U)²          each command

    The commands' ranges and rates are hard constraints (`Moves`). The control line and `limits` are soft, so a plan
    always exists.

    `LinearModel` gives y = free + G·v. Let the diagonal matrices Wy, Wl, Wu and Wm hold the factors in J of the errors
    in p and m, of the violations, of the offsets and of the moves. Then the `Qp` that minimises J/2 is

        R = Wy·G, with the rows of G for p and m
        hessian = RᵀR + (Wm·D)ᵀ(Wm·D) + Wu²
        gradient = Rᵀ·Wy·(free − (reference, m₀)) + Wu²·(applied − u₀)/range
        soft rows:  Wl·(low − free) ≤ Wl·G·v ≤ Wl·(high − free), with the other rows of G
        hard rows and bounds: from `Moves`

    G is constant, so a scan changes only the gradient and the bounds.
    """

    Tuning = LinearMpcTuning
    handles_surge = True
    optimises = True

    def __init__(self, config: Config, tuning: LinearMpcTuning) -> None:
        super().__init__(config, tuning)
        machine = config.model.machines[0]
        _, drive = single_loop(config)
        if len(config.actuators) != 2 or machine.recycle in (None, list(config.actuators)[drive]):
            raise ValueError("this law needs one machine with a recycle valve, whose drive holds the set point")
        limits = read_limits(config, tuning.limits, ("laws", "linear_mpc", "limits"))
        self._horizon = horizon = Horizon(config.control.period, tuning.horizon, tuning.intervals)
        self._moves = moves = Moves(config, horizon)
        design = operating_point(config, config.dynamics)
        outputs = [*config.setpoints, machine.signal("mass_flow"), machine.signal("surge_margin"), *limits]
        self._model = LinearModel(config, horizon, outputs, design)

        self._is_drive = np.arange(2) == drive
        self._design_outputs = np.array([design.signals[name] for name in outputs[_TRACKED]])  # p₀, m₀
        self._design_commands = np.where(self._is_drive, design.commands, moves.low)  # u₀
        self._share_per_offset = np.where(self._is_drive, moves.scale / design.commands[drive], 1.0)  # range/U
        # The surge margin comes first. Each scan sets its lower limit.
        self._limit_sizes = np.array([1.0, *(limit.size for limit in limits.values())])
        self._limit_mins = np.array([0.0, *(limit.min for limit in limits.values())])
        self._limit_maxes = np.array([math.inf, *(limit.max for limit in limits.values())])
        self._qp = Qp(moves.size, len(moves.rate_rows), horizon.count * (1 + len(limits)), tuning.max_iterations)
        self._qp.set_hard_rows(moves.rate_rows, moves.rate_low, moves.rate_high)
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return QP_TERMS

    def retune(self, tuning: LinearMpcTuning) -> None:
        horizon, moves, gain, qp = self._horizon, self._moves, self._model.gain, self._qp
        root_shares, per_offset = horizon.root_shares, self._share_per_offset

        # The diagonals of Wy, Wu, Wm and Wl, each with a row for each interval.
        output_weights = root_shares * [tuning.pressure_weight, tuning.flow_weight] / self._design_outputs
        command_weights = root_shares * per_offset * np.where(self._is_drive, tuning.drive_weight, tuning.valve_weight)
        rate_weights = per_offset * np.where(self._is_drive, tuning.drive_rate_weight, tuning.valve_rate_weight)
        move_weights = rate_weights / horizon.move_divisors
        self._limit_weights = root_shares * tuning.violation_weight / self._limit_sizes

        tracking = (gain[:, _TRACKED] * output_weights[:, :, None]).reshape(-1, moves.size)  # R
        weighted_moves = moves.differences * move_weights.reshape(-1, 1)  # Wm·D
        command_squares = command_weights**2  # Wu²
        qp.hessian[:] = tracking.T @ tracking + weighted_moves.T @ weighted_moves + np.diag(command_squares.ravel())
        self._output_gradient = tracking.T * output_weights.ravel()  # Rᵀ·Wy
        self._command_gradient = command_squares / moves.scale  # Wu²/range

        qp.soft[:] = (gain[:, _LIMITED] * self._limit_weights[:, :, None]).reshape(-1, moves.size)
        reserve = tuning.limit_reserve * self._limit_sizes
        self._low = self._limit_mins + reserve
        self._high = self._limit_maxes - reserve
        self.tuning = tuning

    def engage(self, situation: Situation) -> None:
        self._moves.reset()
        self._qp.reset()

    def command(self, situation: Situation) -> list[float]:
        qp = self._qp
        applied = situation.applied
        free, gain = self._model.predict(situation)

        errors = free[:, _TRACKED] - (situation.references[0], self._design_outputs[_FLOW])
        command_part = self._command_gradient * (applied - self._design_commands)
        qp.gradient[:] = self._output_gradient @ errors.ravel() + command_part.ravel()

        self._low[0] = situation.control_lines[0] + self.tuning.margin_reserve
        qp.soften(self._low - free[:, _LIMITED], self._high - free[:, _LIMITED], self._limit_weights)
        qp.low[qp.on_unknowns], qp.high[qp.on_unknowns] = self._moves.bounds(applied)

        offsets = qp.solve()
        margins = free[:, _MARGIN] + gain[:, _MARGIN] @ offsets
        self.terms = [qp.iterations, margins.min()]
        return self._moves.keep(offsets, applied)

    def track(self, applied: list[float]) -> None:
        self._moves.track(applied)

    def plan(self) -> Plan:
        return self._moves.plan()
