"""The Read and Write requests that every scan repeats, without the cost of asyncua's encoder and decoder.

A request is encoded once. An answer is unpacked in one step if it has the same layout as the previous answer. Any other
answer goes through asyncua. The binary encoding is that of OPC UA Part 6.
"""

import math
import struct
from collections.abc import Callable, Sequence
from itertools import chain, cycle
from operator import itemgetter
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

# The parts of a response, as byte positions. It begins with its type (4 bytes), a timestamp (8) and a handle (4).
_RESULT_CODE_AT = 16
_RESULTS_AT = 28  # the number of results (4 bytes), and then the results; only after a plain header
_EMPTY_ARRAY = (struct.pack("<i", 0), struct.pack("<i", -1))
# The rest of a plain header: a Good result code with no diagnostics, an empty string table, and no additional header.
_PLAIN_HEADER_ENDS = [bytes(5) + strings + bytes(3) for strings in _EMPTY_ARRAY]

# A DataValue begins with a mask that says which of its fields follow.
_HAS_VALUE = 0x01
_UNDEFINED_MASK_BITS = 0xC0
# The fields after the value, in their order: the bit in the mask, and the struct code.
_FIELDS_AFTER_VALUE = (
    (0x02, "I"),  # status code
    (0x04, "q"),  # source timestamp
    (0x10, "H"),  # source picoseconds
    (0x08, "q"),  # server timestamp
    (0x20, "H"),  # server picoseconds
)
# The bytes after the value, for each mask with a value and without picoseconds.
_BYTES_AFTER_VALUE = {0x01: 0, 0x03: 4, 0x05: 8, 0x07: 12, 0x09: 8, 0x0B: 12, 0x0D: 16, 0x0F: 20}

# `ReadShape.match` appends NaN and 0 to the unpacked numbers. These positions select them, for an absent field.
_NAN_PLACE, _ZERO_PLACE = -2, -1

# The number of results, then the mask, type, namespace index (skipped) and length of a QualifiedName as the first.
_FIRST_NAME = struct.Struct("<iBB2xi")
_QUALIFIED_NAME = ua.VariantType.QualifiedName.value


class NodesChangedError(Exception):
    """A node id may no longer refer to the same variable."""


def _is_plain_response(body: bytes, response_type: bytes) -> bool:
    """Whether this is a Good response of that type, with no diagnostics, strings or additional header."""
    return (
        body[:4] == response_type
        and body[_RESULT_CODE_AT:_RESULTS_AT] in _PLAIN_HEADER_ENDS
        and body[-4:] in _EMPTY_ARRAY  # the diagnostics of the results
    )


def _data_value_layout(body: bytes, at: int) -> tuple[bytes, int, list[str]]:
    """Find the layout of the DataValue at byte `at`. Raises ValueError unless it holds one number, or no value.

    Returns:
        Its leading bytes (the mask and any type), its type (0 for no value), and the struct codes of its value and of
        each of _FIELDS_AFTER_VALUE. The code of an absent field is empty.
    """
    if at >= len(body) or body[at] & _UNDEFINED_MASK_BITS:
        raise ValueError("not a DataValue")
    mask = body[at]
    leading = body[at : at + 2] if mask & _HAS_VALUE else body[at : at + 1]
    kind = leading[1] if len(leading) > 1 else 0
    if kind and kind not in SCALARS:
        raise ValueError("not a scalar number")
    return leading, kind, [SCALARS.get(kind, ""), *(code if mask & bit else "" for bit, code in _FIELDS_AFTER_VALUE)]


class ReadShape:
    """The layout of one Read response, for unpacking later responses that have the same layout.

    Args:
        body: A response to a Read of `nodes` nodes. Raises ValueError unless it is plain and holds only scalar numbers.
        nodes: The number of nodes.

    Attributes:
        kinds: The type of each node's value, or 0 where there is no value.
    """

    def __init__(self, body: bytes, nodes: int) -> None:
        if not _is_plain_response(body, READ_RESPONSE) or body[_RESULTS_AT : _RESULTS_AT + 4] != count(range(nodes)):
            raise ValueError("not a plain response")
        self.kinds: list[int] = []
        # For each node: the positions of its value, its status and its source timestamp among the template's holes.
        places: tuple[list[int], list[int], list[int]] = [], [], []
        at = _RESULTS_AT + 4
        parts: list[bytes | str] = [body[:4], "qI", body[_RESULT_CODE_AT:at]]
        holes = 2  # the header's timestamp and handle
        for _ in range(nodes):
            leading, kind, codes = _data_value_layout(body, at)
            self.kinds.append(kind)
            for field, if_absent in enumerate((_NAN_PLACE, _ZERO_PLACE, _ZERO_PLACE)):
                holes_before = holes + len("".join(codes[:field]))
                places[field].append(holes_before if codes[field] else if_absent)
            fields = "".join(codes)
            parts += [leading, fields]
            holes += len(fields)
            at += len(leading) + struct.calcsize("<" + fields)
        self._template = Template([*parts, body[-4:]])
        self._nodes = nodes
        self._pick: Callable[[Any], Any] = itemgetter(*chain(*places)) if nodes else lambda _: ()

    def match(self, body: bytes) -> Values | None:
        """Unpack a response, or return None if it has another layout."""
        holes = self._template.match(body)
        if holes is None:
            return None
        picked, nodes = [*self._pick((*holes, math.nan, 0))], self._nodes
        return picked[:nodes], picked[nodes : 2 * nodes], picked[2 * nodes :]


def read_generically(body: bytes, nodes: int) -> Values:
    """Decode a response to a Read of `nodes` nodes with asyncua. A value that is not one number gets a Bad status."""
    results = decoded(ua.ReadResponse, body).Results or []
    if len(results) != nodes:
        raise ConnectionError(f"the server answered a Read of {nodes} nodes with {len(results)} values")
    values, statuses, stamps = [], [], []
    for result in results:
        value = result.Value and result.Value.Value
        status = result.StatusCode.value if result.StatusCode else 0
        if not isinstance(value, int | float):
            if value is not None and not status:
                status = ua.StatusCodes.BadTypeMismatch
            value = math.nan
        values.append(value)
        statuses.append(status)
        stamps.append(ua.datetime_to_win_epoch(result.SourceTimestamp) if result.SourceTimestamp else 0)
    return values, statuses, stamps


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


def _read_parameters(items: Sequence[tuple[Any, int]]) -> bytes:
    """Encode the parameters of a Read. Each item is a node and the id of an attribute."""
    to_read = [ua.ReadValueId(NodeId=node, AttributeId=attribute) for node, attribute in items]
    return struct_to_binary(ua.ReadParameters(0.0, ua.TimestampsToReturn.Source, to_read))


class _ReadBatch:
    """One Read request of a `CyclicRead`. Each item is a node's position among all the nodes, and the node."""

    def __init__(self, items: Sequence[tuple[int, Any]], check_kind: Callable[[int, int], None] | None) -> None:
        self.items = [(node, ua.AttributeIds.Value) for _, node in items]
        self.parameters = _read_parameters(self.items)
        self._places = [place for place, _ in items]
        self._check_kind = check_kind
        self._shape: ReadShape | None = None

    def decode(self, body: bytes) -> Values:
        """Unpack a response by the layout of the last one. If that does not fit, learn the new layout."""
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
    """Reads the values of the same nodes again and again.

    Args:
        channel: The connection.
        nodes: The `ua.NodeId` of each node.
        most: The server's limit on the nodes in one Read, or 0 for none. More nodes take several requests.
        watched: Nodes, each with its expected BrowseName. Each `run` also reads and checks one of these names, in turn.
        check_kind: Called with each node's position and the type of its value, whenever a type may have changed.
    """

    def __init__(
        self,
        channel: Channel,
        nodes: Sequence[Any],
        most: int = 0,
        watched: Sequence[tuple[Any, str]] = (),
        check_kind: Callable[[int, int], None] | None = None,
    ) -> None:
        self._send_request = channel.exchange
        items: list[tuple[int, Any] | None] = list(enumerate(nodes))
        if watched:
            items.insert(0, None)  # keeps room in the first batch for a BrowseName
        self._first, *self._others = (
            _ReadBatch([item for item in batch if item is not None], check_kind) for batch in batches(items, most)
        )
        # The versions of the first request, which take turns: its parameters, and the name that it has to return.
        versions = [
            (_read_parameters([(node, ua.AttributeIds.BrowseName), *self._first.items]), name.encode())
            for node, name in watched
        ]
        self._first_requests = cycle(versions or [(self._first.parameters, b"")])

    def run(self) -> Values:
        """Read every node once. Raises NodesChangedError if a watched node has another name."""
        parameters, name = next(self._first_requests)
        body = self._send_request(READ_REQUEST, parameters)
        result = self._first.decode(without_name(body, name) if name else body)
        for batch in self._others:
            batch_result = batch.decode(self._send_request(READ_REQUEST, batch.parameters))
            for column, more in zip(result, batch_result, strict=True):
                column.extend(more)  # type: ignore[attr-defined]
        return result


class CyclicWrite:
    """Writes values to the same nodes again and again.

    Args:
        channel: The connection.
        targets: The `ua.NodeId` of each node, with the number of the built-in type to write.
        most: The server's limit on the nodes in one Write, or 0 for none. More nodes take several requests.
    """

    def __init__(self, channel: Channel, targets: Sequence[tuple[Any, int]], most: int = 0) -> None:
        self._send_request = channel.exchange
        self._templates = [write_template(batch) for batch in batches(targets, most)]
        # For each batch, the last response in which every write was accepted. An equal one need not be decoded.
        self._accepted_responses: list[bytes | None] = [None] * len(self._templates)

    def run(self, values: Sequence[float]) -> list[int] | None:
        """Write one number to each target. Returns None if all are accepted, or else a status code for each."""
        statuses = None
        done = 0
        for i, template in enumerate(self._templates):
            body = self._send_request(WRITE_REQUEST, template.fill(values[done : done + template.holes]))
            if body[_RESULT_CODE_AT:] != self._accepted_responses[i] or body[:4] != WRITE_RESPONSE:
                results = [status.value for status in decoded(ua.WriteResponse, body).Results or []]
                if len(results) != template.holes:
                    raise ConnectionError(f"the server answered {template.holes} writes with {len(results)} results")
                if any(map(is_refusal, results)):
                    statuses = statuses or [0] * len(values)
                    statuses[done : done + template.holes] = results
                else:
                    self._accepted_responses[i] = body[_RESULT_CODE_AT:]
            done += template.holes
        return statuses
