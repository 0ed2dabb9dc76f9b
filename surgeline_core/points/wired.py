"""The points of a config's tags."""

from dataclasses import replace

from surgeline_core.config.validated import Config
from surgeline_core.plant_tags import output_tags, plant_tags
from surgeline_core.points.node_address import NodeAddress
from surgeline_core.points.point import Point
from surgeline_core.points.register_map import register_map
from surgeline_core.schema.number_types import NumberType
from surgeline_core.schema.registers import Register
from surgeline_core.schema.section import SettingError, at_key
from surgeline_core.schema.tag_mapping import TagMapping, field_path
from surgeline_core.tags import HEARTBEAT, HEARTBEAT_ECHO, PLANT_HEARTBEAT, PLANT_NAMESPACE, Kind, Tag
from surgeline_core.units import conversion


def own_point(tag: Tag, namespace: str = PLANT_NAMESPACE) -> Point:
    """Return the point of a tag on one of Surgeline's own OPC UA servers, which show it in its display unit."""
    address = NodeAddress.parse(f"nsu={namespace};s={tag.name}")
    return Point(tag.name, address, tag.dimension.scale, is_boolean=tag.kind is Kind.FLAG)


def _address(config: Config, name: str, mapping: TagMapping) -> NodeAddress | Register:
    with config.document.locating_errors():
        key = ("io", "tags", next(written for written in config.io.tags or () if written.lower() == name.lower()))
        if name == HEARTBEAT and (mapping.raw or mapping.unit):
            raise SettingError(key, "a heartbeat is not scaled; give only its address")
        if mapping.node is None:
            return mapping.as_register(config.io.word_order)
        node = at_key((*key, "node"), NodeAddress.parse, mapping.node)
    field = () if mapping.field is None else field_path(mapping.field)
    return replace(node, index=mapping.index, field=field, exclusive=mapping.exclusive)


def _mapped_point(config: Config, tag: Tag, mapping: TagMapping) -> Point:
    """Return the point of a tag that has an entry under [io.tags]."""
    address = _address(config, tag.name, mapping)
    kind = NumberType[mapping.type].value if mapping.type else None
    raw, ends = (mapping.states, (0.0, 1.0)) if mapping.states else (mapping.raw, mapping.range)
    if raw and ends:
        scale = (ends[1] - ends[0]) / (raw[1] - raw[0])
        return Point(tag.name, address, scale, ends[0] - scale * raw[0], (min(raw), max(raw)), kind)
    unit = tag.dimension.display if mapping.unit is None else mapping.unit
    scale, offset = conversion(unit, tag.dimension)
    return Point(tag.name, address, scale, offset, kind=kind, is_boolean=tag.kind is Kind.FLAG, bit=mapping.bit)


def plant_points(config: Config, tags: list[Tag]) -> dict[str, Point]:
    """Return the points of those tags that are wired, by tag name. Raises BadInputError for an invalid node id."""
    if config.tag_mappings is not None:
        mapped = (tag for tag in tags if tag.name in config.tag_mappings)
        return {tag.name: _mapped_point(config, tag, config.tag_mappings[tag.name]) for tag in mapped}
    if config.io.transport == "modbus":
        registers = register_map(config)
        return {tag.name: registers[tag.name] for tag in tags}
    return {tag.name: own_point(tag) for tag in tags}


def scan_points(config: Config) -> dict[str, Point]:
    """Return the points that each scan reads, by tag name: sensors, inputs, commands, heartbeats, and then outputs."""
    signals = config.model.signals
    sensors = [Tag(f"Sensors.{name}", "", signals[name].dimension) for name in config.sensors]
    commands = [Tag(f"Commands.{name}", "", signals[name].dimension) for name in config.actuators]
    mapped_only = [] if config.tag_mappings is None else [PLANT_HEARTBEAT, HEARTBEAT_ECHO]
    beats = [Tag(name, "") for name in (HEARTBEAT, *mapped_only)]
    return plant_points(config, [*sensors, *config.inputs.values(), *commands, *beats, *output_tags()])


def wired_points(config: Config) -> dict[str, Point]:
    """Return `scan_points`, and after them the points of all other tags under [io.tags]."""
    return scan_points(config) | (plant_points(config, plant_tags(config)) if config.tag_mappings is not None else {})


def emulator_registers(config: Config) -> dict[str, Point]:
    """Return the points that the emulator serves over Modbus: those under [io.tags] if they are registers."""
    maps_registers = config.io.transport == "modbus" and config.tag_mappings is not None
    return wired_points(config) if maps_registers else register_map(config)
