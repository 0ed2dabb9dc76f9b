"""Authentication of HTTP requests: anonymous, with a token from signing in, or with a user and password."""

import asyncio
import base64
import hmac
import math
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from fastapi import HTTPException

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub
from controller_service.signals.alarms import Severity
from surgeline_core.access.accounts import ANONYMOUS, Accounts, User
from surgeline_core.access.exposure import anonymous_role
from surgeline_core.errors import BadInputError
from surgeline_core.schema.addresses import host_and_port, is_loopback
from surgeline_core.tags import Role

TOKEN_LIFETIME = 12 * 3600.0  # s
TOKENS_PER_USER = 32  # one more sign-in ends the user's oldest token
# How many wrong passwords one address may send before each further attempt must wait.
FREE_TRIES = 5  # for one user name
FREE_TRIES_PER_ADDRESS = 25  # for all names together
MAX_WAIT = 60.0  # s
FAILURES_EXPIRE_AFTER = 900.0  # s after the last wrong password, the count starts again from 0
_MAX_FAILURE_KEYS = 4096


def unauthorised(reason: str) -> HTTPException:
    """Return a 401 error to raise.

    The challenge is Bearer, not Basic. With Basic, a browser would keep the password, and would also send it with
    requests that other sites cause.
    """
    return HTTPException(401, reason, {"WWW-Authenticate": "Bearer"})


@dataclass(frozen=True)
class Caller:
    """Who sent a request, and from which IP address. `user` is None for an anonymous caller."""

    user: str | None
    role: Role
    address: str

    @property
    def actor(self) -> str:
        """The caller's name in the audit trail."""
        return f"{self.user or ANONYMOUS} (HTTP, {self.address})"


class _Token(NamedTuple):
    user: User
    expires_at: float  # s, on time.perf_counter()


class _VerifiedPassword(NamedTuple):
    digest: bytes  # an HMAC of the password, with a key that only this process knows
    user: User


class _Failures(NamedTuple):
    attempts: int
    last_at: float  # s, on time.perf_counter()


class _Throttle:
    """Counts wrong passwords by key. After `free_tries` of them, each further one doubles the wait."""

    def __init__(self, free_tries: int) -> None:
        self._free_tries = free_tries
        self._failures: dict[str, _Failures] = {}  # the key that failed last is at the end

    def _recent(self, key: str, now: float) -> _Failures:
        failures = self._failures.get(key)
        if failures and now - failures.last_at < FAILURES_EXPIRE_AFTER:
            return failures
        return _Failures(0, now)

    def remaining_wait(self, key: str, now: float) -> float:
        """Return the time until the next attempt is allowed, in s. It is 0 or less if one is allowed now."""
        attempts, last_at = self._recent(key, now)
        if attempts < self._free_tries:
            return 0.0
        wait = min(2.0 ** min(attempts - self._free_tries, 10), MAX_WAIT)
        return last_at + wait - now

    def add_failure(self, key: str, now: float) -> None:
        attempts = self._recent(key, now).attempts + 1
        self.forget(key)  # so that the key moves to the end
        self._failures[key] = _Failures(attempts, now)
        if len(self._failures) > _MAX_FAILURE_KEYS:
            self.forget(next(iter(self._failures)))

    def forget(self, key: str) -> None:
        self._failures.pop(key, None)


class Logins:
    """Checks passwords and tokens. Raises BadInputError if the config would expose the plant to the network.

    The account is looked up again for each request, so removing it or changing its password ends its tokens.
    """

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._accounts = Accounts(hub.run.state_dir)
        self._anonymous_role = anonymous_role(hub.config, hub.config.servers.http, hub.run.state_dir)
        self._tokens: dict[str, _Token] = {}  # oldest first
        self._name_throttle = _Throttle(FREE_TRIES)
        self._address_throttle = _Throttle(FREE_TRIES_PER_ADDRESS)
        # Hashing a password takes a core and 19 MB, so only one is hashed at a time.
        self._hashing = asyncio.Lock()
        # A script sends its password with every request. A fast digest of a correct one saves hashing it again.
        self._digest_key = secrets.token_bytes(32)
        self._verified: dict[str, _VerifiedPassword] = {}  # by user name

    @property
    def has_accounts_file(self) -> bool:
        """Whether there is a file of accounts to sign in with."""
        return self._accounts.path.exists()

    def _role_without_login(self) -> Role:
        """Return the role of an anonymous caller.

        As with OPC UA, a server that is open to the network stops taking anonymous changes once it has an account.
        """
        servers = self._hub.config.servers
        if (
            self._anonymous_role > Role.VIEWER
            and self.has_accounts_file
            and not is_loopback(host_and_port(servers.http)[0])
        ):
            with suppress(BadInputError):  # a damaged file of accounts stops anonymous changes too
                if not self._accounts.names():
                    return self._anonymous_role
            self._anonymous_role = Role.VIEWER
        return self._anonymous_role

    async def caller(self, authorization: str | None, address: str) -> Caller:
        """Identify a caller from the request's Authorization header and its IP address.

        Raises HTTPException for credentials that are not valid. Such a caller is never treated as anonymous.
        """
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
            user = self._user_of_token(credentials)
        return Caller(user.name, user.role, address)

    def _user_of_token(self, credentials: str) -> User:
        token = self._tokens.get(credentials)
        if token and time.perf_counter() <= token.expires_at and (user := self._accounts.current(token.user)):
            return user
        raise unauthorised("the session has ended; sign in again")

    async def sign_in(self, name: str, password: str, address: str) -> tuple[str, User]:
        """Return a new token and its user. Raises HTTPException: 401 for wrong credentials, 429 after too many."""
        user = await self._verify(name, password, address)
        earlier = [text for text, token in self._tokens.items() if token.user.name == user.name]
        for oldest in earlier[: 1 - TOKENS_PER_USER]:
            del self._tokens[oldest]
        new_token = secrets.token_urlsafe(32)
        self._tokens[new_token] = _Token(user, time.perf_counter() + TOKEN_LIFETIME)
        self._report("signed in", Caller(user.name, user.role, address))
        return new_token, user

    def sign_out(self, authorization: str | None, caller: Caller) -> None:
        """End the token in the Authorization header, if it has one."""
        if self._tokens.pop((authorization or "").partition(" ")[2], None):
            self._report("signed out", caller)

    def _report(self, what: str, caller: Caller, severity: Severity = Severity.INFORMATION) -> None:
        self._hub.emit(Event(time.time(), "service", "Access", f"{caller.actor} {what}", severity=severity))

    def _refuse_if_throttled(self, key: str, address: str) -> None:
        now = time.perf_counter()
        name_wait = self._name_throttle.remaining_wait(key, now)
        address_wait = self._address_throttle.remaining_wait(address, now)
        wait = math.ceil(max(name_wait, address_wait))
        if wait > 0:
            raise HTTPException(429, f"too many wrong passwords; try again in {wait} s", {"Retry-After": str(wait)})

    async def _verify(self, name: str, password: str, address: str) -> User:
        """Return the user with this name and password, or raise HTTPException."""
        account = self._accounts.get(name)
        key = f"{address} {account.name if account else name[:64]}"
        self._refuse_if_throttled(key, address)
        digest = hmac.digest(self._digest_key, password.encode(errors="surrogatepass"), "sha256")
        remembered = self._verified.get(account.name) if account else None
        if remembered and hmac.compare_digest(digest, remembered.digest):
            user = self._accounts.current(remembered.user)
            if user:
                return user
        async with self._hashing:
            self._refuse_if_throttled(key, address)  # again: other attempts may have failed while this one waited
            user = await asyncio.to_thread(self._accounts.verify, name, password)
            if user is None:
                self._name_throttle.add_failure(key, time.perf_counter())
                self._address_throttle.add_failure(address, time.perf_counter())
                # An unknown name is left out of the log: it is often a password in the wrong field.
                self._report(
                    "failed to sign in",
                    Caller(account.name if account else None, Role.VIEWER, address),
                    Severity.WARNING,
                )
                raise unauthorised("wrong user or password")
        self._name_throttle.forget(key)
        self._verified[user.name] = _VerifiedPassword(digest, user)
        return user
