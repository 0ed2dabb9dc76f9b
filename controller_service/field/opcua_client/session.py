"""Opening a session on a server: security, login, and finding the nodes. Each failure says what to do about it."""

import asyncio
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from controller_service.field.opcua_client.channel import Channel, SessionTicket
from controller_service.field.opcua_client.identity import NodeIdentity
from controller_service.field.opcua_client.lookup import find, identify, operation_limit
from controller_service.field.opcua_client.points import Found, Point
from controller_service.field.opcua_client.statuses import status_name
from surgeline_core.access.certificates import (
    APPLICATION_URIS,
    Identity,
    TrustList,
    application_uri,
    server_certificate,
)
from surgeline_core.errors import BadInputError, RunError
from surgeline_core.files.text import read_text
from surgeline_core.opcua.decoder_limits import limit_decoder
from surgeline_core.schema.addresses import host_and_port, is_loopback
from surgeline_core.schema.field_io import FieldIo, FieldSecurity

DISCOVERY_TIMEOUT = 3.0
HANDSHAKE_TIMEOUT = 10.0  # RSA takes a small PLC seconds
_LOGIN_FAILURES = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_CERTIFICATE_FAILURES = ("BadSecurityChecksFailed", "BadCertificate", "BadApplicationSignatureInvalid")


class UnreachableError(RunError):
    """Nothing answers at the endpoint, which may be because it is not up yet."""


class LoginRefusedError(RunError):
    """The server does not take our user."""


@dataclass(frozen=True)
class Session:
    channel: Channel
    found: dict[str, Found]
    most_reads: int
    most_writes: int
    identities: dict[str, NodeIdentity]  # if they were asked for


def _password(security: FieldSecurity) -> str | None:
    if security.password_file:
        return read_text(security.password_file, 4096).rstrip("\r\n")
    if security.password_env and not os.environ.get(security.password_env):
        raise BadInputError("io.security.password_env: the environment variable that it names is not set")
    return os.environ[security.password_env] if security.password_env else None


class Connector:
    """Reads the secrets and certificates once, and raises BadInputError for them. `open` raises RunError."""

    def __init__(self, io: FieldIo, state_dir: Path) -> None:
        limit_decoder()
        self._io, security = io, io.security
        self._password = _password(security)
        self._trust = TrustList(state_dir, security.trust_list)
        self._ticket: SessionTicket | None = None
        self._files = self._identity = self._user = None
        if security.certificate and security.private_key:
            self._files = Identity(security.certificate, security.private_key)
        elif security.mode != "None":
            self._files = server_certificate(state_dir, "client")
        if self._files:
            self._identity = self._files.load()
        if security.user_certificate and security.user_private_key:
            self._user = Identity(security.user_certificate, security.user_private_key).load()

    def open(self, points: Iterable[Point], *, identified: bool = False) -> Session:
        """Blocks until connected. A point that the server lacks comes back with a Bad status."""
        endpoint = self._io.endpoint
        try:
            return asyncio.run(self._open(list(points), identified))
        except RunError:
            raise
        except ua.UaStatusCodeError as error:
            name = status_name(error.code)
            kind = LoginRefusedError if name.startswith(_LOGIN_FAILURES) else RunError
            raise kind(f"{endpoint} refuses us with {name}{self._advice(name)}") from None
        except TimeoutError:
            raise UnreachableError(f"{endpoint} does not answer") from None
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise UnreachableError(f"{endpoint} cannot be reached: {cause}") from None
        except Exception as error:
            raise RunError(f"{endpoint} broke off the handshake: {error!r:.200}") from None

    def _advice(self, name: str) -> str:
        if name.startswith(_LOGIN_FAILURES):
            return "; check the user and password, or the user certificate, under [io.security]"
        if name.startswith(_CERTIFICATE_FAILURES) and self._files:
            return f"; put our certificate, {self._files.certificate}, in the server's trust list"
        return "; close another client, or wait until its session times out" if name == "BadTooManySessions" else ""

    def _client(self, timeout: float) -> Client:
        client = Client(self._io.endpoint, timeout=max(timeout, self._io.timeout))
        client.uaclient.pre_request_hook = None
        client.name = client.description = "Surgeline"
        client.product_uri = "urn:surgeline"
        client.application_uri = (self._identity and application_uri(self._identity[0])) or APPLICATION_URIS["client"]
        client.session_timeout = round(self._io.session_timeout * 1000)
        client.secure_channel_timeout = round(self._io.channel_lifetime * 1000)
        client.user_certificate, client.user_private_key = self._user or (None, None)
        return client

    async def _open(self, points: list[Point], identified: bool) -> Session:
        client = self._client(HANDSHAKE_TIMEOUT)
        await self._secure(client)
        try:
            await self._open_channel(client)
            await self._log_in(client)
            most_reads, most_writes = await operation_limit(client, "Read"), await operation_limit(client, "Write")
            found = await find(client, points, most_reads)
            identities = await identify(client, found, most_reads) if identified else {}
            return Session(Channel(client, self._io.timeout), found, most_reads, most_writes, identities)
        except (RunError, ua.UaStatusCodeError):
            self._ticket = None
            with suppress(Exception):  # a PLC has few sessions, and would keep this one
                await client.uaclient.close_session(True)
            raise
        finally:
            client.disconnect_socket()

    async def _open_channel(self, client: Client) -> None:
        try:
            await client.connect_sessionless()
        except ConnectionError:
            if self._io.security.mode == "None":
                raise
            # It has just told us its endpoints, and some servers hang up on a certificate without a word.
            advice = self._advice(_CERTIFICATE_FAILURES[0])
            raise RunError(f"{self._io.endpoint} hangs up on our secure channel{advice}") from None

    async def _secure(self, client: Client) -> None:
        """Take the certificate from the server's endpoint, but never its address, which may be behind NAT."""
        security, endpoint = self._io.security, self._io.endpoint
        policy = getattr(security_policies, f"SecurityPolicy{'None' if security.mode == 'None' else security.policy}")
        mode = ua.MessageSecurityMode["None_" if security.mode == "None" else security.mode]
        offers = await self._client(DISCOVERY_TIMEOUT).connect_and_get_server_endpoints()
        offer = next((e for e in offers if (e.SecurityMode, e.SecurityPolicyUri) == (mode, policy.URI)), None)
        if offer is None:
            names = sorted(
                {f"{e.SecurityMode.name.rstrip('_')}/{e.SecurityPolicyUri.rpartition('#')[2]}" for e in offers}
            )
            raise RunError(f"{endpoint} offers only {', '.join(names)}; set mode and policy under [io.security]")
        self._check_login(offer)
        if self._identity is None or security.mode == "None":
            return
        length = int.from_bytes(offer.ServerCertificate[2:4]) + 4  # a chain may follow it
        certificate = x509.load_der_x509_certificate(offer.ServerCertificate[:length])
        self._check_trust(certificate)
        client.security_policy = policy(certificate, *self._identity, mode)
        client.uaclient.set_security(client.security_policy)

    def _check_trust(self, certificate: x509.Certificate) -> None:
        trust = self._trust
        if not (objection := trust.objection(certificate)):
            return
        problem = f"the certificate of {self._io.endpoint} {objection}"
        if "trust list" in objection:
            kept = trust.reject(certificate)
            accept = f"run: surgeline certs trust {kept.stem[:12]} --state-dir {trust.state_dir}"
            accept = f"add {kept} to {trust.trusted}" if self._io.security.trust_list else accept
            problem += f"; if the server shows the thumbprint {kept.stem} too, {accept}"
        raise RunError(problem)

    def _check_login(self, offer: Any) -> None:
        security, endpoint = self._io.security, self._io.endpoint
        kind = "UserName" if security.user else "Certificate" if self._user else "Anonymous"
        tokens = {token.TokenType.name: token for token in reversed(offer.UserIdentityTokens or [])}
        if tokens and kind not in tokens:
            raise RunError(f"{endpoint} takes only these logins: {', '.join(tokens)}; set one under [io.security]")
        if kind == "UserName" and security.mode != "SignAndEncrypt" and not is_loopback(host_and_port(endpoint)[0]):
            token_policy = (tokens and tokens[kind].SecurityPolicyUri) or "#None"
            # Without a secure channel nothing vouches for the key that the password would be encrypted with.
            if security.mode == "None" or token_policy.endswith("#None"):
                raise RunError(f'our password would not be safe on its way to {endpoint}; set mode = "SignAndEncrypt"')

    async def _log_in(self, client: Client) -> None:
        """Take up the session of a dropped link again, since a PLC has few and may keep that one for long."""
        login = (self._io.security.user, self._password, client.user_certificate)
        ticket, self._ticket = self._ticket, None  # one try only: a server may hang up on a session that it forgot
        if ticket:
            certificate = client.security_policy.peer_certificate
            ticket.restore(client)
            with suppress(ua.UaStatusCodeError):
                await client.activate_session(*login)
                self._ticket = SessionTicket.of(client)
                return
            client.security_policy.peer_certificate = certificate
            client.uaclient.session.reset_authentication_token()
        await client.create_session()
        await client.activate_session(*login)
        self._ticket = SessionTicket.of(client)
