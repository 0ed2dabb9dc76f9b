"""The link over OPC UA client/server: one Read and one Write in each scan, and a thread that reconnects."""

import math
import threading
import time
from operator import add, mul
from pathlib import Path

from asyncua import ua

from controller_service.field.cyclic import CyclicRead, CyclicWrite
from controller_service.field.link import LiveLink
from controller_service.field.points import WHOLE_RANGES, scan_points
from controller_service.field.session import Connector, LoginRefusedError, Session, UnreachableError, status_name
from controller_service.scan.cycle import UNDELIVERED
from controller_service.scan.reading import Reading
from surgeline_core.config.load import PLANT_HEARTBEAT, Config
from surgeline_core.errors import RunError
from surgeline_core.tags import COUNTER_MAX, HEARTBEAT, Quality

FIRST_RETRY, LONGEST_RETRY = 0.05, 0.5
LONGEST_RETRY_AFTER_REFUSAL = 1.0  # a PLC that is booting may lack its namespace or its nodes for a while
RETRY_LOGIN_AFTER = 30.0  # a PLC may lock an account that keeps trying
DESCRIBE_EVERY = 1.0  # each description is a line in the log
GIVE_UP_AFTER = 1.0  # of silence on an open connection
_EXACT_IN_A_FLOAT = 2**24
_SESSION_FAULTS = ("BadSession", "BadSecureChannel", "BadServerHalted", "BadShutdown", "BadNodeId")
_UNKNOWN_NODE = ua.StatusCodes.BadNodeIdUnknown
# What a gateway gives for each item when it cannot reach its device.
_CUT_OFF = {ua.StatusCodes.BadCommunicationError, ua.StatusCodes.BadNoCommunication, ua.StatusCodes.BadNotConnected}


class _Exchange:
    """The requests of one connection. Raises RunError if the server's nodes cannot carry the commands."""

    def __init__(self, config: Config, session: Session) -> None:
        self.channel, self.found = session.channel, dict(session.found)
        found = self.found
        if config.tag_mappings is None and found[HEARTBEAT].status == _UNKNOWN_NODE:
            del found[HEARTBEAT]
        for name, item in found.items():
            if name.startswith("Commands.") and (item.type_problem or item.status == _UNKNOWN_NODE):
                cause = status_name(item.status) if item.status else f"it {item.type_problem}"
                raise RunError(f"{name} cannot be written at {item.point.address.text}: {cause}; check [io.tags]")
        names = list(found)
        self.read = CyclicRead(self.channel, [item.node for item in found.values()], session.most_reads).run
        self.scales = [item.point.scale for item in found.values()]
        self.offsets = [item.point.offset for item in found.values()]
        sensors = list(found.values())[: len(config.sensors)]
        self.fault_codes = [(i, item.fault_codes) for i, item in enumerate(sensors) if item.fault_codes]
        absent = len(names)  # where the link appends NaN
        wanted = [*(f"Commands.{name}" for name in config.actuators), HEARTBEAT, PLANT_HEARTBEAT]
        *self.read_back, self.beat, self.plant_beat = (names.index(n) if n in found else absent for n in wanted)
        self.has_plant_beat = PLANT_HEARTBEAT in found
        self.commands = [(i, found[name]) for i, name in enumerate(wanted[:-2]) if name in found]
        self.encoders = [(i, item.encode) for i, item in self.commands]
        # The heartbeat goes first, as it may release the plant's watchdog.
        beats = [(found[HEARTBEAT].node, found[HEARTBEAT].kind)] if HEARTBEAT in found else []
        targets = [(item.node, item.kind) for _, item in self.commands]
        self.write = CyclicWrite(self.channel, beats + targets, session.most_writes).run
        self.write_beat = CyclicWrite(self.channel, beats).run
        self.beats = len(beats)
        self.top = min(WHOLE_RANGES.get(beats[0][1], (0, _EXACT_IN_A_FLOAT))[1], COUNTER_MAX) if beats else COUNTER_MAX


class ClientLink(LiveLink):
    """The scan never waits for a connection: while there is none, its readings are empty."""

    def __init__(self, config: Config, state_dir: Path) -> None:
        super().__init__(config)
        self._config, self._io, self._link_timeout = config, config.io, config.supervision.link_timeout
        self._points, self._connector = scan_points(config), Connector(config.io, state_dir)
        self._sensors = len(config.sensors)
        self._good, self._stale = [0] * self._sensors, [int(Quality.STALE)] * self._sensors
        self._exchange: _Exchange | None = None
        self._heard_at = self._changed_at = 0.0
        self._sign_of_life: object = None
        self._flagged: list[int] = []
        self._write_problem = ""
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
                session = self._connector.open(self._points.values())
                exchange = _Exchange(self._config, session)
            except RunError as error:
                if session:
                    session.channel.close()
                self.state = self.problem = str(error)
                self._tried.set()
                longest = LONGEST_RETRY if isinstance(error, UnreachableError) else LONGEST_RETRY_AFTER_REFUSAL
                pause = RETRY_LOGIN_AFTER if isinstance(error, LoginRefusedError) else min(2 * pause, longest)
                self._closed.wait(pause)
                continue
            self._wanted.clear()
            self.feeds_watchdog, self.heartbeat_top = bool(exchange.beats), exchange.top
            self._heard_at = self._changed_at = time.monotonic()
            self._flagged, self._write_problem, self._failing_since, pause = [], "", None, FIRST_RETRY
            self._unanswered_write = False
            self._describe(exchange)
            self._exchange = exchange
            self._tried.set()
            self._closed.wait(FIRST_RETRY)  # a server that drops us at once must not be hammered

    def _describe(self, exchange: _Exchange) -> None:
        flagged = zip(exchange.found, self._flagged, strict=False)
        notes = [f"{name} reads {status_name(code)}" for name, code in flagged if code >> 30]
        self.problem = "; ".join(filter(None, [*notes, self._write_problem])) or None
        unguarded = "" if exchange.beats else ", which has no heartbeat, so nothing guards it if this controller stops"
        self.state = f"connected to {self._io.endpoint}{unguarded}" + (f"; {self.problem}" if self.problem else "")

    def _fail(self, exchange: _Exchange, error: Exception) -> str:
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

    def _drop(self, exchange: _Exchange, cause: str) -> None:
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
            numbers, statuses, stamps = exchange.read()
        except Exception as error:  # whatever a server sends, the scan must go on
            self._fail(exchange, error)
            return self.no_reading()
        now = self.read_at = self._heard_at = time.monotonic()
        values = [*map(add, map(mul, numbers, exchange.scales), exchange.offsets), math.nan]
        sensors, qualities = self._sensors, self._good
        for i, codes in exchange.fault_codes:
            if numbers[i] in codes:
                statuses[i] = ua.StatusCodes.BadOutOfRange
        if any(statuses) or self._flagged:
            qualities = self._flag(exchange, values, statuses)
            if not qualities:
                return self.no_reading()
        # A constant value keeps its timestamp, so only all of them standing still shows that the program has stopped.
        sign = numbers[exchange.plant_beat] if exchange.has_plant_beat else (stamps[:sensors], numbers[:sensors])
        if sign != self._sign_of_life and sign == sign:
            self._sign_of_life, self._changed_at = sign, now
        elif now - self._changed_at > self._io.stale_after and (
            exchange.has_plant_beat or (self._io.watch_timestamps and any(stamps[:sensors]))
        ):
            qualities = self._stale
        return Reading(values[:sensors], qualities, [values[i] for i in exchange.read_back], values[exchange.beat])

    def _flag(self, exchange: _Exchange, values: list[float], statuses: list[int]) -> list[int]:
        """Uncertain counts as Bad. Good with a subcode, such as a local override, is good. Empty for no reading."""
        if set(statuses) == {_UNKNOWN_NODE}:  # a new program was loaded, perhaps under another namespace index
            self._drop(exchange, "its nodes have gone")
            return []
        for i in range(self._sensors, len(statuses)):
            if statuses[i] >> 30:
                values[i] = math.nan
        if statuses != self._flagged:
            self._flagged, self._news = statuses if any(statuses) else [], True
        if _CUT_OFF.issuperset(statuses[: self._sensors]):
            return []
        return [int(Quality.BAD) if status >> 30 else 0 for status in statuses[: self._sensors]]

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
                exchange.write_beat(values)
                return 0
            statuses = exchange.write(values + [encode(commands[i]) for i, encode in exchange.encoders])
        except Exception as error:
            self._unanswered_write = isinstance(error, TimeoutError)
            return self._undelivered(f"writing fails: {self._fail(exchange, error)}")
        self.wrote_until = time.monotonic()
        self.latency = self.wrote_until - self.asked_at
        return self._refused(exchange, statuses or []) if statuses or self._failing_since else 0

    def _undelivered(self, cause: str) -> int:
        """One failed scan is no news. The cause is told once it is about to cost the link."""
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        if now - self._failing_since >= self._link_timeout / 4:
            self._tell(cause)
        return UNDELIVERED

    def _tell(self, problem: str) -> None:
        self._news |= problem != self._write_problem
        self._write_problem = problem

    def _refused(self, exchange: _Exchange, statuses: list[int]) -> int:
        self._unanswered_write = False
        if statuses and _CUT_OFF.issuperset(statuses):
            return self._undelivered(f"writing fails: {status_name(statuses[0])}")
        names = [HEARTBEAT] * exchange.beats + [item.point.name for _, item in exchange.commands]
        refusals = "; ".join(
            f"{n} is refused with {status_name(s)}" for n, s in zip(names, statuses, strict=False) if s >> 30
        )
        self._failing_since = self.wrote_from if refusals else None
        self._tell(refusals)
        bits = sum(1 << i for (i, _), s in zip(exchange.commands, statuses[exchange.beats :], strict=False) if s >> 30)
        # A plant that refuses the heartbeat alone cannot know that we are alive.
        return UNDELIVERED if refusals and not bits else bits

    def tend(self) -> None:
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
