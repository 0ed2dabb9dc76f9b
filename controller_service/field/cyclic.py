"""Read and Write requests that never change shape: encoded once, and decoded by what the last answer looked like."""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

from controller_service.field.channel import Channel, decoded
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
        for _ in range(nodes):
            mask = body[at : at + 1]
            if not mask or mask[0] & 0xC0:
                raise ValueError("not a DataValue")
            fixed = body[at : at + 1 + (mask[0] & 0x01)]
            kind = fixed[1] if len(fixed) > 1 else 0
            if kind and kind not in SCALARS:
                raise ValueError("not a scalar number")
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


class _Read:
    def __init__(self, nodes: Sequence[Any]) -> None:
        items = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value) for node in nodes]
        self.parameters = struct_to_binary(ua.ReadParameters(0.0, ua.TimestampsToReturn.Source, items))
        self._nodes = len(nodes)
        self._shape: ReadShape | None = None

    def decode(self, body: bytes) -> Values:
        if self._shape and (values := self._shape.match(body)):
            return values
        try:
            self._shape = ReadShape(body, self._nodes)
        except ValueError:
            return read_generically(body, self._nodes)
        return self._shape.match(body) or read_generically(body, self._nodes)


class CyclicRead:
    def __init__(self, channel: Channel, nodes: Sequence[Any], most: int = 0) -> None:
        self._exchange = channel.exchange
        self._first, *self._others = map(_Read, batches(nodes, most))

    def run(self) -> Values:
        result = self._first.decode(self._exchange(READ_REQUEST, self._first.parameters))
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
        """A status code for each value, or None if all are Good."""
        statuses, done = None, 0
        for i, template in enumerate(self._templates):
            body = self._exchange(WRITE_REQUEST, template.fill(values[done : done + template.holes]))
            if body[16:] != self._all_good[i] or body[:4] != WRITE_RESPONSE:
                results = [status.value for status in decoded(ua.WriteResponse, body).Results or []]
                if len(results) != template.holes:
                    raise ConnectionError(f"the server answered {template.holes} writes with {len(results)} results")
                if any(status >> 30 for status in results):
                    statuses = statuses or [0] * len(values)
                    statuses[done : done + template.holes] = results
                else:
                    self._all_good[i] = body[16:]
            done += template.holes
        return statuses
