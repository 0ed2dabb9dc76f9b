"""Turning a scenario's events into writes, on whatever clock the caller keeps."""

from collections import deque
from collections.abc import Callable, Sequence

from surgeline.scenarios.scenario import Event

_ROUNDING = 1e-9  # s


class Player:
    """Says which writes are due as time advances. A new event on a tag ends the ramp or sine that was running on it.

    Args:
        events: The events, sorted by their start.
        present_value: Returns a tag's SI value by name. A ramp or sine starts from that value.
    """

    def __init__(self, events: Sequence[Event], present_value: Callable[[str], float]) -> None:
        self._waiting = deque(events)
        self._running: dict[str, tuple[Event, float]] = {}  # by tag: the ramp or sine, and its starting value
        self._present_value = present_value

    def due(self, time: float) -> list[tuple[Event, float]]:
        """The events that write at `time`, each with its SI value. `time` is in s, and must not decrease."""
        waiting = self._waiting
        if not self._running and not (waiting and waiting[0].at <= time + _ROUNDING):
            return []
        writes = []
        latest: dict[str, float] = {}  # values from earlier events of this call, which `present_value` cannot know yet
        while waiting and waiting[0].at <= time + _ROUNDING:
            event = waiting.popleft()
            name = event.tag.name
            if name in self._running:
                earlier, start = self._running.pop(name)
                latest[name] = earlier.value(event.at, start)
            if event.until > event.at:
                self._running[name] = event, latest[name] if name in latest else self._present_value(name)
            else:
                latest[name] = event.to
                writes.append((event, event.to))
        for name, (event, start) in list(self._running.items()):
            ended = time + _ROUNDING >= event.until
            writes.append((event, event.value(event.until if ended else max(time, event.at), start)))
            if ended:
                del self._running[name]
        return writes
