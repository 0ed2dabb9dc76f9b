"""OPC UA PubSub over UDP: UADP messages (Part 14, 7.2) that hold one data set with a fixed layout."""

import math
import struct
import time
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from surgeline_core.config.validated import Config
from surgeline_core.opcua.framing import FIELDS_AFTER_VALUE, HAS_STATUS, HAS_VALUE, Parts, Template, ticks_now
from surgeline_core.opcua.status_bits import SEVERITY_BITS
from surgeline_core.schema.number_types import SCALARS
from surgeline_core.tags import OUTPUTS

WRITER_GROUP_ID = DATA_SET_WRITER_ID = 1
_SEQUENCE_NUMBERS = 2**16
_MOST_AHEAD = 2**14  # a sequence number that is up to this far ahead counts as newer (Part 14, 7.2.3)
_MOST_BEHIND = 1024  # no network holds a datagram back for more messages than this
_LONGEST_DELAY = 60 * 10**7  # nor for longer than this, in a timestamp's ticks
_STATUS_CODE, _DATA_VALUE = 19, 23  # the types of a Variant that stands for a Bad field, and for an Uncertain one


class _Network:
    """The bits of a NetworkMessage's UADPFlags."""

    VERSION = 0x0F
    PUBLISHER_ID = 0x10
    GROUP_HEADER = 0x20
    PAYLOAD_HEADER = 0x40
    EXTENDED_FLAGS_1 = 0x80


class _Extended:
    """The bits of a NetworkMessage's ExtendedFlags1."""

    PUBLISHER_ID_TYPE = 0x07  # 0 to 3 are Byte, UInt16, UInt32 and UInt64
    DATA_SET_CLASS_ID = 0x08
    SECURITY = 0x10
    TIMESTAMP = 0x20
    PICOSECONDS = 0x40
    EXTENDED_FLAGS_2 = 0x80


class _Group:
    """The bits of a NetworkMessage's GroupFlags."""

    WRITER_GROUP_ID = 0x01
    GROUP_VERSION = 0x02
    NETWORK_MESSAGE_NUMBER = 0x04
    SEQUENCE_NUMBER = 0x08


class _DataSet1:
    """The bits of a DataSetMessage's DataSetFlags1."""

    VALID = 0x01
    RAW_FIELDS = 0x02
    DATA_VALUE_FIELDS = 0x04
    SEQUENCE_NUMBER = 0x08
    STATUS = 0x10
    MAJOR_VERSION = 0x20
    MINOR_VERSION = 0x40
    FLAGS_2 = 0x80


class _DataSet2:
    """The bits of a DataSetMessage's DataSetFlags2."""

    MESSAGE_TYPE = 0x0F  # 0 is a key frame
    TIMESTAMP = 0x10
    PICOSECONDS = 0x20


_BAD, _UNCERTAIN = 0x8000, 0x4000  # the severity bits of a DataSetMessage's status


def sample_fields(config: Config) -> str:
    """Return the struct codes of the fields that the plant sends.

    They are the sensors, the commands read back, the heartbeat, a bit for each bad sensor, the plant time and the
    latency. If there are inputs, they follow, and then a bit for each bad input.
    """
    inputs = "d" * len(config.true_inputs) + "I" if config.true_inputs else ""
    return "d" * (len(config.true_sensors) + len(config.actuators)) + "IIdd" + inputs


def sends_outputs(config: Config) -> bool:
    """Return whether the commands carry the discrete outputs. By default they do if the plant has inputs."""
    configured = config.io.pubsub.outputs
    return bool(config.true_inputs) if configured is None else configured


def command_fields(config: Config) -> str:
    """Return the struct codes of the fields that the controller sends.

    They are the commands, the heartbeat, the plant time of the sample that they answer, and any outputs.
    """
    outputs = "d" * len(OUTPUTS) if sends_outputs(config) else ""
    return "d" * len(config.actuators) + "Id" + outputs


class Writer:
    """Encodes key frames with raw fields, a sequence number, a timestamp and a status.

    Args:
        publisher_id: Our own PublisherId.
        fields: One struct code for each field.
    """

    def __init__(self, publisher_id: int, fields: str) -> None:
        # See docs/reference/pubsub.md. Flags, PublisherId, group flags, WriterGroupId, version, message number:
        self._network = struct.pack("<BBHBHIH", 0xF1, 0x01, publisher_id, 0x0F, WRITER_GROUP_ID, 0, 1)
        # One DataSetMessage, its writer, and its two bytes of flags:
        self._payload = struct.pack("<BHBB", 1, DATA_SET_WRITER_ID, 0x9B, 0x10)
        # Each of these two is followed by the sequence number. Then come the timestamp, a Good status and the fields.
        self._pack = struct.Struct(f"<{len(self._network)}sH{len(self._payload)}sHq2x{fields}").pack
        self._sequence = 0
        # A reader of release 0.1.0 drops older timestamps, so these do not follow when the wall clock is set.
        self._epoch = ticks_now() - time.perf_counter_ns() // 100

    def encode(self, values: Sequence[float]) -> bytes:
        """Return the next datagram, with one value for each field."""
        number = self._sequence = (self._sequence + 1) & 0xFFFF
        return self._pack(
            self._network, number, self._payload, number, self._epoch + time.perf_counter_ns() // 100, *values
        )


@dataclass(slots=True)
class Counts:
    """How many of the peer's messages were lost or dropped, by reason."""

    lost: int = 0  # sequence numbers that were skipped
    duplicated: int = 0  # the newest message once more
    reordered: int = 0  # older than the newest message, which includes replays
    malformed: int = 0  # another layout or length, or a Bad status
    foreign: int = 0  # from another host, publisher, writer group or writer


class _ForeignError(Exception):
    """A well-formed message that is not the one we subscribe to."""


class _Layout:
    """Parses a datagram's headers once, to make the template that reads all later datagrams of the same layout.

    Raises _ForeignError for another's message, and ValueError or struct.error for one that cannot be read.

    Attributes:
        sequence_hole, timestamp_hole, first_field: The positions of these among the template's holes.
        flagged_fields: The numbers of the fields that have a status in place of a Good value.
        is_uncertain: Whether the header says that some field is not Good, and the fields cannot say which.
    """

    def __init__(self, datagram: bytes, publisher_id: int, fields: str) -> None:
        self._data = datagram
        self._offset = 0
        self._holes = 0
        self._parts: Parts = []
        self.sequence_hole: int | None = None
        self.timestamp_hole: int | None = None
        self._network_header(publisher_id)
        self.flagged_fields: list[int] = []
        self.is_uncertain = False
        raw = self._data_set_header()
        self.first_field = self._holes
        if raw:
            self._parts.append(fields)
        elif self._fixed("H") != len(fields):
            raise ValueError("another number of fields")
        else:
            self.flagged_fields = [number for number, code in enumerate(fields) if not self._variant_field(code)]
        self.template = Template(self._parts)

    def _variant_field(self, code: str) -> bool:
        """Parse a field that is a Variant, with one hole for it. Returns whether it has a Good value."""
        kind = self._fixed("B")
        if kind == _DATA_VALUE:
            mask = self._fixed("B")
            has_value = self._variant_field(code) if mask & HAS_VALUE else self._no_value()
            # The rest is fixed, so the next such message is parsed anew if it has other timestamps.
            rest = {bit: self._fixed(rest_code) for bit, rest_code in FIELDS_AFTER_VALUE if mask & bit}
            return has_value and not rest.get(HAS_STATUS, 0) & SEVERITY_BITS
        if not kind:
            return self._no_value()
        if kind != _STATUS_CODE and SCALARS.get(kind) != code:
            raise ValueError("a field of another type")
        self._hole("I" if kind == _STATUS_CODE else code)
        return kind != _STATUS_CODE

    def _no_value(self) -> bool:
        self._parts.append(0)  # an empty hole, so that the later fields keep their positions
        return False

    def _fixed(self, code: str) -> int:
        """Read and return a header field that must have this same value in every datagram."""
        (value,) = struct.unpack_from(f"<{code}", self._data, self._offset)
        self._parts.append(struct.pack(f"<{code}", value))
        self._offset += struct.calcsize(f"<{code}")
        return value

    def _hole(self, code: str) -> int:
        """Skip a header field that may change between datagrams, and return the position of its hole."""
        self._parts.append(code)
        self._offset += struct.calcsize(f"<{code}")
        self._holes += 1
        return self._holes - 1

    def _network_header(self, publisher_id: int) -> None:
        flags = self._fixed("B")
        extended = self._fixed("B") if flags & _Network.EXTENDED_FLAGS_1 else 0
        if flags & _Network.VERSION != 1:
            raise ValueError("not UADP version 1")
        id_type = extended & _Extended.PUBLISHER_ID_TYPE
        if not flags & _Network.PUBLISHER_ID or id_type > 3 or self._fixed("BHIQ"[id_type]) != publisher_id:
            raise _ForeignError
        if extended & (_Extended.DATA_SET_CLASS_ID | _Extended.SECURITY) or (
            extended & _Extended.EXTENDED_FLAGS_2 and self._fixed("B")
        ):
            raise ValueError("secured, chunked or a discovery message")
        if flags & _Network.GROUP_HEADER:
            self._group_header()
        # The payload header must list exactly one DataSetMessage, from our writer.
        if flags & _Network.PAYLOAD_HEADER and (self._fixed("B"), self._fixed("H")) != (1, DATA_SET_WRITER_ID):
            raise _ForeignError
        if extended & _Extended.TIMESTAMP:
            self.timestamp_hole = self._hole("q")
        if extended & _Extended.PICOSECONDS:
            self._hole("H")

    def _group_header(self) -> None:
        flags = self._fixed("B")
        if flags & _Group.WRITER_GROUP_ID and self._fixed("H") != WRITER_GROUP_ID:
            raise _ForeignError
        if flags & _Group.GROUP_VERSION:
            self._hole("I")
        if flags & _Group.NETWORK_MESSAGE_NUMBER:
            self._hole("H")
        if flags & _Group.SEQUENCE_NUMBER:
            self.sequence_hole = self._hole("H")

    def _data_set_header(self) -> bool:
        """Parse the DataSetMessage's header, and return whether its fields are raw rather than Variants."""
        flags = self._fixed("B")
        flags_2 = self._fixed("B") if flags & _DataSet1.FLAGS_2 else 0
        if not flags & _DataSet1.VALID or flags & _DataSet1.DATA_VALUE_FIELDS or flags_2 & _DataSet2.MESSAGE_TYPE:
            raise ValueError("not a valid key frame of raw or Variant fields")
        if flags & _DataSet1.SEQUENCE_NUMBER:
            self.sequence_hole = self._hole("H")
        if flags_2 & _DataSet2.TIMESTAMP:
            self.timestamp_hole = self._hole("q")
        if flags_2 & _DataSet2.PICOSECONDS:
            self._hole("H")
        status = self._fixed("H") if flags & _DataSet1.STATUS else 0
        if status & _BAD or self.sequence_hole is None:
            raise ValueError("no field has a value, or there is no sequence number")
        self.is_uncertain = bool(status & _UNCERTAIN and flags & _DataSet1.RAW_FIELDS)
        if flags & _DataSet1.MAJOR_VERSION:
            self._hole("I")
        if flags & _DataSet1.MINOR_VERSION:
            self._hole("I")
        return bool(flags & _DataSet1.RAW_FIELDS)


class Reader:
    """Decodes one publisher's messages in order. All other datagrams are counted and dropped.

    Sequence numbers order the messages, so the publisher's clock may be set. Timestamps serve only to recognise a
    message that has been seen before, and a publisher that has restarted.

    Args:
        publisher_id: The peer's PublisherId.
        fields: One struct code for each field.
        forget_after: After this long without a message, in s, a new message is accepted with any sequence number.

    Attributes:
        is_uncertain: Whether the last decoded message is Uncertain as a whole. Its fields are then raw, and any of them
            may hold a 0 in place of a Bad value (Part 14, 6.2.4.2).
    """

    def __init__(self, publisher_id: int, fields: str, forget_after: float) -> None:
        self._publisher_id = publisher_id
        self._fields = fields
        self._forget_after = forget_after
        self.counts = Counts()
        self._layout: _Layout | None = None
        # These three describe the newest message. Its timestamp is 0 if it had none.
        self._sequence: int | None = None
        self._timestamp = 0
        self._received_at = 0.0
        self._seen_timestamps = array("q", bytes(8 * _SEQUENCE_NUMBERS))  # by sequence number
        self._unconfirmed: int | None = None  # the last sequence number that came after a gap, with an older timestamp
        self.is_uncertain = False

    def decode(self, datagram: bytes, now: float) -> tuple[Any, ...] | None:
        """Return the fields if this is the newest message so far, or else None. `now` is monotonic time, in s.

        A field that is a Variant, and is Bad or Uncertain, is NaN.
        """
        layout, counts = self._layout, self.counts
        holes = layout.template.match(datagram) if layout else None
        if layout is None or holes is None:  # the first datagram, or one with other headers than the last
            try:
                layout = _Layout(datagram, self._publisher_id, self._fields)
                holes = layout.template.match(datagram)
            except _ForeignError:
                counts.foreign += 1
                return None
            except (ValueError, struct.error, RecursionError):
                pass
            if layout is None or holes is None:
                counts.malformed += 1
                return None
            self._layout = layout
        sequence = holes[layout.sequence_hole or 0]  # every layout has one
        timestamp = 0 if layout.timestamp_hole is None else holes[layout.timestamp_hole]
        if self._sequence is not None:
            ahead = (sequence - self._sequence) % _SEQUENCE_NUMBERS
            is_next = ahead == 1 and timestamp > self._timestamp and timestamp != self._seen_timestamps[sequence]
            if not (is_next or self._is_newest(sequence, ahead, timestamp, now)):
                return None
        self._sequence, self._received_at = sequence, now
        self._timestamp = self._seen_timestamps[sequence] = timestamp
        self.is_uncertain = layout.is_uncertain
        fields = holes[layout.first_field :]
        if layout.flagged_fields:
            return tuple(math.nan if number in layout.flagged_fields else value for number, value in enumerate(fields))
        return fields

    def _is_newest(self, sequence: int, ahead: int, timestamp: int, now: float) -> bool:
        """Return whether a message is newer than the last one, and update the counts.

        `ahead` is its sequence number minus the last one, modulo 2**16.
        """
        silent = now - self._received_at > self._forget_after
        # A publisher without a running clock repeats its timestamp, and that does not make a replay.
        is_replay = timestamp == self._seen_timestamps[sequence] and (timestamp != self._timestamp or not ahead)
        in_order = 0 < ahead <= _MOST_AHEAD
        has_restarted = timestamp > self._timestamp and 0 < ahead < _SEQUENCE_NUMBERS - _MOST_BEHIND
        is_late = ahead >= _SEQUENCE_NUMBERS - _MOST_BEHIND and 0 < self._timestamp - timestamp < _LONGEST_DELAY
        is_newest = not (is_replay or is_late) and (in_order or silent or has_restarted)
        if is_newest and ahead != 1 and timestamp < self._timestamp:
            # Either the clock was set back, or this is a stray copy from before a wrap. The next message tells which.
            is_newest = self._unconfirmed == (sequence - 1) % _SEQUENCE_NUMBERS
            self._unconfirmed = sequence
        if is_newest:
            if in_order and not silent:
                self.counts.lost += ahead - 1
            return True
        if ahead:
            self.counts.reordered += 1
        else:
            self.counts.duplicated += 1
        return False
