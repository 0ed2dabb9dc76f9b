"""Sessions and logins. asyncua's own have tokens that can be guessed, and let `admin` in with any password."""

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
MAX_CONTINUATION_POINTS = 100
SHORTEST_TIMEOUT, LONGEST_TIMEOUT = 1.0, 3600.0
ACTIVATION_TIMEOUT = 30.0
FAILED_LOGIN_DELAY = 0.25
_DECRYPT = {
    "http://www.w3.org/2001/04/xmlenc#rsa-oaep": uacrypto.decrypt_rsa_oaep,
    "http://opcfoundation.org/UA/security/rsa-oaep-sha2-256": uacrypto.decrypt_rsa_oaep_sha256,
}

log = structlog.get_logger()


class Channel(Protocol):
    """The secure channel that a session is bound to."""

    host: str

    @property
    def client_certificate(self) -> bytes | None: ...

    def reply(self, request: "Request", body: bytes) -> bytes: ...

    def fault(self, request: "Request", status: int) -> None: ...


@dataclass
class Request:
    """What it takes to answer a request, now or later."""

    type_id: int
    id: int
    handle: int
    deadline: float  # monotonic
    results: list[int] = field(default_factory=list)  # of a Publish's acknowledgements


def clamp(value: float, low: float, high: float) -> float:
    """NaN counts as low."""
    return min(value, high) if value > low else low


class ContinuationPoints:
    """The rest of paged results. The oldest is dropped when a client leaves too many behind."""

    def __init__(self) -> None:
        self._kept: dict[bytes, Any] = {}

    def keep(self, rest: object) -> bytes:
        if len(self._kept) >= MAX_CONTINUATION_POINTS:
            del self._kept[next(iter(self._kept))]
        self._kept[point := secrets.token_bytes(8)] = rest
        return point

    def take(self, point: bytes) -> Any:
        return self._kept.pop(point, None)


class Session:
    def __init__(self, number: int, channel: Channel, timeout: float) -> None:
        self.id = ua.NodeId(number, 1)
        self.auth_token = ua.NodeId(secrets.token_bytes(32), 1, ua.NodeIdType.ByteString)
        self.nonce = secrets.token_bytes(32)
        self.channel: Channel | None = channel
        self.certificate, self.timeout = channel.client_certificate, timeout
        self.user: User | None = None
        self.role, self.actor = Role.VIEWER, ""
        self.activated = False
        self.last_used = time.monotonic()
        self.publish_requests: deque[Request] = deque()
        self.browse_points, self.history_points = ContinuationPoints(), ContinuationPoints()

    def is_activated(self) -> bool:
        return self.activated

    def touch(self) -> None:
        self.last_used = time.monotonic()

    def has_owner_of(self, other: "Session") -> bool:
        """The same user, or without a login the same application."""
        if self.user and other.user:
            return self.user.name == other.user.name
        return self.user is other.user and self.certificate == other.certificate


class Sessions:
    def __init__(self, accounts: Accounts, anonymous_role: Callable[[], Role], private_key: Any) -> None:
        self._accounts, self._anonymous_role, self._private_key = accounts, anonymous_role, private_key
        self._by_token: dict[Any, Session] = {}
        self._numbers = itertools.count(1)
        self._hashing = asyncio.Lock()
        self._warned_at = -math.inf

    def __len__(self) -> int:
        return len(self._by_token)

    def warn(self, event: str, **details: object) -> None:
        """At most once a second: a refused client usually tries again for ever."""
        if time.monotonic() - self._warned_at > 1.0:
            self._warned_at = time.monotonic()
            log.warning(event, **details)

    def create(self, channel: Channel, timeout: float) -> Session:
        if len(self._by_token) >= MAX_SESSIONS:
            # Sessions that were left behind must not lock the living out.
            idle = [session for session in self._by_token.values() if not (session.channel and session.activated)]
            if not idle:
                raise ServiceError(Status.BadTooManySessions)
            self.close(min(idle, key=lambda session: session.last_used))
        session = Session(next(self._numbers), channel, clamp(timeout or 60.0, SHORTEST_TIMEOUT, LONGEST_TIMEOUT))
        self._by_token[session.auth_token] = session
        return session

    def find(self, token: Any) -> Session:
        if (session := self._by_token.get(token)) is None:
            raise ServiceError(Status.BadSessionIdInvalid)
        return session

    async def activate(self, session: Session, channel: Channel, identity: Any) -> None:
        user = await self._user(session, channel, identity)
        self.find(session.auth_token)  # it may have ended meanwhile
        if session.channel is not channel:
            if not session.activated or (user and user.name) != (session.user and session.user.name):
                raise ServiceError(Status.BadIdentityChangeNotSupported)
            session.publish_requests.clear()
        session.user, session.role = user, user.role if user else self._anonymous_role()
        session.actor = f"{user.name if user else ANONYMOUS} (OPC UA, {channel.host})"
        session.channel, session.activated, session.nonce = channel, True, secrets.token_bytes(32)
        session.touch()

    async def _user(self, session: Session, channel: Channel, identity: Any) -> User | None:
        is_null = identity is None or (isinstance(identity, ua.ExtensionObject) and identity.TypeId.is_null())
        if is_null or isinstance(identity, ua.AnonymousIdentityToken):
            return None
        if not isinstance(identity, ua.UserNameIdentityToken):
            raise ServiceError(Status.BadIdentityTokenRejected)
        name, password = identity.UserName or "", self._password(session, identity)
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
                block, decrypt = self._private_key.key_size // 8, _DECRYPT[identity.EncryptionAlgorithm]
                blocks = range(0, min(len(secret), 8 * block), block)
                plain = b"".join(decrypt(self._private_key, secret[at : at + block]) for at in blocks)
                secret = plain[4 : 4 + UINT32.unpack(plain[:4].ljust(4))[0]]
                secret, nonce = secret[: -len(session.nonce)], secret[-len(session.nonce) :]
                if not hmac.compare_digest(nonce, session.nonce):  # a token from another session
                    raise ServiceError(Status.BadIdentityTokenInvalid)
            return secret.decode()
        except (KeyError, ValueError):
            raise ServiceError(Status.BadIdentityTokenInvalid) from None

    def close(self, session: Session) -> None:
        """Its subscriptions live out their lifetime, so that the client's next session can take them over."""
        self._by_token.pop(session.auth_token, None)
        while session.channel and session.publish_requests:
            session.channel.fault(session.publish_requests.popleft(), Status.BadSessionClosed)
        session.channel, session.activated, session.role = None, False, Role.VIEWER

    def detach(self, channel: Channel) -> None:
        """The connection is gone. Its sessions wait for their timeout, in case the client comes back."""
        for session in self._by_token.values():
            if session.channel is channel:
                session.channel = None
                session.publish_requests.clear()

    def sweep(self) -> None:
        """End the sessions that have timed out or whose account has, and follow changes of role."""
        now, anonymous = time.monotonic(), self._anonymous_role()
        for session in list(self._by_token.values()):
            user = session.user and self._accounts.current(session.user)
            timeout = session.timeout if session.activated else ACTIVATION_TIMEOUT
            if now - session.last_used > timeout or (session.user and not user):
                self.close(session)
            elif session.activated:
                session.role = user.role if user else anonymous
