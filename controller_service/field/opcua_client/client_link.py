"""The link over OPC UA client/server: one Read and one Write in each scan, and a thread that reconnects."""

import math
import threading
import time
from pathlib import Path

from asyncua import ua

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.link import LiveLink
from controller_service.field.opcua_client.connection_requests import (
    PreparedWrite,
    ReadStatus,
    ScanRequests,
    forced_note,
)
from controller_service.field.opcua_client.identity import KnownNodes
from controller_service.field.opcua_client.points import scan_points
from controller_service.field.opcua_client.session import Connector, LoginRefusedError, UnreachableError
from controller_service.field.opcua_client.statuses import is_cut_off, is_forced, is_refusal, status_name
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.tags import Quality

# All these times are in s. The pause between attempts to connect doubles from FIRST_RETRY up to one of the next two.
FIRST_RETRY = 0.05
LONGEST_RETRY = 0.5  # while the server cannot be reached
LONGEST_RETRY_AFTER_REFUSAL = 1.0  # a PLC that is booting may lack its namespace or its nodes for a while
RETRY_LOGIN_AFTER = 30.0  # a PLC may lock an account that keeps trying
DESCRIBE_EVERY = 1.0  # the least time between updates of `state`, since each one is a line in the log
GIVE_UP_AFTER = 1.0  # an open connection is dropped after this long without a successful Read

# A request that fails with one of these status codes cannot succeed again on the same connection.
_SESSION_FAULTS = ("BadSession", "BadSecureChannel", "BadServerHalted", "BadShutdown", "BadNodeId")
_NOTHING_READ_YET = ReadStatus([], [], [], [], 0, False, [])


def _next_pause(pause: float, error: RunError) -> float:
    """Return the time to wait after a failed attempt to connect, given the previous `pause`. Both are in s."""
    if isinstance(error, LoginRefusedError):
        return RETRY_LOGIN_AFTER
    longest = LONGEST_RETRY if isinstance(error, UnreachableError) else LONGEST_RETRY_AFTER_REFUSAL
    return min(2 * pause, longest)


class ClientLink(LiveLink):
    """The link to a plant's OPC UA server. The scan never waits for a connection: without one, its readings are empty.

    A background thread connects, and then hands the connection to the scan. The scan uses it until it fails:

        Failure                                                  Result
        a request times out, or the server refuses it            this scan's reading or commands are lost
        the same, with no successful Read for a long time        the connection is dropped, and the thread reconnects
        a session fault, changed nodes, or any other error       the connection is dropped, and the thread reconnects
        the server refuses single values in a Write              `write` reports them, and the connection stays

    Args:
        config: The config.
        state_dir: The folder with our own certificate and the trust list.
    """

    def __init__(self, config: Config, state_dir: Path) -> None:
        super().__init__(config)
        self._config = config
        self._io = config.io
        self._link_timeout = config.supervision.link_timeout
        self._sensor_count = len(config.sensors)
        self._input_count = len(config.inputs)
        self._actuator_bits = (1 << len(config.actuators)) - 1  # in the result of `write`; the outputs' bits follow
        self._points = scan_points(config)
        self._connector = Connector(config.io, state_dir)
        self._known = KnownNodes({name: point.address.text for name, point in self._points.items()})

        # The connection, or None. The thread sets it, and the scan clears it. The state below belongs to the scan while
        # there is a connection, and to the thread while there is none. Times are in s on the monotonic clock.
        self._requests: ScanRequests | None = None
        self._last_read_at = 0.0
        self._read_status = _NOTHING_READ_YET
        self._activity: object = None  # something that keeps changing while the PLC's program runs
        self._activity_changed_at = 0.0
        self._write_problems: list[str] = []
        self._writes_failing_since: float | None = None  # None if the last Write was accepted in full
        self._write_timed_out = False
        self._state_is_outdated = False
        self._state_updated_at = 0.0

        self._needs_connection = threading.Event()
        self._first_attempt_done = threading.Event()
        self._closed = threading.Event()

    def start(self) -> None:
        self._needs_connection.set()
        threading.Thread(target=self._keep_connecting, name="connect", daemon=True).start()
        self._first_attempt_done.wait(GIVE_UP_AFTER)  # so that the first scans raise no alarm if the plant is there

    def _keep_connecting(self) -> None:
        """The background thread: connect whenever there is no connection, until the link is closed."""
        pause = FIRST_RETRY
        while self._needs_connection.wait() and not self._closed.is_set():
            try:
                requests = self._connect()
            except RunError as error:
                self.state = self.problem = str(error)
                pause = _next_pause(pause, error)
            else:
                self._hand_to_scan(requests)
                pause = FIRST_RETRY  # so that a server which drops each connection at once is not flooded
            self._first_attempt_done.set()
            self._closed.wait(pause)

    def _connect(self) -> ScanRequests:
        """Open a session, and check that its nodes are unchanged and can be used. Raises RunError."""
        session = self._connector.open(self._points.values(), identified=True)
        try:
            self._known.compare(session.identities)
            requests = ScanRequests(self._config, session, self._known)
        except RunError:
            session.channel.close()
            raise
        self._known.remember(session.identities)
        return requests

    def _hand_to_scan(self, requests: ScanRequests) -> None:
        self._needs_connection.clear()
        self.feeds_watchdog = requests.has_heartbeat
        self.heartbeat_top = requests.heartbeat_top
        self._last_read_at = self._activity_changed_at = time.perf_counter()
        self._read_status = _NOTHING_READ_YET
        self._write_problems = []
        self._writes_failing_since = None
        self._write_timed_out = False
        self._update_state(requests)
        self._requests = requests  # last, because the scan may use it at once

    def _update_state(self, requests: ScanRequests) -> None:
        """Set `state` and `problem` for a link that is connected."""
        problems = dict.fromkeys(
            filter(None, [self._connector.warning, *self._read_status.notes, *self._write_problems])
        )  # without repeats
        self.problem = "; ".join(problems) or None
        state = f"connected to {self._io.endpoint}"
        if not requests.has_heartbeat:
            state += ", which has no heartbeat, so nothing guards it if this controller stops"
        if self.problem:
            state += f"; {self.problem}"
        self.state = state

    def _handle_failure(self, requests: ScanRequests, error: Exception) -> str:
        """Drop the connection if this failed request calls for it. Returns the cause of the failure, as text."""
        if isinstance(error, TimeoutError):
            cause = f"no answer within io.timeout, {self._io.timeout * 1e3:g} ms"
            may_recover = True
        elif isinstance(error, ua.UaStatusCodeError):
            cause = status_name(error.code)
            may_recover = not cause.startswith(_SESSION_FAULTS)
        else:
            cause = getattr(error, "strerror", None) or str(error)
            may_recover = False
        if not may_recover or time.perf_counter() - self._last_read_at >= self._longest_silence():
            self._drop_connection(requests, cause)
        return cause

    def _longest_silence(self) -> float:
        """Return for how long a failing connection is kept after its last successful Read, in s."""
        if self._write_timed_out:
            # TCP would keep trying to deliver that Write, long after the plant's watchdog has tripped.
            return self._link_timeout
        return max(GIVE_UP_AFTER, 3 * self._io.timeout)

    def _drop_connection(self, requests: ScanRequests, cause: str) -> None:
        requests.channel.abandon()
        self._requests = None
        self.state = self.problem = f"the link to {self._io.endpoint} is lost: {cause}"
        self._needs_connection.set()

    def read(self) -> Reading:
        self.wrote_from = self.wrote_until = self.latency = self.read_at = math.nan
        requests = self._requests
        if requests is None:
            return self.no_reading()
        self.asked_at = time.perf_counter()
        try:
            values, statuses, stamps = requests.read()
            if statuses != self._read_status.statuses:  # they seldom change, so they are interpreted only then
                self._read_status = requests.interpret(statuses)
                self._state_is_outdated = True
        except Exception as error:  # whatever a server sends, the scan must go on
            self._handle_failure(requests, error)
            return self.no_reading()
        now = self.read_at = self._last_read_at = time.perf_counter()

        status = self._read_status
        if status.cut_off:
            return self.no_reading()
        for i in status.unknown:
            values[i] = math.nan
        sensors, inputs = self._sensor_count, self._input_count
        read_back = [values[i] for i in requests.command_places]
        reading = Reading(values[:sensors], status.qualities, read_back, values[requests.heartbeat_place])
        reading.echo = values[requests.echo_place]
        reading.inputs = values[sensors : sensors + inputs]
        reading.input_qualities = status.input_qualities
        if self._program_has_stopped(requests, values, stamps[:sensors], now):
            reading.qualities = [int(Quality.STALE)] * sensors
            reading.input_qualities = [int(Quality.STALE)] * inputs
        return reading

    def _program_has_stopped(self, requests: ScanRequests, values: list[float], stamps: list[int], now: float) -> bool:
        """Whether the PLC's program has shown no activity for `io.stale_after`, although its server still answers.

        Activity is a change of the plant's heartbeat. Without that tag, it is a change of any sensor's value or
        timestamp. One sensor alone proves nothing, because a constant value keeps its timestamp.
        """
        activity: object
        if requests.has_plant_heartbeat:
            beat = values[requests.plant_heartbeat_place]
            activity = self._activity if math.isnan(beat) else beat
        else:
            sensor_values = values[: self._sensor_count]
            activity = stamps, sensor_values
            if activity != self._activity and math.isnan(sum(sensor_values)):
                # NaN never equals itself, so it would look like a change in every scan.
                activity = stamps, [None if math.isnan(value) else value for value in sensor_values]
        if activity != self._activity:
            self._activity = activity
            self._activity_changed_at = now
        if now - self._activity_changed_at > self._io.stale_after:
            return requests.has_plant_heartbeat or (self._io.watch_timestamps and any(stamps))
        return False

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        requests = self._requests
        now = time.perf_counter()
        if requests is None:
            return UNDELIVERED
        if not now - self.asked_at <= self._max_command_age:  # also true for NaN, before the first Read
            limit = f"io.max_command_age, {self._max_command_age * 1e3:g} ms"
            self._note_undelivered(f"no commands are sent, because reading and computing take longer than {limit}")
            return UNDELIVERED

        self.wrote_from = now
        beat: list[float] = [heartbeat] if requests.has_heartbeat else []
        try:
            if commands is None:
                requests.write_for(()).run(beat)
                return 0
            write = requests.write_for(commands)
            statuses = write.run(beat + [encode(commands[i]) for i, encode in write.encoders])
        except Exception as error:  # whatever a server sends, the scan must go on
            self._write_timed_out = isinstance(error, TimeoutError)
            cause = self._handle_failure(requests, error)
            self._note_undelivered(f"writing fails: {cause}")
            return UNDELIVERED
        self.wrote_until = time.perf_counter()
        self.latency = self.wrote_until - self.asked_at

        if not statuses and not self._writes_failing_since:  # the usual case: all accepted, as in the previous scan
            return self._read_status.forced
        return self._handle_write_results(write, statuses or [])

    def _handle_write_results(self, write: PreparedWrite, statuses: list[int]) -> int:
        """Record what the server refused, and return the result of `write`. `statuses` is empty if it accepted all."""
        self._write_timed_out = False
        if statuses and all(map(is_cut_off, statuses)):
            self._note_undelivered(f"writing fails: {status_name(statuses[0])}")
            return UNDELIVERED

        refusals = [
            forced_note(name, status) if is_forced(status) else f"{name} is refused with {status_name(status)}"
            for name, status in zip(write.names, statuses, strict=False)
            if is_refusal(status)
        ]
        self._writes_failing_since = self.wrote_from if refusals else None
        self._set_write_problems(refusals)

        first_command = len(write.names) - len(write.encoders)  # 1 if the heartbeat comes before it, or else 0
        heartbeat_refused = any(map(is_refusal, statuses[:first_command]))
        refused = 0
        for (position, _), status in zip(write.encoders, statuses[first_command:], strict=False):
            if is_refusal(status):
                refused |= 1 << position
        if heartbeat_refused and not refused & self._actuator_bits:
            # The plant takes the commands, but without the heartbeat it cannot know that this controller is running.
            return UNDELIVERED
        return refused | self._read_status.forced

    def _note_undelivered(self, cause: str) -> None:
        """Record a failed Write. Its cause is shown only once Writes have failed for a quarter of the link timeout."""
        now = time.perf_counter()
        self._writes_failing_since = self._writes_failing_since or now
        if now - self._writes_failing_since >= self._link_timeout / 4:
            self._set_write_problems([cause])

    def _set_write_problems(self, problems: list[str]) -> None:
        if problems != self._write_problems:
            self._write_problems = problems
            self._state_is_outdated = True

    def keep_alive(self) -> None:
        """Update `state` if it is outdated, and renew the secure channel when that is due."""
        requests = self._requests
        now = time.perf_counter()
        if requests is None:
            return
        if self._state_is_outdated and now - self._state_updated_at >= DESCRIBE_EVERY:
            self._state_is_outdated = False
            self._state_updated_at = now
            self._update_state(requests)
        if now > requests.channel.renew_at:
            try:
                requests.channel.renew()
            except OSError as error:
                self._handle_failure(requests, error)

    def close(self) -> None:
        self._closed.set()
        self._needs_connection.set()  # wakes the thread, so that it ends
        if self._requests is not None:
            self._requests.channel.close()
