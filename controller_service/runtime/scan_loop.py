"""The live scan: wait, take one request, run the cycle, leave a row. It neither logs nor touches a file."""

import math
import struct
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from controller_service.exchange.shared_memory import SharedMemory
from controller_service.field.cycle import Cycle
from controller_service.field.link import LiveLink
from controller_service.scan.layout import SERVERS_DOWN, SHUT_DOWN
from surgeline_core.realtime.setup import Grant
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.tags import COUNTER_MAX, HEARTBEAT

# With a duration, the plant has at least this long to turn up.
LEAST_PATIENCE = 5.0
_NO_REQUEST = (0, 0, 0.0, 0)
_OWN_REQUEST = COUNTER_MAX  # the id of a request that does not come from the queue


class ScanLoop:
    """`wait` returns the next deadline once it has come, and the periods since the previous one."""

    def __init__(
        self, cycle: Cycle, link: LiveLink, shared: SharedMemory, wait: Callable[[], tuple[float, int]]
    ) -> None:
        self._cycle, self._link, self._shared, self._wait = cycle, link, shared, wait
        self._controller = controller = cycle.controller
        self._period = controller.config.control.period
        first = controller.layout.index[HEARTBEAT]
        self._pack, self._offset = struct.Struct(f"{len(controller.row) - first}d").pack_into, 8 * first
        self._row_buffer = controller.row.data
        self._link_ok = controller.layout.index["Scan.link_ok"]
        self._periods = self._scans = self._missed = self._contacts = 0
        self._began = self._origin = self._wall_origin = math.nan
        self._servers_ready = True
        self._shown: tuple[object, ...] = ()
        self.reached_at: float | None = None  # when the plant first answered

    def run(self, stop: StopRequest, duration: float | None, grants: list[Grant]) -> None:
        """Scan until asked to stop, or for a duration from the first contact; then leave the plant safe."""
        self._grants = [asdict(grant) for grant in grants]
        self._origin, self._wall_origin = time.monotonic(), time.time()
        length = duration or math.inf
        give_up = self._origin + max(length, LEAST_PATIENCE)
        while not stop.wanted and not self._began >= (self.reached_at + length if self.reached_at else give_up):
            self._scan()
        self._scan(SHUT_DOWN.name)
        modes, supervision = self._controller.modes, self._controller.config.supervision
        began = heard_at = moved_at = self._began
        longest_delay = max(actuator.safe_delay for actuator in self._controller.config.actuators.values())
        while modes.writes and not self._controller.commands_are_safe:
            before = self._controller.applied
            self._scan()
            heard_at = self._began if self._controller.row[self._link_ok] else heard_at
            moved_at = self._began if self._controller.applied != before else moved_at
            # Where the plant has a watchdog, that finishes the safe action; elsewhere only we can, while it takes it.
            if self._link.feeds_watchdog:
                if self._began - began > supervision.shutdown_timeout or self._began - heard_at > 1.0:
                    break
            elif self._began - min(heard_at, moved_at + longest_delay) > supervision.shutdown_timeout:
                break

    def _is_late(self) -> bool:
        return time.monotonic() - self._began > self._period

    def _scan(self, own_request: str | None = None) -> None:
        deadline, elapsed = self._wait()
        self._began = time.monotonic()
        request = self._request(_OWN_REQUEST, own_request, 1.0) if own_request else self._next_request()
        self._cycle.run(elapsed, self._is_late)
        self._leave_row(deadline, elapsed, request)
        self._link.keep_alive()
        self._cycle.heartbeat.top = self._link.heartbeat_top

    def _next_request(self) -> tuple[int, int, float, int]:
        shared = self._shared
        if shared.servers_ready != self._servers_ready:
            self._servers_ready = not self._servers_ready
            return self._request(_OWN_REQUEST, SERVERS_DOWN.name, float(not self._servers_ready))
        if (taken := shared.take_request()) is None:
            return _NO_REQUEST
        return self._request(taken[0], self._controller.layout.requests[taken[1]].name, taken[2])

    def _request(self, number: int, name: str, value: float) -> tuple[int, int, float, int]:
        return number, self._controller.layout.request_codes[name], value, self._controller.request(name, value)

    def _leave_row(self, deadline: float, elapsed: int, request: tuple[int, int, float, int]) -> None:
        controller, link, began = self._controller, self._link, self._began
        # The first contact starts the filter, which takes milliseconds; the scan after it pays for that.
        timed = self._contacts > 1 and not controller.modes.shutting_down
        if timed:
            self._scans += 1
            self._missed += elapsed - 1
        elif self._contacts or controller.row[self._link_ok]:
            self._contacts, self.reached_at = self._contacts + 1, self.reached_at or began
        self._periods += elapsed if self._shown else 0
        # A scan that writes nothing has no commands to time, so all its work counts.
        decided = link.wrote_from if link.wrote_from == link.wrote_from else time.monotonic()
        counts = link.counts
        self._pack(
            self._row_buffer, self._offset, self._cycle.heartbeat.value, self._periods * self._period,
            self._wall_origin + began - self._origin, timed, self._scans, self._missed,
            began - deadline, link.read_at - began, decided - link.read_at, link.wrote_until - link.wrote_from,
            link.latency, *request, counts.lost, counts.duplicated, counts.reordered, counts.malformed, counts.foreign,
        )  # fmt: skip
        self._shared.publish(controller.row)
        if (link.state, controller.error, controller.laws.error) != self._shown:
            self._show_status()

    def _show_status(self) -> None:
        controller = self._controller
        self._shown = self._link.state, controller.error, controller.laws.error
        errors = [f"{error!r:.500}" for error in self._shown[1:] if error]
        status: dict[str, Any] = {"link": self._link.state[:2000], "link_problem": bool(self._link.problem)}
        self._shared.set_status(status | {"realtime": self._grants, "errors": errors})
