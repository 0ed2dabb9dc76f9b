"""Each command's range and rates. The limiter enforces them, and the predictive laws plan within them."""

import math
from dataclasses import dataclass

from surgeline_core.config.load import Config


@dataclass(frozen=True)
class CommandLimits:
    """One command's operating range, and how fast it may rise and fall while the machine runs."""

    low: float
    high: float
    rise_rate: float
    fall_rate: float


def command_limits(config: Config) -> list[CommandLimits]:
    """The limits in the order of `config.actuators`. A valve that `[io.tags]` leaves out stays shut."""
    return [
        CommandLimits(
            actuator.min,
            actuator.max if config.is_wired(f"Commands.{name}") else actuator.min,
            actuator.rate,
            min(actuator.fall_limit, config.protection_limits.drive_fall_rate if name in config.drives else math.inf),
        )
        for name, actuator in config.actuators.items()
    ]
