"""OPC UA PubSub over UDP: UADP messages (Part 14, 7.2) that hold one data set with a fixed layout."""

import socket
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from surgeline_core.config.load import Config
from surgeline_core.errors import BadInputError
from surgeline_core.opcua.framing import SCALARS, Template, ticks_now
from surgeline_core.schema.addresses import host_and_port
from surgeline_core.tags import OUTPUTS

WRITER_GROUP_ID = DATA_SET_WRITER_ID = 1
_LARGEST_DATAGRAM = 2048
_HALF_RANGE = 2**15
_VARIANT_TYPES = {code: bytes([number]) for number, code in SCALARS.items()}


def sample_fields(config: Config) -> str:
    """The sensors, the commands read back, the heartbeat, a bit for each bad sensor, plant time, and latency.

    Any inputs follow, then a bit for each bad one.
    """
    inputs = "d" * len(config.true_inputs) + "I" if config.true_inputs else ""
    return "d" * (len(config.true_sensors) + len(config.actuators)) + "IIdd" + inputs


def sends_outputs(config: Config) -> bool:
    wanted = config.io.pubsub.outputs
    return bool(config.true_inputs) if wanted is None else wanted


def command_fields(config: Config) -> str:
    """The commands, the heartbeat, the plant time of the sample that they answer, and the outputs if they are sent."""
    return "d" * len(config.actuators) + "Id" + "d" * len(OUTPUTS) * sends_outputs(config)


class Writer:
    """Encodes key frames with raw fields, a sequence number, a timestamp and a status."""

    def __init__(self, publisher_id: int, fields: str) -> None:
        network = struct.pack("<BBHBHIH", 0xF1, 0x01, publisher_id, 0x0F, WRITER_GROUP_ID, 0, 1)
        payload = struct.pack("<BHBB", 1, DATA_SET_WRITER_ID, 0x9B, 0x10)
        self._template = Template([network, "H", payload, "Hq", bytes(2), fields])
        self._sequence = 0
        # Readers drop what is older than the last message, so our timestamps must not follow a clock that is set back.
        self._epoch = ticks_now() - time.monotonic_ns() // 100

    def encode(self, values: Sequence[float]) -> bytes:
        number = self._sequence = (self._sequence + 1) & 0xFFFF
        return self._template.fill((number, number, self._epoch + time.monotonic_ns() // 100, *values))


@dataclass(slots=True)
class Counts:
    lost: int = 0
    duplicated: int = 0
    reordered: int = 0  # older than the newest one, so replayed ones too
    malformed: int = 0
    foreign: int = 0


class _ForeignError(Exception):
    """A well-formed message that is not the one we subscribe to."""


class _Shape:
    """Walks a datagram's headers once, to make the template that reads every later one like it."""

    def __init__(self, datagram: bytes, publisher_id: int, fields: str) -> None:
        self._data, self._at, self._holes = datagram, 0, 0
        self._parts: list[bytes | str] = []
        self.sequence_at: int | None = None
        self.stamp_at: int | None = None
        self._network_header(publisher_id)
        raw = self._data_set_header()
        self.first_field = self._holes
        if not raw:
            self._parts.append(struct.pack("<H", len(fields)))
        for code in fields:
            self._parts += [code] if raw else [_VARIANT_TYPES[code], code]
        self.template = Template(self._parts)

    def _fixed(self, code: str) -> int:
        (value,) = struct.unpack_from(f"<{code}", self._data, self._at)
        self._parts.append(struct.pack(f"<{code}", value))
        self._at += struct.calcsize(f"<{code}")
        return value

    def _hole(self, code: str) -> int:
        self._parts.append(code)
        self._at += struct.calcsize(f"<{code}")
        self._holes += 1
        return self._holes - 1

    def _network_header(self, publisher_id: int) -> None:
        flags = self._fixed("B")
        extended = self._fixed("B") if flags & 0x80 else 0
        if flags & 0x0F != 1:
            raise ValueError("not UADP version 1")
        if not flags & 0x10 or extended & 0x07 > 3 or self._fixed("BHIQ"[extended & 0x07]) != publisher_id:
            raise _ForeignError
        if extended & 0x18 or (extended & 0x80 and self._fixed("B")):
            raise ValueError("secured, chunked or a discovery message")
        group = self._fixed("B") if flags & 0x20 else 0
        if group & 0x01 and self._fixed("H") != WRITER_GROUP_ID:
            raise _ForeignError
        for bit, code in ((0x02, "I"), (0x04, "H")):
            if group & bit:
                self._hole(code)
        if group & 0x08:
            self.sequence_at = self._hole("H")
        if flags & 0x40 and (self._fixed("B"), self._fixed("H")) != (1, DATA_SET_WRITER_ID):
            raise _ForeignError
        if extended & 0x20:
            self.stamp_at = self._hole("q")
        if extended & 0x40:
            self._hole("H")

    def _data_set_header(self) -> bool:
        """Returns whether the fields are raw rather than Variants."""
        flags = self._fixed("B")
        more = self._fixed("B") if flags & 0x80 else 0
        if not flags & 0x01 or flags & 0x04 or more & 0x0F:
            raise ValueError("not a valid key frame of raw or Variant fields")
        if flags & 0x08:
            self.sequence_at = self._hole("H")
        if more & 0x10:
            self.stamp_at = self._hole("q")
        if more & 0x20:
            self._hole("H")
        if (flags & 0x10 and self._fixed("H") & 0xC000) or self.sequence_at is None:
            raise ValueError("the status is not Good, or there is no sequence number")
        for bit in (0x20, 0x40):
            if flags & bit:
                self._hole("I")
        return bool(flags & 0x02)


class Reader:
    """Takes one publisher's messages in order. Everything else is counted and dropped.

    Timestamps order the messages, so a replay is known even after the sequence number has wrapped, and a restart of
    the publisher is no replay. Without timestamps, any sequence number is taken after `forget_after` of silence.
    """

    def __init__(self, publisher_id: int, fields: str, forget_after: float) -> None:
        self._publisher_id, self._fields, self._forget_after = publisher_id, fields, forget_after
        self.counts = Counts()
        self._shape: _Shape | None = None
        self._sequence: int | None = None
        self._stamp, self._heard_at = 0, 0.0

    def decode(self, datagram: bytes, now: float) -> tuple[Any, ...] | None:
        """The fields, if this is the newest message yet."""
        shape, counts = self._shape, self.counts
        holes = shape.template.match(datagram) if shape else None
        if shape is None or holes is None:
            try:
                shape = _Shape(datagram, self._publisher_id, self._fields)
                holes = shape.template.match(datagram)
            except _ForeignError:
                counts.foreign += 1
                return None
            except (ValueError, struct.error):
                pass
            if shape is None or holes is None:
                counts.malformed += 1
                return None
            self._shape = shape
        sequence, stamp = holes[shape.sequence_at or 0], 0 if shape.stamp_at is None else holes[shape.stamp_at]
        if self._sequence is not None and not self._is_newest((sequence - self._sequence) & 0xFFFF, stamp, now):
            return None
        self._sequence, self._stamp, self._heard_at = sequence, stamp, now
        return holes[shape.first_field :]

    def _is_newest(self, ahead: int, stamp: int, now: float) -> bool:
        in_order, silent = 0 < ahead < _HALF_RANGE, now - self._heard_at > self._forget_after
        if stamp > self._stamp or (stamp == self._stamp and (in_order or (silent and not stamp))):
            if in_order and not silent:
                self.counts.lost += ahead - 1
            return True
        if not ahead and stamp == self._stamp:
            self.counts.duplicated += 1
        else:
            self.counts.reordered += 1
        return False


class Port:
    """A UDP socket on one end of the link, which never blocks. It listens only to the other end's host."""

    def __init__(self, config: Config, own: str, peer: str, reader: Reader) -> None:
        self.reader = reader
        try:
            key = own
            family, _, _, _, address = socket.getaddrinfo(*host_and_port(getattr(config.io.pubsub, own)))[0]
            self.socket = socket.socket(family, socket.SOCK_DGRAM)
            self.socket.bind(address)
            key = peer
            self._peer = socket.getaddrinfo(*host_and_port(getattr(config.io.pubsub, peer)), family)[0][4]
        except OSError as error:
            place = config.document.place(("io", "pubsub", key))
            raise BadInputError(f"{place}: cannot use {getattr(config.io.pubsub, key)}: {error.strerror}") from None
        self.socket.setblocking(False)

    def send(self, datagram: bytes) -> bool:
        try:
            self.socket.sendto(datagram, self._peer)
        except OSError:
            return False
        return True

    def receive(self, now: float) -> tuple[Any, ...] | None:
        """One waiting datagram's fields, or None if it was dropped. Raises OSError if none is waiting."""
        datagram, sender = self.socket.recvfrom(_LARGEST_DATAGRAM)
        if sender[0] == self._peer[0]:
            return self.reader.decode(datagram, now)
        self.reader.counts.foreign += 1
        return None
