"""The TCP connection to one Modbus host: a device, or a gateway with several behind it."""

import errno
import socket
import time

from pymodbus.pdu import ModbusPDU

from controller_service.field.polling.sockets import RequestSocket
from surgeline_core.modbus_frames import encode_frame, take_frame
from surgeline_core.schema.registers import Device

_IS_EXCEPTION = 0x80  # in the function code of a reply
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 0x01, 0x02, 0x03
_EXCEPTIONS = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal data address",
    ILLEGAL_VALUE: "illegal data value",
    0x04: "server device failure",
    0x05: "acknowledge",
    0x06: "server device busy",
    0x08: "memory parity error",
    0x0A: "gateway path unavailable",
    0x0B: "gateway target device failed to respond",
}
# These say that the device cannot answer now, whatever the address.
UNAVAILABLE = (0x05, 0x06, 0x0A, 0x0B)


def exception_text(code: int) -> str:
    """Return the number and the name of an exception code."""
    return f"exception {code:02X} ({_EXCEPTIONS.get(code, 'not a standard one')})"


class ExceptionReplyError(Exception):
    """The device has answered a request with this exception code."""

    def __init__(self, code: int) -> None:
        self.code = code


class Host:
    """Sends one request at a time, and waits for its reply until a deadline. A later reply is dropped.

    The constructor connects, and raises OSError if it cannot. `timeout` is in s.
    """

    def __init__(self, device: Device, timeout: float) -> None:
        self.socket = RequestSocket(socket.create_connection((device.host, device.port), timeout), timeout)
        self._received = bytearray()
        self._transaction = 0

    def exchange(self, device: Device, request: ModbusPDU) -> bytes:
        """Return the data of the reply, after its function code. Raises ExceptionReplyError or OSError."""
        self._transaction = self._transaction % 0xFFFF + 1
        began = time.perf_counter()
        self.socket.send(encode_frame(self._transaction, device.unit, request))
        try:
            self._received += self.socket.receive()
            unit, pdu = self.socket.receive_until(self._received, self._take_reply, began)
        except TimeoutError:
            raise TimeoutError(errno.ETIMEDOUT, "no answer", str(device)) from None
        if unit != device.unit or pdu[0] & ~_IS_EXCEPTION != request.function_code:
            raise ConnectionError(f"{device} sends the reply to another request")
        if not pdu[0] & _IS_EXCEPTION:
            return pdu[1:]
        if len(pdu) != 2 or not pdu[1]:
            raise ConnectionError(f"{device} sends an exception without a code")
        raise ExceptionReplyError(pdu[1])

    def _take_reply(self) -> tuple[int, bytes] | None:
        """Drop the replies to earlier requests. Returns the unit id and the PDU of the awaited one, if it has come."""
        while frame := take_frame(self._received):
            if frame.transaction == self._transaction:
                return frame.unit, frame.pdu
        return None
