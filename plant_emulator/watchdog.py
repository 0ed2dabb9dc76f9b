"""The plant's own protection against a controller that has stopped."""


class Watchdog:
    """Arms on the first heartbeat, and trips if the heartbeat then does not change for `timeout`.

    A trip holds until the heartbeat is written as 0. All times are emulated time, in s.

    Attributes:
        tripped_at: The time of the trip, or None.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._last_value = 0.0
        self._last_beat: float | None = None
        self.tripped_at: float | None = None

    def beat(self, value: float, now: float) -> None:
        """Take a value written to the heartbeat. A new value restarts the timeout; 0 disarms and clears a trip."""
        if value == 0:
            self._last_beat = self.tripped_at = None
        elif value != self._last_value:
            self._last_beat = now
        self._last_value = value

    def extend_timeout(self, duration: float) -> None:
        """Add `duration` to the running timeout, for time in which the emulator was late and could not receive."""
        if self._last_beat is not None:
            self._last_beat += duration

    def check(self, now: float) -> float | None:
        """Trip if the timeout has run out. Return the time of the trip, or None if there is no trip."""
        if self.tripped_at is None and self._last_beat is not None and now - self._last_beat > self._timeout:
            self.tripped_at = now
        return self.tripped_at
