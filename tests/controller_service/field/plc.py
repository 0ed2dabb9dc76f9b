"""A stock asyncua server that behaves like a Siemens PLC, with the emulated rig behind it."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole

from plant_emulator.rig import Rig
from plant_emulator.start import starting_point
from surgeline_core.config.load import load_config
from surgeline_core.units import ATMOSPHERE, RPM
from tests.support.background import Background
from tests.support.inputs import with_inputs
from tests.support.running import free_endpoint

Codes, Types = ua.StatusCodes, ua.VariantType
NAMESPACE = "urn:lab:plc"
USER, PASSWORD = "surgeline", "hunter2-äöü-s3cret"
PRESSURE, RAW_PRESSURE, SPEED, VALVE, BEAT, ALIVE = (
    f'"Rig"."{name}"' for name in ("PT102", "PT102raw", "SC101", "FV101", "Heartbeat", "Alive")
)
BACK_PRESSURE = "|var|PFC200.Application.GVL.back;pressure"
THROTTLE, ESTOP, READY, OIL, ENABLE, LAMP = (
    f'"Rig"."{name}"' for name in ("ZT103", "XS100", "DriveReady", "PT201", "Run", "FaultLamp")
)
ECHO = '"Rig"."AppliedBeat"'
TEXT, BYTE, ARRAY = '"Rig"."Name"', '"Rig"."Flags"', '"Rig"."Trend"'
# Each variable's type, and the rig's tag as scale * its number + offset.
VARIABLES = {
    PRESSURE: (Types.Float, "Sensors.discharge_pressure", 1e5, ATMOSPHERE),
    RAW_PRESSURE: (Types.Int16, "Sensors.discharge_pressure", 2.5e5 / 27648, 0.0),
    BACK_PRESSURE: (Types.Float, "Sensors.back_pressure", 1e3, 0.0),
    SPEED: (Types.Int16, "Commands.speed", 200_000 * RPM / 27648, 0.0),
    VALVE: (Types.Float, "Commands.recycle_opening", 0.01, 0.0),
    BEAT: (Types.Int16, "Commands.heartbeat", 1.0, 0.0),
    ECHO: (Types.Int16, "Commands.heartbeat", 1.0, 0.0),
    ALIVE: (Types.Int32, "Emulator.time", 1e-3, 0.0),
    THROTTLE: (Types.Float, "Sensors.throttle_opening", 0.01, 0.0),
    ESTOP: (Types.Boolean, "Inputs.estop_ok", 1.0, 0.0),
    READY: (Types.Int16, "Inputs.drive_ready", 1.0, 0.0),
    OIL: (Types.Int16, "Inputs.oil_pressure", 10e5 / 27648, 0.0),
    ENABLE: (Types.Boolean, "Outputs.run", 1.0, 0.0),
    LAMP: (Types.Int16, "Outputs.fault", 1.0, 0.0),
}
_WRITTEN = (SPEED, VALVE, BEAT, ENABLE, LAMP)
HIGH, LOW, CONSTANT = 0x0600, 0x0500, 0x0700  # the limit bits, with the InfoType bit
FIRST_NUMBER = 1000
_OTHERS = {TEXT: ua.Variant("rig 1"), BYTE: ua.Variant(0, Types.Byte), ARRAY: ua.Variant([1.0], Types.Float)}
_LIMITS = "Server_ServerCapabilities_OperationLimits_MaxNodesPer"


def node(name):
    return f"nsu={NAMESPACE};s={name}"


def numbered(place):
    return f"nsu={NAMESPACE};i={FIRST_NUMBER + place}"


@dataclass
class Quirks:
    index: int = 2  # of our namespace; the other of 2 and 3 has the same names with nothing behind them
    namespace: str = NAMESPACE
    most_nodes: int = 0
    most_sessions: int = 100
    clock: timedelta | None = timedelta()  # how far it is off; None for no timestamps
    stopped_at: datetime | None = None
    read_statuses: dict = field(default_factory=dict)
    write_statuses: dict = field(default_factory=dict)
    write_fault: int = 0
    write_only: set = field(default_factory=set)
    shows_beat_at_once: bool = False  # before it has reached the rig
    browse_fault: int = 0
    values: dict = field(default_factory=dict)
    user_certificate: bytes | None = None
    needs_login: bool = False
    certificate_fault: int = 0
    needs_timestamps: bool = False


class Plc(Background):
    """The rig moves only when it is stepped, or by `before_request`."""

    def __init__(self, identity):
        super().__init__()
        self._config, self._numbered = with_inputs(load_config()), {}
        self._start = starting_point(self._config, ())[0]
        self.run(self._serve(identity))
        self.reset()

    def reset(self):
        self.run(self.forget_sessions())
        self.quirks, self.writes, self.logins, self.before_request = Quirks(), [], [], lambda: None
        self.download([])
        self.rig = Rig(self._config, self._start, self._config.control.period, seed=1)

    def download(self, names, *, structures=False, types=None):
        """Give these variables numeric ids in turn, where None leaves a gap. Open sessions stay.

        With `structures`, each is called Value, under an object with its name. `types` replace the declared ones.
        """
        self.run(self._renumber(names, structures, types or {}))

    async def _renumber(self, names, structures, types):
        space = self.server.iserver.aspace
        for node_id in [*self._numbered, *(ua.NodeId(old.Identifier + FIRST_NUMBER, 2) for old in self._numbered)]:
            if node_id in space:
                del space[node_id]
        space[self._program.nodeid].references[:] = []
        self._numbered = {ua.NodeId(number, 2): name for number, name in enumerate(names, FIRST_NUMBER) if name}
        for node_id, name in self._numbered.items():
            parent, called = self._program, "2:" + name.split('"')[-2]
            if structures:
                parent = await parent.add_object(ua.NodeId(node_id.Identifier + FIRST_NUMBER, 2), called)
            variant = ua.Variant(0, VARIABLES[name][0])
            await parent.add_variable(node_id, "2:Value" if structures else called, variant)
            level = ua.DataValue(ua.Variant(3 if name in _WRITTEN else 1, Types.Byte))
            space[node_id].attributes[ua.AttributeIds.UserAccessLevel].value = level
            if name in types:
                space[node_id].attributes[ua.AttributeIds.DataType].value = ua.DataValue(ua.Variant(types[name]))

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
        server.set_endpoint(free_endpoint())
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
                await variable.set_writable(name in _WRITTEN or name in _OTHERS)
        self._program = await server.nodes.objects.add_folder(ua.NodeId("Program", 2), "2:Program")
        await self._add_variables()
        server.disable_clock()
        await server.start()
        inner = server.iserver
        inner.min_session_timeout_ms, self.sessions = 60_000, inner._external_sessions
        self._stock_read, self._stock_session = inner.attribute_service.read, inner.create_session
        inner.attribute_service.read, inner.attribute_service.write = self._read, self._write
        inner.create_session = self._create_session
        self._stock_browse, inner.view_service.browse = inner.view_service.browse, self._browse

    async def _add_variables(self):
        """For a subclass."""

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

    def _browse(self, parameters):
        if self.quirks.browse_fault:
            raise ServiceError(self.quirks.browse_fault)
        self._begin(parameters.NodesToBrowse)
        return self._stock_browse(parameters)

    def _read(self, parameters):
        self._begin(parameters.NodesToRead)
        pairs = zip(parameters.NodesToRead, self._stock_read(parameters), strict=True)
        return [self._attribute(item.NodeId, item.AttributeId) or stock for item, stock in pairs]

    def _attribute(self, node_id, attribute):
        if node_id.Identifier in self.quirks.write_only:
            if attribute == ua.AttributeIds.UserAccessLevel:
                return ua.DataValue(ua.Variant(2, Types.Byte))
            if attribute == ua.AttributeIds.Value:
                return ua.DataValue(None, ua.StatusCode(Codes.BadNotReadable))
        return self._value(node_id) if attribute == ua.AttributeIds.Value else None

    def _value(self, node_id):
        quirks, name = self.quirks, self._numbered.get(node_id, node_id.Identifier)
        if node_id == ua.NodeId(ua.ObjectIds.Server_NamespaceArray):
            ours = [quirks.namespace, "urn:lab:other"][:: 1 if quirks.index == 2 else -1]
            return ua.DataValue(ua.Variant(["http://opcfoundation.org/UA/", "urn:lab", *ours]))
        if node_id in [ua.NodeId(getattr(ua.ObjectIds, _LIMITS + service)) for service in ("Read", "Write", "Browse")]:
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
        return [ua.StatusCode(self._take(item)) for item in parameters.NodesToWrite]

    def _take(self, item):
        node_id, written = item.NodeId, item.Value
        name = self._numbered.get(node_id, node_id.Identifier)
        if node_id.NamespaceIndex != self.quirks.index or name not in _WRITTEN:
            return Codes.BadNotWritable
        kind, tag, scale, offset = VARIABLES[name]
        if bool(written.SourceTimestamp) != self.quirks.needs_timestamps or written.ServerTimestamp:
            return Codes.BadWriteNotSupported
        if written.Value.VariantType is not kind:
            return Codes.BadTypeMismatch
        if name not in self.quirks.write_statuses:
            self.writes.append((name, written.Value.Value))
            if name == BEAT and self.quirks.shows_beat_at_once:
                self.quirks.values[BEAT] = written.Value
            self.rig.write(self.rig.index[tag], written.Value.Value * scale + offset)
        return self.quirks.write_statuses.get(name, 0)
