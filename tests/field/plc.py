"""A stock asyncua server that behaves like a Siemens PLC, with the emulated rig behind it."""

import asyncio
import threading
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole

from plant_emulator.rig import Rig
from plant_emulator.start import starting_point
from surgeline.live.child import free_port
from surgeline_core.config.load import load_config
from surgeline_core.units import ATMOSPHERE, RPM

Codes, Types = ua.StatusCodes, ua.VariantType
NAMESPACE = "urn:lab:plc"
USER, PASSWORD = "surgeline", "hunter2-äöü-s3cret"
PRESSURE, RAW_PRESSURE, SPEED, VALVE, BEAT, ALIVE = (
    f'"Rig"."{name}"' for name in ("PT102", "PT102raw", "SC101", "FV101", "Heartbeat", "Alive")
)
BACK_PRESSURE = "|var|PFC200.Application.GVL.back;pressure"
TEXT, BYTE, ARRAY = '"Rig"."Name"', '"Rig"."Flags"', '"Rig"."Trend"'
# Each variable's type, and the rig's tag as scale * its number + offset.
VARIABLES = {
    PRESSURE: (Types.Float, "Sensors.discharge_pressure", 1e5, ATMOSPHERE),
    RAW_PRESSURE: (Types.Int16, "Sensors.discharge_pressure", 2.5e5 / 27648, 0.0),
    BACK_PRESSURE: (Types.Float, "Sensors.back_pressure", 1e3, 0.0),
    SPEED: (Types.Int16, "Commands.speed", 200_000 * RPM / 27648, 0.0),
    VALVE: (Types.Float, "Commands.recycle_opening", 0.01, 0.0),
    BEAT: (Types.Int16, "Commands.heartbeat", 1.0, 0.0),
    ALIVE: (Types.Int32, "Emulator.time", 1e-3, 0.0),
}
_OTHERS = {TEXT: ua.Variant("rig 1"), BYTE: ua.Variant(0, Types.Byte), ARRAY: ua.Variant([1.0], Types.Float)}
_LIMITS = "Server_ServerCapabilities_OperationLimits_MaxNodesPer"


def node(name):
    return f"nsu={NAMESPACE};s={name}"


@dataclass
class Quirks:
    index: int = 2  # of our namespace; the other of 2 and 3 has the same names with nothing behind them
    most_nodes: int = 0
    most_sessions: int = 100
    clock: timedelta | None = timedelta()  # how far it is off; None for no timestamps
    stopped_at: datetime | None = None
    read_statuses: dict = field(default_factory=dict)
    write_statuses: dict = field(default_factory=dict)
    write_fault: int = 0
    values: dict = field(default_factory=dict)
    user_certificate: bytes | None = None
    needs_login: bool = False
    certificate_fault: int = 0


class Background:
    """An event loop in a thread of its own, for a server on a free loopback port."""

    def __init__(self):
        self.port = free_port()
        self.endpoint, self._loop = f"opc.tcp://127.0.0.1:{self.port}", asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    def close(self):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class Plc(Background):
    """The rig moves only when it is stepped, or by `before_request`."""

    def __init__(self, identity):
        super().__init__()
        self._config = load_config()
        self._start = starting_point(self._config, ())[0]
        self.run(self._serve(identity))
        self.reset()

    def reset(self):
        self.run(self.forget_sessions())
        self.quirks, self.writes, self.logins, self.before_request = Quirks(), [], [], lambda: None
        self.rig = Rig(self._config, self._start, self._config.control.period, seed=1)

    async def forget_sessions(self):
        for client in list(self.server.bserver.clients):
            client.transport.abort()
        for session in list(self.sessions.values()):
            await session.close_session()

    def close(self):
        self.reset()
        self.run(self.server.stop())
        super().close()

    async def _serve(self, identity):
        server = self.server = Server(user_manager=self)
        await server.init()
        # It advertises a port that nobody listens on, as a server in a container does.
        server.set_endpoint(f"opc.tcp://127.0.0.1:{free_port()}")
        server.set_match_discovery_endpoint_url(False)
        server.set_match_discovery_client_ip(False)
        server.socket_address = ("127.0.0.1", self.port)
        await server.load_certificate(identity.certificate)
        await server.load_private_key(identity.private_key)
        server.set_certificate_validator(self._check_certificate)
        variants = {name: ua.Variant(0, kind) for name, (kind, *_) in VARIABLES.items()} | _OTHERS
        for index in (await server.register_namespace(NAMESPACE), await server.register_namespace("urn:lab:other")):
            for name, variant in variants.items():
                variable = await server.nodes.objects.add_variable(ua.NodeId(name, index), f"{index}:x", variant)
                await variable.set_writable(name not in (PRESSURE, RAW_PRESSURE, BACK_PRESSURE, ALIVE))
        server.disable_clock()
        await server.start()
        inner = server.iserver
        inner.min_session_timeout_ms, self.sessions = 60_000, inner._external_sessions
        self._stock_read, self._stock_session = inner.attribute_service.read, inner.create_session
        inner.attribute_service.read, inner.attribute_service.write = self._read, self._write
        inner.create_session = self._create_session

    async def _check_certificate(self, *_):
        if self.quirks.certificate_fault:
            raise ServiceError(self.quirks.certificate_fault)

    def get_user(self, _, username=None, password=None, certificate=None):
        self.logins.append(username)
        for client in self.server.bserver.clients:
            client.processor._should_close_session_on_transport_loss = lambda: False
        known = (username, password) == (USER, PASSWORD) or (
            certificate and certificate == self.quirks.user_certificate
        )
        return User(role=UserRole.User) if known or not self.quirks.needs_login else None

    def _create_session(self, *arguments, **keywords):
        if len(self.sessions) >= self.quirks.most_sessions:
            raise ServiceError(Codes.BadTooManySessions)
        return self._stock_session(*arguments, **keywords)

    def _begin(self, items):
        if 0 < self.quirks.most_nodes < len(items):
            raise ServiceError(Codes.BadTooManyOperations)
        self.before_request()

    def _read(self, parameters):
        self._begin(parameters.NodesToRead)
        pairs = zip(parameters.NodesToRead, self._stock_read(parameters), strict=True)
        return [
            (item.AttributeId == ua.AttributeIds.Value and self._value(item.NodeId)) or stock for item, stock in pairs
        ]

    def _value(self, node_id):
        quirks, name = self.quirks, node_id.Identifier
        if node_id == ua.NodeId(ua.ObjectIds.Server_NamespaceArray):
            ours = [NAMESPACE, "urn:lab:other"][:: 1 if quirks.index == 2 else -1]
            return ua.DataValue(ua.Variant(["http://opcfoundation.org/UA/", "urn:lab", *ours]))
        if node_id in [ua.NodeId(getattr(ua.ObjectIds, _LIMITS + service)) for service in ("Read", "Write")]:
            return ua.DataValue(ua.Variant(quirks.most_nodes, Types.UInt32))
        if node_id.NamespaceIndex != quirks.index or name not in VARIABLES:
            return quirks.read_statuses.get(node_id.NamespaceIndex)
        kind, tag, scale, offset = VARIABLES[name]
        number = (self.rig[tag] - offset) / scale
        variant = quirks.values.get(name) or ua.Variant(number if kind is Types.Float else round(number), kind)
        stamp = None if quirks.clock is None else (quirks.stopped_at or datetime.now(UTC)) + quirks.clock
        return ua.DataValue(variant, ua.StatusCode(quirks.read_statuses.get(name, 0)), stamp)

    async def _write(self, parameters, user=None):
        if self.quirks.write_fault:
            raise ServiceError(self.quirks.write_fault)
        self._begin(parameters.NodesToWrite)
        return [ua.StatusCode(self._take(item.NodeId, item.Value)) for item in parameters.NodesToWrite]

    def _take(self, node_id, written):
        name = node_id.Identifier
        if node_id.NamespaceIndex != self.quirks.index or name not in (SPEED, VALVE, BEAT):
            return Codes.BadNotWritable
        kind, tag, scale, offset = VARIABLES[name]
        if written.SourceTimestamp or written.ServerTimestamp:
            return Codes.BadWriteNotSupported
        if written.Value.VariantType is not kind:
            return Codes.BadTypeMismatch
        if name not in self.quirks.write_statuses:
            self.writes.append((name, written.Value.Value))
            self.rig.write(self.rig.index[tag], written.Value.Value * scale + offset)
        return self.quirks.write_statuses.get(name, 0)
