"""The stand-in PLC, with its I/O in arrays and structures. The structures are packed here, byte by byte."""

import struct

from asyncua import ua
from asyncua.common.structures104 import new_enum, new_struct, new_struct_field

from surgeline_core.units import ATMOSPHERE, RPM
from tests.controller_service.field.plc import Codes, Plc, Types

_COMMANDS = {"Commands.speed": RPM, "Commands.recycle_opening": 0.01, "Commands.heartbeat": 1.0}
_COMMAND_FIELDS = {"Speed": Types.Double, "Valve": Types.Float, "Beat": Types.Int32}
_PACKED = {"Own": struct.Struct("<dfi"), "Shared": struct.Struct("<dfiI")}
_LONG, _PLACE_IN_LONG = 1000, 700


class BlockPlc(Plc):
    """AO, Shared and Members each have the three commands and then `counter`, which the PLC changes at every request.

    OwnArray and Own hold the commands alone. Members has a node for each field. Without `ranges`, an index range is
    ignored, as a stock asyncua server does. `clobbered` counts the writes that changed `counter` or a value's shape.
    `other_names` maps further string ids to these.
    """

    def reset(self):
        super().reset()
        self.ranges, self.counter, self.clobbered, self.name, self.spare = True, 0, 0, "rig 1", []
        self.items, self.other_names = [], {}

    async def _add_variables(self):
        server, field = self.server, new_struct_field

        async def define(name, *fields):
            data_type, (encoding,) = await new_struct(server, 2, name, list(fields))
            self._encodings[name] = encoding.nodeid
            return data_type

        self._encodings = {}
        mode = await new_enum(server, 2, "Mode", ["Off", "On"])
        outlet = await define("Outlet", field("Ok", Types.Boolean), field("Pressure", Types.Float))
        channel = await define("Channel", field("Raw", Types.Int16), field("Note", Types.String))
        commands = [field(name, kind) for name, kind in _COMMAND_FIELDS.items()]
        types = {
            "Rig": await define(
                "Rig",
                field("Name", Types.String),
                field("Absent", Types.Double, optional=True),
                field("Since", ua.NodeId(ua.ObjectIds.UtcTime)),
                field("Mode", mode),
                field("Channels", channel, array=True),
                field("Outlet", outlet, optional=True),
            ),
            "Own": await define("Own", *commands),
            "Shared": await define("Shared", *commands, field("Counter", Types.UInt32)),
            "Outlets": outlet,
        }
        types = {name: node.nodeid for name, node in types.items()} | {"Members": ua.NodeId(ua.ObjectIds.Structure)}
        for name in (*types, "AI", "AO", "OwnArray", "Long", "Matrix"):
            data_type = types.get(
                name, ua.NodeId(ua.ObjectIds.Float if name in ("AI", "Long") else ua.ObjectIds.Double)
            )
            node = await server.nodes.objects.add_variable(ua.NodeId(name, 2), f"2:{name}", 0.0, datatype=data_type)
            await node.set_writable()
            for member, kind in _COMMAND_FIELDS.items() if name == "Members" else ():
                child = await node.add_variable(ua.NodeId(f"Members.{member}", 2), f"2:{member}", ua.Variant(0, kind))
                await child.set_writable()

    def _object(self, kind, body):
        return ua.ExtensionObject(self._encodings[kind], body)

    def _whole(self, name):
        rig = self.rig
        barg, back = (rig["Sensors.discharge_pressure"] - ATMOSPHERE) / 1e5, rig["Sensors.back_pressure"]
        speed, valve, beat = commands = [rig[tag] / scale for tag, scale in _COMMANDS.items()]
        numbers = [speed, valve, int(beat), self.counter]
        match name.split("."):
            case ["AI"]:
                return ua.Variant([-1.0, barg, back / 1e3], Types.Float)
            case ["Long"]:
                return ua.Variant([barg * (i == _PLACE_IN_LONG) for i in range(_LONG)], Types.Float)
            case ["Matrix"]:
                return ua.Variant([[1.0, 1.0], [1.0, 1.0]], Types.Double)
            case ["AO"]:
                return ua.Variant([*commands, float(self.counter)], Types.Double)
            case ["OwnArray"]:
                return ua.Variant([*commands, *self.spare], Types.Double)
            case ["Own"]:
                return ua.Variant(self._object("Own", _PACKED["Own"].pack(*numbers[:3])))
            case ["Shared" | "Members"]:
                return ua.Variant(self._object("Shared", _PACKED["Shared"].pack(*numbers)))
            case ["Members", member]:
                return ua.Variant(dict(zip(_COMMAND_FIELDS, numbers, strict=False))[member], _COMMAND_FIELDS[member])
            case ["Outlets"]:
                bodies = [struct.pack("<?f", True, value) for value in (-1.0, barg)]
                return ua.Variant([self._object("Outlet", body) for body in bodies], Types.ExtensionObject)
            case ["Rig"]:
                text = self.name.encode()
                head = struct.pack(f"<Ii{len(text)}sqi", 0b10, len(text), text, self.counter, 1)
                channels = struct.pack("<ihi2shi", 2, -7, 2, b"ab", round(back / 10), -1)
                return ua.Variant(self._object("Rig", head + channels + struct.pack("<?f", True, barg)))
        return None

    def _begin(self, items):
        super()._begin(items)
        for item in items:
            if name := self.other_names.get(item.NodeId.Identifier):
                item.NodeId = ua.NodeId(name, item.NodeId.NamespaceIndex)
        self.counter += 1
        self.items = [(item.NodeId.Identifier, getattr(item, "IndexRange", None)) for item in items]

    def _read(self, parameters):
        results = super()._read(parameters)
        for i, item in enumerate(parameters.NodesToRead):
            name = item.NodeId.Identifier
            if item.AttributeId == ua.AttributeIds.Value and isinstance(name, str) and (whole := self._whole(name)):
                if item.IndexRange and self.ranges:
                    whole = ua.Variant([whole.Value[int(item.IndexRange)]], whole.VariantType)
                status = self.quirks.read_statuses.get(name, 0)
                results[i] = ua.DataValue(None if status else whole, ua.StatusCode(status))
        return results

    def _take(self, item):
        name, value = item.NodeId.Identifier, item.Value.Value.Value
        if not isinstance(name, str) or (before := self._whole(name)) is None:
            return super()._take(item)
        if item.Value.Value.VariantType is not before.VariantType:
            return Codes.BadTypeMismatch
        if name.startswith("Members."):
            numbers = {list(_COMMAND_FIELDS).index(name.partition(".")[2]): value}
        elif item.IndexRange and self.ranges:
            (numbers,) = [{int(item.IndexRange): number} for number in value]
        else:
            numbers = dict(enumerate(_PACKED[name].unpack(value.Body) if name in _PACKED else value))
            if name == "OwnArray":
                self.clobbered += value[3:] != self.spare or len(value) < 3
            else:
                self.clobbered += name != "Own"
        for place, (tag, scale) in reversed(list(enumerate(_COMMANDS.items()))):
            if place in numbers:
                self.writes.append((tag, numbers[place]))
                self.rig.write(self.rig.index[tag], numbers[place] * scale)
        return 0
