"""The commands that a predictive law may plan, and the plan that it keeps."""

import numpy as np

from controller_service.laws.base import Plan
from controller_service.laws.command_limits import command_limits
from controller_service.laws.mpc.horizon import Horizon
from surgeline_core.config.load import Config
from surgeline_core.trace import Array

# A valve that is this much wider than commanded has been opened by surge protection.
OVERRIDE = 1e-4


class Moves:
    """Hard limits on the offsets: the same ranges and rates that the scan's last stage enforces.

    `differences @ offsets` is each command's move into each interval; `rate_rows` are those of its rows that a rate
    limit can bind, between `rate_low` and `rate_high`.
    """

    def __init__(self, config: Config, horizon: Horizon) -> None:
        limits, names = command_limits(config), list(config.actuators)
        self._horizon, self._times = horizon, horizon.ends.tolist()
        self.scale = np.array([actuator.span for actuator in config.actuators.values()])
        self.low, self.high = np.array([c.low for c in limits]), np.array([c.high for c in limits])
        self.range = np.array([self.low, self.high]) / self.scale
        self.size = size = horizon.count * len(limits)
        self.valves = [names.index(machine.recycle) for machine in config.model.machines if machine.recycle]
        self.differences = np.eye(size) - np.eye(size, k=-len(limits))

        self.rise = rise = np.outer(horizon.gaps, [c.rise_rate for c in limits]) / self.scale
        self.fall = fall = np.outer(horizon.gaps, [c.fall_rate for c in limits]) / self.scale
        self._reach_up, self._reach_down = np.cumsum(rise, axis=0), -np.cumsum(fall, axis=0)
        binding = np.minimum(rise, fall) < 1
        binding[0] = False  # the bounds see to the first move
        self.rate_rows = self.differences[binding.ravel()]
        self.rate_low, self.rate_high = -np.minimum(fall[binding], 2), np.minimum(rise[binding], 2)

        self._closing = config.protection.close_rate * (horizon.ends - horizon.steps + horizon.period)[:, None]
        self._nearly_low = self.low + 1e-7 * self.scale
        self.reset()

    def reset(self) -> None:
        self._held = np.full(len(self.scale), -np.inf)
        self._commands: list[list[float]] = []

    def bounds(self, applied: Array) -> tuple[Array, Array]:
        """The least and greatest offsets. They always admit a plan, even from a command that is out of range."""
        low = np.minimum(np.maximum(self.low, self._held - self._closing), self.high)
        return (
            np.minimum(np.maximum((low - applied) / self.scale, self._reach_down), self._reach_up).ravel(),
            np.minimum(np.maximum((self.high - applied) / self.scale, self._reach_down), self._reach_up).ravel(),
        )

    def keep(self, offsets: Array, applied: Array) -> list[float]:
        """Store a solution as the plan, and return its first commands."""
        planned = applied + offsets.reshape(self._horizon.count, -1) * self.scale
        # The solver's tolerance must not leave a shut valve ajar.
        planned = np.where(planned < self._nearly_low, self.low, np.minimum(planned, self.high))
        self._commands = planned.tolist()
        return self._commands[0].copy()

    def track(self, applied: list[float]) -> None:
        """When protection holds a valve open, plan with that: it lets go no faster than its closing rate."""
        self._held -= self._closing[0]
        for valve in self.valves:
            if applied[valve] > self._commands[0][valve] + OVERRIDE:
                self._held[valve] = applied[valve]

    def plan(self) -> Plan:
        return Plan(self._times, self._commands)
