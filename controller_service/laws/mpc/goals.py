"""What nonlinear MPC aims at in one scan: references, valve openings and limits over the horizon."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.target import SteadyTarget
from surgeline_core.config.load import Config
from surgeline_core.errors import unknown
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Key, Level, Section, SettingError, validate
from surgeline_core.trace import Array


class Limit(Section):
    min: Level = -math.inf
    max: Level = math.inf

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if not self.model_fields_set:
            raise ValueError("give min or max or both")
        if self.min >= self.max:
            raise SettingError(("min",), "must be below max")
        return self

    @property
    def size(self) -> float:
        return max(abs(level) for level in (self.min, self.max) if math.isfinite(level)) or 1.0


def read_limits(config: Config, tables: Tables, key: Key) -> dict[str, Limit]:
    """Soft limits on any of the plant's signals, each in its own unit."""
    signals = config.model.signals
    for name in tables:
        if name not in signals:
            raise SettingError((*key, name), unknown("signal", name, signals))
    return {name: validate(Limit, table, (*key, name), signals[name].dimension) for name, table in tables.items()}


class Goal(NamedTuple):
    references: Array  # by interval and set point
    openings: Array  # the offset at which each recycle valve costs nothing
    low: Array  # the limits of the outputs that follow the set points
    high: Array


class Goals:
    """`outputs` names the signals with a set point, then each machine's surge margin, then those with limits."""

    def __init__(self, config: Config, horizon: Horizon, moves: Moves, limits: Mapping[str, Limit]) -> None:
        setpoints, machines = config.setpoints.values(), config.model.machines
        self.outputs = [*config.setpoints, *(machine.signal("surge_margin") for machine in machines), *limits]
        sizes = [abs(setpoint.initial) or setpoint.span for setpoint in setpoints]
        self.scales = np.array([*sizes, *(1.0 for _ in machines), *(limit.size for limit in limits.values())])
        self._moves, self._tracked, self._machines = moves, len(sizes), len(machines)
        self._guarded = [i for i, machine in enumerate(machines) if machine.recycle]
        self._low = np.array([*(0.0 for _ in machines), *(limit.min for limit in limits.values())])
        self._high = np.array([*(math.inf for _ in machines), *(limit.max for limit in limits.values())])
        self._target = SteadyTarget(config, moves, self.outputs, self.scales)
        self.restart = self._target.restart
        self._places = [config.dynamics.index[name] for name in config.setpoints]

        # How the scan will move each reference towards its set point.
        ends, fall_rate = horizon.ends[:, None], config.protection_limits.reference_fall_rate
        self._approach = -np.expm1(-ends / [setpoint.filter or 1e-9 for setpoint in setpoints])
        self._rise = ends * [setpoint.rate for setpoint in setpoints]
        self._fall = -ends * [min(setpoint.rate, fall_rate) for setpoint in setpoints]

    def find(self, situation: Situation, applied: Array, reserve: float, overreach: float) -> Goal:
        """Raises SolveError.

        `reserve` is the surge margin to keep beyond the control line. A set point that is out of reach is replaced by
        one that is only a share `overreach` out of reach, which saturates a drive but does not outweigh a soft limit.
        """
        moves, tracked, low = self._moves, self._tracked, self._low
        low[: self._machines] = [line + reserve for line in situation.control_lines]
        offsets, outputs = self._target.find(situation, applied, low, self._high)

        setpoints, now = np.array(situation.setpoints), np.array(situation.references)
        ahead = now + np.minimum(np.maximum((setpoints - now) * self._approach, self._fall), self._rise)
        for i, (setpoint, reachable, place) in enumerate(zip(situation.setpoints, outputs, self._places, strict=False)):
            # Pressure that is still there is not thrown away merely because it cannot last.
            nearest, beyond = sorted([setpoint, reachable, situation.signals[place]])[1], overreach * self.scales[i]
            if setpoint > nearest + beyond:
                ahead[:, i] = np.minimum(ahead[:, i], nearest + beyond)
            elif setpoint < nearest - beyond:
                ahead[:, i] = np.maximum(ahead[:, i], nearest - beyond)

        # A valve that the target leaves shut is aimed below shut by the spare margin, so that noise does not open it.
        openings = []
        for valve, machine in zip(moves.valves, self._guarded, strict=True):
            shut = offsets[valve] < (moves.low[valve] - applied[valve]) / moves.scale[valve] + 1e-6
            openings.append(offsets[valve] - (max(outputs[tracked + machine] - low[machine], 0.0) if shut else 0.0))
        return Goal(ahead, np.array(openings), low, self._high)
