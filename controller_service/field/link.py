"""What the live scan needs from a transport, beyond reading and writing."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.opcua.uadp import Counts
from surgeline_core.tags import COUNTER_MAX


def as_boolean(number: float) -> float:
    """1 for any whole number but 0. NaN for a floating-point number other than 0 or 1: that is no contact."""
    return math.nan if isinstance(number, float) and number not in (0, 1) else float(number != 0)


class LiveLink(ABC):
    """Times are on the monotonic clock. `wrote_from` and `wrote_until` are NaN in a scan that wrote nothing."""

    def __init__(self, config: Config) -> None:
        self._nothing = len(config.sensors), len(config.actuators), len(config.inputs)
        self._oldest_command = max(config.io.max_command_age, config.control.period)
        self.asked_at = self.read_at = self.wrote_from = self.wrote_until = self.latency = math.nan
        self.counts = Counts()
        self.state = "connecting"  # for people: the plant's address, or what is wrong
        self.problem: str | None = None  # why there is no link, or what is wrong with it
        # If the plant's samples pace the scan: waits for the next, as a Pacer does for its deadline.
        self.pace: Callable[[], tuple[float, int]] | None = None
        self.feeds_watchdog = True
        self.heartbeat_top = COUNTER_MAX

    def no_reading(self) -> Reading:
        return Reading.nothing(*self._nothing)

    @abstractmethod
    def start(self) -> None:
        """The first scan is about to run."""

    @abstractmethod
    def read(self) -> Reading: ...

    @abstractmethod
    def write(self, commands: list[float] | None, heartbeat: int) -> int: ...

    def keep_alive(self) -> None:  # noqa: B027
        """Housekeeping, in the spare time after a scan."""

    @abstractmethod
    def close(self) -> None: ...
