"""A blocking TCP socket on which the scan exchanges one request at a time."""

import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

_ABORT_ON_CLOSE = struct.pack("ii", 1, 0)  # SO_LINGER on, for 0 s
T = TypeVar("T")


class RequestSocket:
    """After TimeoutError it can still be used. After any other OSError it cannot. `timeout` is in s."""

    def __init__(self, connected: socket.socket, timeout: float) -> None:
        self._socket = connected
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.set_timeout(timeout)

    def set_timeout(self, timeout: float) -> None:
        """Set the longest wait for an answer, in s."""
        self._timeout = timeout
        self._socket.settimeout(timeout)

    def send(self, frame: bytes) -> None:
        """Send one whole frame."""
        try:
            self._socket.sendall(frame)
        except TimeoutError:  # a part of the frame may have been sent, so no other frame can follow
            raise ConnectionError("the server no longer takes data") from None

    def receive(self) -> bytes:
        """Wait for some bytes."""
        if received := self._socket.recv(65536):
            return received
        raise ConnectionError("the server closed the connection")

    def receive_until(self, received: bytearray, take_answer: Callable[[], T | None], sent_at: float) -> T:
        """Add to `received` until `take_answer` finds the answer in it. `sent_at` is on the monotonic clock."""
        if (answer := take_answer()) is not None:
            return answer
        try:
            while answer is None:
                self._socket.settimeout(max(sent_at + self._timeout - time.perf_counter(), 1e-6))
                if time.perf_counter() > sent_at + 2 * self._timeout:  # the server keeps sending, but never the answer
                    raise TimeoutError
                received += self.receive()
                answer = take_answer()
        finally:
            self._socket.settimeout(self._timeout)
        return answer

    def abandon(self) -> None:
        """Close at once, and discard whatever has not been sent."""
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _ABORT_ON_CLOSE)
        self._socket.close()

    def close(self) -> None:
        """Close after what has been sent."""
        self._socket.close()
