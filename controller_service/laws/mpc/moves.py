"""The commands that a predictive law may plan, and the plan that it keeps."""

import numpy as np

from controller_service.laws.base import Plan
from controller_service.laws.command_limits import command_limits
from controller_service.laws.mpc.horizon import Horizon
from surgeline_core.config.validated import Config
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
        self._nearly_low = self.low + 1e-7 * self.scale

        self.rise = np.outer(horizon.gaps, [limit.rise_rate for limit in limits]) / self.scale
        self.fall = np.outer(horizon.gaps, [limit.fall_rate for limit in limits]) / self.scale
        # The offsets that the rate limits let each command reach by each interval.
        self._reach_up = np.cumsum(self.rise, axis=0)
        self._reach_down = -np.cumsum(self.fall, axis=0)

        self.differences = np.eye(self.size) - np.eye(self.size, k=-len(limits))
        needs_row = np.minimum(self.rise, self.fall) < 1  # a limit that allows the whole range in one move never acts
        needs_row[0] = False  # `bounds` already limits the first move
        self.rate_rows = self.differences[needs_row.ravel()]
        # A rate limit may be infinite, and the solver needs finite numbers. No move reaches twice the range.
        self.rate_low = -np.minimum(self.fall[needs_row], 2)
        self.rate_high = np.minimum(self.rise[needs_row], 2)

        # How far surge protection can have closed a valve by the first scan of each interval.
        self._closing = config.protection.close_rate * (horizon.ends - horizon.steps + horizon.period)[:, None]
        self.reset()

    def reset(self) -> None:
        """Discard the plan, and assume that surge protection holds no valve open."""
        self._held_opening = np.full(len(self.scale), -np.inf)  # for each command; −∞ where protection holds nothing
        self._commands: list[list[float]] = []

    def bounds(self, applied: Array) -> tuple[Array, Array]:
        """Return the least and the greatest value of each offset, given the `applied` commands in SI.

        The bounds are clipped to what the rate limits can reach. So a plan exists even if a command is out of range.
        """
        low = np.minimum(np.maximum(self.low, self._held_opening - self._closing), self.high)
        # Here and elsewhere in this package, minimum(maximum()) replaces np.clip, which is slower on small arrays.
        return (
            np.minimum(np.maximum((low - applied) / self.scale, self._reach_down), self._reach_up).ravel(),
            np.minimum(np.maximum((self.high - applied) / self.scale, self._reach_down), self._reach_up).ravel(),
        )

    def keep(self, offsets: Array, applied: Array) -> list[float]:
        """Store a solution as the plan, and return its first commands. These and `applied` are in SI."""
        planned = applied + offsets.reshape(self._horizon.count, -1) * self.scale
        # The solver's tolerance must not leave a shut valve slightly open.
        planned = np.where(planned < self._nearly_low, self.low, np.minimum(planned, self.high))
        self._commands = planned.tolist()
        return self._commands[0].copy()

    def track(self, applied: list[float]) -> None:
        """Note each valve that surge protection has opened further than planned. `applied` is in SI.

        Protection closes such a valve no faster than `protection.close_rate`, and `bounds` makes later plans obey that.
        """
        self._held_opening -= self._closing[0]
        for valve in self.valves:
            if applied[valve] > self._commands[0][valve] + OVERRIDE:
                self._held_opening[valve] = applied[valve]

    def plan(self) -> Plan:
        """Return the plan that `keep` stored last."""
        return Plan(self._times, self._commands)
