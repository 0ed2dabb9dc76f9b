"""What nonlinear MPC aims at in one scan: references, valve openings and limits over the horizon."""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np

from controller_service.laws.base import Situation, SolveError
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.soft_limits import Limit
from controller_service.laws.mpc.target import SteadyTarget
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import Buffer, BufferedFunction, writer
from surgeline_core.physics.model import Expression


def _filtered_references(config: Config, horizon: Horizon, setpoints: Expression, now: Expression) -> Expression:
    """Return the references by interval and set point. Each moves through a first-order filter and rate limits."""
    columns = []
    for i, setpoint in enumerate(config.setpoints.values()):
        approach = -np.expm1(-horizon.ends / (setpoint.filter or 1e-9))  # the share of the way that the filter covers
        fall = horizon.ends * min(setpoint.rate, config.protection_limits.reference_fall_rate)
        columns.append(
            now[i] + ca.fmin(ca.fmax((setpoints[i] - now[i]) * approach, -fall), horizon.ends * setpoint.rate)
        )
    return ca.horzcat(*columns)


class Goals:
    """The values in the cost of `Nmpc` that follow from the set points and the steady state that can be reached.

    Attributes:
        outputs: The names of the signals with a set point, then of each machine's surge margin, then those in `limits`.
        scales: The size of each output, in SI: a set point's initial value (its range if that is 0), 1 for a surge
            margin, and `Limit.size` for a limit.
        references: By interval and set point, in SI.
        openings: For each recycle valve, the offset at which its opening costs nothing.
        low: The lower soft limit of each surge margin, and then of each signal in `limits`, in SI.
        high: The upper soft limits, in the same order. They are constant.
    """

    def __init__(self, config: Config, horizon: Horizon, moves: Moves, limits: Mapping[str, Limit]) -> None:
        setpoints, machines = config.setpoints.values(), config.model.machines
        self.outputs = [*config.setpoints, *(machine.signal("surge_margin") for machine in machines), *limits]
        sizes = [abs(setpoint.initial) or setpoint.span for setpoint in setpoints]
        self.scales = np.array([*sizes, *(1.0 for _ in machines), *(limit.size for limit in limits.values())])
        self._setpoint_places = [config.dynamics.index[name] for name in config.setpoints]
        self._limit_mins = [limit.min for limit in limits.values()]
        self.high = np.array([*(math.inf for _ in machines), *(limit.max for limit in limits.values())])
        self.low = Buffer.zeros(len(self.high))
        self.references = Buffer.zeros(horizon.count, len(setpoints))
        self.openings = Buffer.zeros(len(moves.valves))
        self._target = target = SteadyTarget(config, moves, self.outputs, self.scales, self.high)

        wanted, now, present = (ca.SX.sym(name, len(setpoints)) for name in ("setpoints", "references", "present"))
        applied, overreach = ca.SX.sym("applied", len(moves.scale)), ca.SX.sym("overreach")
        references = self._within_reach(_filtered_references(config, horizon, wanted, now), wanted, present, overreach)
        self._kernel = BufferedFunction(
            [ca.vertcat(wanted, now, present, applied, overreach), self.low, target.commands, target.outputs],
            [self.references.set_to(references), self.openings.set_to(self._free_openings(config, moves, applied))],
        )
        self._write_low = writer(self.low.array)

    def _within_reach(
        self, references: Expression, setpoints: Expression, present: Expression, overreach: Expression
    ) -> Expression:
        """Limit the references of each set point that cannot be reached. `present` has the signals' present values."""
        columns = []
        for i, column in enumerate(ca.horzsplit(references)):
            # The present value also counts as reachable, so the law does not give up pressure merely because it cannot
            # hold it for ever. Take the value nearest to the set point between the steady and the present one.
            steady = self._target.outputs.expression[i]
            reachable = ca.fmin(ca.fmax(setpoints[i], ca.fmin(steady, present[i])), ca.fmax(steady, present[i]))
            top, bottom = reachable + overreach * self.scales[i], reachable - overreach * self.scales[i]
            column = ca.if_else(setpoints[i] > top, ca.fmin(column, top), column)
            columns.append(ca.if_else(setpoints[i] < bottom, ca.fmax(column, bottom), column))
        return ca.horzcat(*columns)

    def _free_openings(self, config: Config, moves: Moves, applied: Expression) -> Expression:
        """Return the offset at which each recycle valve costs nothing. Mostly that is its steady-state opening."""
        target, openings = self._target, []
        machines = [i for i, machine in enumerate(config.model.machines) if machine.recycle]
        for valve, machine in zip(moves.valves, machines, strict=True):
            steady = target.commands.expression[valve]
            # If the steady state needs no recycle, aim below shut by the spare surge margin, so that noise does not
            # open the valve.
            spare = target.outputs.expression[len(config.setpoints) + machine] - self.low.expression[machine]
            opening = ca.if_else(steady < moves.range[0, valve] + 1e-6, steady - ca.fmax(spare, 0), steady)
            openings.append(opening - applied[valve] / moves.scale[valve])
        return ca.vertcat(ca.SX(0, 1), *openings)

    def restart(self, situation: Situation) -> None:
        """Restart the search for the steady state from the estimated state."""
        self._target.restart(situation)

    def update(self, situation: Situation, reserve: float, overreach: float) -> None:
        """Update `references`, `openings` and `low` for this scan. Raises SolveError.

        Args:
            situation: The inputs of this scan.
            reserve: The surge margin to keep beyond the control line, as a share of 1.
            overreach: How far a reference may lie beyond the reachable value, as a share of the set point's size. A
                small excess still saturates a drive, but does not outweigh a soft limit.
        """
        if math.isnan(sum(situation.setpoints) + sum(situation.references)):  # the kernel's fmin and fmax would hide it
            raise SolveError("a set point or its reference is not a number")
        low = [line + reserve for line in situation.control_lines] + self._limit_mins
        self._target.update(situation, low)
        present = [situation.signals[place] for place in self._setpoint_places]
        self._write_low(*low)
        self._kernel.write_first_input(
            *situation.setpoints, *situation.references, *present, *situation.applied, overreach
        )
        self._kernel.run()
