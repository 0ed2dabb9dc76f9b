"""The last stage: nothing non-finite, out of range or too fast reaches an actuator."""

import math

from controller_service.laws.command_limits import command_limits
from surgeline_core.config.load import Config


class Limiter:
    def __init__(self, config: Config) -> None:
        period, limits = config.control.period, command_limits(config)
        self._is_drive = [name in config.drives for name in config.actuators]
        self._running = [(c.low, c.high, c.rise_rate * period, c.fall_rate * period) for c in limits]
        # A drive that is found below its safe value is not raised to it.
        self._sequencing = [
            (min(a.lowest, 0.0) if is_drive else a.lowest, c.high, a.rate * period, a.fall_limit * period)
            for a, c, is_drive in zip(config.actuators.values(), limits, self._is_drive, strict=True)
        ]

    def limit(self, wanted: list[float], applied: list[float], *, running: bool, periods: int = 1) -> list[float]:
        """Outside `running`, in a sequence or the safe action, a command may go down to standstill.

        `periods` have passed since `applied` was sent. Only moves toward safety make up for the time that was lost.
        """
        limits = self._running if running else self._sequencing
        if periods > 1:
            limits = [
                (low, high, rise, fall if running else fall * periods)
                if is_drive
                else (low, high, rise * periods, fall)
                for (low, high, rise, fall), is_drive in zip(limits, self._is_drive, strict=True)
            ]
        commands = []
        for value, previous, (low, high, rise, fall) in zip(wanted, applied, limits, strict=True):
            if not low <= value <= high:
                value = low if value < low else high if value > high else previous
            if value > previous + rise:
                value = previous + rise
            elif value < previous - fall:
                value = previous - fall
            commands.append(value)
        return commands

    def adopt(self, present: list[float], fallback: list[float]) -> list[float]:
        """The plant's present commands brought into range. For one that is NaN, the filter goes by `fallback`."""
        return [
            min(max(value if math.isfinite(value) else other, low), high)
            for value, other, (low, high, _, _) in zip(present, fallback, self._sequencing, strict=True)
        ]
