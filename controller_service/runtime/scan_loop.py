"""The loop on the wall clock: wait, take one request, run the cycle, publish a row. It never logs or touches a file."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import structlog

from controller_service.exchange.shared_memory import SharedMemory
from controller_service.field.cycle import Cycle
from controller_service.field.link import LiveLink
from controller_service.protection.modes import Refusal
from controller_service.scan.layout import RENEWAL_STALLED, SERVERS_DOWN, SHUT_DOWN
from surgeline_core.kernels.buffered import writer
from surgeline_core.realtime.clock import WallClock
from surgeline_core.realtime.setup import Grant
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.tags import COUNTER_MAX, HEARTBEAT

# A run with a duration waits at least this many seconds for the plant's first answer.
SHORTEST_WAIT_FOR_PLANT = 5.0
# During a shutdown, a plant that has a watchdog is left to it after this many seconds without an answer.
LONGEST_SILENCE = 1.0
# The first contact starts the filter, which takes milliseconds and delays the next scan. Neither of the two is timed.
UNTIMED_SCANS = 2
_INTERNAL_REQUEST_ID = COUNTER_MAX  # for a request that does not come from the queue

log = structlog.get_logger()


class _Request(NamedTuple):
    """The `Request.*` values of a row."""

    id: int
    code: int
    value: float
    refusal: Refusal


_NO_REQUEST = _Request(0, 0, 0.0, Refusal.NONE)


class ScanLoop:
    """Runs the cycle at its period.

    Args:
        link: The cycle's link.
        shared: Where requests come from, and rows go.
        wait: Waits for the next deadline. Returns it in s on the monotonic clock, and the periods since the last one.

    Attributes:
        first_contact: When the plant first answered, in s on the monotonic clock.
    """

    def __init__(
        self, cycle: Cycle, link: LiveLink, shared: SharedMemory, wait: Callable[[], tuple[float, int]]
    ) -> None:
        self._cycle, self._link, self._shared, self._wait = cycle, link, shared, wait
        self._controller = controller = cycle.controller
        self._period = controller.config.control.period
        first = controller.layout.index[HEARTBEAT]  # this loop fills the row from here on
        self._write_loop_values = writer(controller.row[first:])
        self._link_ok = controller.layout.index["Scan.link_ok"]
        self._periods = self._timed_scans = self._missed_scans = self._untimed_scans = 0
        self._scan_began = math.nan
        self._wall_clock = WallClock()
        self._servers_ready = True
        self._stalled_by_renewal = False
        self._published_status: tuple[object, ...] = ()
        self.first_contact: float | None = None

    def run(self, stop: StopRequest, duration: float | None, grants: list[Grant]) -> None:
        """Scan until `stop`, or for `duration` seconds from the first contact. Then leave the plant safe.

        `grants` are the real-time settings that this process has got, for the status.
        """
        self._grants = [asdict(grant) for grant in grants]
        length = duration or math.inf
        give_up_at = time.perf_counter() + max(length, SHORTEST_WAIT_FOR_PLANT)
        while not stop.requested:
            if self._scan_began >= (self.first_contact + length if self.first_contact else give_up_at):
                break
            self._scan()
        self._shut_down()

    def _shut_down(self) -> None:
        """Run the safe action until it is complete, or has timed out."""
        controller = self._controller
        timeout = controller.config.supervision.shutdown_timeout
        longest_delay = max(actuator.safe_delay for actuator in controller.config.actuators.values())
        self._scan(SHUT_DOWN.name)
        began = answered_at = moved_at = self._scan_began
        while controller.modes.writes and not controller.commands_are_safe:
            before = controller.applied
            self._scan()
            now = self._scan_began
            if controller.row[self._link_ok]:
                answered_at = now
            if controller.applied != before:
                moved_at = now
            silent_for = now - answered_at
            if self._link.feeds_watchdog:  # the watchdog finishes what we leave undone
                give_up = now - began > timeout or silent_for > LONGEST_SILENCE
            else:  # nothing else can, so go on while the plant answers and the commands move
                unmoved_for = now - moved_at - longest_delay
                give_up = silent_for > timeout or unmoved_for > timeout
            if give_up:
                break
        if controller.modes.writes and not (controller.commands_are_safe and controller.row[self._link_ok]):
            rest = "it is left to the plant's watchdog" if self._link.feeds_watchdog else "stop the machine by hand"
            log.warning(f"the controller ends before its safe action has reached the plant; {rest}")

    def _scan(self, internal_request: str | None = None) -> None:
        deadline, elapsed = self._wait()
        self._scan_began = time.perf_counter()
        request = self._carry_out(internal_request, 1.0) if internal_request else self._take_request()
        self._cycle.run(elapsed, self._is_late)
        self._publish_row(deadline, elapsed, request)
        self._link.keep_alive()
        self._cycle.heartbeat.top = self._link.heartbeat_top

    def _is_late(self) -> bool:
        return time.perf_counter() - self._scan_began > self._period

    def _take_request(self) -> _Request:
        """Carry out at most one request. An alarm from outside the scan is one too, so that it is recorded."""
        if self._shared.servers_ready != self._servers_ready:
            self._servers_ready = not self._servers_ready
            return self._carry_out(SERVERS_DOWN.name, float(not self._servers_ready))
        if self._link.stalled_by_renewal != self._stalled_by_renewal:
            self._stalled_by_renewal = not self._stalled_by_renewal
            return self._carry_out(RENEWAL_STALLED.name, float(self._stalled_by_renewal))
        if (taken := self._shared.take_request()) is None:
            return _NO_REQUEST
        request_id, code, value = taken
        return self._carry_out(self._controller.layout.requests[code].name, value, request_id)

    def _carry_out(self, name: str, value: float, request_id: int = _INTERNAL_REQUEST_ID) -> _Request:
        refusal = self._controller.request(name, value)
        return _Request(request_id, self._controller.layout.request_codes[name], value, refusal)

    def _publish_row(self, deadline: float, elapsed: int, request: _Request) -> None:
        controller, link, began = self._controller, self._link, self._scan_began
        timed = self._untimed_scans >= UNTIMED_SCANS and not controller.modes.shutting_down
        if timed:
            self._timed_scans += 1
            self._missed_scans += elapsed - 1
        elif self.first_contact or controller.row[self._link_ok]:
            self._untimed_scans += 1
            self.first_contact = self.first_contact or began
        if self._published_status:  # the time counts from the first scan
            self._periods += elapsed
        # A scan that writes nothing has no commands to time, so all its work counts as computing.
        decided = time.perf_counter() if math.isnan(link.wrote_from) else link.wrote_from
        counts = link.counts
        self._wall_clock.follow()
        # One call for all the values, in the order of `_loop_tags` in scan/layout.py.
        self._write_loop_values(
            self._cycle.heartbeat.value, self._periods * self._period, self._wall_clock.offset + began,
            timed, self._timed_scans, self._missed_scans,
            began - deadline, link.read_at - began, decided - link.read_at, link.wrote_until - link.wrote_from,
            link.latency, *request, counts.lost, counts.duplicated, counts.reordered, counts.malformed, counts.foreign,
        )  # fmt: skip
        self._shared.publish(controller.row)
        if (link.state, controller.error, controller.laws.error) != self._published_status:
            self._publish_status()

    def _publish_status(self) -> None:
        """Pass on what is text, and so has no place in a row."""
        controller = self._controller
        self._published_status = self._link.state, controller.error, controller.laws.error
        errors = [f"{error!r:.500}" for error in (controller.error, controller.laws.error) if error]
        status: dict[str, Any] = {"link": self._link.state[:2000], "link_problem": bool(self._link.problem)}
        self._shared.set_status(status | {"realtime": self._grants, "errors": errors})
