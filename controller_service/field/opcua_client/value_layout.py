"""Finding the numbers in an encoded value: a scalar, an array, or a structure (OPC UA Part 6, 5.2).

Only the bytes that decide where the numbers lie are interpreted: types, lengths and masks. As long as those stay the
same, the numbers are at the same offsets.
"""

import math
import struct
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_from_binary, unpack_uatype

from surgeline_core.opcua.framing import IS_ARRAY
from surgeline_core.schema.number_types import SIZES
from surgeline_core.schema.tag_mapping import Path

_Types = ua.VariantType
EXTENSION_OBJECT = _Types.ExtensionObject.value
_OTHER_SIZES = {_Types.DateTime.value: 8, _Types.Guid.value: 16, _Types.StatusCode.value: 4}
_STRINGS = (_Types.String.value, _Types.ByteString.value, _Types.XmlElement.value)
_KIND_BITS, _HAS_DIMENSIONS = 0x3F, 0x40  # in the first byte of a Variant
_BINARY_BODY = 1  # an ExtensionObject's encoding


@dataclass(frozen=True)
class Field:
    """One field of a structure. `type` is the number of a built-in type, or a structure. `rank` is 0 for a scalar."""

    name: str
    type: "int | Structure"
    rank: int = 0
    is_optional: bool = False


@dataclass(frozen=True)
class Structure:
    """A structure's definition. In a union, one field is present."""

    fields: tuple[Field, ...]
    is_union: bool = False


class Number(NamedTuple):
    """Where one number is in the encoded bytes."""

    offset: int
    kind: int


class ValueLayout:
    """The layout of the Variant at `start` in `data`. Raises ValueError if there is no valid one.

    Args:
        wanted: The paths of the numbers to find. The empty path stands for a scalar.
        structure: The definition for the Variant's ExtensionObjects, or None to skip them.

    Attributes:
        end: The offset after the Variant.
        numbers: Those of the wanted numbers that the value has.
        fixed: The start and the end of each range of bytes that decides the layout.
        size: How many values it holds in all, whether numbers or not.
        is_null: Whether the Variant is empty.
        type_ids: The `ua.NodeId` of each structure's encoding, except for structures inside another.
    """

    def __init__(self, data: bytes, start: int, wanted: Collection[Path], structure: Structure | None) -> None:
        self._data, self._wanted = data, wanted
        self.end = start
        self.numbers: dict[Path, Number] = {}
        self.fixed: list[tuple[int, int]] = []
        self.size = 0
        self.type_ids: set[object] = set()
        self._structure = structure
        try:
            self._variant()
        except Exception as error:  # asyncua's decoder raises many kinds
            raise ValueError(f"the value does not fit its type: {error}") from None

    def _skip(self, size: int) -> None:
        self.end += size
        if self.end > len(self._data):
            raise ValueError("it ends too early")

    def _take(self, code: str) -> int:
        """Read a number that decides the layout."""
        start = self.end
        self._skip(struct.calcsize(f"<{code}"))
        self.fixed.append((start, self.end))
        return struct.unpack_from(f"<{code}", self._data, start)[0]

    def _take_length(self) -> int:
        if (length := self._take("i")) > len(self._data):
            raise ValueError("a length is too large")
        return max(length, 0)  # -1 stands for null

    def _take_by_asyncua(self, kind: int) -> object:
        """Decode something of a complex type. Any change in it counts as a new layout."""
        buffer = Buffer(self._data, self.end)
        value = nodeid_from_binary(buffer) if kind == _Types.NodeId.value else unpack_uatype(_Types(kind), buffer)
        self.fixed.append((self.end, buffer.cur_pos))
        self.end = buffer.cur_pos
        return value

    def _variant(self) -> None:
        first = self._take("B")
        kind = first & _KIND_BITS
        self.is_null = not kind
        if first & IS_ARRAY:
            self._array(kind, (), self._take_length())
        elif kind:
            self._value(kind, ())
        if first & _HAS_DIMENSIONS and len([self._take("i") for _ in range(self._take_length())]) > 1:
            self.numbers.clear()  # one index cannot name an element of a matrix

    def _array(self, element: int | Structure, path: Path, length: int) -> None:
        if isinstance(element, Structure) or element not in SIZES:
            for index in range(length):
                self._value(element, (*path, index))
            return
        for wanted in self._wanted:
            if wanted and wanted[:-1] == path and isinstance(last := wanted[-1], int) and last < length:
                self.numbers[wanted] = Number(self.end + last * SIZES[element], element)
        self._skip(length * SIZES[element])
        self.size += length

    def _value(self, kind: int | Structure, path: Path) -> None:
        if isinstance(kind, Structure):
            self._fields(kind, path)
            return
        if kind == EXTENSION_OBJECT:
            self._extension_object(path)
            return
        self.size += 1
        if kind in SIZES:
            if path in self._wanted:
                self.numbers[path] = Number(self.end, kind)
            self._skip(SIZES[kind])
        elif kind in _OTHER_SIZES:
            self._skip(_OTHER_SIZES[kind])
        elif kind in _STRINGS:
            self._skip(self._take_length())
        else:
            self._take_by_asyncua(kind)

    def _extension_object(self, path: Path) -> None:
        type_id = self._take_by_asyncua(_Types.NodeId.value)
        encoding = self._take("B")
        length = self._take_length() if encoding else 0
        is_outermost = not any(isinstance(step, str) for step in path)  # the definition does not hold for inner ones
        if is_outermost and encoding:
            self.type_ids.add(type_id)
        if not (self._structure and is_outermost and encoding == _BINARY_BODY):
            self.size += 1
            self._skip(length)
            return
        end = self.end + length
        self._fields(self._structure, path)
        if self.end != end:
            raise ValueError("the structure has another length than its definition")

    def _fields(self, structure: Structure, path: Path) -> None:
        fields = list(structure.fields)
        if structure.is_union:
            chosen = self._take("I")
            fields = fields[chosen - 1 : chosen] if chosen else []
        elif optional := [field for field in fields if field.is_optional]:
            mask = self._take("I")
            fields = [field for field in fields if not field.is_optional or mask >> optional.index(field) & 1]
        for field in fields:
            if not field.rank:
                self._value(field.type, (*path, field.name))
            elif field.rank == 1:
                self._array(field.type, (*path, field.name), self._take_length())
            else:  # a matrix begins with its dimensions; the empty name keeps any path from leading into it
                dimensions = [self._take_length() for _ in range(self._take_length())]
                if (length := math.prod(dimensions) if dimensions else 0) > len(self._data):
                    raise ValueError("a matrix is too large")
                self._array(field.type, (*path, ""), length)
