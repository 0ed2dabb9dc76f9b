"""The Read and Write requests that every scan repeats, without the cost of asyncua's encoder and decoder.

A request is encoded once. An answer is unpacked in one step if it has the same layout as the previous answer. Any other
answer is first checked by asyncua, and its layout is then learned. The binary encoding is that of OPC UA Part 6.
"""

import math
import struct
import time
from collections.abc import Callable, Sequence
from itertools import cycle
from operator import itemgetter
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from controller_service.field.opcua_client.channel import Channel, decoded
from controller_service.field.opcua_client.statuses import is_good, is_missing, is_refusal
from controller_service.field.opcua_client.targets import Source, Target, UnknownNeighboursError, WholeValue
from controller_service.field.opcua_client.value_layout import ValueLayout
from controller_service.field.polling.connection import KindListener, NodesChangedError, Values
from surgeline_core.opcua.framing import (
    FIELDS_AFTER_VALUE,
    HAS_SOURCE_TIME,
    HAS_STATUS,
    HAS_VALUE,
    READ_REQUEST,
    READ_RESPONSE,
    WRITE_REQUEST,
    WRITE_RESPONSE,
    Parts,
    Template,
    ticks_now,
    write_item,
    write_template,
)
from surgeline_core.schema.number_types import SCALARS

# The parts of a response, as byte positions. It begins with its type (4 bytes), a timestamp (8) and a handle (4).
_RESULT_CODE_AT = 16
_RESULTS_AT = 28  # the number of results (4 bytes), and then the results; only after a plain header
_EMPTY_ARRAY = (struct.pack("<i", 0), struct.pack("<i", -1))
# The rest of a plain header: a Good result code with no diagnostics, an empty string table, and no additional header.
_PLAIN_HEADER_ENDS = [bytes(5) + strings + bytes(3) for strings in _EMPTY_ARRAY]

# The bytes after the value, for each mask of a DataValue with a value and without picoseconds.
_BYTES_AFTER_VALUE = {0x01: 0, 0x03: 4, 0x05: 8, 0x07: 12, 0x09: 8, 0x0B: 12, 0x0D: 16, 0x0F: 20}

# `ReadShape.match` appends NaN and 0 to the unpacked numbers. These positions select them, for an absent field.
_NAN_PLACE, _ZERO_PLACE = -2, -1

# The number of results, then the mask, type, namespace index (skipped) and length of a QualifiedName as the first.
_FIRST_NAME = struct.Struct("<iBB2xi")
_QUALIFIED_NAME = ua.VariantType.QualifiedName.value


def _is_plain_response(body: bytes, response_type: bytes) -> bool:
    """Whether this is a Good response of that type, with no diagnostics, strings or additional header."""
    return (
        body[:4] == response_type
        and body[_RESULT_CODE_AT:_RESULTS_AT] in _PLAIN_HEADER_ENDS
        and body[-4:] in _EMPTY_ARRAY  # the diagnostics of the results
    )


class _DataValue:
    """The layout of the DataValue at byte `start` of a response, which answers `source` for some `targets`.

    Attributes:
        value: The layout of its Variant, or None if it has none.
        fields: The offset and the struct code of each field after the value, by its bit in the mask.
        fixed: The ranges of bytes that decide the layout.
    """

    def __init__(self, body: bytes, start: int, source: Source, targets: Sequence[Target]) -> None:
        mask = body[start]
        self.value_at = self.end = start + 1
        self.fixed = [(start, self.value_at)]
        self.value: ValueLayout | None = None
        if mask & HAS_VALUE:
            paths = [target.path for target in targets if target.source == source]
            try:
                self.value = ValueLayout(body, self.value_at, paths, source.structure)
            except ValueError as error:
                raise NodesChangedError(str(error)) from None
            if source.type_ids is not None and not self.value.type_ids <= source.type_ids:
                raise NodesChangedError("a structure has " + ("another type" if source.type_ids else "its first value"))
            self.end = self.value.end
            self.fixed += self.value.fixed
        self.fields: dict[int, tuple[int, str]] = {}
        for bit, code in FIELDS_AFTER_VALUE:
            if mask & bit:
                self.fields[bit] = self.end, code
                self.end += struct.calcsize(code)


def _template_of(body: bytes, fixed: list[tuple[int, int]], holes: dict[int, str]) -> tuple[Template, dict[int, int]]:
    """Return the template of a response, and the position among its holes of each of `holes`.

    Args:
        fixed: The start and the end of each range of bytes that has to stay as it is.
        holes: The struct code of each number to unpack, by its offset. All other bytes may change too.
    """
    pieces: dict[int, bytes | str] = {start: body[start:end] for start, end in fixed if start < end} | holes
    parts: Parts = []
    places: dict[int, int] = {}
    at = hole_count = 0
    for start, piece in sorted(pieces.items()):
        if start > at:
            parts.append(start - at)
            hole_count += 1
        parts.append(piece)
        if isinstance(piece, str):
            places[start] = hole_count
            hole_count += 1
        at = start + (struct.calcsize(f"<{piece}") if isinstance(piece, str) else len(piece))
    return Template(parts), places


class ReadShape:
    """The layout of one Read response, for unpacking later responses that have the same layout.

    Args:
        body: A valid response, with one result for each source of the `targets`, in the order of their first use.

    Attributes:
        kinds: The type of each target's number, or 0 where there is none.
    """

    def __init__(self, body: bytes, targets: Sequence[Target]) -> None:
        after_type = Buffer(body, 4)
        struct_from_binary(ua.ResponseHeader, after_type)
        at = after_type.cur_pos + 4
        fixed = [(0, 4), (_RESULT_CODE_AT, at)]
        results: dict[Source, _DataValue] = {}
        for source in dict.fromkeys(target.source for target in targets):
            result = results[source] = _DataValue(body, at, source, targets)
            fixed += result.fixed
            at = result.end

        self.kinds: list[int] = []
        self._mismatched: list[int] = []  # the targets whose source has a value, but not their number
        wholes: dict[WholeValue, tuple[int, slice | None]] = {}
        # For each target: the offset and the struct code of its number, its status and its timestamp, or None.
        columns: tuple[list[tuple[int, str] | None], ...] = [], [], []
        for i, target in enumerate(targets):
            result = results[target.source]
            value = None if result.value is None or result.value.is_null else result.value
            number = value.numbers.get(target.path) if value else None
            self.kinds.append(number.kind if number else 0)
            columns[0].append((number.offset, SCALARS[number.kind]) if number else None)
            columns[1].append(result.fields.get(HAS_STATUS))
            columns[2].append(result.fields.get(HAS_SOURCE_TIME))
            if value and not number:
                self._mismatched.append(i)
            if target.whole:
                wholes[target.whole] = i, slice(result.value_at, value.end) if value else None
        self._wholes = list(wholes.items())
        holes = dict(hole for column in columns for hole in column if hole)
        self._template, places = _template_of(body, [*fixed, (at, len(body))], holes)
        picked = [
            places[hole[0]] if hole else if_absent
            for column, if_absent in zip(columns, (_NAN_PLACE, _ZERO_PLACE, _ZERO_PLACE), strict=True)
            for hole in column
        ]
        self._count = len(targets)
        self._pick: Callable[[Any], Any] = itemgetter(*picked) if targets else lambda _: ()

    def match(self, body: bytes) -> Values | None:
        """Unpack a response, or return None if it has another layout."""
        holes = self._template.match(body)
        if holes is None:
            return None
        picked, count = [*self._pick((*holes, math.nan, 0))], self._count
        statuses = picked[count : 2 * count]
        for whole, (i, span) in self._wholes:
            whole.was_read = bool(span) and is_good(statuses[i])
            if span and whole.was_read:
                whole.update(body[span])
        for i in self._mismatched:
            statuses[i] = statuses[i] or ua.StatusCodes.BadTypeMismatch
        return picked[:count], statuses, picked[2 * count :]


def batches(items: Sequence[Any], most: int) -> list[Sequence[Any]]:
    """Split the items into batches of at most `most`, a server's limit for one request. 0 means no limit."""
    size = most or len(items) or 1
    return [items[start : start + size] for start in range(0, len(items), size)]


def without_name(body: bytes, name: bytes) -> bytes:
    """Check that the first result of a Read response is the BrowseName `name`, and return the response without it.

    Raises NodesChangedError if the name differs, or if the node is gone.
    """
    # The usual case is handled on the bytes.
    start = _RESULTS_AT + _FIRST_NAME.size
    if _is_plain_response(body, READ_RESPONSE) and body[start : start + len(name)] == name:
        results, mask, kind, length = _FIRST_NAME.unpack_from(body, _RESULTS_AT)
        if results > 0 and mask in _BYTES_AFTER_VALUE and kind == _QUALIFIED_NAME and length == len(name):
            second_result_at = start + length + _BYTES_AFTER_VALUE[mask]
            return body[:_RESULTS_AT] + struct.pack("<i", results - 1) + body[second_result_at:]
    response = decoded(ua.ReadResponse, body)
    if not response.Results:
        raise ConnectionError("the server answered a Read with no values")
    first = response.Results.pop(0)
    reported = getattr(first.Value and first.Value.Value, "Name", None)
    if reported not in (None, name.decode()) or (first.StatusCode and is_missing(first.StatusCode.value)):
        raise NodesChangedError(f"the node that was called {name.decode()!r:.60} has changed")
    return struct_to_binary(response)


def _read_parameters(items: Sequence[Any]) -> bytes:
    """Encode the parameters of a Read, given each `ua.ReadValueId`."""
    return struct_to_binary(ua.ReadParameters(0.0, ua.TimestampsToReturn.Source, list(items)))


class _ReadBatch:
    """One Read request of a `CyclicRead`, for some of the sources of all its `targets`.

    Attributes:
        places: The position among all targets of each one that this request reads.
    """

    def __init__(self, sources: Sequence[Source], targets: Sequence[Target], on_kind: KindListener | None) -> None:
        self.items = [
            ua.ReadValueId(source.node, ua.AttributeIds.Value, None if source.index is None else str(source.index))
            for source in sources
        ]
        self.parameters = _read_parameters(self.items)
        own = set(sources)
        self.places = [place for place, target in enumerate(targets) if target.source in own]
        self._targets = [targets[place] for place in self.places]
        self._on_kind = on_kind
        self._shape: ReadShape | None = None

    def decode(self, body: bytes) -> Values:
        """Unpack a response by the layout of the last one. If that does not fit, learn the new layout."""
        if self._shape and (values := self._shape.match(body)):
            return values
        if (count := len(decoded(ua.ReadResponse, body).Results or [])) != len(self.items):
            raise ConnectionError(f"the server answered a Read of {len(self.items)} nodes with {count} values")
        shape = ReadShape(body, self._targets)
        if self._on_kind:
            for place, kind in zip(self.places, shape.kinds, strict=True):
                self._on_kind(place, kind)
        self._shape = shape
        if (values := shape.match(body)) is None:
            raise ConnectionError("the server's answer cannot be decoded")
        return values


class CyclicRead:
    """Reads the same targets again and again.

    Args:
        channel: The connection.
        most: The server's limit on the nodes in one Read, or 0 for none. More nodes take several requests.
        watched: Nodes, each with its expected BrowseName. Each `read` also reads and checks one of these, in turn.
        on_kind: Called with each target's position and the type of its number, whenever a type may have changed.
    """

    def __init__(
        self,
        channel: Channel,
        targets: Sequence[Target],
        most: int = 0,
        watched: Sequence[tuple[Any, str]] = (),
        on_kind: KindListener | None = None,
    ) -> None:
        self._send_request = channel.exchange
        sources: list[Source | None] = list(dict.fromkeys(target.source for target in targets))
        if watched:
            sources.insert(0, None)  # keeps room in the first batch for a BrowseName
        self._first, *self._others = all_batches = [
            _ReadBatch([source for source in batch if source], targets, on_kind) for batch in batches(sources, most)
        ]
        self.request_count, self.longest_request = len(all_batches), 0.0
        places = [place for batch in all_batches for place in batch.places]
        self._order = sorted(range(len(places)), key=places.__getitem__)
        # The versions of the first request, which take turns: its parameters, and the name that it has to return.
        versions = [
            (_read_parameters([ua.ReadValueId(node, ua.AttributeIds.BrowseName), *self._first.items]), name.encode())
            for node, name in watched
        ]
        self._first_requests = cycle(versions or [(self._first.parameters, b"")])

    def read(self) -> Values:
        """Read every target once. Raises NodesChangedError if a watched node has another name."""
        parameters, name = next(self._first_requests)
        began = time.perf_counter()
        body = self._send_request(READ_REQUEST, parameters)
        self.longest_request = time.perf_counter() - began
        result = self._first.decode(without_name(body, name) if name else body)
        if not self._others:
            return result
        results = [result]
        for batch in self._others:
            began = time.perf_counter()
            body = self._send_request(READ_REQUEST, batch.parameters)
            self.longest_request = max(self.longest_request, time.perf_counter() - began)
            results.append(batch.decode(body))
        columns: list[list[Any]] = [[item for part in parts for item in part] for parts in zip(*results, strict=True)]
        numbers, statuses, stamps = ([column[i] for i in self._order] for column in columns)
        return numbers, statuses, stamps


class _WriteBatch:
    """One Write request of a `CyclicWrite`. Each item is a target, and the positions of the numbers that it carries."""

    def __init__(self, items: Sequence[tuple[Target, list[int]]], *, stamped: bool) -> None:
        self.items = items
        self._stamped = stamped
        self._wholes = [target.whole for target, _ in items if target.whole]
        self._first_places = [places[0] for _, places in items]
        self._prepare()
        self.accepted_response: bytes | None = None  # the last in which all was accepted; an equal one is not decoded

    def _prepare(self) -> None:
        self._sizes = [len(whole.variant) for whole in self._wholes]
        self._template = write_template(
            [
                write_item(
                    t.source.node,
                    t.kind,
                    index=t.index,
                    size=len(t.whole.variant) if t.whole else 0,
                    stamped=self._stamped,
                )
                for t, _ in self.items
            ]
        )

    def encode(self, numbers: Sequence[float]) -> bytes:
        """Return the request's parameters. The numbers of whole values must have been put into those."""
        holes: list[Any] = [*map(numbers.__getitem__, self._first_places)]
        if self._wholes:
            if self._sizes != [len(whole.variant) for whole in self._wholes]:  # a string in one has changed
                self._prepare()
            holes = [t.whole.variant if t.whole else hole for (t, _), hole in zip(self.items, holes, strict=True)]
        if self._stamped:
            now = ticks_now()
            holes = [part for hole in holes for part in (hole, now)]
        return self._template.fill(holes)


class CyclicWrite:
    """Writes numbers to the same targets again and again.

    Args:
        channel: The connection.
        most: The server's limit on the nodes in one Write, or 0 for none. More nodes take several requests.
        stamped: Whether each value carries a source timestamp.
    """

    def __init__(self, channel: Channel, targets: Sequence[Target], most: int = 0, *, stamped: bool = False) -> None:
        self._send_request = channel.exchange
        items: dict[object, tuple[Target, list[int]]] = {}  # the targets in one whole value share an item
        for place, target in enumerate(targets):
            items.setdefault(target.whole or place, (target, []))[1].append(place)
        self._in_wholes = [(place, target.whole, target.path) for place, target in enumerate(targets) if target.whole]
        self._partly_written = [
            t.whole for t, places in items.values() if t.whole and t.whole.needs_a_read(len(places))
        ]
        self._batches = [_WriteBatch(batch, stamped=stamped) for batch in batches(list(items.values()), most)]
        self.request_count = len(self._batches)

    def write(self, numbers: Sequence[float]) -> list[int] | None:
        """Write one number to each target. Returns None if all are accepted, or else a status code for each."""
        if self._partly_written and not all(whole.was_read for whole in self._partly_written):
            raise UnknownNeighboursError("an array or a structure cannot be read, so no part of it is written alone")
        for place, whole, path in self._in_wholes:
            whole.put(path, numbers[place])
        statuses = None
        for batch in self._batches:
            body = self._send_request(WRITE_REQUEST, batch.encode(numbers))
            if body[_RESULT_CODE_AT:] == batch.accepted_response and body[:4] == WRITE_RESPONSE:
                continue
            results = [status.value for status in decoded(ua.WriteResponse, body).Results or []]
            if len(results) != len(batch.items):
                raise ConnectionError(f"the server answered {len(batch.items)} writes with {len(results)} results")
            if not any(map(is_refusal, results)):
                batch.accepted_response = body[_RESULT_CODE_AT:]
                continue
            statuses = statuses or [0] * len(numbers)
            for (_, places), result in zip(batch.items, results, strict=True):
                for place in places:
                    statuses[place] = result
        return statuses
