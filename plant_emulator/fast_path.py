"""Answers a client's cyclic Read and Write requests without decoding each one in full.

The ordinary server answers the first request of a kind. Its shape, which is every byte that does not change from scan
to scan, is then stored. Later requests of exactly that shape are answered here. The ordinary server handles all
others, including every request that meets a fault or must be refused.
"""

import struct
from collections.abc import Sequence
from operator import truediv
from typing import Any, ClassVar

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_to_binary, struct_from_binary

from plant_emulator.paced_rig import PacedRig
from surgeline_core.opcua.connection import TagProtocol, request_id
from surgeline_core.opcua.framing import (
    GOOD_RESPONSE,
    HAS_SERVER_TIME,
    HAS_SOURCE_TIME,
    HAS_VALUE,
    NO_ARRAY,
    READ_REQUEST,
    READ_RESPONSE,
    WRITE_REQUEST,
    WRITE_RESPONSE,
    Framer,
    Template,
    count,
    ticks_at,
    ticks_now,
    write_item,
    write_template,
)
from surgeline_core.opcua.nodes import VARIANT_TYPES
from surgeline_core.schema.number_types import SCALARS
from surgeline_core.tags import Kind, Role, Tag

MAX_SHAPES = 16  # a connection that has stored more shapes than this drops them all
MAX_NODES = 256
_MAX_PARAMETER_BYTES = 64 * MAX_NODES  # the shape of a longer request is not stored
_READ, _WRITE = request_id("Read"), request_id("Write")
_OPERATOR = int(Role.OPERATOR)
_TYPE_NUMBERS = {kind: VARIANT_TYPES[kind].value for kind in (Kind.ANALOG, Kind.COUNTER, Kind.FLAG)}
# A request's header after its token: time (skipped), handle, requested diagnostics, length of the audit entry,
# timeout (skipped), additional header.
_REQUEST_HEADER = struct.Struct("<8xIIi4x3s")
# The bits of a DataValue's encoding mask for each choice of timestamps.
_TIMESTAMP_BITS = {
    ua.TimestampsToReturn.Source: HAS_SOURCE_TIME,
    ua.TimestampsToReturn.Server: HAS_SERVER_TIME,
    ua.TimestampsToReturn.Both: HAS_SOURCE_TIME | HAS_SERVER_TIME,
    ua.TimestampsToReturn.Neither: 0,
}


class ReadAnswer:
    """The prepared response to a Read of fixed tags, all with the status Good.

    Args:
        tags: All tags of the image.
        indices: The index of each tag that is read.
        timestamp_bits: The timestamps that each value carries, as bits of a DataValue's encoding mask.
    """

    def __init__(self, tags: Sequence[Tag], indices: list[int], timestamp_bits: int) -> None:
        self._indices = indices
        self._stride = 1 + timestamp_bits.bit_count()  # holes for each tag: its value and its timestamps
        self._scales = [tags[index].dimension.scale for index in indices]
        self._counters = [i for i, index in enumerate(indices) if tags[index].kind is Kind.COUNTER]
        parts: list[bytes | str] = [READ_RESPONSE, "qI", GOOD_RESPONSE, count(indices)]
        for index in indices:
            kind = _TYPE_NUMBERS[tags[index].kind]
            parts += [bytes([HAS_VALUE | timestamp_bits, kind]), SCALARS[kind] + "q" * timestamp_bits.bit_count()]
        self._template = Template([*parts, NO_ARRAY])
        self._has_source_time = bool(timestamp_bits & HAS_SOURCE_TIME)

    def encode(self, image: Sequence[float], sampled_at: int, now: int, handle: int) -> bytes:
        """Return the body of the response, with the values in their display units.

        Args:
            image: The SI value of every tag.
            sampled_at: The source timestamp, as an OPC UA DateTime.
            now: The server timestamp, as an OPC UA DateTime.
            handle: The request's handle.
        """
        # image[index] / scale for each tag, written with `map` because this runs in every scan.
        values: list[Any] = [*map(truediv, map(image.__getitem__, self._indices), self._scales)]
        for i in self._counters:
            values[i] = int(values[i]) & 0xFFFFFFFF
        # The holes are the response's time and handle, then for each tag its value, source time and server time.
        holes = [now] * self._template.holes
        holes[1] = handle
        holes[2 :: self._stride] = values
        if self._has_source_time:
            holes[3 :: self._stride] = [sampled_at] * len(values)
        return self._template.fill(holes)


class WriteAnswer:
    """The prepared decoding of a Write to fixed tags, and its response.

    Args:
        tags: All tags of the image.
        indices: The index of each tag that is written.
        nodes: The node id of each, as the client sends it.

    Attributes:
        response: The response, with holes for the time and the request's handle.
    """

    def __init__(self, tags: Sequence[Tag], indices: list[int], nodes: list[Any]) -> None:
        written = [tags[index] for index in indices]
        self.indices = indices
        self._limits = [(i, tag.dimension.scale, tag.low, tag.high) for i, tag in enumerate(written)]
        items = [write_item(node, _TYPE_NUMBERS[tag.kind]) for node, tag in zip(nodes, written, strict=True)]
        self._request = write_template(items)
        results = count(indices) + bytes(4 * len(indices))  # the status Good for each
        self.response = Template([WRITE_RESPONSE, "qI", GOOD_RESPONSE, results, NO_ARRAY])

    def decode(self, parameters: bytes) -> list[float] | None:
        """Return the SI values, or None if the request has another shape or a value is out of range."""
        numbers = self._request.match(parameters)
        if numbers is None:
            return None
        values = []
        for i, scale, low, high in self._limits:
            value = numbers[i] * scale
            if not low <= value <= high:
                # Scaling can round a value at a limit to just beyond it. Such a value counts as the limit.
                if not low - 1e-12 * abs(low) <= value <= high + 1e-12 * abs(high):
                    return None
                value = min(max(value, low), high)
            values.append(value)
        return values


class FastProtocol(TagProtocol):
    """A connection to the emulator's server that has the fast path. Subclass it to set `plant`."""

    plant: ClassVar[PacedRig]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._session: Any = None
        self._reads: dict[bytes, ReadAnswer | None] = {}  # by the request's parameters; None if it has no fast answer
        self._writes: dict[int, WriteAnswer] = {}  # by the length of the request's parameters

    def _tag_indices(self, items: list[Any]) -> list[int] | None:
        """Return the index of each item's tag, or None unless every item names the whole value of a tag."""
        index = self.tag_server.attributes.tag_index
        for item in items:
            if item.NodeId not in index or item.AttributeId != ua.AttributeIds.Value or item.IndexRange:
                return None
        return [index[item.NodeId] for item in items]

    def answered(self, type_id: int, parameters: bytes, response: bytes) -> None:
        """Store the shape of a Read or Write that the ordinary server has answered."""
        session = self.processor.session
        if type_id not in (_READ, _WRITE) or session is None or len(parameters) > _MAX_PARAMETER_BYTES:
            return
        if session is not self._session or len(self._reads) + len(self._writes) > MAX_SHAPES:
            self._reset_shapes(session)
        if type_id == _WRITE:
            self._store_write_shape(parameters)
        elif parameters not in self._reads:
            self._store_read_shape(parameters)

    def _reset_shapes(self, session: Any) -> None:
        self._session = session
        self._token = nodeid_to_binary(session.auth_token)
        self._framer = Framer(self.processor._connection)
        self._reads, self._writes = {}, {}

    def _store_write_shape(self, parameters: bytes) -> None:
        items = struct_from_binary(ua.WriteParameters, Buffer(parameters)).NodesToWrite
        indices = self._tag_indices(items)
        if indices and all(map(self.plant.rig.is_command, indices)):
            self._writes[len(parameters)] = WriteAnswer(self.plant.tags, indices, [item.NodeId for item in items])

    def _store_read_shape(self, parameters: bytes) -> None:
        request = struct_from_binary(ua.ReadParameters, Buffer(parameters))
        indices = self._tag_indices(request.NodesToRead)
        timestamp_bits = _TIMESTAMP_BITS[request.TimestampsToReturn]
        if indices and not any(item.DataEncoding.Name for item in request.NodesToRead):
            self._reads[parameters] = ReadAnswer(self.plant.tags, indices, timestamp_bits)
        else:
            self._reads[parameters] = None

    def data_received(self, data: bytes) -> None:
        """Answer a request of a stored shape at once, and pass all other data to the ordinary server."""
        # One chain of conditions, because this runs twice in every scan. `message` is (request id, body).
        session, processor = self._session, self.processor
        if (
            session is not None
            and session.activated
            and session.channel is processor
            and not (self._buffer or processor.busy)  # no earlier request is still being received or served
            and self.plant.healthy
            and (message := self._framer.peek(data))
            and (response := self._answer(message[1])) is not None
        ):
            self._framer.accept()
            self.transport.write(self._framer.wrap(response, message[0]))
            session.touch()
            # A client that does not read its responses goes back to the ordinary server, which limits the backlog.
            if self.transport.get_write_buffer_size():
                self._session = None
        else:
            super().data_received(data)

    def _answer(self, body: bytes) -> bytes | None:
        """Carry out a request and return the response's body. Return None, and do nothing, if it has no fast answer."""
        plant = self.plant
        start = 4 + len(self._token)  # of the rest of the header, after the type id and the session's token
        if body[4:start] != self._token or len(body) < start + _REQUEST_HEADER.size:
            return None
        handle, diagnostics, audit_length, additional = _REQUEST_HEADER.unpack_from(body, start)
        if diagnostics or audit_length > 0 or additional != b"\0\0\0":
            return None
        service = body[:4]
        parameters = body[start + _REQUEST_HEADER.size :]
        if service == READ_REQUEST and (read := self._reads.get(parameters)):
            plant.catch_up()
            return read.encode(plant.image, ticks_at(plant.sampled_at), ticks_now(), handle)
        write = self._writes.get(len(parameters)) if service == WRITE_REQUEST else None
        if write is None or self._session.role < _OPERATOR or (values := write.decode(parameters)) is None:
            return None
        plant.catch_up()
        plant.rig.send(write.indices, values)
        return write.response.fill((ticks_now(), handle))
