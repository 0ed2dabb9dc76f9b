"""The commands that a predictive law may plan, and the plan that it keeps."""

import math

import casadi as ca
import numpy as np

from controller_service.laws.base import Plan
from controller_service.laws.command_limits import command_limits
from controller_service.laws.mpc.horizon import Horizon
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import Buffer, BufferedFunction
from surgeline_core.physics.model import Expression
from surgeline_core.trace import Array

# If a valve's applied opening exceeds the planned one by this much (a share of 1), surge protection has opened it.
OVERRIDE = 1e-4


class Moves:
    """The hard limits on the offsets v, and the plan that a solution gives.

    The limits are the same ranges and rates that the limiter enforces at the end of the scan:

        low ≤ applied + v[k]·scale ≤ high        −fall[k] ≤ v[k] − v[k−1] ≤ rise[k]

    A solver gets them as `bounds` on v, and as rate_low ≤ rate_rows @ v ≤ rate_high.

    Attributes:
        size: The number of offsets: intervals times commands.
        valves: The positions of the recycle valves among the commands.
        scale: The range of each actuator, in SI. It is the unit of the offsets.
        low, high: The least and the greatest value of each command, in SI.
        range: `low` and `high` as two rows, divided by `scale`.
        rise, fall: The largest move up and down, by interval and command, as a share of the range.
        differences: D. `differences @ offsets` is the move of each command into each interval.
        rate_rows: The rows of D that need a constraint of their own, with the bounds `rate_low` and `rate_high`.
    """

    def __init__(self, config: Config, horizon: Horizon) -> None:
        limits = command_limits(config)
        names = list(config.actuators)
        self._horizon = horizon
        self._times = horizon.ends.tolist()
        self.size = horizon.count * len(limits)
        self.valves = [names.index(machine.recycle) for machine in config.model.machines if machine.recycle]

        self.scale = np.array([actuator.span for actuator in config.actuators.values()])
        self.low = np.array([limit.low for limit in limits])
        self.high = np.array([limit.high for limit in limits])
        self.range = np.array([self.low, self.high]) / self.scale

        self.rise = np.outer(horizon.gaps, [limit.rise_rate for limit in limits]) / self.scale
        self.fall = np.outer(horizon.gaps, [limit.fall_rate for limit in limits]) / self.scale

        self.differences = np.eye(self.size) - np.eye(self.size, k=-len(limits))
        needs_row = np.minimum(self.rise, self.fall) < 1  # a limit that allows the whole range in one move never acts
        needs_row[0] = False  # `bounds` already limits the first move
        self.rate_rows = self.differences[needs_row.ravel()]
        # A rate limit may be infinite, and the solver needs finite numbers. No move reaches twice the range.
        self.rate_low = -np.minimum(self.fall[needs_row], 2)
        self.rate_high = np.minimum(self.rise[needs_row], 2)

        self._close_rate = config.protection.close_rate
        self._bounds = self._bounds_kernel()
        self._planned = self._plan_kernel()
        self.reset()

    def _in_every_interval(self, commands: Expression) -> Expression:
        return ca.repmat(ca.SX(commands).T, self._horizon.count, 1)

    def _bounds_kernel(self) -> BufferedFunction:
        horizon, each = self._horizon, self._in_every_interval
        applied, held = (ca.SX.sym(name, len(self.scale)) for name in ("applied", "held"))
        # How far surge protection can have closed a valve by the first scan of each interval.
        closing = np.outer(self._close_rate * (horizon.ends - horizon.steps + horizon.period), np.ones(len(self.scale)))
        low = ca.fmin(ca.fmax(each(self.low), each(held) - closing), each(self.high))
        # The offsets that the rate limits let each command reach by each interval.
        reach_down, reach_up = -np.cumsum(self.fall, axis=0), np.cumsum(self.rise, axis=0)
        offsets = [(commands - each(applied)) / each(self.scale) for commands in (low, each(self.high))]
        return BufferedFunction(
            [ca.vertcat(applied, held)], [ca.fmin(ca.fmax(v, reach_down), reach_up) for v in offsets]
        )

    def _plan_kernel(self) -> BufferedFunction:
        each, shape = self._in_every_interval, (self._horizon.count, len(self.scale))
        applied, offsets = ca.SX.sym("applied", len(self.scale)), ca.SX.sym("offsets", *shape)
        planned = each(applied) + offsets * each(self.scale)
        # The solver's tolerance must not leave a shut valve slightly open. NaN stays NaN, for `LawRunner` to refuse.
        planned = ca.if_else(planned < each(self.low + 1e-7 * self.scale), each(self.low), planned)
        planned = ca.if_else(planned > each(self.high), each(self.high), planned)
        return BufferedFunction([applied, offsets], [Buffer(planned, np.zeros(shape))])

    def reset(self) -> None:
        """Discard the plan, and assume that surge protection holds no valve open."""
        self._held_opening = [-math.inf] * len(self.scale)  # for each command; −∞ where protection holds nothing
        self._commands: list[list[float]] = []

    def bounds(self, applied: list[float]) -> list[Array]:
        """Return the least and the greatest value of each offset, given the `applied` commands in SI.

        The bounds are clipped to what the rate limits can reach. So a plan exists even if a command is out of range.
        The next call overwrites both arrays.
        """
        self._bounds.write_first_input(*applied, *self._held_opening)
        self._bounds.run()
        return self._bounds.outputs

    def keep(self, offsets: Array, applied: list[float]) -> list[float]:
        """Store a solution as the plan, and return its first commands. These and `applied` are in SI."""
        planned = self._planned
        planned.inputs[1][:] = offsets
        self._commands = planned(*applied)
        return self._commands[0].copy()

    def track(self, applied: list[float]) -> None:
        """Note each valve that surge protection has opened further than planned. `applied` is in SI.

        Protection closes such a valve no faster than `protection.close_rate`, and `bounds` makes later plans obey that.
        """
        for valve in self.valves:
            if applied[valve] > self._commands[0][valve] + OVERRIDE:
                self._held_opening[valve] = applied[valve]
            else:
                self._held_opening[valve] -= self._close_rate * self._horizon.period

    def plan(self) -> Plan:
        """Return the plan that `keep` stored last."""
        return Plan(self._times, self._commands)
