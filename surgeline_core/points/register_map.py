"""The emulator's own Modbus registers, for a config that maps none under `[io.tags]`."""

import zlib
from collections.abc import Mapping
from itertools import groupby

from surgeline_core.config.validated import Config
from surgeline_core.plant_tags import plant_tags, setpoint_tags
from surgeline_core.points.point import Point
from surgeline_core.schema.number_types import NumberType
from surgeline_core.schema.registers import Register
from surgeline_core.tags import Kind, Tag

# Addresses have no names. So this register holds a checksum of the map, and nothing is written unless it is right.
MAP_CHECKSUM = "Emulator.map_checksum"
_GROUP_SPACING = 100  # each group of tags begins at a multiple of this


def _table_and_kind(tag: Tag) -> tuple[str, NumberType]:
    if tag.kind is Kind.FLAG:
        return "discrete" if tag.writer is None else "coil", NumberType.Boolean
    table = "input" if tag.writer is None else "holding"
    if tag.kind is not Kind.ANALOG:
        return table, NumberType.UInt32
    return table, NumberType.Double if tag.name == "Emulator.time" else NumberType.Float  # a Float would lose the ms


def register_map(config: Config) -> dict[str, Point]:
    """Return the point of MAP_CHECKSUM and of each of the emulator's tags, by name. Values are in display units."""
    checksum = Tag(MAP_CHECKSUM, "", kind=Kind.COUNTER)
    points = {}
    free = dict.fromkeys(("input", "holding", "discrete", "coil"), 0)  # the next address in each table
    tags = [*plant_tags(config), *setpoint_tags(config)]
    for _, group in groupby([checksum, *tags], lambda tag: tag.name.partition(".")[0]):
        for tag in group:
            table, kind = _table_and_kind(tag)
            register = Register(table, free[table], kind, low_word_first=config.io.word_order == "little")
            free[table] = register.end
            points[tag.name] = Point(tag.name, register, tag.dimension.scale, is_boolean=tag.kind is Kind.FLAG)
        free = {table: -(-address // _GROUP_SPACING) * _GROUP_SPACING for table, address in free.items()}
    return points


def map_checksum(points: Mapping[str, Point]) -> int:
    """Return the value of MAP_CHECKSUM for a `register_map`."""
    return zlib.crc32(
        "".join(f"{name} {point.address.text} {point.scale:g}\n" for name, point in points.items()).encode()
    )
