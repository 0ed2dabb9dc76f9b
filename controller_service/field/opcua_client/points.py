"""Each tag's node on the plant's server, and the conversion of its numbers to SI and back."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from asyncua import ua

from surgeline_core.config.validated import HEARTBEAT_ECHO, PLANT_HEARTBEAT, Config
from surgeline_core.plant_tags import output_tags
from surgeline_core.schema.field_io import TagMapping
from surgeline_core.schema.section import SettingError, at_key
from surgeline_core.tags import HEARTBEAT, PLANT_NAMESPACE, Kind, Tag
from surgeline_core.units import conversion

# The range of each whole-number type. Here and in the whole package, a `kind` is the number of a built-in OPC UA type.
WHOLE_RANGES: dict[int, tuple[int, int]] = {
    ua.VariantType.Boolean.value: (0, 1),
    ua.VariantType.SByte.value: (-(2**7), 2**7 - 1),
    ua.VariantType.Byte.value: (0, 2**8 - 1),
    ua.VariantType.Int16.value: (-(2**15), 2**15 - 1),
    ua.VariantType.UInt16.value: (0, 2**16 - 1),
    ua.VariantType.Int32.value: (-(2**31), 2**31 - 1),
    ua.VariantType.UInt32.value: (0, 2**32 - 1),
    ua.VariantType.Int64.value: (-(2**63), 2**63 - 1),
    ua.VariantType.UInt64.value: (0, 2**64 - 1),
}
_LAST_WHOLE_KIND = max(WHOLE_RANGES)  # Float and Double follow
_LARGEST_FLOAT = 3.4e38  # in 32 bits
_NODE_ID = re.compile(r"(?:nsu=(?P<uri>.+?);\s*|ns=(?P<index>\d{1,5});\s*)?(?P<kind>[isgb])=(?P<identifier>.+)", re.S)


@dataclass(frozen=True)
class NodeAddress:
    """A node id whose namespace may still have to be looked up.

    Attributes:
        text: The node id as written.
        namespace: Its namespace, as a URI or as an index.
        node: A `ua.NodeId` with the identifier, but without the namespace.
    """

    text: str
    namespace: str | int
    node: Any

    @classmethod
    def parse(cls, text: str) -> "NodeAddress":
        """Parse a node id, or raise ValueError. A string id is taken whole, with any quotes, bars or semicolons."""
        try:
            match = _NODE_ID.fullmatch(text)
            assert match is not None
            kind, identifier, index = match["kind"], match["identifier"], int(match["index"] or 0)
            node = ua.StringNodeId(identifier) if kind == "s" else ua.NodeId.from_string(f"{kind}={identifier}")
            assert index < 2**16 and (kind != "i" or 0 <= node.Identifier < 2**32)
        except Exception:
            raise ValueError(f"{text[:100]!r} is not a node id such as nsu=urn:lab:plc;s=PT102 or ns=3;i=12") from None
        return cls(text, match["uri"] or index, node)

    def resolve(self, namespaces: list[str]) -> Any | None:
        """Return the `ua.NodeId` on a server with these namespace URIs, or None if it lacks the namespace."""
        if isinstance(self.namespace, int):
            return ua.NodeId(self.node.Identifier, self.namespace)
        if self.namespace not in namespaces:
            return None
        return ua.NodeId(self.node.Identifier, namespaces.index(self.namespace))


@dataclass(frozen=True)
class Point:
    """How the config maps one tag to a node. The value in SI is scale·(the server's number) + offset.

    Attributes:
        name: The tag's name.
        raw: The least and the greatest number that is valid on the server.
        kind: The type to write, or None for the node's own type.
        is_boolean: Whether the tag is a flag, whatever type its node has.
    """

    name: str
    address: NodeAddress
    scale: float = 1.0
    offset: float = 0.0
    raw: tuple[float, float] = (-_LARGEST_FLOAT, _LARGEST_FLOAT)
    kind: int | None = None
    is_boolean: bool = False


@dataclass(frozen=True)
class Found:
    """What the server reported about a point's node, when the connection was made.

    Attributes:
        node: The `ua.NodeId`, with this server's namespace index.
        kind: The type to write. It is 0 if the node does not hold a single number.
        type_name: The name of the node's type, for messages. It is empty if the type is not known.
        readable: Whether our user may read the node.
        writable: Whether our user may write it.
        value: Its value at that time, in the server's unit.
        status: The status code of that value.
        namespace_missing: Whether the server lacks the node's namespace.
        own_kind: The node's own type, even if the config says to write another. See `NodeIdentity.kind`.
    """

    point: Point
    node: Any
    kind: int
    type_name: str
    readable: bool
    writable: bool
    value: object
    status: int
    namespace_missing: bool = False
    own_kind: int = 0

    @cached_property
    def _bounds(self) -> tuple[float, float]:
        """The range of numbers that both the node's type and the raw range allow."""
        low, high = WHOLE_RANGES.get(self.kind, self.point.raw)
        return max(low, self.point.raw[0]), min(high, self.point.raw[1])

    @cached_property
    def encode(self) -> Callable[[float], float]:
        """Converts an SI value to the number to write. It is clamped (never wrapped), and rounded for a whole type."""
        (low, high), offset, scale = self._bounds, self.point.offset, self.point.scale
        is_whole = self.kind <= _LAST_WHOLE_KIND

        def encode(value: float) -> float:
            number = (value - offset) / scale
            if number < low:
                number = low
            elif number > high:
                number = high
            return round(number) if is_whole else number

        return encode

    def carries(self, value: float) -> bool:
        """Whether `encode` converts this SI value without clamping it."""
        low, high = self._bounds
        number = (value - self.point.offset) / self.point.scale
        tolerance = 1e-9 * abs(number)
        return low - tolerance <= number <= high + tolerance

    @property
    def fault_codes(self) -> set[int]:
        """The numbers that mean a fault: the ends of the node's type, if they are outside the raw range.

        That is how an analog card reports a broken wire or an overflow.
        """
        if self.point.is_boolean:
            # True is often written as all bits set, which is the top of an unsigned type. So only a signed type counts.
            ends = WHOLE_RANGES.get(self.kind, (0, 0))
            return set(ends) if ends[0] < 0 else set()
        low, high = self.point.raw
        return {end for end in WHOLE_RANGES.get(self.kind, ()) if not low <= end <= high}

    @property
    def type_problem(self) -> str | None:
        """Why the node's type does not suit this tag, as the end of a sentence about the node. None if it does suit."""
        if not self.kind:
            return f"is {self.type_name or 'empty'}, not a number"
        if self.point.name == HEARTBEAT and self.kind < ua.VariantType.Int16:
            return f"is {self.type_name}, and needs 16 bits or more"
        return None


def own_point(tag: Tag, namespace: str = PLANT_NAMESPACE) -> Point:
    """Return the point of a tag on one of Surgeline's own servers, which show it in its display unit."""
    address = NodeAddress.parse(f"nsu={namespace};s={tag.name}")
    return Point(tag.name, address, tag.dimension.scale, is_boolean=tag.kind is Kind.FLAG)


def _mapped_point(config: Config, tag: Tag, mapping: TagMapping) -> Point:
    """Return the point of a tag that has an entry under [io.tags]."""
    with config.document.locating_errors():
        key = next(name for name in config.io.tags or () if name.lower() == tag.name.lower())
        address = at_key(("io", "tags", key, "node"), NodeAddress.parse, mapping.node)
        if tag.name == HEARTBEAT and (mapping.raw or mapping.unit):
            raise SettingError(("io", "tags", key), "a heartbeat is not scaled; give only its node")
    kind = ua.VariantType[mapping.type].value if mapping.type else None
    if mapping.raw and mapping.range:
        scale = (mapping.range[1] - mapping.range[0]) / (mapping.raw[1] - mapping.raw[0])
        offset = mapping.range[0] - scale * mapping.raw[0]
        return Point(tag.name, address, scale, offset, (min(mapping.raw), max(mapping.raw)), kind)
    unit = tag.dimension.display if mapping.unit is None else mapping.unit
    scale, offset = conversion(unit, tag.dimension)
    return Point(tag.name, address, scale, offset, kind=kind, is_boolean=tag.kind is Kind.FLAG)


def plant_points(config: Config, tags: list[Tag]) -> dict[str, Point]:
    """Return the points of those tags that are wired, by tag name. Raises BadInputError for an invalid node id."""
    if config.tag_mappings is None:
        return {tag.name: own_point(tag) for tag in tags}
    return {
        tag.name: _mapped_point(config, tag, config.tag_mappings[tag.name])
        for tag in tags
        if tag.name in config.tag_mappings
    }


def scan_points(config: Config) -> dict[str, Point]:
    """Return the points that each scan reads, by tag name: sensors, inputs, commands, heartbeats, and then outputs."""
    signals = config.model.signals
    sensors = [Tag(f"Sensors.{name}", "", signals[name].dimension) for name in config.sensors]
    commands = [Tag(f"Commands.{name}", "", signals[name].dimension) for name in config.actuators]
    mapped_only = [] if config.tag_mappings is None else [PLANT_HEARTBEAT, HEARTBEAT_ECHO]
    beats = [Tag(name, "") for name in (HEARTBEAT, *mapped_only)]
    return plant_points(config, [*sensors, *config.inputs.values(), *commands, *beats, *output_tags()])
