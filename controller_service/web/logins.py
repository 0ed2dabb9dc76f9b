"""Who is behind a request: nobody, a token from signing in, or a user and password."""

import asyncio
import base64
import hmac
import math
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass

from fastapi import HTTPException

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub
from surgeline_core.access.accounts import ANONYMOUS, Accounts, User
from surgeline_core.access.exposure import anonymous_role
from surgeline_core.errors import BadInputError
from surgeline_core.schema.addresses import host_and_port, is_loopback
from surgeline_core.tags import Role

TOKEN_LIFETIME = 12 * 3600.0
TOKENS_PER_USER = 32
# Wrong passwords from one address, for one name and for all names, before each further try must wait.
FREE_TRIES, FREE_TRIES_PER_ADDRESS = 5, 25
LONGEST_WAIT = 60.0
FAILURES_LAST = 900.0
_MOST_REMEMBERED = 4096


def unauthorised(reason: str) -> HTTPException:
    """The challenge is not Basic: a browser would then keep the password, and send it for other sites too."""
    return HTTPException(401, reason, {"WWW-Authenticate": "Bearer"})


@dataclass(frozen=True)
class Caller:
    user: str | None
    role: Role
    address: str

    @property
    def actor(self) -> str:
        return f"{self.user or ANONYMOUS} (HTTP, {self.address})"


class _Failures:
    """Wrong passwords by key. After the free ones, the wait doubles with each."""

    def __init__(self, free: int) -> None:
        self._free = free
        self._counts: dict[str, tuple[int, float]] = {}

    def _recent(self, key: str, now: float) -> tuple[int, float]:
        count, last = self._counts.get(key, (0, now))
        return (count, last) if now - last < FAILURES_LAST else (0, now)

    def wait(self, key: str, now: float) -> float:
        count, last = self._recent(key, now)
        return 0.0 if count < self._free else last + min(2.0 ** min(count - self._free, 10), LONGEST_WAIT) - now

    def add(self, key: str, now: float) -> None:
        count = self._recent(key, now)[0] + 1
        self.forget(key)
        self._counts[key] = count, now
        if len(self._counts) > _MOST_REMEMBERED:
            self.forget(next(iter(self._counts)))

    def forget(self, key: str) -> None:
        self._counts.pop(key, None)


class Logins:
    """A user's role is looked up for each request, so a removed account or a new password ends its tokens."""

    def __init__(self, hub: Hub) -> None:
        """Raises BadInputError where the server would expose the plant."""
        self._hub, self._accounts = hub, Accounts(hub.run.state_dir)
        self._anonymous = anonymous_role(hub.config, hub.config.servers.http, hub.run.state_dir)
        self._tokens: dict[str, tuple[User, float]] = {}
        self._by_name, self._by_address = _Failures(FREE_TRIES), _Failures(FREE_TRIES_PER_ADDRESS)
        # Hashing takes a core and 19 MB, so one at a time, and a script's password is hashed only once.
        self._hashing = asyncio.Lock()
        self._key = secrets.token_bytes(32)
        self._verified: dict[str, tuple[bytes, User]] = {}

    @property
    def possible(self) -> bool:
        return self._accounts.path.exists()

    def _role_without_login(self) -> Role:
        """As on OPC UA, an open server takes no more anonymous changes once it has an account."""
        servers = self._hub.config.servers
        if self._anonymous > Role.VIEWER and self.possible and not is_loopback(host_and_port(servers.http)[0]):
            with suppress(BadInputError):  # a damaged file closes the server too
                if not self._accounts.names():
                    return self._anonymous
            self._anonymous = Role.VIEWER
        return self._anonymous

    async def caller(self, authorization: str | None, address: str) -> Caller:
        """Raises HTTPException for credentials that are not good; they never fall back to anonymous."""
        if authorization is None:
            return Caller(None, self._role_without_login(), address)
        scheme, _, credentials = authorization.partition(" ")
        if scheme.lower() == "basic":
            try:
                name, _, password = base64.b64decode(credentials, validate=True).decode().partition(":")
            except ValueError:
                raise unauthorised("the Basic credentials are not UTF-8 in Base64") from None
            user = await self._verify(name, password, address)
        else:
            holder, ends = self._tokens.get(credentials, (None, -math.inf))
            if holder is None or time.monotonic() > ends or not (current := self._accounts.current(holder)):
                raise unauthorised("the session has ended; sign in again")
            user = current
        return Caller(user.name, user.role, address)

    async def sign_in(self, name: str, password: str, address: str) -> tuple[str, User]:
        user, token = await self._verify(name, password, address), secrets.token_urlsafe(32)
        own = [old for old, (holder, _) in self._tokens.items() if holder.name == user.name]
        for old in own[: 1 - TOKENS_PER_USER]:
            del self._tokens[old]
        self._tokens[token] = user, time.monotonic() + TOKEN_LIFETIME
        self._report("signed in", Caller(user.name, user.role, address))
        return token, user

    def sign_out(self, authorization: str | None, caller: Caller) -> None:
        if self._tokens.pop((authorization or "").partition(" ")[2], None):
            self._report("signed out", caller)

    def _report(self, what: str, caller: Caller, severity: int = 100) -> None:
        self._hub.emit(Event(time.time(), "service", "Access", f"{caller.actor} {what}", severity=severity))

    def _refuse_if_waiting(self, key: str, address: str) -> None:
        now = time.monotonic()
        if (wait := math.ceil(max(self._by_name.wait(key, now), self._by_address.wait(address, now)))) > 0:
            raise HTTPException(429, f"too many wrong passwords; try again in {wait} s", {"Retry-After": str(wait)})

    async def _verify(self, name: str, password: str, address: str) -> User:
        known = self._accounts.get(name)
        key = f"{address} {known.name if known else name[:64]}"
        self._refuse_if_waiting(key, address)
        digest = hmac.digest(self._key, password.encode(errors="surrogatepass"), "sha256")
        remembered = self._verified.get(known.name) if known else None
        if remembered and hmac.compare_digest(digest, remembered[0]):
            user = self._accounts.current(remembered[1])
            if user:
                return user
        async with self._hashing:
            self._refuse_if_waiting(key, address)  # tries that were sent at once count too
            user = await asyncio.to_thread(self._accounts.verify, name, password)
            if user is None:
                self._by_name.add(key, time.monotonic())
                self._by_address.add(address, time.monotonic())
                # An unknown name is left out of the log: it is often a password in the wrong field.
                self._report("failed to sign in", Caller(known.name if known else None, Role.VIEWER, address), 400)
                raise unauthorised("wrong user or password")
        self._by_name.forget(key)
        self._verified[user.name] = digest, user
        return user
