"""Modbus TCP's frames on a stream of bytes, for our client and our server. pymodbus codes them.

Its own client and server are not used. The client retries and reconnects while the scan waits, and the server keeps
its own copy of the values.
"""

import struct
from typing import NamedTuple

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

_HEAD = struct.Struct(">2xHH")  # after the transaction id: the protocol id, and the length of the rest
_LONGEST_REST = 254  # bytes: the unit id and a PDU
_FRAMER = FramerSocket(DecodePDU(is_server=False))


class Frame(NamedTuple):
    """One request or reply. `pdu` begins with the function code."""

    transaction: int
    unit: int
    pdu: bytes


def encode_frame(transaction: int, unit: int, message: ModbusPDU) -> bytes:
    """Return the bytes to send for a request or a reply."""
    message.transaction_id, message.dev_id = transaction, unit
    return _FRAMER.buildFrame(message)


def take_frame(received: bytearray) -> Frame | None:
    """Remove the first frame and return it. None if it is not complete. Raises ConnectionError if it is no frame."""
    if len(received) < _HEAD.size:
        return None
    protocol, length = _HEAD.unpack_from(received)
    if protocol or not 2 <= length <= _LONGEST_REST:
        raise ConnectionError("what arrives is not Modbus TCP")
    size = _HEAD.size + length
    if len(received) < size:
        return None
    _, unit, transaction, pdu = _FRAMER.decode(bytes(received[:size]))
    del received[:size]
    return Frame(transaction, unit, pdu)
