"""One client's connection. asyncua keeps the secure channel; the requests inside it are served here."""

import asyncio
import math
import struct
import time
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

from asyncua import ua
from asyncua.common.utils import Buffer, NotEnoughData, ServiceError
from asyncua.crypto.uacrypto import InvalidSignature
from asyncua.server.binary_server_asyncio import OPCUAProtocol
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, struct_from_binary, struct_to_binary, uatcp_to_binary

from surgeline_core.access.certificates import TrustList
from surgeline_core.opcua import wire
from surgeline_core.opcua.attributes import Attributes
from surgeline_core.opcua.nodes import Ids
from surgeline_core.opcua.sessions import Request, Session, Sessions, clamp
from surgeline_core.opcua.subscriptions import Subscriptions
from surgeline_core.opcua.wire import GOOD, Status

LARGEST_CHUNK = 65535  # bytes
LARGEST_REQUEST = 2**20  # bytes
MAX_UNSENT_BYTES = 8 * 2**20  # bytes; a client that leaves more than this unread is disconnected
MAX_WAITING_HISTORY_READS = 200  # on one connection
SHORTEST_LIFETIME, LONGEST_LIFETIME = 1.0, 3600.0  # s, of a secure channel's token
_LIFETIME_WITH_GRACE = 1.25  # a channel ends after this many lifetimes without a renewal (Part 4, OpenSecureChannel)
_CHUNK_OVERHEAD = 128  # bytes allowed for a chunk's headers, padding and signature
_RESPONSE_AFTER_REQUEST = 3  # a response's type id is that of its request plus this
# Type id, time, handle and result; then no diagnostics, no strings and no additional header.
_RESPONSE_HEAD = struct.Struct("<BBH8sIIxixxx")
_UNDECODABLE = (NotEnoughData, struct.error, ValueError, ua.UaError, RecursionError, OverflowError)

# Takes the session and the buffer with the request's parameters. Returns the encoded body of the response.
Service = Callable[[Session, Any], Awaitable[bytes]]


class ServerParts(Protocol):
    """What a connection needs from its server. All connections of a server share these parts."""

    encrypted_only: bool  # a session needs a channel with the mode SignAndEncrypt
    trust: TrustList
    sessions: Sessions
    attributes: Attributes
    subscriptions: Subscriptions
    services: dict[int, Service]  # by the type id of the request


def request_id(service: str) -> int:
    """Return the type id of a service's request, given a name such as "Read"."""
    return getattr(Ids, f"{service}Request_Encoding_DefaultBinary")


_GET_ENDPOINTS, _FIND_SERVERS, _CREATE_SESSION, _ACTIVATE_SESSION, _CLOSE_SESSION, _PUBLISH = map(
    request_id, ("GetEndpoints", "FindServers", "CreateSession", "ActivateSession", "CloseSession", "Publish")
)
_HISTORY_READ = request_id("HistoryRead")


class Processor(UaProcessor):
    """Serves the requests of one connection. It is the `Channel` of that connection's sessions.

    Attributes:
        host: The client's address.
        session: The session that was last activated on this channel.
        busy: True while a request is being served.
        expires_at: When the channel ends unless it is renewed, in s on the monotonic clock.
    """

    def __init__(self, protocol: "TagProtocol") -> None:
        super().__init__(protocol.iserver, protocol.transport, protocol.limits)
        self.set_policies(protocol.policies)
        self._protocol = protocol
        self._server = protocol.tag_server
        self.host = str(self.name[0]) if self.name else "unknown"
        self.session: Session | None = None
        self.busy = False
        self.expires_at = self.largest_response = math.inf
        self._hello_url: str | None = None
        self._history_reads: set[asyncio.Task[None]] = set()
        self._history_turn = asyncio.Lock()

    @property
    def client_certificate(self) -> bytes | None:
        """The client's certificate in DER. None without security, where the client has not proved that it owns one."""
        policy = self._connection.security_policy
        return None if policy.Mode == ua.MessageSecurityMode.None_ else policy.peer_certificate

    def refuse(self, status: int, reason: str) -> None:
        """Send an error message with this status code and reason, and close the connection."""
        if not self._transport.is_closing():
            self._transport.write(uatcp_to_binary(ua.MessageType.Error, ua.ErrorMessage(ua.StatusCode(status), reason)))
            self._transport.close()

    async def process(self, header: Any, body: Any) -> bool:
        """Handle one chunk from the client, and return whether the connection stays open."""
        self.busy = True
        try:
            if header.MessageType == ua.MessageType.Hello:
                self._acknowledge_hello(struct_from_binary(ua.Hello, body))
            elif header.MessageType == ua.MessageType.SecureOpen or self._connection.is_open():
                return await super().process(header, body) and not self._transport.is_closing()
            else:
                self.refuse(Status.BadTcpSecureChannelUnknown, "no secure channel is open")
        except Exception:  # asyncua would leave the connection open and silent
            self.refuse(Status.BadSecurityChecksFailed, "the message is malformed, or its security is not offered")
        finally:
            self.busy = False
        return not self._transport.is_closing()

    def _acknowledge_hello(self, hello: Any) -> None:
        """Agree on the buffer sizes.

        This replaces asyncua's answer, which swaps the two sizes and takes the client's limit on responses as the
        server's limit on requests.
        """
        limits = self._limits
        self._hello_url = hello.EndpointUrl
        if min(hello.ReceiveBufferSize, hello.SendBufferSize) < 1024:
            self.refuse(Status.BadConnectionRejected, "the buffers are too small")
            return
        limits.max_send_buffer = min(hello.ReceiveBufferSize, LARGEST_CHUNK)
        in_chunks = hello.MaxChunkCount * (limits.max_send_buffer - _CHUNK_OVERHEAD)
        self.largest_response = min(hello.MaxMessageSize or math.inf, in_chunks or math.inf)  # 0 means no limit
        answer = ua.Acknowledge(
            ReceiveBufferSize=min(hello.SendBufferSize, LARGEST_CHUNK),
            SendBufferSize=limits.max_send_buffer,
            MaxMessageSize=limits.max_message_size,
            MaxChunkCount=limits.max_chunk_count,
        )
        self._transport.write(uatcp_to_binary(ua.MessageType.Acknowledge, answer))

    def check_certificate(self) -> None:
        """End the connection unless the client's certificate is trusted."""
        certificate = self.client_certificate
        trust = self._server.trust
        if certificate and (objection := trust.refusal_reason(certificate)):
            rejected_file = trust.reject(certificate)
            self._server.sessions.warn(
                f"a client's certificate {objection}",
                client=self.host,
                to_accept=f"surgeline certs trust {rejected_file.stem[:12]} --state-dir {trust.state_dir}",
            )
            self.refuse(Status.BadCertificateUntrusted, f"your certificate {objection}; see 'surgeline certs'")

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Any) -> None:
        self.check_certificate()  # at each renewal too, since it may have expired
        if not self._transport.is_closing():
            request = struct_from_binary(ua.OpenSecureChannelRequest, body)
            requested = request.Parameters.RequestedLifetime / 1000
            lifetime = clamp(requested or LONGEST_LIFETIME, SHORTEST_LIFETIME, LONGEST_LIFETIME)
            request.Parameters.RequestedLifetime = round(lifetime * 1000)  # asyncua grants whatever is requested
            super().open_secure_channel(algohdr, seqhdr, Buffer(struct_to_binary(request)))
            self.expires_at = time.perf_counter() + _LIFETIME_WITH_GRACE * lifetime

    def _send(self, request: Request, type_id: int, status: int, body: bytes) -> bytes:
        """Send a response if the connection is still open, and return it encoded."""
        message = _RESPONSE_HEAD.pack(1, 0, type_id, wire.encode_time(time.time()), request.handle, status, 0) + body
        if not self._transport.is_closing():
            self._transport.write(self._connection.message_to_binary(message, request_id=request.id))
            if self._transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
                self._transport.abort()
        return message

    def reply(self, request: Request, body: bytes) -> bytes | None:
        if _RESPONSE_HEAD.size + len(body) > request.largest_response:
            self.fault(request, Status.BadResponseTooLarge)
            return None
        return self._send(request, request.type_id + _RESPONSE_AFTER_REQUEST, GOOD, body)

    def fault(self, request: Request, status: int) -> None:
        self._send(request, Ids.ServiceFault_Encoding_DefaultBinary, status, b"")

    async def process_message(self, seqhdr: Any, body: Any) -> bool:
        """Serve one whole request. If it fails, answer with a ServiceFault and keep the connection."""
        type_id = nodeid_from_binary(body).Identifier
        header = struct_from_binary(ua.RequestHeader, body)
        timeout = header.TimeoutHint / 1000 if header.TimeoutHint else math.inf
        deadline = time.perf_counter() + timeout
        request = Request(type_id, seqhdr.RequestId, header.RequestHandle, deadline, self.largest_response)
        if type_id != _HISTORY_READ:
            await self._answer(request, header.AuthenticationToken, body)
        elif len(self._history_reads) < MAX_WAITING_HISTORY_READS:
            task = asyncio.create_task(self._answer_history_read(request, header.AuthenticationToken, body))
            self._history_reads.add(task)
            task.add_done_callback(self._history_reads.discard)
        else:
            self.fault(request, Status.BadServerTooBusy)
        if not self._protocol.messages.empty():
            await asyncio.sleep(0)  # a client that sends many requests at once must not hold up other tasks
        return True

    async def _answer_history_read(self, request: Request, token: Any, body: Any) -> None:
        """These may take seconds. So they wait only for each other, and the client's stop or write passes them."""
        try:
            time_left = None if math.isinf(request.deadline) else request.deadline - time.perf_counter()
            async with asyncio.timeout(time_left), self._history_turn:
                await self._answer(request, token, body)
        except TimeoutError:
            self.fault(request, Status.BadTimeout)

    async def _answer(self, request: Request, token: Any, body: Any) -> None:
        parameters = bytes(body)
        try:
            answer = await self._serve(request, token, body)
            if answer is not None and (response := self.reply(request, answer)):
                self._protocol.answered(request.type_id, parameters, response)
        except ServiceError as error:
            self.fault(request, error.code)
        except _UNDECODABLE:
            self.fault(request, Status.BadDecodingError)
        except Exception as error:
            self._server.sessions.warn("an OPC UA request failed", client=self.host, exc_info=error)
            self.fault(request, Status.BadInternalError)

    async def _serve(self, request: Request, token: Any, body: Any) -> bytes | None:
        """Return the encoded body of the response, or None for a Publish request, which is answered later."""
        if request.type_id in (_GET_ENDPOINTS, _FIND_SERVERS):
            endpoints = await self._endpoints(Primitives.String.unpack(body))
            found = endpoints if request.type_id == _GET_ENDPOINTS else [endpoints[0].Server]
            return wire.encode_array([struct_to_binary(one) for one in found])
        # Any client may open a channel without security, for discovery. If encryption is required, it gets no session.
        if (
            self._server.encrypted_only
            and self._connection.security_policy.Mode != ua.MessageSecurityMode.SignAndEncrypt
        ):
            raise ServiceError(Status.BadSecurityModeRejected)
        if request.type_id == _CREATE_SESSION:
            return await self._create_session(struct_from_binary(ua.CreateSessionParameters, body))
        session = self._server.sessions.find(token)
        if request.type_id == _ACTIVATE_SESSION:
            return await self._activate_session(session, struct_from_binary(ua.ActivateSessionParameters, body))
        return await self._serve_in_session(request, session, body)

    async def _serve_in_session(self, request: Request, session: Session, body: Any) -> bytes | None:
        """Serve a request that needs a session which is bound to this channel."""
        if session.channel is not self:
            raise ServiceError(Status.BadSecureChannelIdInvalid)
        if request.type_id == _CLOSE_SESSION:
            self._server.sessions.close(session)
            delete_subscriptions = Primitives.Boolean.unpack(body)
            if delete_subscriptions:
                self._server.subscriptions.remove_all(session)
            return b""
        if not session.activated:
            raise ServiceError(Status.BadSessionNotActivated)
        session.touch()
        request.largest_response = session.largest_response
        if request.type_id == _PUBLISH:
            self._server.subscriptions.publish(session, body, request)
            return None
        if request.type_id not in self._server.services:
            raise ServiceError(Status.BadServiceUnsupported)
        return await self._server.services[request.type_id](session, body)

    async def _endpoints(self, requested_url: str | None) -> list[Any]:
        """Return the endpoints at the URL that the client used. Behind a forwarded port, that URL is not our own."""
        host, port = self.sockname[:2]
        own = f"opc.tcp://[{host}]:{port}" if ":" in host else f"opc.tcp://{host}:{port}"
        url = next(url for url in (requested_url, self._hello_url, own) if url and url.startswith("opc.tcp://"))
        return await self.iserver.get_endpoints(ua.GetEndpointsParameters(url))

    async def _create_session(self, parameters: Any) -> bytes:
        policy = self._connection.security_policy
        endpoints = await self._endpoints(parameters.EndpointUrl)
        signature = ua.SignatureData()
        if certificate := self.client_certificate:
            if not (parameters.ClientCertificate or b"").startswith(certificate):
                raise ServiceError(Status.BadCertificateInvalid)
            if len(parameters.ClientNonce or b"") < 32:
                raise ServiceError(Status.BadNonceInvalid)
            proof = policy.asymmetric_cryptography.signature(certificate + parameters.ClientNonce)
            signature = ua.SignatureData(policy.AsymmetricSignatureURI, proof)
        session = self._server.sessions.create(self, parameters.RequestedSessionTimeout / 1000)
        session.response_limit = parameters.MaxResponseMessageSize or math.inf
        return struct_to_binary(
            ua.CreateSessionResult(
                SessionId=session.id,
                AuthenticationToken=session.auth_token,
                RevisedSessionTimeout=session.timeout * 1000,
                ServerNonce=session.nonce,
                ServerCertificate=endpoints[0].ServerCertificate,
                ServerEndpoints=endpoints,
                ServerSignature=signature,
                MaxRequestMessageSize=LARGEST_REQUEST,
            )
        )

    async def _activate_session(self, session: Session, parameters: Any) -> bytes:
        policy = self._connection.security_policy
        if session.certificate != self.client_certificate:
            raise ServiceError(Status.BadSecurityChecksFailed)
        if session.certificate:
            try:
                challenge = policy.host_certificate + session.nonce
                policy.asymmetric_cryptography.verify(challenge, parameters.ClientSignature.Signature or b"")
            except InvalidSignature:
                raise ServiceError(Status.BadApplicationSignatureInvalid) from None
        await self._server.sessions.activate(session, self, parameters.UserIdentityToken)
        self.session = session
        return struct_to_binary(ua.ActivateSessionResult(session.nonce))

    async def close(self) -> None:
        """Abandon the history reads. asyncua calls this after the connection is lost."""
        for task in self._history_reads:
            task.cancel()


class TagProtocol(OPCUAProtocol):
    """The asyncio protocol of one connection. The server sets `tag_server` before the connection is made."""

    tag_server: ServerParts
    processor: Any

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.processor is not None:  # None if there are too many connections
            self.processor = Processor(self)

    def data_received(self, data: bytes) -> None:
        """Pass data to asyncua, and close the connection if a chunk is too large or cannot be read.

        asyncua alone would buffer gigabytes for one chunk, and would keep all that follows an unreadable header.
        """
        if self.processor is not None:
            super().data_received(data)
            # What is left in the buffer must be the start of a chunk that is incomplete and not too large.
            buffered = len(self._buffer)
            if buffered >= 8:
                chunk_size = int.from_bytes(self._buffer[4:8], "little")
                if not buffered < chunk_size <= LARGEST_CHUNK:
                    reason = "this is not an OPC UA message that we can take"
                    self.processor.refuse(Status.BadTcpMessageTooLarge, reason)

    def connection_lost(self, ex: BaseException | None) -> None:
        if self.processor is not None:
            self.tag_server.sessions.detach(self.processor)
        super().connection_lost(ex)

    def answered(self, type_id: int, parameters: bytes, response: bytes) -> None:
        """A hook for subclasses, called after a request was answered without a fault.

        Args:
            type_id: The request's type id.
            parameters: The bytes that followed the request's header.
            response: The whole encoded response.
        """
