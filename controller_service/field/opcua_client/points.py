"""Where each tag lives on the plant's server, and how its numbers turn into SI and back."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from asyncua import ua

from surgeline_core.config.load import HEARTBEAT_ECHO, PLANT_HEARTBEAT, Config
from surgeline_core.plant_tags import output_tags
from surgeline_core.schema.field_io import TagMapping
from surgeline_core.schema.section import SettingError, at_key
from surgeline_core.tags import HEARTBEAT, PLANT_NAMESPACE, Kind, Tag
from surgeline_core.units import conversion

# The range of each whole-number type, by its number in a Variant.
WHOLE_RANGES = {1: (0, 1)} | {
    kind: (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if kind % 2 == 0 else (0, 2**bits - 1)
    for kind, bits in zip(range(2, 10), (8, 8, 16, 16, 32, 32, 64, 64), strict=True)
}
_LARGEST_FLOAT = 3.4e38
_NODE_ID = re.compile(r"(?:nsu=(?P<uri>.+?);\s*|ns=(?P<index>\d{1,5});\s*)?(?P<kind>[isgb])=(?P<identifier>.+)", re.S)


@dataclass(frozen=True)
class NodeAddress:
    """A node id whose namespace may still have to be looked up."""

    text: str
    namespace: str | int
    node: Any

    @classmethod
    def parse(cls, text: str) -> "NodeAddress":
        """Raises ValueError. A string id is taken whole, with any quotes, bars or semicolons in it."""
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
        """None if the server lacks the namespace."""
        if isinstance(self.namespace, int):
            return ua.NodeId(self.node.Identifier, self.namespace)
        return (
            ua.NodeId(self.node.Identifier, namespaces.index(self.namespace)) if self.namespace in namespaces else None
        )


@dataclass(frozen=True)
class Point:
    """SI = scale * the server's number + offset."""

    name: str
    address: NodeAddress
    scale: float = 1.0
    offset: float = 0.0
    raw: tuple[float, float] = (-_LARGEST_FLOAT, _LARGEST_FLOAT)
    kind: int | None = None  # the type to write, if not the node's own
    is_boolean: bool = False


@dataclass(frozen=True)
class Found:
    """A point as one connection found it."""

    point: Point
    node: Any
    kind: int  # the type to write; 0 if it is not a number
    type_name: str
    readable: bool
    writable: bool
    value: object
    status: int
    namespace_missing: bool = False
    own_kind: int = 0  # the node's type, whatever the config says to write

    @cached_property
    def _bounds(self) -> tuple[float, float]:
        low, high = WHOLE_RANGES.get(self.kind, self.point.raw)
        return max(low, self.point.raw[0]), min(high, self.point.raw[1])

    def encode(self, value: float) -> float:
        """An SI value in the node's own type: rounded and clamped, never wrapped."""
        low, high = self._bounds
        number = (value - self.point.offset) / self.point.scale
        number = low if number < low else high if number > high else number
        return number if self.kind > 9 else round(number)

    def carries(self, value: float) -> bool:
        """Whether an SI value gets through without being clamped."""
        low, high = self._bounds
        slack = 1e-9 * abs(number := (value - self.point.offset) / self.point.scale)
        return low - slack <= number <= high + slack

    @property
    def fault_codes(self) -> set[int]:
        """An analog card reports a broken wire or an overflow as the extreme of its type, beyond the raw range."""
        if self.point.is_boolean:  # true is often all bits set, which is the top of an unsigned type
            ends = WHOLE_RANGES.get(self.kind, (0, 0))
            return set(ends) if ends[0] < 0 else set()
        low, high = self.point.raw
        return {end for end in WHOLE_RANGES.get(self.kind, ()) if not low <= end <= high}

    @property
    def type_problem(self) -> str | None:
        """Why the node's type cannot carry this tag."""
        if not self.kind:
            return f"is {self.type_name or 'empty'}, not a number"
        if self.point.name == HEARTBEAT and self.kind < ua.VariantType.Int16:
            return f"is {self.type_name}, and needs 16 bits or more"
        return None


def own_point(tag: Tag, namespace: str = PLANT_NAMESPACE) -> Point:
    """A tag on one of our own servers."""
    address = NodeAddress.parse(f"nsu={namespace};s={tag.name}")
    return Point(tag.name, address, tag.dimension.scale, is_boolean=tag.kind is Kind.FLAG)


def _mapped_point(config: Config, tag: Tag, mapping: TagMapping) -> Point:
    with config.document.blame():
        written = next(name for name in config.io.tags or () if name.lower() == tag.name.lower())
        address = at_key(("io", "tags", written, "node"), NodeAddress.parse, mapping.node)
        if tag.name == HEARTBEAT and (mapping.raw or mapping.unit):
            raise SettingError(("io", "tags", written), "a heartbeat is not scaled; give only its node")
    kind = ua.VariantType[mapping.type].value if mapping.type else None
    if mapping.raw and mapping.range:
        scale = (mapping.range[1] - mapping.range[0]) / (mapping.raw[1] - mapping.raw[0])
        ends = min(mapping.raw), max(mapping.raw)
        return Point(tag.name, address, scale, mapping.range[0] - scale * mapping.raw[0], ends, kind)
    unit = tag.dimension.display if mapping.unit is None else mapping.unit
    return Point(tag.name, address, *conversion(unit, tag.dimension), kind=kind, is_boolean=tag.kind is Kind.FLAG)


def plant_points(config: Config, tags: list[Tag]) -> dict[str, Point]:
    """The points of those tags that are wired. Raises BadInputError for a node id that cannot be read."""
    if config.tag_mappings is None:
        return {tag.name: own_point(tag) for tag in tags}
    return {
        tag.name: _mapped_point(config, tag, config.tag_mappings[tag.name])
        for tag in tags
        if tag.name in config.tag_mappings
    }


def scan_points(config: Config) -> dict[str, Point]:
    """What the scan exchanges: the sensors, the inputs, the commands, the heartbeats, then the outputs."""
    signals = config.model.signals
    sensors = [Tag(f"Sensors.{name}", "", signals[name].dimension) for name in config.sensors]
    commands = [Tag(f"Commands.{name}", "", signals[name].dimension) for name in config.actuators]
    mapped_only = [] if config.tag_mappings is None else [PLANT_HEARTBEAT, HEARTBEAT_ECHO]
    beats = [Tag(name, "") for name in (HEARTBEAT, *mapped_only)]
    return plant_points(config, [*sensors, *config.inputs.values(), *commands, *beats, *output_tags()])
