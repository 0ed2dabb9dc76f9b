"""Reading the definitions of a server's structures, from the attribute DataTypeDefinition (OPC UA 1.04 and later)."""

from typing import Any

from asyncua import ua

from controller_service.field.opcua_client.queries import Attribute, Ids, Queries, value_of
from controller_service.field.opcua_client.value_layout import EXTENSION_OBJECT, Field, Structure
from surgeline_core.points.node_address import path_text
from surgeline_core.schema.tag_mapping import Path

_MOST_LEVELS = 16  # of structures in structures, and of subtypes
_VARIANT = ua.VariantType.Variant.value
# Data types up to this id are built in. The others here are encoded as the built-in type that they map to.
_LAST_BUILT_IN = 25
_ENCODED_AS = {Ids.Number: _VARIANT, Ids.Integer: _VARIANT, Ids.UInteger: _VARIANT, Ids.Enumeration: Ids.Int32}
_Kinds = ua.StructureType


class AddressError(Exception):
    """An index or a field leads to no number."""


class Definitions:
    """Looks each data type up once. Its methods raise AddressError if the server does not define one."""

    def __init__(self, queries: Queries) -> None:
        self._queries = queries
        self._known: dict[Any, int | Structure] = {}

    async def structure_of(self, data_type: Any, value: Any) -> Structure:
        """Return the definition for a node with this DataType, and with this ExtensionObject or None as its value."""
        # The value may be of a subtype, so the type of its encoding comes first.
        if isinstance(value, ua.ExtensionObject):
            encoded = await self._queries.references(value.TypeId, Ids.HasEncoding, forward=False)
            data_type = next(iter(encoded.values()), data_type)
        found = await self.encoding_of(data_type)
        if not isinstance(found, Structure):
            raise AddressError("the server has no node for that field, and no definition of a structure there")
        return found

    async def encoding_of(self, data_type: Any, level: int = 0) -> int | Structure:
        """Return the built-in type or the structure as which a data type is encoded."""
        number = data_type.Identifier if data_type and not data_type.NamespaceIndex else None
        if isinstance(number, int) and (number in _ENCODED_AS or number <= _LAST_BUILT_IN):
            return _ENCODED_AS.get(number, number)
        if data_type is None or level > _MOST_LEVELS:
            raise AddressError("the server has no node for that field, and does not define all of the structure")
        if data_type not in self._known:
            self._known[data_type] = await self._look_up(data_type, level + 1)
        return self._known[data_type]

    async def _look_up(self, data_type: Any, level: int) -> int | Structure:
        definition = value_of(await self._queries.read_one(data_type, Attribute.DataTypeDefinition))
        kind = getattr(definition, "StructureType", None)
        if kind not in (_Kinds.Structure, _Kinds.StructureWithOptionalFields, _Kinds.Union):
            supertypes = await self._queries.references(data_type, Ids.HasSubtype, forward=False)
            inherited = await self.encoding_of(next(iter(supertypes.values()), None), level)
            if isinstance(inherited, Structure) or inherited == EXTENSION_OBJECT:  # its own fields are not known
                return await self.encoding_of(None)
            return inherited
        fields = []
        for field in definition.Fields or ():
            rank = max(field.ValueRank, 1) if field.ValueRank >= 0 else 0
            is_optional = field.IsOptional and kind == _Kinds.StructureWithOptionalFields
            fields.append(Field(field.Name or "", await self.encoding_of(field.DataType, level), rank, is_optional))
        return Structure(tuple(fields), kind == _Kinds.Union)


def type_at(top: Field, path: Path) -> Field:
    """Follow a path from a value that `top` describes, and return what is at its end. Raises AddressError."""
    here = top
    for depth, step in enumerate(path):
        place = path_text(path[:depth]).lstrip(".") or "the node"
        if isinstance(step, int):
            if here.rank != 1:
                raise AddressError(f"{place} is not an array with one dimension")
            here = Field(here.name, here.type)
        elif here.rank:
            raise AddressError(f"{place} is an array, so it needs an index")
        elif not isinstance(here.type, Structure):
            raise AddressError(f"{place} is not a structure")
        else:
            fields = {field.name: field for field in here.type.fields}
            if step not in fields:
                raise AddressError(f"{place} has no field {step}, only {', '.join(fields):.300}")
            here = fields[step]
    return here
