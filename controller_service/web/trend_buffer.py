"""The recent past that a newly opened page needs, in constant memory."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub
from controller_service.scan.layout import MEASURED_MARGIN
from controller_service.signals.alarms import own_alarm
from controller_service.web.schemas import EventInfo, Trends, rounded
from surgeline_core.trace import Array

TREND_SECONDS = 600.0
TREND_STEP = 0.05
TREND_INTERVALS = 300
TRAIL_SECONDS = 10.0
TRAIL_STEP = 0.005  # fine enough to draw a surge cycle
EVENTS_KEPT = 500
_MOST_VALUES_WAITING = 2**16


def _json(values: Array) -> list[float | None]:
    return [rounded(value, 7) for value in values.tolist()]


class _Envelope:
    """The least and greatest value of some tags in each step of scan time, in a ring."""

    def __init__(self, hub: Hub, names: Sequence[str], seconds: float, step: float) -> None:
        self.names, self.step, self.newest = list(names), step, -1
        self._index = hub.index
        self._columns = [hub.index[name] for name in names]
        self._scales = np.array([hub.tags[column].dimension.scale for column in self._columns])
        self._estimates = np.array([name.startswith(("Estimates.", MEASURED_MARGIN)) for name in names])
        unknown = {f"Commands.{name}": own_alarm(hub.config, f"{name}_unknown") for name in hub.config.actuators}
        self._unknown = [(i, hub.index[f"Alarms.{unknown[name]}"]) for i, name in enumerate(names) if name in unknown]
        size = round(1.01 * seconds / step)  # with room for an interval that is not whole yet
        self._steps = np.full(size, -1)
        self._low, self._high = np.full((2, size, len(names)), np.nan, np.float32)

    def add(self, rows: Array) -> None:
        index = self._index
        values = rows[:, self._columns] / self._scales
        blind = (rows[:, index["Alarms.link_lost"]] > 0) & (rows[:, index["Scan.link_ok"]] == 0)
        values[np.outer(blind, self._estimates)] = np.nan  # without a link the estimate only repeats itself
        for command, alarm in self._unknown:
            values[rows[:, alarm] > 0, command] = np.nan
        numbers = (rows[:, index["Scan.time"]] / self.step + 1e-6).astype(np.int64)
        steps, starts = np.unique(numbers, return_index=True)
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        places = steps % len(self._steps)
        if steps[0] == self.newest:
            low[0], high[0] = np.fmin(low[0], self._low[places[0]]), np.fmax(high[0], self._high[places[0]])
        with np.errstate(over="ignore"):
            self._steps[places], self._low[places], self._high[places] = steps, low, high
        self.newest = int(steps[-1])

    def between(self, first: int, end: int) -> tuple[Array, Array, Array]:
        """The steps from `first` up to `end` in which a scan ran, with their least and greatest values."""
        steps = np.arange(max(first, end - len(self._steps), 0), end)
        places = steps % len(self._steps)
        kept = self._steps[places] == steps
        return steps[kept], self._low[places[kept]], self._high[places[kept]]


class History:
    def __init__(self, hub: Hub, trended: Sequence[str], points: Sequence[tuple[str, str]]) -> None:
        """`points` has the tags of each machine's flow and pressure ratio."""
        self._hub = hub
        self._trends = _Envelope(hub, list(dict.fromkeys(trended)), TREND_SECONDS, TREND_STEP)
        self._trails = _Envelope(hub, [name for point in points for name in point], TRAIL_SECONDS, TRAIL_STEP)
        self._waiting: list[Array] = []
        self._waiting_values = 0
        self._events: deque[tuple[int, Event]] = deque(maxlen=EVENTS_KEPT)
        self.last_event = 0
        hub.row_listeners.append(self._take_rows)
        hub.event_listeners.append(self._take_event)

    def _take_rows(self, rows: Array) -> None:
        """Rows are sorted in when somebody asks, or in large blocks, which costs next to nothing with no page open."""
        self._waiting.append(rows)
        self._waiting_values += rows.size
        if self._waiting_values > _MOST_VALUES_WAITING:
            self._catch_up()

    def _catch_up(self) -> None:
        if self._waiting:
            rows = np.vstack(self._waiting)
            self._waiting, self._waiting_values = [], 0
            self._trends.add(rows)
            self._trails.add(rows)

    def _take_event(self, event: Event) -> None:
        self.last_event += 1
        self._events.append((self.last_event, event))

    def events(self, after: int, limit: int) -> list[EventInfo]:
        """The newest ones, oldest first."""
        return [
            EventInfo(id=number, **asdict(event)) for number, event in list(self._events)[-limit:] if number > after
        ]

    def trends(self, seconds: float, after: float) -> Trends:
        """Whole intervals only, on a fixed grid, so that an answer can be appended to the one before."""
        self._catch_up()
        envelope, hub = self._trends, self._hub
        merged = math.ceil(seconds / TREND_INTERVALS / TREND_STEP - 1e-9) or 1
        interval, end = merged * TREND_STEP, envelope.newest // merged
        first = max(end - math.ceil(seconds / interval), math.floor(after / interval + 1e-3))
        steps, low, high = envelope.between(first * merged, end * merged)
        intervals, starts = np.unique(steps // merged, return_index=True)
        low, high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
        latest = hub.latest
        return Trends(
            epoch=hub.run.started
            if latest is None
            else latest[hub.index["Scan.wall_time"]] - latest[hub.index["Scan.time"]],
            interval=round(interval, 6),
            times=np.round((intervals + 1) * interval, 6).tolist(),
            min={name: _json(low[:, i]) for i, name in enumerate(envelope.names)},
            max={name: _json(high[:, i]) for i, name in enumerate(envelope.names)},
        )

    def trails(self, after: float) -> list[list[list[float | None]]]:
        """For each machine, [time, flow, ratio] since a scan time."""
        self._catch_up()
        envelope = self._trails
        steps, low, high = envelope.between(math.floor(after / TRAIL_STEP + 1e-6) + 1, envelope.newest + 1)
        times, columns = np.round(steps * TRAIL_STEP, 6).tolist(), [_json(c) for c in ((low + high) / 2).T]
        pairs = zip(columns[::2], columns[1::2], strict=True)
        return [[list(point) for point in zip(times, flows, ratios, strict=True)] for flows, ratios in pairs]
