"""The log of the scan process. It is written here, because the scan must never wait for a file or a pipe."""

import math
import time

import structlog

from controller_service.exchange.events import CLOCK_SET, Event
from controller_service.exchange.hub import Hub
from controller_service.signals.alarms import Severity
from surgeline_core.realtime.clock import WallClock, step_message
from surgeline_core.trace import Array

log = structlog.get_logger()


class EventLog:
    """Logs every event, and missed scans at most once a second."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._missed, self._logged_at = 0, -math.inf
        self._errors: list[str] = []
        self._link = "connecting"
        self._has_contact = False
        self._wall_clock = WallClock()
        hub.event_listeners.append(self._log_event)
        hub.row_listeners.append(self._log_clock_step)
        hub.row_listeners.append(self._log_link)
        hub.row_listeners.append(self._log_scan_problems)

    def _log_event(self, event: Event) -> None:
        if event.kind == "change":
            log.info("change", tag=event.name, old=event.old, new=event.new, by=event.actor, outcome=event.text)
        elif event.kind != "alarm":
            (log.warning if event.severity >= Severity.WARNING else log.info)(event.text)
        elif event.new == "true":
            (log.error if event.severity >= Severity.TRIP else log.warning)(event.text, alarm=event.name)
        else:
            log.info("alarm cleared", alarm=event.name)

    def _log_clock_step(self, _: Array) -> None:
        if step := self._wall_clock.follow():
            self._hub.emit(Event(time.time(), "service", CLOCK_SET, step_message(step), severity=Severity.WARNING))

    def _log_link(self, rows: Array) -> None:
        status = self._hub.status
        if (link := status.get("link", self._link)) != self._link:
            self._link, severity = link, Severity.WARNING if status["link_problem"] else Severity.INFORMATION
            self._hub.emit(Event(time.time(), "service", "Alarms.link_lost", link, severity=severity))
        if not self._has_contact and rows[:, self._hub.index["Scan.link_ok"]].any():
            self._has_contact = True
            log.info("the plant answers", first_contact=True)  # `jitter` starts its clock on this field

    def _log_scan_problems(self, rows: Array) -> None:
        index, status = self._hub.index, self._hub.status
        self._missed += int((rows[:, index["Scan.elapsed"]] - 1) @ rows[:, index["Scan.timed"]])
        if time.perf_counter() - self._logged_at < 1.0:
            return
        if self._missed:
            log.warning("scans were missed", count=self._missed)
            self._missed, self._logged_at = 0, time.perf_counter()
        if (errors := status.get("errors", [])) != self._errors:
            log.error("the scan met an error", errors=errors)
            self._errors, self._logged_at = errors, time.perf_counter()
