"""Read and Write requests that never change shape: encoded once, and decoded by what the last answer looked like."""

import math
import struct
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

from controller_service.field.opcua_client.channel import Channel, decoded
from controller_service.field.opcua_client.statuses import is_missing, is_refusal
from surgeline_core.opcua.framing import (
    READ_REQUEST,
    READ_RESPONSE,
    SCALARS,
    WRITE_REQUEST,
    WRITE_RESPONSE,
    Template,
    count,
    write_template,
)

# A value, a status code and a source timestamp (0 for none) for each node.
Values = tuple[list[float], list[int], list[int]]

_RESULTS_AT = 28  # in a Good response with no diagnostics
_GOOD = slice(16, 21)
_EMPTY = (struct.pack("<i", 0), struct.pack("<i", -1))
_NO_VALUE, _ZERO = -2, -1
_WRONG_TYPE = ua.StatusCodes.BadTypeMismatch
# The number of results, then the first one's mask, type, namespace index and length, if it is a QualifiedName.
_FIRST_NAME = struct.Struct("<iBB2xi")
_QUALIFIED_NAME = 20
_PLAIN_MASKS = {0x01: 0, 0x03: 4, 0x05: 8, 0x07: 12, 0x09: 8, 0x0B: 12, 0x0D: 16, 0x0F: 20}  # bytes after the value


class NodesChangedError(Exception):
    """A node id may no longer mean the variable that it did."""


def _plain_response(body: bytes, kind: bytes) -> bool:
    """Good, with no diagnostics, strings or additional header."""
    return (
        body[:4] == kind
        and body[_GOOD] == bytes(5)
        and body[21:25] in _EMPTY
        and body[25:_RESULTS_AT] == bytes(3)
        and body[-4:] in _EMPTY
    )


class ReadShape:
    """The layout of one Read response that holds only scalar numbers. Raises ValueError for any other."""

    def __init__(self, body: bytes, nodes: int) -> None:
        if not _plain_response(body, READ_RESPONSE) or body[_RESULTS_AT : _RESULTS_AT + 4] != count(range(nodes)):
            raise ValueError("not a plain response")
        parts: list[bytes | str] = [body[:4], "qI", body[16 : _RESULTS_AT + 4]]
        at, holes = _RESULTS_AT + 4, 2
        self._places: tuple[list[int], list[int], list[int]] = [], [], []
        self.kinds: list[int] = []  # 0 where there is no value
        for _ in range(nodes):
            mask = body[at : at + 1]
            if not mask or mask[0] & 0xC0:
                raise ValueError("not a DataValue")
            fixed = body[at : at + 1 + (mask[0] & 0x01)]
            kind = fixed[1] if len(fixed) > 1 else 0
            if kind and kind not in SCALARS:
                raise ValueError("not a scalar number")
            self.kinds.append(kind)
            # The value, status, source timestamp and its picoseconds, server timestamp and its picoseconds.
            present = [
                SCALARS.get(kind, ""),
                *(c * bool(mask[0] & b) for b, c in zip(b"\2\4\20\10\40", "IqHqH", strict=True)),
            ]
            for places, code, absent in zip(self._places, present, (_NO_VALUE, _ZERO, _ZERO), strict=False):
                places.append(holes if code else absent)
                holes += bool(code)
            holes += len("".join(present[3:]))
            parts += [fixed, "".join(present)]
            at += len(fixed) + struct.calcsize("<" + "".join(present))
        self._template = Template([*parts, body[-4:]])

    def match(self, body: bytes) -> Values | None:
        holes = self._template.match(body)
        if holes is None:
            return None
        item: Callable[[int], Any] = (*holes, math.nan, 0).__getitem__
        values, statuses, stamps = self._places
        return [*map(item, values)], [*map(item, statuses)], [*map(item, stamps)]


def read_generically(body: bytes, nodes: int) -> Values:
    """Through asyncua's decoder. A value that is not one number gets a Bad status."""
    results = decoded(ua.ReadResponse, body).Results or []
    if len(results) != nodes:
        raise ConnectionError(f"the server answered a Read of {nodes} nodes with {len(results)} values")
    values, statuses, stamps = [], [], []
    for result in results:
        value, status = result.Value and result.Value.Value, result.StatusCode.value if result.StatusCode else 0
        is_number = isinstance(value, int | float)
        values.append(value if is_number else math.nan)
        statuses.append(status if is_number or status or value is None else _WRONG_TYPE)
        stamps.append(ua.datetime_to_win_epoch(result.SourceTimestamp) if result.SourceTimestamp else 0)
    return values, statuses, stamps


def batches(items: Sequence[Any], most: int) -> list[Sequence[Any]]:
    """Split by a server's limit, where 0 means none."""
    size = most or len(items) or 1
    return [items[start : start + size] for start in range(0, len(items), size)]


def without_name(body: bytes, name: bytes) -> bytes:
    """A Read response less its first result, a BrowseName. Raises NodesChangedError if that is another one."""
    start = _RESULTS_AT + _FIRST_NAME.size
    if _plain_response(body, READ_RESPONSE) and body[start : start + len(name)] == name:
        results, mask, kind, length = _FIRST_NAME.unpack_from(body, _RESULTS_AT)
        if results > 0 and mask in _PLAIN_MASKS and kind == _QUALIFIED_NAME and length == len(name):
            return body[:_RESULTS_AT] + struct.pack("<i", results - 1) + body[start + length + _PLAIN_MASKS[mask] :]
    response = decoded(ua.ReadResponse, body)
    if not response.Results:
        raise ConnectionError("the server answered a Read with no values")
    first = response.Results.pop(0)
    told = getattr(first.Value and first.Value.Value, "Name", None)
    if told not in (None, name.decode()) or (first.StatusCode and is_missing(first.StatusCode.value)):
        raise NodesChangedError(f"the node that was called {name.decode()!r:.60} has changed")
    return struct_to_binary(response)


def _read_parameters(items: Sequence[tuple[Any, int]]) -> bytes:
    asked = [ua.ReadValueId(NodeId=node, AttributeId=attribute) for node, attribute in items]
    return struct_to_binary(ua.ReadParameters(0.0, ua.TimestampsToReturn.Source, asked))


class _Read:
    def __init__(self, items: Sequence[tuple[int, Any]], check_kind: Callable[[int, int], None] | None) -> None:
        """Each item is a node after its place among all."""
        self.items = [(node, ua.AttributeIds.Value) for _, node in items]
        self.parameters = _read_parameters(self.items)
        self._places, self._check_kind = [place for place, _ in items], check_kind
        self._shape: ReadShape | None = None

    def decode(self, body: bytes) -> Values:
        if self._shape and (values := self._shape.match(body)):
            return values
        try:
            shape = ReadShape(body, len(self.items))
        except ValueError:
            return read_generically(body, len(self.items))
        if self._check_kind:
            for place, kind in zip(self._places, shape.kinds, strict=True):
                self._check_kind(place, kind)
        self._shape = shape
        return shape.match(body) or read_generically(body, len(self.items))


class CyclicRead:
    """`watched` are nodes with their BrowseNames: each Read also asks for one of those, in turn.

    `check_kind` is told each node's place and the type of its value, whenever one of the types may have changed.
    """

    def __init__(
        self,
        channel: Channel,
        nodes: Sequence[Any],
        most: int = 0,
        watched: Sequence[tuple[Any, str]] = (),
        check_kind: Callable[[int, int], None] | None = None,
    ) -> None:
        self._exchange = channel.exchange
        room_for_a_name = [None] * bool(watched)
        reads = batches([*room_for_a_name, *enumerate(nodes)], most)
        self._first, *self._others = (_Read([*filter(None, items)], check_kind) for items in reads)
        turns = [
            (_read_parameters([(node, ua.AttributeIds.BrowseName), *self._first.items]), name.encode())
            for node, name in watched
        ]
        self._turns = cycle(turns or [(self._first.parameters, b"")])

    def run(self) -> Values:
        """Raises NodesChangedError if a watched node has another name."""
        parameters, name = next(self._turns)
        body = self._exchange(READ_REQUEST, parameters)
        result = self._first.decode(without_name(body, name) if name else body)
        for read in self._others:
            for column, more in zip(result, read.decode(self._exchange(READ_REQUEST, read.parameters)), strict=True):
                column.extend(more)  # type: ignore[attr-defined]
        return result


class CyclicWrite:
    """Each target is a node with the number of its built-in type."""

    def __init__(self, channel: Channel, targets: Sequence[tuple[Any, int]], most: int = 0) -> None:
        self._exchange = channel.exchange
        self._templates = [write_template(batch) for batch in batches(targets, most)]
        self._all_good: list[bytes | None] = [None] * len(self._templates)

    def run(self, values: Sequence[float]) -> list[int] | None:
        """A status code for each value, or None if all of them act."""
        statuses, done = None, 0
        for i, template in enumerate(self._templates):
            body = self._exchange(WRITE_REQUEST, template.fill(values[done : done + template.holes]))
            if body[16:] != self._all_good[i] or body[:4] != WRITE_RESPONSE:
                results = [status.value for status in decoded(ua.WriteResponse, body).Results or []]
                if len(results) != template.holes:
                    raise ConnectionError(f"the server answered {template.holes} writes with {len(results)} results")
                if any(map(is_refusal, results)):
                    statuses = statuses or [0] * len(values)
                    statuses[done : done + template.holes] = results
                else:
                    self._all_good[i] = body[16:]
            done += template.holes
        return statuses
