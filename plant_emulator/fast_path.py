"""Answering a client's cyclic Read and Write without decoding them afresh.

The ordinary server answers each request first. Its shape is then kept, and later ones of exactly that shape are
answered here. Anything else, a fault or a refusal included, goes the ordinary way again.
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
    NO_ARRAY,
    READ_REQUEST,
    READ_RESPONSE,
    SCALARS,
    WRITE_REQUEST,
    WRITE_RESPONSE,
    Framer,
    Template,
    count,
    ticks_at,
    ticks_now,
    write_template,
)
from surgeline_core.tags import Kind, Role, Tag

MOST_SHAPES = 16
MOST_NODES = 256
_READ, _WRITE = request_id("Read"), request_id("Write")
_VARIANT_TYPES = {Kind.ANALOG: 11, Kind.COUNTER: 7, Kind.FLAG: 1}
# The rest of a request's header: time, handle, diagnostics wanted, audit entry, timeout, additional header.
_HEADER = struct.Struct("<8xIIi4x3s")
_STAMPS = {  # the bits of a DataValue that has them
    ua.TimestampsToReturn.Source: 0x04,
    ua.TimestampsToReturn.Server: 0x08,
    ua.TimestampsToReturn.Both: 0x0C,
    ua.TimestampsToReturn.Neither: 0x00,
}


class ReadAnswer:
    def __init__(self, tags: Sequence[Tag], places: list[int], stamps: int) -> None:
        self._places, self._stride = places, 1 + stamps.bit_count()
        self._scales = [tags[place].dimension.scale for place in places]
        self._counters = [i for i, place in enumerate(places) if tags[place].kind is Kind.COUNTER]
        parts: list[bytes | str] = [READ_RESPONSE, "qI", GOOD_RESPONSE, count(places)]
        for place in places:
            kind = _VARIANT_TYPES[tags[place].kind]
            parts += [bytes([0x01 | stamps, kind]), SCALARS[kind] + "q" * stamps.bit_count()]
        self._template = Template([*parts, NO_ARRAY])
        self._has_source = bool(stamps & 0x04)

    def encode(self, image: Sequence[float], sampled_at: int, now: int, handle: int) -> bytes:
        values: list[Any] = [*map(truediv, map(image.__getitem__, self._places), self._scales)]
        for i in self._counters:
            values[i] = int(values[i]) & 0xFFFFFFFF
        holes = [now] * self._template.holes
        holes[1] = handle
        holes[2 :: self._stride] = values
        if self._has_source:
            holes[3 :: self._stride] = [sampled_at] * len(values)
        return self._template.fill(holes)


class WriteAnswer:
    def __init__(self, tags: Sequence[Tag], places: list[int], nodes: list[Any]) -> None:
        written = [tags[place] for place in places]
        self.places = places
        self._limits = [(t.dimension.scale, t.low, t.high) for t in written]
        self._request = write_template([(n, _VARIANT_TYPES[t.kind]) for n, t in zip(nodes, written, strict=True)])
        results = count(places) + bytes(4 * len(places))
        self.response = Template([WRITE_RESPONSE, "qI", GOOD_RESPONSE, results, NO_ARRAY])

    def decode(self, parameters: bytes) -> list[float] | None:
        """The SI values, if the request has this shape and all of them are valid."""
        numbers = self._request.match(parameters)
        if numbers is None:
            return None
        values = []
        for number, (scale, low, high) in zip(numbers, self._limits, strict=True):
            value = number * scale
            if not low <= value <= high:
                if not low - 1e-12 * abs(low) <= value <= high + 1e-12 * abs(high):
                    return None
                value = min(max(value, low), high)
            values.append(value)
        return values


class FastProtocol(TagProtocol):
    """Subclass it to set `plant`."""

    plant: ClassVar[PacedRig]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._session: Any = None
        self._reads: dict[bytes, ReadAnswer | None] = {}
        self._writes: dict[int, WriteAnswer] = {}

    def _places(self, items: list[Any]) -> list[int] | None:
        """If every item is the whole value of a tag."""
        index = self.tag_server.attributes.tag_index
        plain = (i.NodeId in index and i.AttributeId == ua.AttributeIds.Value and not i.IndexRange for i in items)
        return [index[item.NodeId] for item in items] if all(plain) else None

    def answered(self, type_id: int, parameters: bytes, response: bytes) -> None:
        session = self.processor.session
        if type_id not in (_READ, _WRITE) or session is None or len(parameters) > 64 * MOST_NODES:
            return
        if session is not self._session or len(self._reads) + len(self._writes) > MOST_SHAPES:
            self._session, self._token = session, nodeid_to_binary(session.auth_token)
            self._framer = Framer(self.processor._connection)
            self._reads, self._writes = {}, {}
        if type_id == _WRITE:
            items = struct_from_binary(ua.WriteParameters, Buffer(parameters)).NodesToWrite
            if (places := self._places(items)) and all(map(self.plant.rig.is_command, places)):
                answer = WriteAnswer(self.plant.tags, places, [item.NodeId for item in items])
                self._writes[len(parameters)] = answer
        elif parameters not in self._reads:
            asked = struct_from_binary(ua.ReadParameters, Buffer(parameters))
            places = self._places(asked.NodesToRead)
            plain = places and not any(item.DataEncoding.Name for item in asked.NodesToRead)
            stamps = _STAMPS[asked.TimestampsToReturn]
            self._reads[parameters] = ReadAnswer(self.plant.tags, places, stamps) if places and plain else None

    def data_received(self, data: bytes) -> None:
        session, processor = self._session, self.processor
        if (
            session is not None
            and session.activated
            and session.channel is processor
            and not (self._buffer or processor.busy)
            and self.plant.healthy
            and (message := self._framer.peek(data))
            and (response := self._answer(message[1])) is not None
        ):
            self._framer.accept()
            self.transport.write(self._framer.wrap(response, message[0]))
            session.touch()
            if self.transport.get_write_buffer_size():  # the ordinary way limits a client that does not read
                self._session = None
        else:
            super().data_received(data)

    def _answer(self, body: bytes) -> bytes | None:
        plant, start = self.plant, 4 + len(self._token)
        if body[4:start] != self._token or len(body) < start + _HEADER.size:
            return None
        handle, diagnostics, audit_length, additional = _HEADER.unpack_from(body, start)
        if diagnostics or audit_length > 0 or additional != b"\0\0\0":
            return None
        service, parameters = body[:4], body[start + _HEADER.size :]
        if service == READ_REQUEST and (read := self._reads.get(parameters)):
            plant.catch_up()
            return read.encode(plant.image, ticks_at(plant.sampled_at), ticks_now(), handle)
        write = self._writes.get(len(parameters)) if service == WRITE_REQUEST else None
        if write is None or self._session.role < Role.OPERATOR or (values := write.decode(parameters)) is None:
            return None
        plant.catch_up()
        for place, value in zip(write.places, values, strict=True):
            plant.rig.write(place, value)
        return write.response.fill((ticks_now(), handle))
