"""Each command's range and rates. The limiter enforces them, and the predictive laws plan within them."""

import math
from dataclasses import dataclass

from surgeline_core.config.validated import Config


@dataclass(frozen=True)
class CommandLimits:
    """One command's operating range, and how fast it may rise and fall while the machine runs.

    `low` and `high` are in the actuator's SI unit. Both rates are positive, in that unit per second.
    """

    low: float
    high: float
    rise_rate: float
    fall_rate: float


def command_limits(config: Config) -> list[CommandLimits]:
    """The limits in the order of `config.actuators`. A valve that `[io.tags]` leaves out stays shut."""
    limits = []
    for name, actuator in config.actuators.items():
        high = actuator.max if config.is_wired(f"Commands.{name}") else actuator.min
        protection_fall_rate = config.protection_limits.drive_fall_rate if name in config.drives else math.inf
        limits.append(CommandLimits(actuator.min, high, actuator.rate, min(actuator.fall_limit, protection_fall_rate)))
    return limits
