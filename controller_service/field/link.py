"""What a protocol has to provide for the live scan."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.opcua.uadp import Counts
from surgeline_core.tags import COUNTER_MAX


class LiveLink(ABC):
    """A `Link` on the wall clock. The scan calls `read`, then perhaps `write`, then `keep_alive`, from one thread.

    A subclass keeps these attributes up to date. Times are in s on the monotonic clock.
    `write` must not send commands whose reading is older than `_max_command_age`; it returns UNDELIVERED for those.

    Attributes:
        asked_at, read_at: When the latest reading was asked for, and when it arrived.
        wrote_from, wrote_until: When the latest write began and ended. NaN in a scan that wrote nothing.
        latency: From the sensors' sample to the arrival of the commands.
        counts: Datagrams that were lost or discarded, for a protocol that has datagrams.
        state: For people: the plant's address, or what is wrong.
        problem: Why there is no link, or what is wrong with it. None while all is well.
        pace: If the plant's samples time the scan: waits for the next one, and returns what `Pacer.wait` does.
        feeds_watchdog: Whether the plant receives the heartbeat.
        stalled_by_renewal: Whether the plant stood still for the link timeout while the channel was last renewed.
        heartbeat_top: The largest value that the plant's heartbeat can hold.
    """

    def __init__(self, config: Config) -> None:
        self._signal_counts = len(config.sensors), len(config.actuators), len(config.inputs)
        self._max_command_age = max(config.io.max_command_age, config.control.period)
        self.asked_at = self.read_at = self.wrote_from = self.wrote_until = self.latency = math.nan
        self.counts = Counts()
        self.state = "connecting"
        self.problem: str | None = None
        self.pace: Callable[[], tuple[float, int]] | None = None
        self.feeds_watchdog = True
        self.stalled_by_renewal = False
        self.heartbeat_top = COUNTER_MAX

    def no_reading(self) -> Reading:
        """The reading of a scan in which the plant did not answer."""
        return Reading.nothing(*self._signal_counts)

    @abstractmethod
    def start(self) -> None:
        """Begin to connect. The first scan is about to run."""

    @abstractmethod
    def read(self) -> Reading:
        """As `Link.read` in cycle.py."""

    @abstractmethod
    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        """As `Link.write` in cycle.py."""

    def keep_alive(self) -> None:  # noqa: B027
        """Do what the connection needs from time to time. This runs in the spare time after a scan."""

    @abstractmethod
    def close(self) -> None:
        """Release the connection. The last scan has run."""
