"""What nonlinear MPC aims at in one scan: references, valve openings and limits over the horizon."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.soft_limits import Limit
from controller_service.laws.mpc.target import SteadyTarget
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array


class Goal(NamedTuple):
    """The values in the cost of `Nmpc` that change from scan to scan.

    Attributes:
        references: By interval and set point, in SI.
        openings: For each recycle valve, the offset at which its opening costs nothing.
        low: The lower soft limit of each surge margin, and then of each signal in `limits`, in SI.
        high: The upper soft limits, in the same order.
    """

    references: Array
    openings: Array
    low: Array
    high: Array


class Goals:
    """Computes the `Goal` of each scan, from the set points and the steady state that can be reached.

    Attributes:
        outputs: The names of the signals with a set point, then of each machine's surge margin, then those in `limits`.
        scales: The size of each output, in SI: a set point's initial value (its range if that is 0), 1 for a surge
            margin, and `Limit.size` for a limit.
    """

    def __init__(self, config: Config, horizon: Horizon, moves: Moves, limits: Mapping[str, Limit]) -> None:
        setpoints, machines = config.setpoints.values(), config.model.machines
        self.outputs = [*config.setpoints, *(machine.signal("surge_margin") for machine in machines), *limits]
        sizes = [abs(setpoint.initial) or setpoint.span for setpoint in setpoints]
        self.scales = np.array([*sizes, *(1.0 for _ in machines), *(limit.size for limit in limits.values())])
        self._moves = moves
        self._setpoint_count = len(setpoints)
        self._machine_count = len(machines)
        self._machines_with_valves = [i for i, machine in enumerate(machines) if machine.recycle]
        self._setpoint_places = [config.dynamics.index[name] for name in config.setpoints]
        # Each scan sets the lower limits of the surge margins.
        self._low = np.array([*(0.0 for _ in machines), *(limit.min for limit in limits.values())])
        self._high = np.array([*(math.inf for _ in machines), *(limit.max for limit in limits.values())])
        self._target = SteadyTarget(config, moves, self.outputs, self.scales)

        # The controller moves each reference towards its set point through a first-order filter and rate limits.
        # By interval and set point: the share of the way that the filter covers, and the largest change up and down.
        ends = horizon.ends[:, None]
        fall_rate = config.protection_limits.reference_fall_rate
        self._approach = -np.expm1(-ends / [setpoint.filter or 1e-9 for setpoint in setpoints])
        self._rise = ends * [setpoint.rate for setpoint in setpoints]
        self._fall = -ends * [min(setpoint.rate, fall_rate) for setpoint in setpoints]

    def restart(self, situation: Situation) -> None:
        """Restart the search for the steady state from the estimated state."""
        self._target.restart(situation)

    def find(self, situation: Situation, applied: Array, reserve: float, overreach: float) -> Goal:
        """Return the goal of this scan.

        Args:
            situation: The inputs of this scan.
            applied: The commands that the offsets count from, in SI.
            reserve: The surge margin to keep beyond the control line, as a share of 1.
            overreach: How far a reference may lie beyond the reachable value, as a share of the set point's size. A
                small excess still saturates a drive, but does not outweigh a soft limit.
        """
        self._low[: self._machine_count] = [line + reserve for line in situation.control_lines]
        steady_offsets, steady_outputs = self._target.find(situation, applied, self._low, self._high)
        references = self._future_references(situation, steady_outputs, overreach)
        openings = self._free_openings(applied, steady_offsets, steady_outputs)
        return Goal(references, openings, self._low, self._high)

    def _future_references(self, situation: Situation, steady_outputs: Array, overreach: float) -> Array:
        """Predict the references over the horizon, and limit those whose set point cannot be reached."""
        setpoints, now = np.array(situation.setpoints), np.array(situation.references)
        references = now + np.minimum(np.maximum((setpoints - now) * self._approach, self._fall), self._rise)
        for i, setpoint in enumerate(situation.setpoints):
            # The present value also counts as reachable, so the law does not give up pressure merely because it cannot
            # hold it for ever. The median is the value between the steady and the present one nearest to the set point.
            present = situation.signals[self._setpoint_places[i]]
            reachable = sorted([setpoint, steady_outputs[i], present])[1]
            excess = overreach * self.scales[i]
            if setpoint > reachable + excess:
                references[:, i] = np.minimum(references[:, i], reachable + excess)
            elif setpoint < reachable - excess:
                references[:, i] = np.maximum(references[:, i], reachable - excess)
        return references

    def _free_openings(self, applied: Array, steady_offsets: Array, steady_outputs: Array) -> Array:
        """Return the offset at which each recycle valve costs nothing. Mostly that is its steady-state opening."""
        moves = self._moves
        openings = []
        for valve, machine in zip(moves.valves, self._machines_with_valves, strict=True):
            opening = steady_offsets[valve]
            shut = (moves.low[valve] - applied[valve]) / moves.scale[valve]
            if opening < shut + 1e-6:
                # The steady state needs no recycle. Aim below shut by the spare surge margin, so that noise does not
                # open the valve.
                opening -= max(steady_outputs[self._setpoint_count + machine] - self._low[machine], 0.0)
            openings.append(opening)
        return np.array(openings)
