"""The plant's own guard against a controller that has stopped."""


class Watchdog:
    """Arms on the first beat and trips when beats stop. A trip holds until the heartbeat is written as 0."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._last_value = 0.0
        self._last_beat: float | None = None
        self.tripped_at: float | None = None

    def beat(self, value: float, now: float) -> None:
        if value == 0:
            self._last_beat = self.tripped_at = None
        elif value != self._last_value:
            self._last_beat = now
        self._last_value = value

    def excuse(self, duration: float) -> None:
        """Do not count time in which the emulator itself could not listen."""
        if self._last_beat is not None:
            self._last_beat += duration

    def check(self, now: float) -> float | None:
        """The time of the trip, if there is one."""
        if self.tripped_at is None and self._last_beat is not None and now - self._last_beat > self._timeout:
            self.tripped_at = now
        return self.tripped_at
