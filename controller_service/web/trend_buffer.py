"""The recent trends, map trails and events that a newly opened page needs, in constant memory."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub
from controller_service.scan.layout import MEASURED_MARGIN
from controller_service.signals.alarms import builtin_alarm_name
from controller_service.web.schemas import EventInfo, Trends, rounded
from surgeline_core.trace import Array

TREND_SECONDS = 600.0  # how far back the trends go
TREND_STEP = 0.05  # s; the trends' finest resolution
TREND_INTERVALS = 300  # the most intervals in one response
TRAIL_SECONDS = 10.0  # how far back the operating point's trail on the map goes
TRAIL_STEP = 0.005  # s; fine enough to draw a surge cycle
EVENTS_KEPT = 500
_MAX_VALUES_WAITING = 2**16


def _json_values(values: Array) -> list[float | None]:
    return [rounded(value, 7) for value in values.tolist()]


class _Envelope:
    """A ring buffer with the minimum and maximum of some tags in each step of scan time, in display units.

    Step n holds the scans with n * step <= Scan.time < (n + 1) * step. The ring covers `seconds`; `step` is in s too.
    """

    def __init__(self, hub: Hub, names: Sequence[str], seconds: float, step: float) -> None:
        self.names = list(names)
        self.step = step
        self.newest = -1  # the number of the newest step; more scans may still be added to it
        self._index = hub.index
        self._columns = [hub.index[name] for name in names]
        self._scales = np.array([hub.tags[column].dimension.scale for column in self._columns])
        self._is_estimate = np.array([name.startswith(("Estimates.", MEASURED_MARGIN)) for name in names])
        alarms = {
            f"Commands.{name}": builtin_alarm_name(hub.config, f"{name}_unknown") for name in hub.config.actuators
        }
        # For each command's position in `names`, the column of the alarm that says that the command is unknown.
        self._unknown_alarms = {i: hub.index[f"Alarms.{alarms[n]}"] for i, n in enumerate(names) if n in alarms}
        size = round(1.01 * seconds / step)  # 1 % more, for the newest interval, which is not complete yet
        self._step_in_slot = np.full(size, -1)
        self._low, self._high = np.full((2, size, len(names)), np.nan, np.float32)

    def add(self, rows: Array) -> None:
        """Add rows of telemetry, oldest first."""
        values = self._display_values(rows)
        # The 1e-6 keeps a time that is exactly on a boundary from being rounded into the step before.
        step_of_row = (rows[:, self._index["Scan.time"]] / self.step + 1e-6).astype(np.int64)
        steps, first_rows = np.unique(step_of_row, return_index=True)
        low = np.fmin.reduceat(values, first_rows)
        high = np.fmax.reduceat(values, first_rows)
        slots = steps % len(self._step_in_slot)
        if steps[0] == self.newest:  # these rows continue a step that is already in the ring
            low[0] = np.fmin(low[0], self._low[slots[0]])
            high[0] = np.fmax(high[0], self._high[slots[0]])
        self._step_in_slot[slots] = steps
        with np.errstate(over="ignore"):  # a value that is too large for float32 becomes infinite
            self._low[slots] = low
            self._high[slots] = high
        self.newest = int(steps[-1])

    def _display_values(self, rows: Array) -> Array:
        """Return the tags' values in display units, with NaN where a trend must show a gap."""
        values = rows[:, self._columns] / self._scales
        # While the link is lost, an estimate only repeats its last value.
        link_lost = (rows[:, self._index["Alarms.link_lost"]] > 0) & (rows[:, self._index["Scan.link_ok"]] == 0)
        values[np.outer(link_lost, self._is_estimate)] = np.nan
        for command, alarm in self._unknown_alarms.items():
            values[rows[:, alarm] > 0, command] = np.nan
        return values

    def between(self, first: int, end: int) -> tuple[Array, Array, Array]:
        """Return those of the steps `first` to `end - 1` in which a scan ran, with their minima and maxima."""
        steps = np.arange(max(first, end - len(self._step_in_slot), 0), end)
        slots = steps % len(self._step_in_slot)
        kept = self._step_in_slot[slots] == steps
        return steps[kept], self._low[slots[kept]], self._high[slots[kept]]


class TrendBuffer:
    """Listens to the hub, and keeps the recent trends, trails and events.

    Args:
        trended: The names of the tags in the trends.
        points: For each machine, the names of the tags of its flow and its pressure ratio.

    Attributes:
        last_event: The id of the newest event. Ids count from 1.
    """

    def __init__(self, hub: Hub, trended: Sequence[str], points: Sequence[tuple[str, str]]) -> None:
        self._hub = hub
        self._trends = _Envelope(hub, list(dict.fromkeys(trended)), TREND_SECONDS, TREND_STEP)
        self._trails = _Envelope(hub, [name for point in points for name in point], TRAIL_SECONDS, TRAIL_STEP)
        self._waiting: list[Array] = []
        self._waiting_values = 0
        self._events: deque[tuple[int, Event]] = deque(maxlen=EVENTS_KEPT)
        self.last_event = 0
        hub.row_listeners.append(self._on_rows)
        hub.event_listeners.append(self._on_event)

    def _on_rows(self, rows: Array) -> None:
        """Only queue the rows. They are processed on request or in large blocks, which is cheap with no page open."""
        self._waiting.append(rows)
        self._waiting_values += rows.size
        if self._waiting_values > _MAX_VALUES_WAITING:
            self._process_waiting_rows()

    def _process_waiting_rows(self) -> None:
        if self._waiting:
            rows = np.vstack(self._waiting)
            self._waiting = []
            self._waiting_values = 0
            self._trends.add(rows)
            self._trails.add(rows)

    def _on_event(self, event: Event) -> None:
        self.last_event += 1
        self._events.append((self.last_event, event))

    def events(self, after: int, limit: int) -> list[EventInfo]:
        """Return the newest events whose id is greater than `after`: at most `limit`, oldest first."""
        return [
            EventInfo(id=number, **asdict(event)) for number, event in list(self._events)[-limit:] if number > after
        ]

    def trends(self, seconds: float, after: float) -> Trends:
        """Return the minimum and maximum of each trended tag, in up to TREND_INTERVALS intervals.

        The intervals are complete and lie on a fixed grid, so the page can append a response to the one before.

        Args:
            seconds: How far back to go from the newest scan.
            after: Only intervals that end after this Scan.time, in s, are returned.
        """
        self._process_waiting_rows()
        envelope = self._trends
        # The small constants keep a rounding error from adding or repeating a step or an interval.
        steps_per_interval = math.ceil(seconds / TREND_INTERVALS / TREND_STEP - 1e-9) or 1
        interval = steps_per_interval * TREND_STEP
        end = envelope.newest // steps_per_interval  # the number of the interval that is not complete yet
        first = max(end - math.ceil(seconds / interval), math.floor(after / interval + 1e-3))
        steps, low, high = envelope.between(first * steps_per_interval, end * steps_per_interval)
        intervals, first_steps = np.unique(steps // steps_per_interval, return_index=True)
        low = np.fmin.reduceat(low, first_steps)
        high = np.fmax.reduceat(high, first_steps)
        return Trends(
            epoch=self._epoch(),
            interval=round(interval, 6),
            times=np.round((intervals + 1) * interval, 6).tolist(),
            min={name: _json_values(low[:, i]) for i, name in enumerate(envelope.names)},
            max={name: _json_values(high[:, i]) for i, name in enumerate(envelope.names)},
        )

    def _epoch(self) -> float:
        """Return the wall time at which Scan.time was 0, in seconds since 1970, UTC."""
        hub = self._hub
        if hub.latest is None:
            return hub.run.started
        return hub.latest[hub.index["Scan.wall_time"]] - hub.latest[hub.index["Scan.time"]]

    def trails(self, after: float) -> list[list[list[float | None]]]:
        """Return each machine's operating points after the Scan.time `after`, in s.

        A point is [Scan.time in s, flow in its display unit, pressure ratio].
        """
        self._process_waiting_rows()
        envelope = self._trails
        steps, low, high = envelope.between(math.floor(after / TRAIL_STEP + 1e-6) + 1, envelope.newest + 1)
        times = np.round(steps * TRAIL_STEP, 6).tolist()
        columns = [_json_values(column) for column in ((low + high) / 2).T]  # flow, ratio, flow, ratio, ...
        pairs = zip(columns[::2], columns[1::2], strict=True)
        return [[list(point) for point in zip(times, flows, ratios, strict=True)] for flows, ratios in pairs]
