"""Continues a session that asyncua has opened, over a blocking socket.

This is the only module that uses the private attributes of asyncua's client.
"""

import math
import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua
from asyncua.common.utils import Buffer, create_nonce
from asyncua.ua.ua_binary import header_from_binary, nodeid_to_binary, struct_from_binary, struct_to_binary

from controller_service.field.polling.sockets import RequestSocket
from surgeline_core.opcua.framing import Framer, ticks_now

RENEW_AT = 0.75  # the share of a security token's lifetime after which it is renewed
_STAMP_AND_HANDLE = struct.Struct("<qI")  # a request header's Timestamp and RequestHandle
_SIZE = struct.Struct("<4xI")  # the size of a frame, which follows the four bytes of its type
_LARGEST_FRAME = 2**20  # bytes


@dataclass(frozen=True)
class SessionTicket:
    """The data that is needed to activate a session again on a new connection, and the nodes that it has registered."""

    token: Any
    nonce: bytes | None
    user_policies: list[Any]
    server_certificate: bytes | None
    registered: tuple[Any, ...] = ()

    def restore(self, client: Client) -> None:
        """Give a newly connected client this session, so that `activate_session` resumes it."""
        client.uaclient.session.restore_authentication_token(self.token)
        client._server_nonce = self.nonce
        client._policy_ids = self.user_policies
        client.security_policy.peer_certificate = client.security_policy.peer_certificate or self.server_certificate

    @classmethod
    def of(cls, client: Client) -> "SessionTicket":
        """Take the ticket of a client's active session."""
        token = client.uaclient.session.authentication_token
        certificate = client.security_policy.peer_certificate
        return cls(token, client._server_nonce, client._policy_ids, certificate)


async def discover(client: Client) -> tuple[list[Any], datetime]:
    """Connect without security, and return the server's endpoints and what its clock says."""
    await client.connect_sessionless()
    try:
        request = ua.GetEndpointsRequest()
        request.Parameters.EndpointUrl = client.server_url.geturl()
        response = struct_from_binary(ua.GetEndpointsResponse, await client.uaclient.protocol.send_request(request))
    finally:
        await client.disconnect_sessionless()
    return response.Endpoints or [], response.ResponseHeader.Timestamp


def decoded(response_type: Any, body: bytes) -> Any:
    """Decode the body of a response with asyncua.

    Raises:
        ua.UaStatusCodeError: The server reports that the service failed.
        ConnectionError: The body is not a valid response of this type.
    """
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
    """Sends one request at a time, and waits for its answer until a deadline. A later answer is dropped.

    A request may raise TimeoutError, after which the channel can still be used. After any other OSError it cannot.

    Args:
        client: A connected client with no request under way. The channel takes over its connection, so the client must
            not be used again.
        timeout: The longest wait for an answer, in s.

    Attributes:
        renew_at: When `renew` is due, in s on the monotonic clock.
    """

    def __init__(self, client: Client, timeout: float) -> None:
        protocol = client.uaclient.protocol
        self._socket = RequestSocket(protocol.transport.get_extra_info("socket").dup(), timeout)
        protocol.transport.abort()  # closes only asyncua's descriptor; the duplicate keeps the connection open
        self._lifetime_ms = client.secure_channel_timeout
        self._connection = protocol._connection
        self._request_id = protocol._request_id
        self._framer = Framer(self._connection)
        self._encoded_token = nodeid_to_binary(client.uaclient.session.authentication_token)
        # The rest of each request header: no diagnostics, no audit entry, the time in ms after which the server may
        # drop the request, and no additional header.
        self._header_end = struct.pack("<IiI3x", 0, -1, math.ceil(timeout * 1000))
        self._received = bytearray()  # bytes that have not been parsed yet
        self._nonce: bytes | None = None  # of the renewal that is under way
        self._schedule_renewal(self._connection.security_token)

    def exchange(self, service: bytes, parameters: bytes) -> bytes:
        """Send a request, given its encoded type and parameters, and return the response's body."""
        connection = self._connection
        if connection.next_security_token.TokenId:  # a renewal has been answered, so switch to the new token
            connection.revolve_tokens()
        request_id = self._request_id = self._request_id % 0xFFFFFFFF + 1
        header = _STAMP_AND_HANDLE.pack(ticks_now(), request_id)
        began = time.perf_counter()
        self._socket.send(
            self._framer.wrap(service + self._encoded_token + header + self._header_end + parameters, request_id)
        )
        received = self._socket.receive()
        # The usual case: the bytes are exactly one frame, and it answers this request.
        if not self._received and (message := self._framer.peek(received)) and message[0] == request_id:
            self._framer.accept()
            return message[1]
        self._received += received
        return self._socket.receive_until(self._received, lambda: self._parse_frames(request_id), began)

    def call(self, request: Any, response_type: Any) -> Any:
        """Call any service, with asyncua's encoder and decoder. Raises ua.UaStatusCodeError if the service fails."""
        header_size = len(struct_to_binary(request.RequestHeader))
        encoded = struct_to_binary(request)
        service, parameters = encoded[:4], encoded[4 + header_size :]  # `exchange` puts its own header between them
        return decoded(response_type, self.exchange(service, parameters))

    def _parse_frames(self, request_id: int) -> bytes | None:
        """Pass each whole frame to asyncua. Returns the answer to this request, or None if it is not complete yet."""
        while len(self._received) >= _SIZE.size:
            (size,) = _SIZE.unpack_from(self._received)
            if not _SIZE.size < size <= _LARGEST_FRAME:
                raise ConnectionError("the server sent something that is not OPC UA")
            if len(self._received) < size:
                break
            frame = Buffer(bytes(self._received[:size]))
            del self._received[:size]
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
        self.renew_at = time.perf_counter() + RENEW_AT * token.RevisedLifetime / 1000

    def renew(self) -> None:
        """Request the next security token. Call it once `renew_at` has passed. A later request receives the answer."""
        policy = self._connection.security_policy
        request = ua.OpenSecureChannelRequest()
        request.Parameters.RequestType = ua.SecurityTokenRequestType.Renew
        request.Parameters.SecurityMode = policy.Mode
        request.Parameters.RequestedLifetime = self._lifetime_ms
        request.Parameters.ClientNonce = self._nonce = create_nonce(policy.secure_channel_nonce_length)
        self.renew_at = math.inf
        self._send_without_waiting(request, ua.MessageType.SecureOpen)

    def _take_token(self, result: Any) -> None:
        self._connection.set_channel(result, ua.SecurityTokenRequestType.Renew, self._nonce)
        self._schedule_renewal(result.SecurityToken)

    def _send_without_waiting(self, request: Any, kind: Any) -> None:
        self._request_id = self._request_id % 0xFFFFFFFF + 1
        request.RequestHeader = ua.RequestHeader(RequestHandle=self._request_id)
        self._socket.send(self._connection.message_to_binary(struct_to_binary(request), kind, self._request_id))

    def abandon(self) -> None:
        """Close at once, and discard whatever has not been sent, so that no command arrives late."""
        self._socket.abandon()

    def close(self) -> None:
        """Close the session and the secure channel, if the server still answers. Then close the socket."""
        with suppress(OSError, ua.UaError):
            self.call(ua.CloseSessionRequest(), ua.CloseSessionResponse)
            self._send_without_waiting(ua.CloseSecureChannelRequest(), ua.MessageType.SecureClose)
        self._socket.close()
