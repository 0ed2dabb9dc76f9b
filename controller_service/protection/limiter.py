"""The last stage of the scan, in every mode: it makes each command finite, in range and within its rate limits."""

import math
from dataclasses import dataclass

from controller_service.laws.command_limits import command_limits
from surgeline_core.config.validated import Config


@dataclass(slots=True)
class _Limits:
    """One command's range, and its largest rise and fall in one scan."""

    command: int
    low: float
    high: float
    rise: float
    fall: float


class Limiter:
    """Enforces one set of limits while the machine runs, and a wider one while it starts or stops."""

    def __init__(self, config: Config) -> None:
        period = config.control.period
        self._is_drive = [name in config.drives for name in config.actuators]
        self._running: list[_Limits] = []
        self._sequencing: list[_Limits] = []
        for i, ((name, actuator), limits) in enumerate(
            zip(config.actuators.items(), command_limits(config), strict=True)
        ):
            self._running.append(
                _Limits(i, limits.low, limits.high, limits.rise_rate * period, limits.fall_rate * period)
            )
            # A drive that is found below its safe value is not raised to it.
            low = min(actuator.lowest, 0.0) if name in config.drives else actuator.lowest
            self._sequencing.append(_Limits(i, low, limits.high, actuator.rate * period, actuator.fall_limit * period))

    def limit(self, wanted: list[float], applied: list[float], *, running: bool, periods: float = 1) -> list[float]:
        """Return the commands that may be sent.

        Args:
            wanted: The requested commands, in SI. A NaN is replaced by the previous command.
            applied: The previous commands, from which the rate limits count.
            running: False in a start or a stop. A drive's command may then go down to standstill.
            periods: The number of periods since `applied` was sent.
        """
        all_limits = self._running if running else self._sequencing
        if periods > 1:
            all_limits = self._after_missed_periods(all_limits, periods, running=running)
        commands = []
        # This runs in every scan, so it does without min(), max() and zip().
        for limits in all_limits:
            value, previous = wanted[limits.command], applied[limits.command]
            if value < limits.low:
                value = limits.low
            elif value > limits.high:
                value = limits.high
            elif math.isnan(value):
                value = previous
            if value > previous + limits.rise:
                value = previous + limits.rise
            elif value < previous - limits.fall:
                value = previous - limits.fall
            commands.append(value)
        return commands

    def _after_missed_periods(self, all_limits: list[_Limits], periods: float, *, running: bool) -> list[_Limits]:
        """Let only moves toward safety make up for lost time: a valve's opening, and a drive's fall in a sequence."""
        widened = []
        for limits, is_drive in zip(all_limits, self._is_drive, strict=True):
            if not is_drive:
                widened.append(_Limits(limits.command, limits.low, limits.high, limits.rise * periods, limits.fall))
            elif not running:
                widened.append(_Limits(limits.command, limits.low, limits.high, limits.rise, limits.fall * periods))
            else:
                widened.append(limits)
        return widened

    def adopt(self, present: list[float], fallback: list[float]) -> list[float]:
        """Return the plant's `present` commands, brought into range.

        One that is not finite is taken from `fallback`, because the filter needs a value for every command.
        """
        return [
            min(max(value if math.isfinite(value) else substitute, limits.low), limits.high)
            for value, substitute, limits in zip(present, fallback, self._sequencing, strict=True)
        ]
