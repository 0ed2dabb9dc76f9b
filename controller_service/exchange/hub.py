"""The server process's one view of the scan, shared by SCADA, the web page and the recorder."""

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
from surgeline_core.config.load import Config
from surgeline_core.tags import Quality, Tag
from surgeline_core.trace import Array

POLL_PERIOD = 0.02
STALE_AFTER = 1.0
ANSWER_TIMEOUT = 2.0
STATISTICS_PERIOD = 0.5

log = structlog.get_logger()
T = TypeVar("T")


class ScanBusyError(Exception):
    """The scan did not take or answer a request."""


@dataclass(frozen=True)
class Run:
    """One life of the scan process; server processes may come and go within it."""

    started: float  # seconds since 1970, UTC; it identifies the run
    state_dir: Path
    demo: bool = False  # the plant is our emulator, and the page may disturb it
    restarts: int = 0  # server processes before this one
    retain: bool = True  # false under a test, whose set points are not for the next start


class Hub:
    """Everything here runs on the event loop.

    `tags` are the layout's columns followed by the timing statistics, and `latest` has one SI value for each.
    """

    def __init__(self, config: Config, layout: Layout, shared: SharedMemory, run: Run) -> None:
        self.config, self.layout, self.run, self._shared = config, layout, run, shared
        self.tags = [*layout.tags, *timing_statistics.TAGS]
        self.public_tags = [*layout.public_tags, *timing_statistics.TAGS]
        self.index = {tag.name: place for place, tag in enumerate(self.tags)}
        self.latest: Array | None = None
        self.alarms = {alarm.tag: AlarmState(alarm) for alarm in layout.alarms}
        self.causes, self.cause_messages = Causes(config, layout), cause_messages(layout.alarms)
        self.timing = timing_statistics.TimingStatistics(layout, config.control.period)
        # From the scan process: `link`, the plant's address or why it cannot be reached, and `realtime`, its grants.
        self.status: dict[str, Any] = {}
        self.lost_rows = 0
        # Called with each block of new rows, whose columns are `layout.tags`, and with each event.
        self.row_listeners: list[Callable[[Array], None]] = []
        self.event_listeners: list[Callable[[Event], None]] = []
        self._edges = EdgeFinder(layout)
        self._quality_rules = {tag.name: QualityRule(tag, self.index, config.interlocks) for tag in self.tags}
        self._last_trip: FirstTrip | None = None
        self._statistics = [math.nan] * len(timing_statistics.TAGS)
        self._untimed: list[Array] = []
        self._last_row_at = self._statistics_at = -math.inf
        self._status_version = 0
        self._answers: dict[int, asyncio.Future[Refusal]] = {}

    @property
    def stale(self) -> bool:
        """The scan has left no row for too long, so `latest` must not be shown as current."""
        return time.monotonic() - self._last_row_at > STALE_AFTER

    @property
    def rows_seen(self) -> int:
        """How many rows of the run have been taken or lost, by this process and those before it."""
        return self._shared.rows_read

    def rows_again(self, first: int) -> Array:
        """The rows from one number up to `rows_seen`, as far back as the ring still has them."""
        return self._shared.rows_between(first, self.rows_seen)

    def quality(self, name: str) -> Quality:
        """Whether a tag's latest value can be trusted."""
        if self.latest is None or self.stale:
            return Quality.STALE
        rule = self._quality_rules[name]
        return rule.judge([self.latest[self.index[column]] for column in rule.columns])

    @property
    def first_trip(self) -> FirstTrip | None:
        """What put the controller in safe mode, while it is there."""
        return self._last_trip if self.latest is not None and self.latest[self.index[FIRST_TRIP]] else None

    @property
    def start_blocks(self) -> list[str]:
        return [] if self.latest is None else self.causes.start_blocks(self.latest.tolist())

    def reason(self, refusal: Refusal) -> str:
        """With the causes of a blocked start, since the tag that names them moves on."""
        blocks = self.start_blocks if refusal is Refusal.START_BLOCKED else []
        return f"{refusal.reason} ({', '.join(blocks)})" if blocks else refusal.reason

    def poll(self) -> None:
        """Take what the scan has left since the last call."""
        if news := self._shared.status_after(self._status_version):
            self._status_version, self.status = news
        rows, lost = self._shared.new_rows()
        if lost:
            self.lost_rows += lost
            self.emit(
                Event(time.time(), "service", "Timing.scans", f"{lost} scans of telemetry were lost", severity=400)
            )
        if not len(rows):
            return
        self._last_row_at = time.monotonic()
        self._untimed.append(rows)
        if self._last_row_at - self._statistics_at > STATISTICS_PERIOD:
            self.update_statistics()
        self.latest = np.append(rows[-1], self._statistics)
        self._tell(self.row_listeners, rows)
        for event in self._edges.events(rows):
            if event.kind == "alarm":
                self.alarms[event.name].follow(event)
            elif event.name == FIRST_TRIP:
                seen = event.old or not self.run.restarts
                self._last_trip = FirstTrip(event.new, self.cause_messages[event.new], event.time if seen else None)
            self.emit(event)
        if self._answers:
            for number, refusal in rows[:, [self.index["Request.id"], self.index["Request.refusal"]]].tolist():
                if (answer := self._answers.get(int(number))) and not answer.done():
                    answer.set_result(Refusal(int(refusal)))

    def update_statistics(self) -> None:
        """Timing counts from the first contact with the plant, so that start-up is not in it."""
        rows = np.vstack([np.empty((0, len(self.layout.tags))), *self._untimed])
        self._untimed, self._statistics_at = [], time.monotonic()
        self.timing.add(rows[rows[:, self.index["Scan.timed"]] > 0])
        self._statistics = self.timing.values()

    async def keep_polling(self) -> None:
        while True:
            self.poll()
            await asyncio.sleep(POLL_PERIOD)

    def emit(self, event: Event) -> None:
        self._tell(self.event_listeners, event)

    def _tell(self, listeners: list[Callable[[T], None]], news: T) -> None:
        for listener in listeners:
            try:
                listener(news)
            except Exception:  # one broken listener must not blind the others
                log.exception("a listener failed")

    async def request(self, tag: Tag, value: float, actor: str) -> Refusal:
        """Ask the scan to take a checked SI value for one of `layout.requests`, and audit it. Raises ScanBusyError.

        When this returns, `latest` already shows the result. The caller has checked the actor's role.
        """
        old = tag.text(self.latest[self.index[tag.name]]) if self.latest is not None and tag.name in self.index else ""
        number = None if self.stale else self._shared.put_request(self.layout.request_codes[tag.name], value)
        outcome = "not taken: the scan is stalled or has too many requests waiting"
        try:
            if number is None:
                raise ScanBusyError(outcome)
            outcome = "sent, but the scan did not answer in time; it may still take effect"
            self._answers[number] = asyncio.get_running_loop().create_future()
            refusal = await asyncio.wait_for(self._answers[number], ANSWER_TIMEOUT)
            outcome = f"refused: {self.reason(refusal)}" if refusal else refusal.reason
            return refusal
        except TimeoutError:
            raise ScanBusyError(outcome) from None
        finally:
            self._answers.pop(number or 0, None)
            self.emit(Event(time.time(), "change", tag.name, outcome, old, tag.text(value), actor))

    def acknowledge(self, alarm_tag: str, actor: str, comment: str = "") -> bool:
        """Returns False if the alarm was not waiting for it. The event has `new == "acknowledged"`."""
        state = self.alarms[alarm_tag]
        if state.acknowledged:
            return False
        state.acknowledged, state.acknowledged_by, state.comment, state.changed_at = True, actor, comment, time.time()
        self.emit(Event(state.changed_at, "change", alarm_tag, comment, "unacknowledged", "acknowledged", actor))
        return True

    def report_recorder(self, *, failed: bool) -> None:
        """Raise or clear `Alarms.recorder_failed`."""
        self._shared.put_request(self.layout.request_codes[RECORDER_FAILED.name], float(failed))
