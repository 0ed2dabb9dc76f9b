"""Reading `[io.tags]`, and checking each entry against its tag and against the other entries."""

from collections.abc import Container, Mapping
from dataclasses import replace
from itertools import combinations

from surgeline_core.errors import unknown
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.schema.registers import BIT_TABLES, WRITABLE_TABLES, Device, Register
from surgeline_core.schema.section import Key, SettingError, at_key, validate
from surgeline_core.schema.tag_mapping import TagMapping
from surgeline_core.tags import HEARTBEAT, HEARTBEAT_ECHO, OUTPUTS
from surgeline_core.units import Dimension, conversion


def writer_of(tag: str) -> str | None:
    """Return which of our programs writes a rig's tag: "scan" or "bench". None if only the plant does."""
    return {"Commands": "scan", "Outputs": "scan", "Disturbances": "bench"}.get(tag.partition(".")[0])


def _may_share(first: str, second: str) -> bool:
    """Whether two tags may be one value on the plant. Reading what the scan writes would measure nothing."""
    writers = writer_of(first), writer_of(second)
    return {first, second} == {HEARTBEAT, HEARTBEAT_ECHO} or not (all(writers) or "scan" in writers)


def _check_entry(name: str, mapping: TagMapping, io: FieldIo, key: Key, *, is_boolean: bool) -> None:
    if (mapping.register is not None) != (io.transport == "modbus"):
        given, needed = ("node", "register") if mapping.register is None else ("register", "node")
        raise SettingError((*key, given), f"does not go with the endpoint {io.endpoint}; give a {needed}")
    if mapping.bit is not None and (not is_boolean or name in OUTPUTS):
        remedy = "; an output can write a whole control word, with states" if name in OUTPUTS else ""
        raise SettingError((*key, "bit"), f"only a Boolean input can be one bit of a word{remedy}")
    if mapping.states and name not in OUTPUTS:
        raise SettingError((*key, "states"), f"only {' and '.join(OUTPUTS)} have states")
    if mapping.register is not None:
        table = mapping.as_register(io.word_order).table
        if writer_of(name) and table not in WRITABLE_TABLES:
            raise SettingError((*key, "register"), f"the table {table} cannot be written; use holding or coil")
        if table in BIT_TABLES and (not is_boolean or mapping.states or mapping.bit is not None):
            raise SettingError((*key, "register"), f"the table {table} holds single bits; use input or holding")


def _check_registers(mappings: Mapping[str, TagMapping], io: FieldIo, keys: Mapping[str, Key]) -> None:
    """Two tags may read the same value. Any other overlap is a mistake, and could make a write change a neighbour."""
    registers: dict[str, Register] = {}
    for name, mapping in mappings.items():
        register = mapping.as_register(io.word_order)
        registers[name] = replace(register, device=register.device or Device.parse(io.endpoint))
    for (first, one), (second, other) in combinations(registers.items(), 2):
        is_same_table = (one.device, one.table) == (other.device, other.table)
        if not (is_same_table and one.address < other.end and other.address < one.end):
            continue
        if (one.address, one.end) != (other.address, other.end) or not _may_share(first, second):
            taken = f"{one.table}:{one.address}" + (f" to {one.end - 1}" if one.end - one.address > 1 else "")
            raise SettingError((*keys[second], "register"), f"overlaps {first}, which takes {taken}")


def _check_parts(mappings: Mapping[str, TagMapping], keys: Mapping[str, Key]) -> None:
    """Check the tags that are elements, fields or bits of one node against each other."""
    for (first, one), (second, other) in combinations(mappings.items(), 2):
        is_part = (one.index, one.field, one.bit, other.bit) != (None,) * 4
        is_same = one.node and (one.node, one.index, one.field) == (other.node, other.index, other.field)
        if is_part and is_same and not _may_share(first, second):
            raise SettingError(keys[second], f"is at the same place as {first}, and one of them is written")
    for name, mapping in mappings.items():
        for neighbour in mappings if mapping.exclusive else ():
            if mappings[neighbour].node == mapping.node and writer_of(neighbour) != writer_of(name):
                problem = f"{neighbour} is in the same node, and is not written together with {name}"
                raise SettingError((*keys[name], "exclusive"), problem)


def read_tag_mappings(
    io: FieldIo, dimensions: Mapping[str, Dimension], booleans: Container[str]
) -> dict[str, TagMapping] | None:
    """Return `[io.tags]` by tag name, or None if there is no such table. Raises SettingError.

    Args:
        dimensions: That of each tag that may be mapped.
        booleans: The names of those that are flags.
    """
    if io.tags is None:
        return None
    mappings: dict[str, TagMapping] = {}
    keys: dict[str, Key] = {}
    for written, table in io.tags.items():
        key = ("io", "tags", written)
        name = next((name for name in dimensions if name.lower() == written.lower()), None)
        if name is None:
            raise SettingError(key, unknown("tag", written, dimensions) + "; a tag's name goes in quotes")
        if name in booleans and isinstance(table, dict) and (scaling := {"unit", "raw", "range"} & set(table)):
            raise SettingError((*key, min(scaling)), f"{name} is a Boolean, and is not scaled; give only its address")
        mapping = validate(TagMapping, table, key, dimensions[name])
        if mapping.unit is not None:
            at_key((*key, "unit"), conversion, mapping.unit, dimensions[name])  # only to check the unit
        _check_entry(name, mapping, io, key, is_boolean=name in booleans)
        mappings[name], keys[name] = mapping, key
    if io.transport == "modbus":
        _check_registers(mappings, io, keys)
    _check_parts(mappings, keys)
    return mappings
