"""An asyncua session carried on over a blocking socket. This is all that touches the client's internals."""

import math
import socket
import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua
from asyncua.common.utils import Buffer, create_nonce
from asyncua.ua.ua_binary import header_from_binary, nodeid_to_binary, struct_from_binary, struct_to_binary

from surgeline_core.opcua.framing import Framer, ticks_now

RENEW_AT = 0.75  # of the token's lifetime
_STAMP_AND_HANDLE = struct.Struct("<qI")
_SIZE = struct.Struct("<4xI")
_LARGEST_FRAME = 2**20
_ABORT_ON_CLOSE = struct.pack("ii", 1, 0)


@dataclass(frozen=True)
class SessionTicket:
    """What it takes to activate a session again on a new connection."""

    token: Any
    nonce: bytes | None
    user_policies: list[Any]
    server_certificate: bytes | None

    def restore(self, client: Client) -> None:
        client.uaclient.session.restore_authentication_token(self.token)
        client._server_nonce, client._policy_ids = self.nonce, self.user_policies
        client.security_policy.peer_certificate = client.security_policy.peer_certificate or self.server_certificate

    @classmethod
    def of(cls, client: Client) -> "SessionTicket":
        token, certificate = client.uaclient.session.authentication_token, client.security_policy.peer_certificate
        return cls(token, client._server_nonce, client._policy_ids, certificate)


def decoded(response_type: Any, body: bytes) -> Any:
    """asyncua's own decoding of a response. Raises ua.UaStatusCodeError for a failed service."""
    try:
        struct_from_binary(ua.ResponseHeader, Buffer(body[4:])).ServiceResult.check()
        if body[:4] != nodeid_to_binary(response_type().TypeId):
            raise ValueError("it belongs to another service")
        return struct_from_binary(response_type, Buffer(body))
    except ua.UaStatusCodeError:
        raise
    except Exception as error:
        raise ConnectionError(f"the server's answer cannot be decoded: {error!r:.100}") from None


class Channel:
    """One request at a time, each with a deadline. An answer that comes after its deadline is dropped.

    Raises TimeoutError, after which the channel can still be used, or another OSError, after which it cannot.
    """

    def __init__(self, client: Client, timeout: float) -> None:
        """Takes the connection from a client that has no request under way, and which must not be used again."""
        protocol = client.uaclient.protocol
        self._socket: socket.socket = protocol.transport.get_extra_info("socket").dup()
        protocol.transport.abort()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.settimeout(timeout)
        self._timeout, self._lifetime = timeout, client.secure_channel_timeout
        self._connection, self._request_id = protocol._connection, protocol._request_id
        self._framer = Framer(self._connection)
        self._token = client.uaclient.session.authentication_token
        self._encoded_token = nodeid_to_binary(self._token)
        # No diagnostics, no audit entry, the time after which the server may drop the request, no additional header.
        self._header_end = struct.pack("<IiI3x", 0, -1, math.ceil(timeout * 1000))
        self._received = b""
        self._nonce: bytes | None = None
        self._schedule_renewal(self._connection.security_token)

    def exchange(self, service: bytes, parameters: bytes) -> bytes:
        """Send a request, given its encoded type and parameters, and return the response's body."""
        connection = self._connection
        if connection.next_security_token.TokenId:
            connection.revolve_tokens()
        request_id = self._request_id = self._request_id % 0xFFFFFFFF + 1
        header = _STAMP_AND_HANDLE.pack(ticks_now(), request_id)
        began = time.monotonic()
        self._send(
            self._framer.wrap(service + self._encoded_token + header + self._header_end + parameters, request_id)
        )
        received = self._receive()
        if not self._received and (message := self._framer.peek(received)) and message[0] == request_id:
            self._framer.accept()
            return message[1]
        self._received += received
        try:
            while (body := self._sift(request_id)) is None:
                self._socket.settimeout(max(began + self._timeout - time.monotonic(), 1e-6))
                if time.monotonic() > began + 2 * self._timeout:  # a server that talks without ever answering
                    raise TimeoutError
                self._received += self._receive()
        finally:
            self._socket.settimeout(self._timeout)
        return body

    def call(self, request: Any, response_type: Any) -> Any:
        """Any service, through asyncua's codec."""
        header = len(struct_to_binary(request.RequestHeader))
        encoded = struct_to_binary(request)
        return decoded(response_type, self.exchange(encoded[:4], encoded[4 + header :]))

    def _send(self, frame: bytes) -> None:
        try:
            self._socket.sendall(frame)
        except TimeoutError:  # part of it may have gone, so nothing can follow it
            raise ConnectionError("the server no longer takes data") from None

    def _receive(self) -> bytes:
        if received := self._socket.recv(65536):
            return received
        raise ConnectionError("the server closed the connection")

    def _sift(self, request_id: int) -> bytes | None:
        """Hand each whole frame to asyncua, until one completes the answer to this request."""
        while len(self._received) >= _SIZE.size:
            (size,) = _SIZE.unpack_from(self._received)
            if not _SIZE.size < size <= _LARGEST_FRAME:
                raise ConnectionError("the server sent something that is not OPC UA")
            if len(self._received) < size:
                break
            frame, self._received = Buffer(self._received[:size]), self._received[size:]
            try:
                header = header_from_binary(frame)
                message = self._connection.receive_from_header_and_body(header, frame)
                if isinstance(message, ua.ErrorMessage):
                    message.Error.check()
                elif header.MessageType == ua.MessageType.SecureOpen:
                    self._take_token(decoded(ua.OpenSecureChannelResponse, bytes(message.body())).Parameters)
                elif message is not None and message.request_id() == request_id:
                    return bytes(message.body())
            except Exception as error:
                raise ConnectionError(f"the secure channel failed: {error or type(error).__name__!s:.200}") from None
        return None

    def _schedule_renewal(self, token: Any) -> None:
        token.CreatedAt = datetime.now(UTC)  # asyncua compares it with our clock, and a PLC's may be hours off
        self.renew_at = time.monotonic() + RENEW_AT * token.RevisedLifetime / 1000

    def renew(self) -> None:
        """Ask for the next token, once `renew_at` has passed. The answer is picked up during a later exchange."""
        policy, request = self._connection.security_policy, ua.OpenSecureChannelRequest()
        request.Parameters.RequestType = ua.SecurityTokenRequestType.Renew
        request.Parameters.SecurityMode, request.Parameters.RequestedLifetime = policy.Mode, self._lifetime
        request.Parameters.ClientNonce = self._nonce = create_nonce(policy.secure_channel_nonce_length)
        self.renew_at = math.inf
        self._send_unanswered(request, ua.MessageType.SecureOpen)

    def _take_token(self, result: Any) -> None:
        self._connection.set_channel(result, ua.SecurityTokenRequestType.Renew, self._nonce)
        self._schedule_renewal(result.SecurityToken)

    def _send_unanswered(self, request: Any, kind: Any) -> None:
        self._request_id = self._request_id % 0xFFFFFFFF + 1
        request.RequestHeader = ua.RequestHeader(RequestHandle=self._request_id)
        self._send(self._connection.message_to_binary(struct_to_binary(request), kind, self._request_id))

    def abandon(self) -> None:
        """Close at once, and discard whatever has not been sent, so that no command arrives late."""
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _ABORT_ON_CLOSE)
        self._socket.close()

    def close(self) -> None:
        """Give the session back to the server, if it still listens."""
        with suppress(OSError, ua.UaError):
            self.call(ua.CloseSessionRequest(), ua.CloseSessionResponse)
            self._send_unanswered(ua.CloseSecureChannelRequest(), ua.MessageType.SecureClose)
        self._socket.close()
