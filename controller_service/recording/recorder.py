"""The recorder in the server process. It only queues on the event loop; threads wait for the disk."""

import asyncio
import math
import sqlite3
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import numpy as np
import structlog

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub
from controller_service.recording.audit import append_audit
from controller_service.recording.retained import RetainedValues
from controller_service.recording.writer import RecordingWriter
from surgeline_core.trace import Array

FLUSH_PERIOD = 0.25
STALLED_AFTER = 5.0
# What waits in memory for a disk that is full or slow. Beyond it, scans are dropped and the recording has a gap.
BACKLOG_BYTES = 16e6
BACKLOG_EVENTS = 10_000
_BLOCK_SCANS = 1000
_LONGEST_TEXT = 1000
_ALARM_PERIOD = 0.5

log = structlog.get_logger()


class _Chore:
    """Work on the disk, tried again and again in a thread of its own. `problem` says why it does not succeed."""

    def __init__(self, name: str, work: Callable[[], None], period: float) -> None:
        self._name, self._work, self._period = name, work, period
        self._thread = ThreadPoolExecutor(1, name)
        self.due = asyncio.Event()
        self.problem: str | None = None

    def _note(self, problem: str | None) -> None:
        if problem and not self.problem:
            log.error(f"{self._name} cannot be written; control goes on", why=problem)
        elif self.problem and not problem:
            log.info(f"{self._name} is being written again")
        self.problem = problem

    def _attempt(self) -> str | None:
        try:
            self._work()
        except Exception as error:  # whatever it is, it must end in the alarm
            return str(error) or repr(error)
        return None

    async def once(self, *, last: bool = False) -> None:
        attempt = asyncio.get_running_loop().run_in_executor(self._thread, self._attempt)
        await asyncio.wait([attempt], timeout=STALLED_AFTER)
        if not attempt.done():
            self._note(f"the disk has not answered for {STALLED_AFTER:g} s")
        if attempt.done() or not last:
            self._note(await attempt)
        if last:
            self._thread.shutdown(wait=False)

    async def repeat(self) -> None:
        while True:
            self.due.clear()
            await self.once()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._period):
                    await self.due.wait()


def _storable(event: Event) -> Event:
    """Clients choose some of this text, so it is bounded, and made valid Unicode."""
    texts = {field: getattr(event, field) for field in ("name", "text", "old", "new", "actor")}
    return replace(event, **{f: text[:_LONGEST_TEXT].encode(errors="replace").decode() for f, text in texts.items()})


class _Backlog:
    """Events on their way from the event loop to a thread; they leave only once they are stored."""

    def __init__(self) -> None:
        self._events: deque[Event] = deque()
        self._dropped = self._dropped_told = 0

    def add(self, event: Event) -> None:
        if len(self._events) < BACKLOG_EVENTS:
            self._events.append(_storable(event))
        else:
            self._dropped += 1

    def store(self, write: Callable[[list[Event]], None]) -> None:
        events, dropped = list(self._events), self._dropped
        lost = f"{dropped - self._dropped_told} events were lost while the disk could not be written"
        notice = [Event(time.time(), "service", "Alarms.recorder_failed", lost)] if dropped > self._dropped_told else []
        if events or notice:
            write([*events, *notice])
            self._dropped_told = dropped
            for _ in events:
                self._events.popleft()


class _ScanRecorder:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._writer = RecordingWriter(hub.config, hub.layout, hub.run.state_dir, hub.run.started)
        self._waiting: deque[tuple[int, Array]] = deque()  # the first scan's number, and the rows
        self._bytes_queued = self._bytes_stored = 0
        self._events = _Backlog()
        self.ending = False
        if hub.run.restarts:  # what the last process had taken from the ring, but not yet stored
            with suppress(OSError, sqlite3.Error):
                self._take_rows(hub.rows_again(self._writer.next_scan()))
        hub.row_listeners.append(self._take_rows)
        hub.event_listeners.append(self._take_event)
        log.info("recording", file=str(self._writer.path))

    def _take_rows(self, rows: Array) -> None:
        if self._bytes_queued - self._bytes_stored < BACKLOG_BYTES:
            first = self._hub.rows_seen - len(rows)
            self._waiting.extend((first + i, rows[i : i + _BLOCK_SCANS]) for i in range(0, len(rows), _BLOCK_SCANS))
            self._bytes_queued += rows.nbytes

    def _take_event(self, event: Event) -> None:
        if event.kind in ("change", "service"):  # the writer finds the others in the rows
            self._events.add(event)

    def store(self) -> None:
        waiting = deque(self._waiting)
        while waiting:
            first, rows = waiting.popleft()
            parts, scans = [rows], len(rows)
            while waiting and waiting[0][0] == first + scans and scans < _BLOCK_SCANS:
                parts.append(waiting.popleft()[1])
                scans += len(parts[-1])
            self._writer.add_scans(first, np.vstack(parts))
            for _ in parts:
                self._bytes_stored += self._waiting.popleft()[1].nbytes
        self._events.store(self._writer.add_events)
        if self.ending:
            self._writer.close()


def _audit_chore(hub: Hub) -> _Chore:
    backlog = _Backlog()
    chore = _Chore("the audit trail", lambda: backlog.store(lambda new: append_audit(hub.run.state_dir, new)), 1.0)

    def take(event: Event) -> None:
        if event.kind == "change":
            backlog.add(event)
            chore.due.set()

    hub.event_listeners.append(take)
    return chore


def _retaining_chore(hub: Hub) -> _Chore:
    retained = RetainedValues(hub.config, hub.run.state_dir, mid_run=hub.run.restarts > 0)

    def save() -> None:
        if (latest := hub.latest) is not None:
            retained.save({name: float(latest[hub.index[name]]) for name in retained.names})

    chore = _Chore("the file of retained values", save, 1.0)
    hub.event_listeners.append(lambda event: chore.due.set() if event.name in retained.names else None)
    return chore


async def _keep_alarm_true(hub: Hub, chores: list[_Chore]) -> None:
    """Compares with the scan's own view, since a request can be turned away and a predecessor may have raised it."""
    asked_at = -math.inf
    while True:
        await asyncio.sleep(FLUSH_PERIOD / 2)
        failed = any(chore.problem for chore in chores)
        wrong = hub.alarms["Alarms.recorder_failed"].active != failed
        if wrong and not hub.stale and time.monotonic() - asked_at > _ALARM_PERIOD:
            asked_at = time.monotonic()
            hub.report_recorder(failed=failed)


@asynccontextmanager
async def serve_recorder(hub: Hub) -> AsyncIterator[None]:
    """Keep the recording, the audit trail and the retained values, and store what is left at the end."""
    chores = [_audit_chore(hub)]
    if hub.run.retain and not hub.run.demo:  # a demo's set points must never reach a real rig
        chores.append(_retaining_chore(hub))
    scans = _ScanRecorder(hub) if hub.config.recorder.enabled else None
    if scans:
        chores.append(_Chore("the recording", scans.store, FLUSH_PERIOD))
    tasks = [asyncio.create_task(job) for job in (*(c.repeat() for c in chores), _keep_alarm_true(hub, chores))]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        if scans:
            scans.ending = True
        await asyncio.gather(*(chore.once(last=True) for chore in chores))
