"""The last stage: nothing non-finite, out of range or too fast reaches an actuator."""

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
    drives = {machine.drive for machine in config.model.machines}
    return [
        CommandLimits(
            actuator.min,
            actuator.max if config.is_wired(f"Commands.{name}") else actuator.min,
            actuator.rate,
            min(actuator.fall_limit, config.protection_limits.drive_fall_rate if name in drives else math.inf),
        )
        for name, actuator in config.actuators.items()
    ]


class Limiter:
    def __init__(self, config: Config) -> None:
        period, limits = config.control.period, command_limits(config)
        self._running = [(c.low, c.high, c.rise_rate * period, c.fall_rate * period) for c in limits]
        self._sequencing = [
            (actuator.lowest, c.high, actuator.rate * period, actuator.fall_limit * period)
            for actuator, c in zip(config.actuators.values(), limits, strict=True)
        ]

    def limit(self, wanted: list[float], applied: list[float], *, running: bool) -> list[float]:
        """Outside `running`, in a sequence or the safe action, a command may go down to standstill."""
        commands = []
        for value, previous, (low, high, rise, fall) in zip(
            wanted, applied, self._running if running else self._sequencing, strict=True
        ):
            if not low <= value <= high:
                value = low if value < low else high if value > high else previous
            if value > previous + rise:
                value = previous + rise
            elif value < previous - fall:
                value = previous - fall
            commands.append(value)
        return commands

    def adopt(self, present: list[float], fallback: list[float]) -> list[float]:
        """The plant's present commands brought into range, with a stand-in for each one that is unknown."""
        return [
            min(max(value if value == value else other, low), high)
            for value, other, (low, high, _, _) in zip(present, fallback, self._sequencing, strict=True)
        ]
