"""Reaching an element of an array or a field of a structure, so that a write changes nothing else.

A field with a node of its own      is read and written at that node.
Any other part                      is read with the node's whole value; in a long array, by an index range.
It is written with the whole value  if every part of that is ours, or if the user calls the node `exclusive`;
or else by an index range           if it is an element of an array of numbers, and the server honours ranges;
or else not at all.                 Between our read and our write, the PLC could change a neighbour.
"""

import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua.ua_binary import variant_to_binary

from controller_service.field.opcua_client.definitions import AddressError, Definitions, type_at
from controller_service.field.opcua_client.queries import Attribute, Ids, Queries, status_of, value_of
from controller_service.field.opcua_client.statuses import is_good
from controller_service.field.opcua_client.targets import Source, Target, WholeValue
from controller_service.field.opcua_client.value_layout import EXTENSION_OBJECT, Field, Structure, ValueLayout
from controller_service.field.polling.connection import Found
from surgeline_core.config.tag_mappings import writer_of
from surgeline_core.points.node_address import NodeAddress, path_text
from surgeline_core.schema.number_types import SCALARS
from surgeline_core.schema.tag_mapping import Path
from surgeline_core.tags import RUN

LONGEST_WHOLE_READ = 256  # elements
_WRITE_FULL_ARRAY_ONLY = 1 << 10  # a bit of AccessLevelEx
_NEIGHBOURS_AT_RISK = (
    "{}, and a write of the whole value could undo a change to its neighbours; give it a variable of its own, "
    "or if nothing else ever writes to that node, add exclusive = true"
)


class Located(NamedTuple):
    """All that is known about one point after the lookup.

    Attributes:
        node: Its `ua.NodeId`, with this server's namespace index.
        own_kind: Its own type, even if the config says to write another. See `NodeIdentity.kind`.
    """

    found: Found
    target: Target
    node: Any
    own_kind: int


def _honours_range(whole: Any, result: Any) -> bool:
    """Whether a Read of one element gave one. A server that ignores the range there would ignore it in a Write too."""
    part = value_of(result)
    return is_good(status_of(result)) and isinstance(part, list) and len(part) == 1 < len(whole)


class Parts:
    """Looks up the points that have an index or a field, on one connection."""

    def __init__(self, queries: Queries) -> None:
        self._queries = queries
        self._definitions = Definitions(queries)
        self._members: dict[Any, dict[str, Any]] = {}

    async def innermost_node(self, node: Any, address: NodeAddress) -> tuple[Any, Path]:
        """Follow the fields that have nodes of their own. Returns the last such node, and the rest of the path."""
        path = address.field
        if address.index is not None:
            outer = path and (await self._queries.read_one(node)).Value
            path = (address.index, *path) if outer and outer.is_array else (*path, address.index)
        # An element's node is named by the PLC's own index, which need not count from 0. So an index ends the search.
        while path and isinstance(name := path[0], str):
            if node not in self._members:
                self._members[node] = await self._queries.references(node, Ids.HierarchicalReferences, forward=True)
            if name not in self._members[node]:
                break
            node, path = self._members[node][name], path[1:]
        return node, path

    async def locate(self, wholes: Sequence[Located], paths: Sequence[Path], results: Sequence[Any]) -> list[Located]:
        """Locate all the points that are parts of one node's value.

        Args:
            wholes: Each point, as if it were the node's whole value.
            paths: The way from that value to each point.
            results: The `ua.DataValue` of the node's Value and of its DataType.
        """
        variant, node = results[0].Value or ua.Variant(), wholes[0].node
        if variant.Value is None:  # what fails now may be found once a structure has arrived
            awaited = Target(Source(node, type_ids=frozenset()))
            wholes = [whole._replace(target=awaited) for whole in wholes]
        try:
            top = await self._describe(variant, value_of(results[1]), paths, node)
            structure = top.type if isinstance(top.type, Structure) else None
            encoded = variant_to_binary(variant)
            layout = ValueLayout(encoded, 0, paths, structure)
        except (AddressError, ValueError) as error:
            return [_failed(whole, path, str(error)) for whole, path in zip(wholes, paths, strict=True)]
        parts, source = [], Source(node, None, structure, frozenset(layout.type_ids))
        for whole, path in zip(wholes, paths, strict=True):
            try:
                parts.append(_part(whole, Target(source, path), top, encoded, layout))
            except AddressError as error:
                parts.append(_failed(whole, path, str(error)))

        for writer in ("scan", "bench"):
            ours = [i for i, part in enumerate(parts) if writer_of(part.found.point.name) == writer and part.found.kind]
            own_layout = ValueLayout(encoded, 0, [paths[i] for i in ours], structure)
            is_exclusive = any(getattr(parts[i].found.point.address, "exclusive", False) for i in ours)
            # During a stop, Outputs.run is left to the PLC. Sending it as it was read could enable the drive again.
            is_ours = len(own_layout.numbers) == layout.size and all(parts[i].found.point.name != RUN for i in ours)
            if ours and not layout.is_null and (is_exclusive or is_ours):
                value = WholeValue(encoded, own_layout, structure, is_exclusive=is_exclusive)
                for i in ours:
                    found, target = (
                        replace(parts[i].found, is_written_whole=True),
                        replace(parts[i].target, whole=value),
                    )
                    parts[i] = parts[i]._replace(found=found, target=target)
        return [await self._with_index_range(part, variant) for part in parts]

    async def _describe(self, variant: Any, data_type: Any, paths: Sequence[Path], node: Any) -> Field:
        """Return the type of the node's value. Without a value, it is taken to be what the first path needs."""
        has_value = variant.VariantType is not ua.VariantType.Null
        rank = (len(variant.Dimensions or ()) or int(variant.is_array)) if has_value else isinstance(paths[0][0], int)
        if has_value and variant.VariantType.value != EXTENSION_OBJECT:
            return Field("", variant.VariantType.value, rank)
        if data_type is None:  # an object or a folder
            raise AddressError(
                f"the node has no member {paths[0][0]}, only {', '.join(self._members.get(node, ())):.300}"
            )
        if not has_value:
            return Field("", await self._definitions.encoding_of(data_type), int(rank))
        first = next(iter(variant.Value), None) if isinstance(variant.Value, list) else variant.Value
        return Field("", await self._definitions.structure_of(data_type, first), rank)

    async def _with_index_range(self, part: Located, variant: Any) -> Located:
        """Use an index range where one is needed and works. A part that can be written in no way gets the reason."""
        found, target = part.found, part.target
        is_written = writer_of(found.point.name) is not None
        if target.whole or not found.kind:
            return part
        if variant.Value is None:
            problem = "it has no value yet, so it is not known what else the node holds"
            return part._replace(found=replace(found, write_problem=problem))
        index = target.path[0]
        problem = "the server has no node for this field"
        if isinstance(index, int) and len(target.path) == 1:
            is_long = len(variant.Value) > LONGEST_WHOLE_READ
            if not (is_written or is_long):
                return part
            items = [(part.node, Attribute.Value, str(index)), (part.node, Attribute.AccessLevelEx)]
            element, access = await self._queries.read(items)
            is_honoured = _honours_range(variant.Value, element)
            if is_honoured and is_long:
                target = replace(target, source=replace(target.source, index=index), path=(0,))
            if is_honoured and not (value_of(access) or 0) & _WRITE_FULL_ARRAY_ONLY:
                return part._replace(target=replace(target, index=index))
            problem = "the server cannot write a single element"
        return part._replace(found=replace(found, write_problem=_NEIGHBOURS_AT_RISK.format(problem)), target=target)


def _failed(whole: Located, path: Path, problem: str) -> Located:
    found = replace(whole.found, kind=0, type_name="", value=None, address_problem=problem)
    return Located(found, replace(whole.target, path=path, kind=0), whole.node, 0)


def _part(whole: Located, target: Target, top: Field, encoded: bytes, layout: ValueLayout) -> Located:
    """Describe the part of a value that `target` names. Raises AddressError."""
    end = type_at(top, target.path)
    if isinstance(end.type, Structure) or end.rank:
        remedy = "add an index" if end.rank else "name one of its fields"
        raise AddressError(f"{path_text(target.path).lstrip('.')} is not a single number; {remedy}")
    kind = end.type if end.type in SCALARS else 0
    number = layout.numbers.get(target.path)
    if kind and not number and not layout.is_null:
        size = (
            f"; the array has {layout.size} elements, which count from 0" if len(target.path) == 1 and top.rank else ""
        )
        raise AddressError(f"the value has no {path_text(target.path).lstrip('.')}{size}")
    value = number and struct.unpack_from(f"<{SCALARS[kind]}", encoded, number.offset)[0]
    found = replace(whole.found, kind=kind, type_name=ua.VariantType(end.type).name, value=value)
    return Located(found, replace(target, kind=kind), whole.node, kind)
