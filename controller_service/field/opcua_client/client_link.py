"""The link over OPC UA client/server: one Read and one Write in each scan, and a thread that reconnects."""

import math
import threading
import time
from pathlib import Path

from asyncua import ua

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.link import LiveLink
from controller_service.field.opcua_client.connection_requests import Exchange, Verdict, WritePlan, force_note
from controller_service.field.opcua_client.identity import KnownNodes
from controller_service.field.opcua_client.points import scan_points
from controller_service.field.opcua_client.session import Connector, LoginRefusedError, UnreachableError
from controller_service.field.opcua_client.statuses import is_cut_off, is_forced, is_refusal, status_name
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.errors import RunError
from surgeline_core.tags import Quality

FIRST_RETRY, LONGEST_RETRY = 0.05, 0.5
LONGEST_RETRY_AFTER_REFUSAL = 1.0  # a PLC that is booting may lack its namespace or its nodes for a while
RETRY_LOGIN_AFTER = 30.0  # a PLC may lock an account that keeps trying
DESCRIBE_EVERY = 1.0  # each description is a line in the log
GIVE_UP_AFTER = 1.0  # of silence on an open connection
_SESSION_FAULTS = ("BadSession", "BadSecureChannel", "BadServerHalted", "BadShutdown", "BadNodeId")
_NOT_JUDGED = Verdict([], [], [], [], 0, False, [])


class ClientLink(LiveLink):
    """The scan never waits for a connection: while there is none, its readings are empty."""

    def __init__(self, config: Config, state_dir: Path) -> None:
        super().__init__(config)
        self._config, self._io, self._link_timeout = config, config.io, config.supervision.link_timeout
        self._points, self._connector = scan_points(config), Connector(config.io, state_dir)
        self._known = KnownNodes({name: point.address.text for name, point in self._points.items()})
        self._sensors, self._inputs, self._actuators = len(config.sensors), len(config.inputs), len(config.actuators)
        self._exchange: Exchange | None = None
        self._heard_at = self._changed_at = 0.0
        self._sign_of_life: object = None
        self._verdict = _NOT_JUDGED
        self._write_problems: list[str] = []
        self._failing_since: float | None = None  # commands have not all been taken since then
        self._news, self._described_at = False, 0.0
        self._unanswered_write = False
        self._wanted, self._tried, self._closed = threading.Event(), threading.Event(), threading.Event()

    def start(self) -> None:
        self._wanted.set()
        threading.Thread(target=self._keep_connecting, name="connect", daemon=True).start()
        self._tried.wait(GIVE_UP_AFTER)  # so that a plant which is there raises no alarm

    def _keep_connecting(self) -> None:
        pause = FIRST_RETRY
        while self._wanted.wait() and not self._closed.is_set():
            session = None
            try:
                session = self._connector.open(self._points.values(), identified=True)
                self._known.compare(session.identities)
                exchange = Exchange(self._config, session, self._known)
            except RunError as error:
                if session:
                    session.channel.close()
                self.state = self.problem = str(error)
                self._tried.set()
                longest = LONGEST_RETRY if isinstance(error, UnreachableError) else LONGEST_RETRY_AFTER_REFUSAL
                pause = RETRY_LOGIN_AFTER if isinstance(error, LoginRefusedError) else min(2 * pause, longest)
                self._closed.wait(pause)
                continue
            self._known.remember(session.identities)
            self._wanted.clear()
            self.feeds_watchdog, self.heartbeat_top = bool(exchange.beats), exchange.top
            self._heard_at = self._changed_at = time.monotonic()
            self._verdict, self._write_problems, self._failing_since, pause = _NOT_JUDGED, [], None, FIRST_RETRY
            self._unanswered_write = False
            self._describe(exchange)
            self._exchange = exchange
            self._tried.set()
            self._closed.wait(FIRST_RETRY)  # a server that drops us at once must not be hammered

    def _describe(self, exchange: Exchange) -> None:
        self.problem = "; ".join(dict.fromkeys([*self._verdict.notes, *self._write_problems])) or None
        unguarded = "" if exchange.beats else ", which has no heartbeat, so nothing guards it if this controller stops"
        self.state = f"connected to {self._io.endpoint}{unguarded}" + (f"; {self.problem}" if self.problem else "")

    def _fail(self, exchange: Exchange, error: Exception) -> str:
        """A timeout or a refused request costs one scan; anything else, or a long silence, costs the connection."""
        refused = isinstance(error, ua.UaStatusCodeError)
        cause = status_name(error.code) if refused else getattr(error, "strerror", None) or str(error)  # type: ignore[attr-defined]
        if isinstance(error, TimeoutError):
            cause = f"no answer within io.timeout, {self._io.timeout * 1e3:g} ms"
        passing = isinstance(error, TimeoutError) or (refused and not cause.startswith(_SESSION_FAULTS))
        # TCP would go on trying to deliver an unanswered write, long after the plant has taken us for dead.
        patience = self._link_timeout if self._unanswered_write else max(GIVE_UP_AFTER, 3 * self._io.timeout)
        if not passing or time.monotonic() - self._heard_at >= patience:
            self._drop(exchange, cause)
        return cause

    def _drop(self, exchange: Exchange, cause: str) -> None:
        exchange.channel.abandon()
        self._exchange = None
        self.state = self.problem = f"the link to {self._io.endpoint} is lost: {cause}"
        self._wanted.set()

    def read(self) -> Reading:
        self.wrote_from = self.wrote_until = self.latency = self.read_at = math.nan
        exchange = self._exchange
        if exchange is None:
            return self.no_reading()
        self.asked_at = time.monotonic()
        try:
            values, statuses, stamps = exchange.read()
            if statuses != self._verdict.statuses:
                self._verdict, self._news = exchange.judge(statuses), True
        except Exception as error:  # whatever a server sends, the scan must go on
            self._fail(exchange, error)
            return self.no_reading()
        now = self.read_at = self._heard_at = time.monotonic()
        verdict, sensors, inputs = self._verdict, self._sensors, self._inputs
        if verdict.cut_off:
            return self.no_reading()
        for i in verdict.unknown:
            values[i] = math.nan
        read_back = [values[i] for i in exchange.read_back]
        reading = Reading(values[:sensors], verdict.qualities, read_back, values[exchange.beat])
        reading.echo = values[exchange.echo]
        reading.inputs, reading.input_qualities = values[sensors : sensors + inputs], verdict.input_qualities
        if self._has_stopped(exchange, values, stamps[:sensors], now):
            reading.qualities, reading.input_qualities = [int(Quality.STALE)] * sensors, [int(Quality.STALE)] * inputs
        return reading

    def _has_stopped(self, exchange: Exchange, values: list[float], stamps: list[int], now: float) -> bool:
        """A constant value keeps its timestamp, so only all of them standing still shows that the program has."""
        sign: object
        if exchange.has_plant_beat:
            beat = values[exchange.plant_beat]
            sign = self._sign_of_life if math.isnan(beat) else beat
        else:
            sign = stamps, values[: self._sensors]
            if sign != self._sign_of_life and math.isnan(sum(values[: self._sensors])):  # NaN never equals itself
                sign = stamps, [None if math.isnan(value) else value for value in values[: self._sensors]]
        if sign != self._sign_of_life:
            self._sign_of_life, self._changed_at = sign, now
        return now - self._changed_at > self._io.stale_after and (
            exchange.has_plant_beat or (self._io.watch_timestamps and any(stamps))
        )

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        exchange, now = self._exchange, time.monotonic()
        if exchange is None:
            return UNDELIVERED
        if not now - self.asked_at <= self._oldest_command:
            limit = f"io.max_command_age, {self._oldest_command * 1e3:g} ms"
            return self._undelivered(f"no commands are sent, because reading and computing take longer than {limit}")
        self.wrote_from = now
        values: list[float] = [heartbeat] * exchange.beats
        try:
            if commands is None:
                exchange.plan(()).run(values)
                return 0
            plan = exchange.plan(commands)
            statuses = plan.run(values + [encode(commands[i]) for i, encode in plan.encoders])
        except Exception as error:
            self._unanswered_write = isinstance(error, TimeoutError)
            return self._undelivered(f"writing fails: {self._fail(exchange, error)}")
        self.wrote_until = time.monotonic()
        self.latency = self.wrote_until - self.asked_at
        refused = self._refused(plan, statuses or []) if statuses or self._failing_since else 0
        return refused if refused == UNDELIVERED else refused | self._verdict.forced

    def _undelivered(self, cause: str) -> int:
        """One failed scan is no news. The cause is told once it is about to cost the link."""
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        if now - self._failing_since >= self._link_timeout / 4:
            self._tell([cause])
        return UNDELIVERED

    def _tell(self, problems: list[str]) -> None:
        self._news |= problems != self._write_problems
        self._write_problems = problems

    def _refused(self, plan: WritePlan, statuses: list[int]) -> int:
        self._unanswered_write = False
        if statuses and all(map(is_cut_off, statuses)):
            return self._undelivered(f"writing fails: {status_name(statuses[0])}")
        refusals = [
            force_note(name, status) if is_forced(status) else f"{name} is refused with {status_name(status)}"
            for name, status in zip(plan.names, statuses, strict=False)
            if is_refusal(status)
        ]
        self._failing_since = self.wrote_from if refusals else None
        self._tell(refusals)
        beats = len(plan.names) - len(plan.encoders)
        bits = sum(is_refusal(s) << i for (i, _), s in zip(plan.encoders, statuses[beats:], strict=False))
        # A plant that takes the commands and refuses the heartbeat cannot know that we are alive.
        return UNDELIVERED if any(map(is_refusal, statuses[:beats])) and not bits % (1 << self._actuators) else bits

    def keep_alive(self) -> None:
        exchange, now = self._exchange, time.monotonic()
        if exchange is None:
            return
        if self._news and now - self._described_at >= DESCRIBE_EVERY:
            self._news, self._described_at = False, now
            self._describe(exchange)
        if now > exchange.channel.renew_at:
            try:
                exchange.channel.renew()
            except OSError as error:
                self._fail(exchange, error)

    def close(self) -> None:
        self._closed.set()
        self._wanted.set()
        if self._exchange is not None:
            self._exchange.channel.close()
