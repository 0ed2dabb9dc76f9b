"""The recorder in the server process. The event loop only queues data; threads write it and wait for the disk."""

import asyncio
import math
import sqlite3
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import structlog

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub
from controller_service.recording.audit import append_audit
from controller_service.recording.retained import RetainedValues
from controller_service.recording.writer import RecordingWriter
from surgeline_core.trace import Array

FLUSH_PERIOD = 0.25  # s between two writes to the recording
STALLED_AFTER = 5.0  # s; a write that takes longer raises the recorder's alarm
# The limits for data that waits in memory while the disk is full or slow.
# Beyond them, new scans or events are dropped, and the recording has a gap.
BACKLOG_BYTES = 16e6
BACKLOG_EVENTS = 10_000
_BLOCK_SCANS = 1000  # queued scans are joined into one block until it has this many
_MAX_TEXT_LENGTH = 1000  # characters in each text field of an event
_RETRY_PERIOD = 1.0  # s, for the audit trail and the retained values
_ALARM_REQUEST_PERIOD = 0.5  # s; the least time between two requests to raise or clear the recorder's alarm

log = structlog.get_logger()


class _DiskJob:
    """Calls a function that writes to the disk, periodically and in a thread of its own.

    Args:
        name: What is written, for the log.
        work: The function. It raises an exception if it fails.
        period: The time between two calls, in s.

    Attributes:
        wake_up: Set this to start the next call before the period is over.
        problem: Why the last call failed. None if it succeeded.
    """

    def __init__(self, name: str, work: Callable[[], None], period: float) -> None:
        self._name = name
        self._work = work
        self._period = period
        self._thread = ThreadPoolExecutor(1, name)
        self.wake_up = asyncio.Event()
        self.problem: str | None = None

    def _set_problem(self, problem: str | None) -> None:
        if problem and not self.problem:
            log.error(f"{self._name} cannot be written; control goes on", why=problem)
        elif self.problem and not problem:
            log.info(f"{self._name} is being written again")
        self.problem = problem

    def _attempt(self) -> str | None:
        try:
            self._work()
        except Exception as error:  # every kind of error must raise the recorder's alarm
            return str(error) or repr(error)
        return None

    async def run_once(self, *, last: bool = False) -> None:
        """Call the function and update `problem`. The `last` call waits no longer than STALLED_AFTER."""
        attempt = asyncio.get_running_loop().run_in_executor(self._thread, self._attempt)
        await asyncio.wait([attempt], timeout=STALLED_AFTER)
        if not attempt.done():
            self._set_problem(f"the disk has not answered for {STALLED_AFTER:g} s")
        if attempt.done() or not last:
            self._set_problem(await attempt)
        if last:
            self._thread.shutdown(wait=False)

    async def run_forever(self) -> None:
        while True:
            self.wake_up.clear()
            await self.run_once()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._period):
                    await self.wake_up.wait()


def _storable(event: Event) -> Event:
    """Cut the event's texts to length and make them valid Unicode, because clients choose some of them."""
    texts = {
        field: getattr(event, field)[:_MAX_TEXT_LENGTH].encode(errors="replace").decode()
        for field in ("name", "text", "old", "new", "actor")
    }
    return replace(event, **texts)


class _EventBacklog:
    """A queue of events from the event loop to a writer thread. An event is removed only after it is stored."""

    def __init__(self) -> None:
        self._events: deque[Event] = deque()
        self._dropped = self._dropped_reported = 0

    def add(self, event: Event) -> None:
        if len(self._events) < BACKLOG_EVENTS:
            self._events.append(_storable(event))
        else:
            self._dropped += 1

    def store(self, write: Callable[[list[Event]], None]) -> None:
        """Pass the queued events to `write`, with a notice if any were dropped. This runs in the writer thread."""
        # Take copies, because the event loop can add events meanwhile.
        events = list(self._events)
        dropped = self._dropped
        notices = []
        if dropped > self._dropped_reported:
            message = f"{dropped - self._dropped_reported} events were lost while the disk could not be written"
            notices.append(Event(time.time(), "service", "Alarms.recorder_failed", message))
        if events or notices:
            write([*events, *notices])
            self._dropped_reported = dropped
            for _ in events:
                self._events.popleft()


class _QueuedRows(NamedTuple):
    first_scan: int  # the number of the first row
    rows: Array


class _ScanRecorder:
    """Queues the hub's rows and events on the event loop. `store` writes them to the recording, in a thread."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._writer = RecordingWriter(hub.config, hub.layout, hub.run.state_dir, hub.run.started)
        self._waiting: deque[_QueuedRows] = deque()
        # The backlog is the difference of two totals, so that each thread writes only one of them.
        self._bytes_queued = self._bytes_stored = 0
        self._events = _EventBacklog()
        self.close_after_store = False
        if hub.run.restarts:  # recover the rows that the previous server process had read but not stored
            with suppress(OSError, sqlite3.Error):
                self._queue_rows(hub.reread_rows(self._writer.next_scan()))
        hub.row_listeners.append(self._queue_rows)
        hub.event_listeners.append(self._queue_event)
        log.info("recording", file=str(self._writer.path))

    def _queue_rows(self, rows: Array) -> None:
        if self._bytes_queued - self._bytes_stored < BACKLOG_BYTES:
            first = self._hub.rows_seen - len(rows)
            for offset in range(0, len(rows), _BLOCK_SCANS):
                self._waiting.append(_QueuedRows(first + offset, rows[offset : offset + _BLOCK_SCANS]))
            self._bytes_queued += rows.nbytes

    def _queue_event(self, event: Event) -> None:
        if event.kind in ("change", "service"):  # the writer finds the others in the rows
            self._events.add(event)

    def store(self) -> None:
        """Write the queued rows and events. Rows leave the queue only after they are stored."""
        waiting = deque(self._waiting)  # a copy, because the event loop can add rows meanwhile
        while waiting:
            # Join consecutive scans into one block.
            first, rows = waiting.popleft()
            parts = [rows]
            scans = len(rows)
            while waiting and waiting[0].first_scan == first + scans and scans < _BLOCK_SCANS:
                parts.append(waiting.popleft().rows)
                scans += len(parts[-1])
            self._writer.add_scans(first, np.vstack(parts))
            for _ in parts:
                self._bytes_stored += self._waiting.popleft().rows.nbytes
        self._events.store(self._writer.add_events)
        if self.close_after_store:
            self._writer.close()


def _audit_job(hub: Hub) -> _DiskJob:
    """Return the job that adds every `change` event to the audit trail."""
    backlog = _EventBacklog()

    def store() -> None:
        backlog.store(lambda events: append_audit(hub.run.state_dir, events))

    def on_event(event: Event) -> None:
        if event.kind == "change":
            backlog.add(event)
            job.wake_up.set()

    job = _DiskJob("the audit trail", store, _RETRY_PERIOD)
    hub.event_listeners.append(on_event)
    return job


def _retained_values_job(hub: Hub) -> _DiskJob:
    """Return the job that saves changed set points and tuning for the next start."""
    retained = RetainedValues(hub.config, hub.run.state_dir, mid_run=hub.run.restarts > 0)

    def save() -> None:
        if (latest := hub.latest) is not None:
            retained.save({name: float(latest[hub.index[name]]) for name in retained.names})

    def on_event(event: Event) -> None:
        if event.name in retained.names:
            job.wake_up.set()

    job = _DiskJob("the file of retained values", save, _RETRY_PERIOD)
    hub.event_listeners.append(on_event)
    return job


async def _update_recorder_alarm(hub: Hub, jobs: list[_DiskJob]) -> None:
    """Keep `Alarms.recorder_failed` active exactly while a job has a problem.

    This compares with the alarm's state in the scan, not with the last request. A request can be lost, and an earlier
    server process may have raised the alarm.
    """
    requested_at = -math.inf
    while True:
        await asyncio.sleep(FLUSH_PERIOD / 2)
        failed = any(job.problem for job in jobs)
        differs = hub.alarms["Alarms.recorder_failed"].active != failed
        if differs and not hub.stale and time.perf_counter() - requested_at > _ALARM_REQUEST_PERIOD:
            requested_at = time.perf_counter()
            hub.report_recorder(failed=failed)


@asynccontextmanager
async def serve_recorder(hub: Hub) -> AsyncIterator[None]:
    """Write the recording, the audit trail and the retained values. On exit, store what is still queued."""
    jobs = [_audit_job(hub)]
    if hub.run.retain and not hub.run.demo:  # a demo's set points must never reach a real rig
        jobs.append(_retained_values_job(hub))
    scans = _ScanRecorder(hub) if hub.config.recorder.enabled else None
    if scans:
        jobs.append(_DiskJob("the recording", scans.store, FLUSH_PERIOD))
    tasks = [asyncio.create_task(job.run_forever()) for job in jobs]
    tasks.append(asyncio.create_task(_update_recorder_alarm(hub, jobs)))
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        if scans:
            scans.close_after_store = True
        await asyncio.gather(*(job.run_once(last=True) for job in jobs))
