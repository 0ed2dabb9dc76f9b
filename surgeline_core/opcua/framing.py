"""OPC UA's binary messages for cyclic use: templates for their bodies, and the frames of an asyncua secure channel.

The layouts are those of OPC UA Part 6, sections 5.2 and 6.7.2.
"""

import struct
import time
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

from surgeline_core.schema.number_types import SCALARS

# The encoded type ids that start these four messages.
READ_REQUEST, READ_RESPONSE, WRITE_REQUEST, WRITE_RESPONSE = (
    struct.pack("<BBH", 1, 0, encoding) for encoding in (631, 634, 673, 676)
)
NO_ARRAY = struct.pack("<i", -1)
# What follows the timestamp and handle of a Good response: no diagnostics, no strings, no additional header.
GOOD_RESPONSE = bytes(5) + NO_ARRAY + bytes(3)
# Bits of a DataValue's encoding mask, which say which fields follow.
HAS_VALUE, HAS_STATUS, HAS_SOURCE_TIME, HAS_SERVER_TIME = 0x01, 0x02, 0x04, 0x08
# The fields after the value, in their order: the bit in the mask, and the struct code. Each time has its picoseconds.
FIELDS_AFTER_VALUE = ((HAS_STATUS, "I"), (HAS_SOURCE_TIME, "q"), (0x10, "H"), (HAS_SERVER_TIME, "q"), (0x20, "H"))
# An OPC UA DateTime counts ticks of 100 ns since 1601.
TICKS_PER_SECOND = 10_000_000
TICKS_TO_1970 = 116_444_736 * 10**9
_HEADER = struct.Struct("<4sIII")  # message type, size, channel id, token id
_SEQUENCE = struct.Struct("<II")  # sequence number, request id
_PLAIN_HEADER = struct.Struct("<4sIIIII")  # both of them, on a channel without security
_VALUE_ATTRIBUTE = struct.pack("<I", 13)
IS_ARRAY = 0x80  # in the first byte of a Variant
_WHOLE_MESSAGE = b"MSGF"  # the type of a message's final chunk
_FRAME_OVERHEAD = 128  # bytes allowed for the headers, the padding and the signature
_LAST_SEQUENCE_NUMBER = 2**32 - 1

Parts = list[bytes | str | int]  # of a `Template`


def ticks_now() -> int:
    """Return the present time as an OPC UA DateTime."""
    return time.time_ns() // 100 + TICKS_TO_1970


def ticks_at(seconds: float) -> int:
    """Convert seconds since 1970 to an OPC UA DateTime."""
    return int(seconds * TICKS_PER_SECOND) + TICKS_TO_1970


def count(items: Sequence[object]) -> bytes:
    """Encode the length that goes before an array."""
    return struct.pack("<i", len(items))


def _little_endian(codes: Iterable[str]) -> struct.Struct:
    return struct.Struct("<" + "".join(codes))


class Template:
    """A message of fixed bytes with holes for numbers, which is packed or unpacked in one call.

    Args:
        parts: The message in order. Each part is fixed bytes, or a string with one struct code for each hole, or the
            length of one hole that holds bytes.

    Attributes:
        size: The length of the message, in bytes.
        holes: The number of holes.
    """

    def __init__(self, parts: Iterable[bytes | str | int]) -> None:
        fixed = [b""]  # the bytes before each hole, and those after the last one
        codes = []
        for part in parts:
            if isinstance(part, bytes):
                fixed[-1] += part
                continue
            for code in part if isinstance(part, str) else [f"{part}s"]:
                codes.append(code)
                fixed.append(b"")
        pairs = list(zip(fixed, [*codes, ""], strict=True))
        # This struct's fields alternate: fixed bytes at the even positions, and holes at the odd ones.
        self._struct = _little_endian(f"{len(piece)}s{code}" for piece, code in pairs)
        self._arguments: list[Any] = [item for piece in fixed for item in (piece, 0)][:-1]
        # Of these two, one skips the fixed bytes, and the other skips the holes.
        self._unpack_holes = _little_endian(f"{len(piece)}x{code}" for piece, code in pairs).unpack
        self._unpack_fixed = _little_endian(
            f"{f'{len(piece)}s' if piece else ''}{struct.calcsize('<' + code)}x" for piece, code in pairs
        ).unpack
        self._fixed = tuple(filter(None, fixed))
        self.size = self._struct.size
        self.holes = len(codes)

    def fill(self, values: Sequence[float | bytes]) -> bytes:
        """Return the message with one value in each hole."""
        self._arguments[1::2] = values
        return self._struct.pack(*self._arguments)

    def match(self, data: bytes) -> tuple[Any, ...] | None:
        """Return the numbers in the holes, or None if the length or any fixed byte differs."""
        if len(data) != self.size or self._unpack_fixed(data) != self._fixed:
            return None
        return self._unpack_holes(data)


def write_item(node: Any, kind: int = 0, *, index: int | None = None, size: int = 0, stamped: bool = False) -> Parts:
    """Return the parts of one item of a Write. It has no status, because PLCs refuse one.

    Args:
        kind: The type of the number that the first hole takes.
        index: That number replaces only this element of an array.
        size: In place of `kind`: the first hole takes an encoded Variant of this many bytes.
        stamped: Whether a second hole takes a source timestamp. Most PLCs refuse one, and a few need it.
    """
    from asyncua.ua.ua_binary import Primitives, nodeid_to_binary

    index_range = Primitives.String.pack(None if index is None else str(index))
    mask = HAS_VALUE | HAS_SOURCE_TIME if stamped else HAS_VALUE
    parts: Parts = [nodeid_to_binary(node), _VALUE_ATTRIBUTE, index_range, bytes([mask])]
    if size:
        parts.append(size)
    else:
        parts += [bytes([kind]) if index is None else struct.pack("<Bi", kind | IS_ARRAY, 1), SCALARS[kind]]
    return [*parts, "q"] if stamped else parts


def write_template(items: Sequence[Parts]) -> Template:
    """Return the template of a Write's parameters, given each `write_item`."""
    return Template([count(items), *chain.from_iterable(items)])


class Framer:
    """Frames messages of one chunk with the keys and counters of an asyncua SecureConnection.

    The counters stay in that connection, so asyncua can send and receive on the same channel in between.
    """

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._crypto = connection.security_policy.symmetric_cryptography
        self._plain = not hasattr(self._crypto, "Signer")
        self._largest_frame = min(connection._limits.max_send_buffer, connection._limits.max_recv_buffer)

    def wrap(self, body: bytes, request_id: int) -> bytes:
        """Return the frame for a message, signed and encrypted as the channel requires. asyncua frames a long one."""
        connection, crypto = self._connection, self._crypto
        if len(body) + _FRAME_OVERHEAD > self._largest_frame:
            return connection.message_to_binary(body, request_id=request_id)
        token = connection.security_token
        number = connection._sequence_number = connection._sequence_number % _LAST_SEQUENCE_NUMBER + 1
        if self._plain:
            size = _PLAIN_HEADER.size + len(body)
            return _PLAIN_HEADER.pack(_WHOLE_MESSAGE, size, token.ChannelId, token.TokenId, number, request_id) + body
        text = _SEQUENCE.pack(number, request_id) + body
        text += crypto.padding(len(text))
        size = _HEADER.size + len(text) + crypto.signature_size()
        header = _HEADER.pack(_WHOLE_MESSAGE, size, token.ChannelId, token.TokenId)
        return header + crypto.encrypt(text + crypto.signature(header + text))

    def peek(self, frame: bytes) -> tuple[int, bytes] | None:
        """Return the request id and the body if the frame is exactly the next whole message and is authentic.

        Otherwise return None. Nothing is counted until `accept`, so the frame can still go to asyncua instead.
        """
        connection, crypto = self._connection, self._crypto
        if not _PLAIN_HEADER.size <= len(frame) <= self._largest_frame or connection._incoming_parts:
            return None
        kind, size, channel, token_id, number, request_id = _PLAIN_HEADER.unpack_from(frame)
        token = connection.security_token
        if kind != _WHOLE_MESSAGE or size != len(frame) or channel != token.ChannelId or token_id != token.TokenId:
            return None
        if self._plain:
            body = frame[_PLAIN_HEADER.size :]
        else:
            try:
                crypto.use_prev_key = False
                text = crypto.decrypt(frame[_HEADER.size :])
                signature_start = -crypto.vsignature_size()
                crypto.verify(frame[: _HEADER.size] + text[:signature_start], text[signature_start:])
                number, request_id = _SEQUENCE.unpack_from(text)
                body = crypto.remove_padding(text[:signature_start])[_SEQUENCE.size :]
            except Exception:  # asyncua decides what a forged or damaged frame means
                return None
        return (request_id, body) if number - 1 == connection._peer_sequence_number else None

    def accept(self) -> None:
        """Count the frame that `peek` last opened."""
        self._connection._peer_sequence_number += 1
