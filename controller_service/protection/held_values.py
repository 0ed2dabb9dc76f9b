"""Noticing a PLC that answers at once, but takes new values more slowly than the config says."""

import math
from operator import itemgetter

from surgeline_core.config.validated import Config

# The hold counts as found after this many more long, regular holds than others. It is over when the count is 0 again.
CONFIRMING_UPDATES = 8
# A hold is regular if one of the two before it differs by at most one period and this share.
_REGULAR_WITHIN = 0.25
# Two changes have the same size if they differ by less than this share.
SAME_STEP = 0.05


def longest_hold(config: Config) -> float:
    """Return the longest time between two updates that agrees with the config, in s."""
    return 1.5 * max(config.io.cycle, config.control.period) + config.control.period


def watched_sensors(config: Config) -> list[int]:
    """Return the positions of the sensors that control depends on."""
    required = [i for i, sensor in enumerate(config.sensors.values()) if sensor.required]
    return required or list(range(len(config.sensors)))


class HeldValues:
    """Times the changes of the `watched_sensors`.

    A quiet or a coarse transmitter rests too. But it changes at irregular times, or always by its own step. So only
    holds of a regular length count, and only if the changes that end them vary in size.

    Attributes:
        hold: The time between the PLC's updates in s, while that is longer than `longest_hold`. Otherwise 0.
    """

    def __init__(self, config: Config) -> None:
        self._period = config.control.period
        self._longest = longest_hold(config) / self._period  # this and the times below count in periods
        places = watched_sensors(config)
        self._pick = itemgetter(*places, *places[:1]) if places else lambda _: ()  # a tuple, even for one sensor
        self._values: tuple[float, ...] = ()
        self._held_for, self._previous_holds = 1, (1, 1)
        self._previous_step = math.nan
        self._count = 0
        self.hold = 0.0

    def update(self, readings: list[float], elapsed: int) -> None:
        """Take the sensors' values of one scan, `elapsed` periods after the previous one."""
        values = self._pick(readings)
        if values == self._values:
            self._held_for += elapsed
            return
        if self._count or self._held_for > self._longest:
            self._judge_hold(values, elapsed)
        self._values, self._held_for = values, 1

    def _judge_hold(self, values: tuple[float, ...], elapsed: int) -> None:
        held_for, step = self._held_for, sum(abs(new - old) for new, old in zip(values, self._values, strict=False))
        is_regular = any(abs(held_for - other) <= 1 + _REGULAR_WITHIN * held_for for other in self._previous_holds)
        if held_for > self._longest and is_regular:
            if abs(step - self._previous_step) > SAME_STEP * step:
                self._count = min(self._count + 1, CONFIRMING_UPDATES)
            if self._count == CONFIRMING_UPDATES:
                self.hold = held_for * self._period
        elif self._count and (elapsed == 1 or held_for + elapsed - 1 <= self._longest):  # missed scans prove nothing
            self._count -= 1
            if not self._count:
                self.hold = 0.0
        self._previous_holds, self._previous_step = (held_for, self._previous_holds[0]), step
