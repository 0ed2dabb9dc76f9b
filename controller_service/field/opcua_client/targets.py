"""How each point is read and written on one connection."""

import struct
from dataclasses import dataclass
from typing import Any

from controller_service.field.opcua_client.value_layout import Structure, ValueLayout
from controller_service.field.polling.connection import NodesChangedError
from surgeline_core.schema.number_types import SCALARS
from surgeline_core.schema.tag_mapping import Path


@dataclass(frozen=True)
class Source:
    """One item of a Read. Several points may share it.

    Attributes:
        node: The `ua.NodeId`, or the id under which it is registered.
        index: The one element of its array to ask for, or None for the whole value.
        structure: The definition of the value, if it is a structure or an array of them.
        type_ids: As in `ValueLayout`, when the node was looked up. Any other needs a new lookup. None takes all.
    """

    node: Any
    index: int | None = None
    structure: Structure | None = None
    type_ids: frozenset[object] | None = None


class UnknownNeighboursError(Exception):
    """A part of a whole value cannot be written, as the other parts would go out with values that may be old."""


def _kinds(layout: ValueLayout) -> dict[Path, int]:
    return {path: number.kind for path, number in layout.numbers.items()}


class WholeValue:
    """An array or a structure that is written whole, as it was last read or written.

    Args:
        variant: Its encoded value.
        layout: That of `variant`, with each number that we write.
        structure: As in `Source`.
        is_exclusive: Whether nothing else changes it.

    Attributes:
        was_read: Whether the last Read of it was Good.
    """

    def __init__(self, variant: bytes, layout: ValueLayout, structure: Structure | None, *, is_exclusive: bool) -> None:
        self.variant = bytearray(variant)
        self._layout, self._structure, self._is_exclusive = layout, structure, is_exclusive
        self.was_read = True

    def needs_a_read(self, written: int) -> bool:
        """Whether a write of only this many of its numbers depends on `was_read`."""
        return not self._is_exclusive and written < len(self._layout.numbers)

    def update(self, variant: bytes) -> None:
        """Take the encoded value that a Read has brought. Raises NodesChangedError if it has other parts now."""
        if len(variant) != len(self.variant) or any(variant[a:b] != self.variant[a:b] for a, b in self._layout.fixed):
            layout = ValueLayout(variant, 0, self._layout.numbers, self._structure)
            if layout.size != self._layout.size or _kinds(layout) != _kinds(self._layout):
                raise NodesChangedError("an array or a structure that we write has changed its shape")
            self._layout = layout
        self.variant[:] = variant

    def put(self, path: Path, number: float) -> None:
        """Change one number."""
        offset, kind = self._layout.numbers[path]
        struct.pack_into(f"<{SCALARS[kind]}", self.variant, offset, number)


@dataclass(frozen=True)
class Target:
    """One point on the server.

    Attributes:
        path: The way to its number in the value that `source` gives.
        kind: The type to write.
        index: If it is written as one element of the node's array: that element.
        whole: If it is written with the rest of the node's value: that value.
    """

    source: Source
    path: Path = ()
    kind: int = 0
    index: int | None = None
    whole: WholeValue | None = None
