"""The link that reads and then writes in each scan, over a connection that a thread provides."""

import math
import time

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.link import LiveLink
from controller_service.field.polling.connection import Connection, Connector, OtherNodesError
from controller_service.field.polling.keeper import ConnectionKeeper
from controller_service.field.polling.scan_requests import PreparedWrite, ReadStatus, ScanRequests, forced_note
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.tags import Quality

# These are in s.
DESCRIBE_EVERY = 1.0  # the least time between updates of `state`, since each one is a line in the log
GIVE_UP_AFTER = 1.0  # an open connection is dropped after this long without a successful read
LONGEST_START = 10.0  # the longest wait for the first connection

_NOTHING_READ_YET = ReadStatus([], [], [], [], 0, False, [])
_RENEWAL_STALL = (
    "the server stood still for supervision.link_timeout while the secure channel was renewed; "
    "`surgeline check --connect` gives the settings that would outlast that"
)


class PollingLink(LiveLink):
    """The link to a plant that answers requests. The scan never waits for a connection: without one, it reads nothing.

    The scan takes each connection from the `ConnectionKeeper`, and uses it until it fails or has a successor:

        Event                                                    Result
        a request times out, or the plant refuses it             this scan's reading or commands are lost
        the same, with no successful read for a long time        the connection is dropped, and the keeper reconnects
        a session fault, changed nodes, or any other error       the connection is dropped, and the keeper reconnects
        the plant refuses single values in a write               `write` reports them, and the connection stays
        the secure channel is due for renewal                    the keeper opens a successor, which then takes over
        the plant refuses a successor                            the channel is renewed, and requests may wait for that

    Attributes:
        requests: Those of the present connection, or None.
        is_renewing: Whether a successor or a renewal is under way.
        active_at: When the PLC's program last showed that it runs, in s on the monotonic clock.
        watches_activity: Whether the plant has a heartbeat or timestamps, by which a stopped program shows.
    """

    def __init__(self, config: Config, connector: Connector) -> None:
        super().__init__(config)
        self._io = config.io
        self._link_timeout = config.supervision.link_timeout
        self._sensor_count = len(config.sensors)
        self._input_count = len(config.inputs)
        self._actuator_bits = (1 << len(config.actuators)) - 1  # in the result of `write`; the outputs' bits follow
        self._keeper = ConnectionKeeper(config, connector, self._report_no_link)
        self.requests: ScanRequests | None = None
        self.is_renewing = self.watches_activity = False
        self._awaits_successor = self._renewal_has_stalled = False

        # Times are in s on the monotonic clock.
        self._last_read_at = self._previous_read_at = 0.0
        self._read_problem: str | None = None
        self._read_status = _NOTHING_READ_YET
        self._activity: object = None  # something that keeps changing while the PLC's program runs
        self.active_at = 0.0
        self._write_problems: list[str] = []
        self._writes_failing_since: float | None = None  # None if the last write was accepted in full
        self._write_timed_out = False
        self._write_failed_at = 0.0
        self._state_is_outdated = False
        self._state_updated_at = 0.0

    def start(self) -> None:
        # It waits, so that the first scans raise no alarm if the plant is there. Connecting takes many round trips.
        self._keeper.start(min(max(GIVE_UP_AFTER, 20 * self._io.timeout), LONGEST_START))

    def _report_no_link(self, problem: str) -> None:
        self.state = self.problem = problem

    def _take_connection(self) -> ScanRequests:
        requests = self.requests = self._keeper.take()
        self.feeds_watchdog = requests.has_heartbeat
        self.heartbeat_top = requests.heartbeat_top
        self._read_status = _NOTHING_READ_YET
        self._write_timed_out = False
        return requests

    def _begin_link(self) -> ScanRequests:
        requests = self._take_connection()
        self._last_read_at = self.active_at = time.perf_counter()
        self._read_problem = self._writes_failing_since = None
        self._write_problems = []
        self.is_renewing = False
        self._update_state(requests)
        return requests

    def _update_state(self, requests: ScanRequests) -> None:
        """Set `state` and `problem` for a link that is connected."""
        lasting = [requests.connection.warning, _RENEWAL_STALL if self.stalled_by_renewal else None]
        problems = [self._read_problem, *self._read_status.notes, *self._write_problems, *lasting]
        self.problem = "; ".join(dict.fromkeys(filter(None, problems))) or None  # without repeats
        state = f"connected to {self._io.endpoint}"
        if not requests.has_heartbeat:
            state += ", which has no heartbeat, so nothing guards it if this controller stops"
        if self.problem:
            state += f"; {self.problem}"
        self.state = state

    def _handle_failure(self, requests: ScanRequests, error: Exception) -> str:
        """Drop the connection if this failed request calls for it. Returns the cause of the failure, as text."""
        cause, may_recover = requests.connection.explain(error)
        if isinstance(error, TimeoutError):
            source = f" from {error.filename}" if error.filename else ""
            cause = f"no answer{source} within io.timeout, {self._io.timeout * 1e3:g} ms"
        silent_for = time.perf_counter() - self._last_read_at
        if self.is_renewing and silent_for >= self._link_timeout:
            self._renewal_has_stalled = self.stalled_by_renewal = True
        if not may_recover or silent_for >= self._longest_silence():
            self._drop_connection(requests, cause)
        elif silent_for >= self._link_timeout and not self._read_problem:
            self._read_problem = f"reading fails: {cause}"
            self._update_state(requests)
        return cause

    def _longest_silence(self) -> float:
        """Return for how long a failing connection is kept after its last successful read, in s."""
        if self._write_timed_out:
            # TCP would keep trying to deliver that write, long after the plant's watchdog has tripped.
            return self._link_timeout
        return max(GIVE_UP_AFTER, 3 * self._io.timeout)

    def _drop_connection(self, requests: ScanRequests, cause: str) -> None:
        requests.connection.abandon()
        self.requests = None
        during = ", while the secure channel was renewed" if self.is_renewing else ""
        self._report_no_link(f"the link to {self._io.endpoint} is lost{during}: {cause}")
        self._keeper.reconnect()

    def read(self) -> Reading:
        self.wrote_from = self.wrote_until = self.latency = self.read_at = math.nan
        requests = self.requests
        if requests is None:
            if not self._keeper.ready:
                return self.no_reading()
            requests = self._begin_link()
        self.asked_at = time.perf_counter()
        try:
            values, statuses, stamps = requests.read()
            if statuses != self._read_status.statuses or self._read_problem:  # that is seldom, and this is slow
                self._read_problem = None
                self._read_status = requests.interpret(statuses)
                self._state_is_outdated = True
        except Exception as error:  # whatever a server sends, the scan must go on
            self._handle_failure(requests, error)
            return self.no_reading()
        self._previous_read_at = self._last_read_at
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
            self.active_at = now
        self.watches_activity = requests.has_plant_heartbeat or (self._io.watch_timestamps and any(stamps))
        return self.watches_activity and now - self.active_at > self._io.stale_after

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        requests = self.requests
        now = time.perf_counter()
        if requests is None:
            return UNDELIVERED
        if not now - self.asked_at <= self._max_command_age:  # also true for NaN, before the first read
            limit = f"io.max_command_age, {self._max_command_age * 1e3:g} ms"
            self._note_undelivered(f"no commands are sent, because reading and computing take longer than {limit}")
            return UNDELIVERED

        self.wrote_from = now
        beat: list[float] = [heartbeat] if requests.has_heartbeat else []
        try:
            if commands is None:
                requests.write_for(()).writer.write(beat)
                return 0
            write = requests.write_for(commands)
            statuses = write.writer.write(beat + [encode(commands[i]) for i, encode in write.encoders])
        except Exception as error:  # whatever a server sends, the scan must go on
            self._write_timed_out, self._write_failed_at = isinstance(error, TimeoutError), now
            cause = self._handle_failure(requests, error)
            self._note_undelivered(f"writing fails: {cause}")
            return UNDELIVERED
        self.wrote_until = time.perf_counter()
        self.latency = self.wrote_until - self.asked_at

        if not statuses and not self._writes_failing_since:  # the usual case: all accepted, as in the previous scan
            return self._read_status.forced
        return self._handle_write_results(requests.connection, write, statuses or [])

    def _handle_write_results(self, connection: Connection, write: PreparedWrite, codes: list[int]) -> int:
        """Record what the plant refused, and return the result of `write`. `codes` is empty if it accepted all."""
        self._write_timed_out = False
        statuses = [connection.status(code) for code in codes]
        if statuses and all(status.is_cut_off for status in statuses):
            self._note_undelivered(f"writing fails: {statuses[0].text}")
            return UNDELIVERED

        refusals = [
            forced_note(name, status)
            if status.quality is Quality.FORCED
            else f"{name} is refused with {connection.refusal_text(code)}"
            for name, code, status in zip(write.names, codes, statuses, strict=False)
            if status.is_refusal
        ]
        self._writes_failing_since = self.wrote_from if refusals else None
        self._set_write_problems(refusals)

        first_command = len(write.names) - len(write.encoders)  # 1 if the heartbeat comes before it, or else 0
        heartbeat_refused = any(status.is_refusal for status in statuses[:first_command])
        refused = 0
        for (position, _), status in zip(write.encoders, statuses[first_command:], strict=False):
            if status.is_refusal:
                refused |= 1 << position
        if heartbeat_refused and not refused & self._actuator_bits:
            # The plant takes the commands, but without the heartbeat it cannot know that this controller is running.
            return UNDELIVERED
        return refused | self._read_status.forced

    def _note_undelivered(self, cause: str) -> None:
        """Record a failed write. Its cause is shown only once writes have failed for a quarter of the link timeout."""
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
        requests = self.requests
        now = time.perf_counter()
        if requests is None:
            return
        if self._state_is_outdated and now - self._state_updated_at >= DESCRIBE_EVERY:
            self._state_is_outdated = False
            self._state_updated_at = now
            self._update_state(requests)
        if self.is_renewing:
            self._continue_renewal(requests)
        elif now > requests.connection.renew_at - self._keeper.opening_time:
            self.begin_renewal()

    def begin_renewal(self) -> None:
        """Ask for a successor of the present connection. `keep_alive` does the rest."""
        if self.is_renewing:
            return
        self.is_renewing = self._awaits_successor = True
        self._renewal_has_stalled = False
        self._keeper.open_successor()

    def _continue_renewal(self, requests: ScanRequests) -> None:
        # With a long io.timeout no request fails in a stall, so the time between two readings is checked too.
        if self._last_read_at - self._previous_read_at >= self._link_timeout:
            self._renewal_has_stalled = self.stalled_by_renewal = self._state_is_outdated = True
        refusal = self._keeper.successor_error
        if self._keeper.ready:
            if self._last_read_at > self._write_failed_at:  # or else that write could arrive after newer ones
                self._take_connection()
                self._keeper.in_background(requests.connection.close)
                self._awaits_successor = False
        elif isinstance(refusal, OtherNodesError):
            self._drop_connection(requests, str(refusal))
        elif self._awaits_successor:
            if refusal:
                self._awaits_successor = False
                try:
                    requests.connection.renew()
                except OSError as error:
                    self._handle_failure(requests, error)
        elif requests.connection.renew_at < math.inf and not math.isnan(self.read_at):
            self.is_renewing = False
            self._state_is_outdated |= self.stalled_by_renewal != self._renewal_has_stalled
            self.stalled_by_renewal = self._renewal_has_stalled

    def close(self) -> None:
        self._keeper.close()
        if self.requests is not None:
            self.requests.connection.close()
