"""The server process's only access to the scan. SCADA, the web page and the recorder share it."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import structlog

from controller_service.exchange import timing_statistics
from controller_service.exchange.alarm_list import AlarmState
from controller_service.exchange.causes import Causes, FirstTrip, cause_messages
from controller_service.exchange.events import EdgeFinder, Event
from controller_service.exchange.quality import QualityRule
from controller_service.exchange.shared_memory import SharedMemory
from controller_service.protection.modes import Refusal
from controller_service.scan.layout import FIRST_TRIP, RECORDER_FAILED, Layout
from controller_service.signals.alarms import Severity
from surgeline_core.config.validated import Config
from surgeline_core.tags import Quality, Tag
from surgeline_core.trace import Array

POLL_PERIOD = 0.02  # s between two reads of the shared memory
STALE_AFTER = 1.0  # s without a new row
ANSWER_TIMEOUT = 2.0  # s that a request waits for the scan's answer
STATISTICS_PERIOD = 0.5  # s between two updates of the timing statistics

log = structlog.get_logger()
T = TypeVar("T")


class ScanBusyError(Exception):
    """The scan did not take or answer a request."""


@dataclass(frozen=True)
class Run:
    """One run of the scan process, from its start to its end. The server process can restart during a run."""

    started: float  # seconds since 1970, UTC; it identifies the run
    state_dir: Path
    demo: bool = False  # the plant is Surgeline's emulator, and the page may set its disturbances and faults
    restarts: int = 0  # how many server processes this run had before this one
    retain: bool = True  # whether set points and tuning are kept for the next start; false in a test


class Hub:
    """Reads the scan's telemetry, passes rows and events on to listeners, and sends requests to the scan.

    Use it only on the event loop: it is not thread-safe.

    Attributes:
        tags: The layout's columns, followed by the timing statistics.
        public_tags: The tags that SCADA and the web page serve.
        index: The position of each tag in `tags`, by name.
        latest: The newest SI value of each of `tags`. None before the first scan.
        alarms: The state of each alarm, by the name of its tag.
        status: From the scan process. `link` is the plant's address, or why the plant cannot be reached.
            `realtime` says which real-time settings the operating system granted.
        lost_rows: How many rows the scan overwrote before this process read them.
        row_listeners: Each is called with every block of new rows. The columns are `layout.tags`.
        event_listeners: Each is called with every event.
    """

    def __init__(self, config: Config, layout: Layout, shared: SharedMemory, run: Run) -> None:
        self.config = config
        self.layout = layout
        self.run = run
        self._shared = shared
        self.tags = [*layout.tags, *timing_statistics.TAGS]
        self.public_tags = [*layout.public_tags, *timing_statistics.TAGS]
        self.index = {tag.name: place for place, tag in enumerate(self.tags)}
        self.latest: Array | None = None
        self.alarms = {alarm.tag: AlarmState(alarm) for alarm in layout.alarms}
        self.causes = Causes(config, layout)
        self.cause_messages = cause_messages(layout.alarms)
        self.timing = timing_statistics.TimingStatistics(layout, config.control.period)
        self.status: dict[str, Any] = {}
        self.lost_rows = 0
        self.row_listeners: list[Callable[[Array], None]] = []
        self.event_listeners: list[Callable[[Event], None]] = []
        self._edges = EdgeFinder(layout)
        self._quality_rules = {tag.name: QualityRule(tag, self.index, config.interlocks) for tag in self.tags}
        self._last_trip: FirstTrip | None = None
        self._statistics = [math.nan] * len(timing_statistics.TAGS)
        self._rows_for_statistics: list[Array] = []
        self._last_row_at = self._statistics_at = -math.inf
        self._status_version = 0
        self._pending_answers: dict[int, asyncio.Future[Refusal]] = {}  # by request id

    @property
    def stale(self) -> bool:
        """Whether the scan has published no row for STALE_AFTER. Then `latest` must not be shown as current."""
        return time.perf_counter() - self._last_row_at > STALE_AFTER

    @property
    def rows_seen(self) -> int:
        """How many rows of the run have been read or lost, by this server process and those before it."""
        return self._shared.rows_read

    def reread_rows(self, first: int) -> Array:
        """Return the rows from number `first` up to `rows_seen`, except those that the scan has overwritten."""
        return self._shared.rows_between(first, self.rows_seen)

    def quality(self, name: str) -> Quality:
        """Return the quality of the latest value of the tag `name`."""
        if self.latest is None or self.stale:
            return Quality.STALE
        rule = self._quality_rules[name]
        return rule.evaluate([self.latest[self.index[column]] for column in rule.columns])

    @property
    def first_trip(self) -> FirstTrip | None:
        """The cause that put the controller in safe mode. None in other modes."""
        return self._last_trip if self.latest is not None and self.latest[self.index[FIRST_TRIP]] else None

    @property
    def start_blocks(self) -> list[str]:
        """The names of all causes that block a start now."""
        return [] if self.latest is None else self.causes.start_blocks(self.latest.tolist())

    def reason(self, refusal: Refusal) -> str:
        """Return the message for a refusal.

        For a blocked start it lists the causes, because `Control.start_blocked_by` may change before anybody reads it.
        """
        blocks = self.start_blocks if refusal is Refusal.START_BLOCKED else []
        return f"{refusal.reason} ({', '.join(blocks)})" if blocks else refusal.reason

    def poll(self) -> None:
        """Read the status and the rows that the scan has published since the last call, and notify the listeners."""
        if new_status := self._shared.status_after(self._status_version):
            self._status_version, self.status = new_status
        rows, lost = self._shared.new_rows()
        if lost:
            self.lost_rows += lost
            message = f"{lost} scans of telemetry were lost"
            self.emit(Event(time.time(), "service", "Timing.scans", message, severity=Severity.WARNING))
        if not len(rows):
            return
        self._update_latest(rows)
        self._notify(self.row_listeners, rows)
        self._emit_events_in(rows)
        if self._pending_answers:
            self._deliver_answers(rows)

    def _update_latest(self, rows: Array) -> None:
        self._last_row_at = time.perf_counter()
        self._rows_for_statistics.append(rows)
        if self._last_row_at - self._statistics_at > STATISTICS_PERIOD:
            self.update_statistics()
        self.latest = np.append(rows[-1], self._statistics)

    def _emit_events_in(self, rows: Array) -> None:
        """Emit the alarm and state events in `rows`. The alarm list and the first trip are updated before each."""
        for event in self._edges.events(rows):
            if event.kind == "alarm":
                self.alarms[event.name].update(event)
            elif event.name == FIRST_TRIP:
                # After a restart, a trip that is already in the first row happened earlier, at an unknown time.
                tripped_earlier = self.run.restarts > 0 and not event.old
                tripped_at = None if tripped_earlier else event.time
                self._last_trip = FirstTrip(event.new, self.cause_messages[event.new], tripped_at)
            self.emit(event)

    def _deliver_answers(self, rows: Array) -> None:
        """Wake each `request` that the scan has answered in `rows`."""
        for request_id, refusal in rows[:, [self.index["Request.id"], self.index["Request.refusal"]]].tolist():
            answer = self._pending_answers.get(int(request_id))
            if answer and not answer.done():
                answer.set_result(Refusal(int(refusal)))

    def update_statistics(self) -> None:
        """Add the rows that were read since the last call to the timing statistics.

        Only scans after the first contact with the plant count, so that start-up is not in the statistics.
        """
        rows = np.vstack([np.empty((0, len(self.layout.tags))), *self._rows_for_statistics])
        self._rows_for_statistics = []
        self._statistics_at = time.perf_counter()
        self.timing.add(rows[rows[:, self.index["Scan.timed"]] > 0])
        self._statistics = self.timing.values()

    async def keep_polling(self) -> None:
        """Call `poll` every POLL_PERIOD, until the task is cancelled."""
        while True:
            self.poll()
            await asyncio.sleep(POLL_PERIOD)

    def emit(self, event: Event) -> None:
        """Pass an event to all event listeners."""
        self._notify(self.event_listeners, event)

    def _notify(self, listeners: list[Callable[[T], None]], item: T) -> None:
        for listener in listeners:
            try:
                listener(item)
            except Exception:  # if one listener fails, the others must still be called
                log.exception("a listener failed")

    async def request(self, tag: Tag, value: float, actor: str) -> Refusal:
        """Send a request to the scan, wait for the answer, and emit a `change` event for the audit trail.

        Args:
            tag: One of `layout.requests`.
            value: The new value, in SI. The caller has checked it.
            actor: Who requests the change. The caller has checked the actor's role.

        Returns:
            Why the scan refused the request, or `Refusal.NONE`. `latest` already shows the result.

        Raises:
            ScanBusyError: The request could not be sent, or the scan did not answer within ANSWER_TIMEOUT.
        """
        old = tag.text(self.latest[self.index[tag.name]]) if self.latest is not None and tag.name in self.index else ""
        request_id = None if self.stale else self._shared.put_request(self.layout.request_codes[tag.name], value)
        # `outcome` is kept up to date at each stage, so that the event is also true after an error or a cancellation.
        outcome = "not taken: the scan is stalled or has too many requests waiting"
        try:
            if request_id is None:
                raise ScanBusyError(outcome)
            outcome = "sent, but the scan did not answer in time; it may still take effect"
            answer = self._pending_answers[request_id] = asyncio.get_running_loop().create_future()
            refusal = await asyncio.wait_for(answer, ANSWER_TIMEOUT)
            outcome = f"refused: {self.reason(refusal)}" if refusal else refusal.reason
            return refusal
        except TimeoutError:
            raise ScanBusyError(outcome) from None
        finally:
            if request_id is not None:
                self._pending_answers.pop(request_id, None)
            self.emit(Event(time.time(), "change", tag.name, outcome, old, tag.text(value), actor))

    def acknowledge(self, alarm_tag: str, actor: str, comment: str = "") -> bool:
        """Acknowledge an alarm in the name of `actor`, and emit a `change` event with `new == "acknowledged"`.

        Returns False, and does nothing, if the alarm was already acknowledged.
        """
        state = self.alarms[alarm_tag]
        if state.acknowledged:
            return False
        state.acknowledged = True
        state.acknowledged_by = actor
        state.comment = comment
        state.changed_at = time.time()
        self.emit(Event(state.changed_at, "change", alarm_tag, comment, "unacknowledged", "acknowledged", actor))
        return True

    def report_recorder(self, *, failed: bool) -> None:
        """Ask the scan to raise or clear `Alarms.recorder_failed`. The request is lost if the queue is full."""
        self._shared.put_request(self.layout.request_codes[RECORDER_FAILED.name], float(failed))
