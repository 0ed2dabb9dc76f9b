"""Linear MPC of pressure with the drive and the recycle valve together, after Budinis and Thornhill."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.laws.base import Law, Plan, Situation, single_loop
from controller_service.laws.mpc.goals import read_limits
from controller_service.laws.mpc.horizon import Horizon, HorizonTuning
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.prediction import LinearModel
from controller_service.laws.mpc.qp import Qp
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Number, Share, Unit
from surgeline_core.units import FRACTION, NUMBER, TIME

Weight = Annotated[Number, Field(ge=0, le=1e4)]
RateWeight = Annotated[float, Field(ge=1e-4, le=1e4), Unit(TIME)]


class LinearMpcTuning(HorizonTuning):
    """Each weight multiplies a deviation, as a share of the design value, before it is squared."""

    drive_weight: Weight
    valve_weight: Weight  # of the opening, as a share of the valve's range
    pressure_weight: Weight  # of the error from the reference
    flow_weight: Weight
    drive_rate_weight: RateWeight
    valve_rate_weight: RateWeight
    violation_weight: Annotated[Number, Field(ge=1, le=1e5)]
    margin_reserve: Share = 0.0  # surge margin to keep beyond the control line
    limit_reserve: Annotated[Share, Field(le=0.05)] = 0.0  # share of each limit to keep clear of it
    limits: Tables = Field(default_factory=dict)
    max_iterations: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 200


class LinearMpc(Law):
    """Minimises the mean weighted square over the horizon, on the model linearised at the design point.

    The commands' ranges and rates are hard limits. The control line and `limits` are soft, so a plan always exists.
    """

    Tuning = LinearMpcTuning
    handles_surge = True
    optimises = True

    def __init__(self, config: Config, tuning: LinearMpcTuning) -> None:
        super().__init__(config, tuning)
        machine, drive = config.model.machines[0], single_loop(config)[1]
        if len(config.actuators) != 2 or machine.recycle in (None, list(config.actuators)[drive]):
            raise ValueError("this law needs one machine with a recycle valve, whose drive holds the set point")
        limits = read_limits(config, tuning.limits, ("laws", "linear_mpc", "limits"))
        self._horizon = horizon = Horizon(config.control.period, tuning.horizon, tuning.intervals)
        self._moves = moves = Moves(config, horizon)
        design = operating_point(config, config.dynamics)
        outputs = [*config.setpoints, machine.signal("mass_flow"), machine.signal("surge_margin"), *limits]
        self._model = LinearModel(config, horizon, outputs, design)

        self._is_drive = np.arange(2) == drive
        self._design_outputs = np.array([design.signals[name] for name in outputs[:2]])
        self._design_commands = np.where(self._is_drive, design.commands, moves.low)
        self._share_per_offset = np.where(self._is_drive, moves.scale / design.commands[drive], 1.0)
        self._limit_sizes = np.array([1.0, *(limit.size for limit in limits.values())])
        self._limits = np.array([(0.0, math.inf), *((limit.min, limit.max) for limit in limits.values())]).T
        self._qp = qp = Qp(moves.size, len(moves.rate_rows), horizon.count * (1 + len(limits)), tuning.max_iterations)
        qp.hard[:], qp.low[qp.on_hard], qp.high[qp.on_hard] = moves.rate_rows, moves.rate_low, moves.rate_high
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (
            Signal("iterations", NUMBER, "Iterations of the QP solver in this scan"),
            Signal("least_margin", FRACTION, "The least surge margin that the plan predicts"),
        )

    def retune(self, tuning: LinearMpcTuning) -> None:
        horizon, moves, gain, qp = self._horizon, self._moves, self._model.gain, self._qp
        root_share = np.sqrt(horizon.steps / horizon.ends[-1])[:, None]
        per_offset = self._share_per_offset
        output_weights = root_share * [tuning.pressure_weight, tuning.flow_weight] / self._design_outputs
        command_weights = root_share * per_offset * np.where(self._is_drive, tuning.drive_weight, tuning.valve_weight)
        rate_weights = per_offset * np.where(self._is_drive, tuning.drive_rate_weight, tuning.valve_rate_weight)
        self._limit_weights = root_share * tuning.violation_weight / self._limit_sizes

        tracking = (gain[:, :2] * output_weights[:, :, None]).reshape(-1, moves.size)
        moving = moves.differences * (rate_weights / np.sqrt(horizon.gaps * horizon.ends[-1])[:, None]).reshape(-1, 1)
        self._output_cost = tracking.T * output_weights.ravel()
        self._command_cost = command_weights**2 / moves.scale
        qp.hessian[:] = tracking.T @ tracking + moving.T @ moving + np.diag(command_weights.ravel() ** 2)
        qp.soft[:] = (gain[:, 2:] * self._limit_weights[:, :, None]).reshape(-1, moves.size)
        reserve = tuning.limit_reserve * self._limit_sizes
        self._low, self._high = self._limits[0] + reserve, self._limits[1] - reserve
        self.tuning = tuning

    def engage(self, situation: Situation) -> None:
        self._moves.reset()
        self._qp.reset()

    def command(self, situation: Situation) -> list[float]:
        qp, applied = self._qp, np.array(situation.applied)
        free, gain = self._model.predict(situation)
        errors = free[:, :2] - (situation.references[0], self._design_outputs[1])
        commands = self._command_cost * (applied - self._design_commands)
        qp.gradient[:] = self._output_cost @ errors.ravel() + commands.ravel()
        self._low[0] = situation.control_lines[0] + self.tuning.margin_reserve
        qp.soften(self._low - free[:, 2:], self._high - free[:, 2:], self._limit_weights)
        qp.low[qp.on_unknowns], qp.high[qp.on_unknowns] = self._moves.bounds(applied)
        offsets = qp.solve()
        self.terms = [qp.iterations, (free[:, 2] + gain[:, 2] @ offsets).min()]
        return self._moves.keep(offsets, applied)

    def track(self, applied: list[float]) -> None:
        self._moves.track(applied)

    def plan(self) -> Plan:
        return self._moves.plan()
