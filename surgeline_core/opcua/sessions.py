"""Sessions and logins.

They replace those of asyncua, whose tokens can be guessed and which lets `admin` in with any password.
"""

import asyncio
import hmac
import itertools
import math
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import structlog
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto import uacrypto

from surgeline_core.access.accounts import ANONYMOUS, Accounts, User
from surgeline_core.opcua.wire import UINT32, Status
from surgeline_core.tags import Role

MAX_SESSIONS = 100
MAX_CONTINUATION_POINTS = 100  # in one session, for browsing and for history each
MAX_STATUS_CHANGES = 100  # that wait in one session for a Publish request
SHORTEST_TIMEOUT, DEFAULT_TIMEOUT, LONGEST_TIMEOUT = 1.0, 60.0, 3600.0  # s that a session may be idle
ACTIVATION_TIMEOUT = 30.0  # s from creating a session to activating it
FAILED_LOGIN_DELAY = 0.25  # s
_MAX_PASSWORD_BLOCKS = 8  # RSA blocks that are decrypted for one login
_DECRYPT = {
    "http://www.w3.org/2001/04/xmlenc#rsa-oaep": uacrypto.decrypt_rsa_oaep,
    "http://opcfoundation.org/UA/security/rsa-oaep-sha2-256": uacrypto.decrypt_rsa_oaep_sha256,
}

log = structlog.get_logger()


class Channel(Protocol):
    """The secure channel that a session is bound to."""

    host: str
    largest_response: float  # in bytes; infinite if the client has stated no limit

    @property
    def client_certificate(self) -> bytes | None:
        """The client's certificate in DER, or None on a channel without security."""

    def reply(self, request: "Request", body: bytes) -> bytes | None:
        """Send a Good response with this encoded body, and return the whole encoded response.

        If it is larger than the client allows, send BadResponseTooLarge in its place and return None.
        """

    def fault(self, request: "Request", status: int) -> None:
        """Answer a request with a ServiceFault that has this status code."""


@dataclass
class Request:
    """What the server must know in order to answer a request, now or later."""

    type_id: int
    id: int  # the request id on the secure channel
    handle: int  # the client's RequestHandle
    deadline: float  # when the client stops waiting, in s on the monotonic clock
    largest_response: float = math.inf  # in bytes
    results: list[int] = field(default_factory=list)  # for a Publish request, the status of each acknowledgement


def clamp(value: float, low: float, high: float) -> float:
    """Limit a value to the range from `low` to `high`. NaN gives `low`."""
    return min(value, high) if value > low else low


class ContinuationPoints:
    """The unsent remainders of paged results. If a client leaves too many, the oldest is dropped."""

    def __init__(self) -> None:
        self._remainders: dict[bytes, Any] = {}

    def keep(self, rest: object) -> bytes:
        """Store a remainder, and return the continuation point with which the client can ask for it."""
        if len(self._remainders) >= MAX_CONTINUATION_POINTS:
            del self._remainders[next(iter(self._remainders))]
        point = secrets.token_bytes(8)
        self._remainders[point] = rest
        return point

    def take(self, point: bytes) -> Any:
        """Remove and return the remainder of a continuation point, or return None if it is unknown."""
        return self._remainders.pop(point, None)


class Session:
    """One client's session. It can outlive its connection, and move to a new one.

    Attributes:
        channel: The channel that it is bound to. None after the connection is lost or the session is closed.
        certificate: The client's certificate in DER, or None without security.
        timeout: How long it may be idle, in s.
        user: Who is logged in, or None for an anonymous client.
        actor: The user and the client's host, in words for the audit trail.
        last_used: The time of the last request, in s on the monotonic clock.
        publish_requests: The Publish requests that wait for an answer, oldest first.
        status_changes: For each subscription that the session has lost: its id, and the message that says so.
        response_limit: The client's MaxResponseMessageSize, in bytes.
    """

    def __init__(self, number: int, channel: Channel, timeout: float) -> None:
        self.id = ua.NodeId(number, 1)
        self.auth_token = ua.NodeId(secrets.token_bytes(32), 1, ua.NodeIdType.ByteString)
        self.nonce = secrets.token_bytes(32)
        self.channel: Channel | None = channel
        self.certificate = channel.client_certificate
        self.timeout = timeout
        self.user: User | None = None
        self.role = Role.VIEWER
        self.actor = ""
        self.activated = False
        self.last_used = time.perf_counter()
        self.publish_requests: deque[Request] = deque()
        self.status_changes: deque[tuple[int, bytes]] = deque(maxlen=MAX_STATUS_CHANGES)
        self.response_limit = math.inf
        self.browse_points, self.history_points = ContinuationPoints(), ContinuationPoints()

    @property
    def largest_response(self) -> float:
        """The size in bytes of the largest response that the client takes, by its session and by its channel."""
        return min(self.response_limit, self.channel.largest_response if self.channel else math.inf)

    def is_activated(self) -> bool:
        """Return `activated`. asyncua calls this to close connections that never activate a session."""
        return self.activated

    def touch(self) -> None:
        """Restart the session's timeout."""
        self.last_used = time.perf_counter()

    def has_same_owner(self, other: "Session") -> bool:
        """Return whether both sessions have the same user or, without a login, the same certificate."""
        if self.user and other.user:
            return self.user.name == other.user.name
        return self.user is other.user and self.certificate == other.certificate


class Sessions:
    """All sessions of one server.

    Args:
        anonymous_role: Returns the present role of clients without a login.
        private_key: The server's RSA key, which decrypts passwords.
    """

    def __init__(self, accounts: Accounts, anonymous_role: Callable[[], Role], private_key: Any) -> None:
        self._accounts = accounts
        self._anonymous_role = anonymous_role
        self._private_key = private_key
        self._by_token: dict[Any, Session] = {}
        self._numbers = itertools.count(1)
        self._hashing = asyncio.Lock()
        self._warned_at = -math.inf

    def __len__(self) -> int:
        return len(self._by_token)

    def channels_in_use(self) -> set[Channel | None]:
        """Return the channels that carry an activated session."""
        return {session.channel for session in self._by_token.values() if session.activated}

    def warn(self, event: str, **details: object) -> None:
        """Log a warning, but at most one a second, because a refused client usually keeps trying."""
        if time.perf_counter() - self._warned_at > 1.0:
            self._warned_at = time.perf_counter()
            log.warning(event, **details)

    def create(self, channel: Channel, timeout: float) -> Session:
        """Create a session that is not yet activated. `timeout` is the one requested, in s; 0 gives the default."""
        if len(self._by_token) >= MAX_SESSIONS:
            # Abandoned sessions must not block new clients, so the one that was idle longest is closed.
            idle = [session for session in self._by_token.values() if not (session.channel and session.activated)]
            if not idle:
                raise ServiceError(Status.BadTooManySessions)
            self.close(min(idle, key=lambda session: session.last_used))
        timeout = clamp(timeout or DEFAULT_TIMEOUT, SHORTEST_TIMEOUT, LONGEST_TIMEOUT)
        session = Session(next(self._numbers), channel, timeout)
        self._by_token[session.auth_token] = session
        return session

    def find(self, token: Any) -> Session:
        """Return the session with this authentication token. Raises ServiceError if there is none."""
        if (session := self._by_token.get(token)) is None:
            raise ServiceError(Status.BadSessionIdInvalid)
        return session

    async def activate(self, session: Session, channel: Channel, identity: Any) -> None:
        """Check a client's identity token, and bind the session to that user and to `channel`.

        Raises ServiceError if the login is refused.
        """
        user = await self._authenticate(session, channel, identity)
        if session.auth_token not in self._by_token:  # it was closed while the password was checked
            raise ServiceError(Status.BadSessionIdInvalid)
        if session.channel is not channel:
            # Only an active session may move to another channel, and only for the same user.
            same_user = (user and user.name) == (session.user and session.user.name)
            if not session.activated or not same_user:
                raise ServiceError(Status.BadIdentityChangeNotSupported)
            session.publish_requests.clear()
        session.role = user.role if user else self._anonymous_role()
        session.user = user
        session.actor = f"{user.name if user else ANONYMOUS} (OPC UA, {channel.host})"
        session.channel = channel
        session.activated = True
        session.nonce = secrets.token_bytes(32)
        session.touch()

    async def _authenticate(self, session: Session, channel: Channel, identity: Any) -> User | None:
        """Return the user of an identity token, or None if it is anonymous. Raises ServiceError if it is refused."""
        is_null = identity is None or (isinstance(identity, ua.ExtensionObject) and identity.TypeId.is_null())
        if is_null or isinstance(identity, ua.AnonymousIdentityToken):
            return None
        if not isinstance(identity, ua.UserNameIdentityToken):
            raise ServiceError(Status.BadIdentityTokenRejected)
        name = identity.UserName or ""
        password = self._password(session, identity)
        async with self._hashing:  # one at a time, so that logins take one core at most
            user = await asyncio.to_thread(self._accounts.verify, name, password)
        if user is None:
            self.warn("a login was refused", user=name[:70], client=channel.host)
            await asyncio.sleep(FAILED_LOGIN_DELAY)
            raise ServiceError(Status.BadUserAccessDenied)
        return user

    def _password(self, session: Session, identity: Any) -> str:
        secret = identity.Password or b""
        try:
            if identity.EncryptionAlgorithm:
                secret = self._decrypt_password(secret, identity.EncryptionAlgorithm, session.nonce)
            return secret.decode()
        except (KeyError, ValueError):
            raise ServiceError(Status.BadIdentityTokenInvalid) from None

    def _decrypt_password(self, encrypted: bytes, algorithm: str, session_nonce: bytes) -> bytes:
        """Decrypt a token's secret. It holds a length (UInt32), then the password, then the session's nonce."""
        decrypt = _DECRYPT[algorithm]
        block_size = self._private_key.key_size // 8
        starts = range(0, min(len(encrypted), _MAX_PASSWORD_BLOCKS * block_size), block_size)
        plain = b"".join(decrypt(self._private_key, encrypted[start : start + block_size]) for start in starts)
        (length,) = UINT32.unpack(plain[:4].ljust(4))
        content = plain[4 : 4 + length]
        password, nonce = content[: -len(session_nonce)], content[-len(session_nonce) :]
        if not hmac.compare_digest(nonce, session_nonce):  # a token from another session
            raise ServiceError(Status.BadIdentityTokenInvalid)
        return password

    def close(self, session: Session) -> None:
        """End a session. Its subscriptions stay until they expire, so the client's next session can take them over."""
        self._by_token.pop(session.auth_token, None)
        while session.channel and session.publish_requests:
            session.channel.fault(session.publish_requests.popleft(), Status.BadSessionClosed)
        session.channel = None
        session.activated = False
        session.role = Role.VIEWER

    def detach(self, channel: Channel) -> None:
        """Unbind the sessions of a lost connection. They stay until their timeout, in case the client reconnects."""
        for session in self._by_token.values():
            if session.channel is channel:
                session.channel = None
                session.publish_requests.clear()

    def sweep(self) -> None:
        """Close each session that has timed out, or whose account is removed or has a new password.

        The other sessions take on the present role of their user.
        """
        now = time.perf_counter()
        anonymous = self._anonymous_role()
        for session in list(self._by_token.values()):
            user = session.user and self._accounts.current(session.user)
            timeout = session.timeout if session.activated else ACTIVATION_TIMEOUT
            if now - session.last_used > timeout or (session.user and not user):
                self.close(session)
            elif session.activated:
                session.role = user.role if user else anonymous
