"""OPC UA's binary messages for cyclic use: fixed shapes with holes, in the frames of an asyncua secure channel.

The layouts are those of OPC UA Part 6, sections 5.2 and 6.7.2.
"""

import struct
import time
from collections.abc import Iterable, Sequence
from typing import Any

# The struct code of each built-in scalar, by its number in a Variant.
SCALARS = {1: "?", 2: "b", 3: "B", 4: "h", 5: "H", 6: "i", 7: "I", 8: "q", 9: "Q", 10: "f", 11: "d"}
READ_REQUEST, READ_RESPONSE, WRITE_REQUEST, WRITE_RESPONSE = (
    struct.pack("<BBH", 1, 0, encoding) for encoding in (631, 634, 673, 676)
)
NO_ARRAY = struct.pack("<i", -1)
# What follows the timestamp and handle of a Good response: no diagnostics, no strings, no additional header.
GOOD_RESPONSE = bytes(5) + NO_ARRAY + bytes(3)
TICKS_PER_SECOND = 10_000_000
_TICKS_TO_1970 = 116_444_736 * 10**9
_HEADER, _SEQUENCE = struct.Struct("<4sIII"), struct.Struct("<II")
_PLAIN = struct.Struct("<4sIIIII")
_WHOLE_VALUE = struct.pack("<IiB", 13, -1, 0x01)  # the Value attribute, no index range, nothing but a Variant
_WHOLE_MESSAGE = b"MSGF"
_LAST_SEQUENCE_NUMBER = 2**32 - 1


def ticks_now() -> int:
    """The time as an OPC UA DateTime."""
    return time.time_ns() // 100 + _TICKS_TO_1970


def ticks_at(seconds: float) -> int:
    """Seconds since 1970 as an OPC UA DateTime."""
    return int(seconds * TICKS_PER_SECOND) + _TICKS_TO_1970


def count(items: Sequence[object]) -> bytes:
    """The length that goes before an array."""
    return struct.pack("<i", len(items))


class Template:
    """Fixed bytes with holes for numbers. A part is bytes, or a string with one struct code for each hole."""

    def __init__(self, parts: Iterable[bytes | str]) -> None:
        fixed, codes = [b""], []
        for part in parts:
            if isinstance(part, bytes):
                fixed[-1] += part
                continue
            for code in part:
                codes.append(f"{len(fixed[-1])}s{code}")
                fixed.append(b"")
        self._struct = struct.Struct(f"<{''.join(codes)}{len(fixed[-1])}s")
        self._fixed = tuple(fixed)
        self._arguments: list[Any] = [item for piece in fixed for item in (piece, 0)][:-1]
        self.size, self.holes = self._struct.size, len(codes)

    def fill(self, values: Sequence[float]) -> bytes:
        self._arguments[1::2] = values
        return self._struct.pack(*self._arguments)

    def match(self, data: bytes) -> tuple[Any, ...] | None:
        """The numbers in the holes, or None unless every fixed byte is the same."""
        if len(data) != self.size:
            return None
        items = self._struct.unpack(data)
        return items[1::2] if items[::2] == self._fixed else None


def write_template(targets: Sequence[tuple[Any, int]]) -> Template:
    """The parameters of a Write to nodes of given types. The values are bare: PLCs refuse a status or a timestamp."""
    from asyncua.ua.ua_binary import nodeid_to_binary

    parts: list[bytes | str] = [count(targets)]
    for node, kind in targets:
        parts += [nodeid_to_binary(node), _WHOLE_VALUE, bytes([kind]), SCALARS[kind]]
    return Template(parts)


class Framer:
    """Frames one-chunk messages with the keys and counters of an asyncua SecureConnection, which can take turns."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._crypto = connection.security_policy.symmetric_cryptography
        self._plain = not hasattr(self._crypto, "Signer")
        self._largest = min(connection._limits.max_send_buffer, connection._limits.max_recv_buffer)

    def wrap(self, body: bytes, request_id: int) -> bytes:
        connection, crypto = self._connection, self._crypto
        if len(body) + 128 > self._largest:
            return connection.message_to_binary(body, request_id=request_id)
        token = connection.security_token
        number = connection._sequence_number = connection._sequence_number % _LAST_SEQUENCE_NUMBER + 1
        if self._plain:
            size = _PLAIN.size + len(body)
            return _PLAIN.pack(_WHOLE_MESSAGE, size, token.ChannelId, token.TokenId, number, request_id) + body
        text = _SEQUENCE.pack(number, request_id) + body
        text += crypto.padding(len(text))
        size = _HEADER.size + len(text) + crypto.signature_size()
        header = _HEADER.pack(_WHOLE_MESSAGE, size, token.ChannelId, token.TokenId)
        return header + crypto.encrypt(text + crypto.signature(header + text))

    def peek(self, frame: bytes) -> tuple[int, bytes] | None:
        """The request id and body, if this is exactly the next whole message and it is authentic.

        Nothing changes until `accept`, so the frame can still go to asyncua instead.
        """
        connection, crypto = self._connection, self._crypto
        if not _PLAIN.size <= len(frame) <= self._largest or connection._incoming_parts:
            return None
        kind, size, channel, token_id, number, request_id = _PLAIN.unpack_from(frame)
        token = connection.security_token
        if kind != _WHOLE_MESSAGE or size != len(frame) or channel != token.ChannelId or token_id != token.TokenId:
            return None
        if self._plain:
            body = frame[_PLAIN.size :]
        else:
            try:
                crypto.use_prev_key = False
                text, signed = crypto.decrypt(frame[_HEADER.size :]), -crypto.vsignature_size()
                crypto.verify(frame[: _HEADER.size] + text[:signed], text[signed:])
                number, request_id = _SEQUENCE.unpack_from(text)
                body = crypto.remove_padding(text[:signed])[_SEQUENCE.size :]
            except Exception:  # asyncua decides what a forged or damaged frame means
                return None
        return (request_id, body) if number - 1 == connection._peer_sequence_number else None

    def accept(self) -> None:
        """Count the frame that `peek` last opened."""
        self._connection._peer_sequence_number += 1
