"""Opening a session on a server: security, login, and finding the nodes. Each failure says what to do about it."""

import asyncio
import os
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from controller_service.field.opcua_client.channel import Channel, SessionTicket, discover
from controller_service.field.opcua_client.identity import KnownNodes
from controller_service.field.opcua_client.lookup import find, identify, registered_targets
from controller_service.field.opcua_client.queries import Queries
from controller_service.field.opcua_client.server_trust import ServerTrust
from controller_service.field.opcua_client.session import Session
from controller_service.field.opcua_client.statuses import status_name
from controller_service.field.polling.connection import LoginRefusedError, UnreachableError
from surgeline_core.access.certificates import APPLICATION_URIS, Identity, application_uri, server_certificate
from surgeline_core.errors import BadInputError, RunError
from surgeline_core.files.text import read_text
from surgeline_core.opcua.decoder_limits import limit_decoder
from surgeline_core.points.point import Point
from surgeline_core.schema.addresses import host_and_port, is_loopback
from surgeline_core.schema.field_io import FieldIo, FieldSecurity

DISCOVERY_TIMEOUT = 3.0  # s
HANDSHAKE_TIMEOUT = 10.0  # s; a small PLC needs seconds for RSA
_LOGIN_FAILURES = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_CERTIFICATE_FAILURES = ("BadSecurityChecksFailed", "BadCertificate", "BadApplicationSignatureInvalid")


def _password(security: FieldSecurity) -> str | None:
    if security.password_file:
        return read_text(security.password_file, 4096).rstrip("\r\n")
    if security.password_env and not os.environ.get(security.password_env):
        raise BadInputError("io.security.password_env: the environment variable that it names is not set")
    return os.environ[security.password_env] if security.password_env else None


class OpcUaConnector:
    """Opens sessions on the server that `[io]` names.

    The constructor reads the password and the certificates, and raises BadInputError if it cannot.

    Args:
        io: The config's `[io]` table.
        state_dir: The folder with our own certificate and the trust list.
    """

    def __init__(self, io: FieldIo, state_dir: Path) -> None:
        limit_decoder()
        self._io, self.endpoint = io, io.endpoint
        self._known = KnownNodes()
        security = io.security
        self._password = _password(security)
        self._trust = ServerTrust(io, state_dir)
        # Of the sessions whose link was lost, to resume them. There are two if that happened during a renewal.
        self._tickets: deque[SessionTicket] = deque(maxlen=2)

        self._certificate_files = None
        if security.certificate and security.private_key:
            self._certificate_files = Identity(security.certificate, security.private_key)
        elif security.mode != "None":
            self._certificate_files = server_certificate(state_dir, "client")
        # Each of these is a certificate with its private key, or None.
        self._application_keys = self._certificate_files.load() if self._certificate_files else None
        self._user_keys = None
        if security.user_certificate and security.user_private_key:
            self._user_keys = Identity(security.user_certificate, security.user_private_key).load()

    def open(self, points: Iterable[Point], *, identified: bool = False) -> Session:
        """As `Connector.open` in polling/connection.py."""
        endpoint = self._io.endpoint
        try:
            return asyncio.run(self._open(list(points), identified))
        except RunError:
            raise
        except ua.UaStatusCodeError as error:
            name = status_name(error.code)
            error_type = LoginRefusedError if name.startswith(_LOGIN_FAILURES) else RunError
            raise error_type(f"{endpoint} refuses us with {name}{self._advice(name)}") from None
        except OSError as error:
            raise UnreachableError.after(endpoint, error) from None
        except Exception as error:
            raise RunError(f"{endpoint} broke off the handshake: {error!r:.200}") from None

    def _advice(self, name: str) -> str:
        """Return what the user can do about the status code with this name, as the end of a message."""
        if name.startswith(_LOGIN_FAILURES):
            return "; check the user and password, or the user certificate, under [io.security]"
        if name.startswith(_CERTIFICATE_FAILURES) and self._certificate_files:
            return f"; put our certificate, {self._certificate_files.certificate}, in the server's trust list"
        if name == "BadTooManySessions":
            return "; close another client, or wait until its session times out"
        return ""

    def _new_client(self, timeout: float) -> Client:
        client = Client(self._io.endpoint, timeout=max(timeout, self._io.timeout))
        client.uaclient.pre_request_hook = None
        client.name = client.description = "Surgeline"
        client.product_uri = "urn:surgeline"
        uri_in_certificate = application_uri(self._application_keys[0]) if self._application_keys else None
        client.application_uri = uri_in_certificate or APPLICATION_URIS["client"]
        client.session_timeout = round(self._io.session_timeout * 1000)
        client.secure_channel_timeout = round(self._io.channel_lifetime * 1000)
        client.user_certificate, client.user_private_key = self._user_keys or (None, None)
        return client

    async def _open(self, points: list[Point], identified: bool) -> Session:
        client = self._new_client(HANDSHAKE_TIMEOUT)
        warning = await self._set_up_security(client)
        ticket = None
        try:
            await self._open_channel(client)
            old_aliases = await self._log_in(client)
            ticket = SessionTicket.of(client)
            queries = Queries(client)
            await queries.read_limits()
            await queries.unregister(old_aliases)  # a PLC has room for a limited number
            located = await find(queries, points)
            identities = await identify(queries, located) if identified else {}
            self._known.compare(identities)
            targets, aliases = await registered_targets(queries, located)
            return Session(
                channel=Channel(client, self._io.timeout),
                found={name: item.found for name, item in located.items()},
                nodes={name: item.node for name, item in located.items()},
                targets=targets,
                identities=identities,
                known=self._known,
                limits=queries.limits,
                stamps_writes=self._io.write_timestamps,
                on_abandon=partial(self._tickets.append, replace(ticket, registered=tuple(aliases))),
                warning=warning,
            )
        except (RunError, ua.UaStatusCodeError):
            with suppress(Exception):  # a PLC allows few sessions, and would keep this one until it times out
                await client.uaclient.close_session(True)
            raise
        except Exception:
            self._tickets.extend(filter(None, [ticket]))
            raise
        finally:
            client.disconnect_socket()

    async def _open_channel(self, client: Client) -> None:
        try:
            await client.connect_sessionless()
        except ConnectionError:
            if self._io.security.mode == "None":
                raise
            # The server is up, as it has just listed its endpoints. Some servers reject a certificate by closing the
            # connection, without an error message.
            advice = self._advice(_CERTIFICATE_FAILURES[0])
            raise RunError(f"{self._io.endpoint} hangs up on our secure channel{advice}") from None

    async def _set_up_security(self, client: Client) -> str | None:
        """Check the server's endpoint and certificate, and give the client its security policy. Returns any warning.

        Only the certificate is taken from the endpoint's description. Its address is not, as it may be behind NAT.
        """
        security = self._io.security
        if security.mode == "None":
            policy, mode = security_policies.SecurityPolicyNone, ua.MessageSecurityMode.None_
        else:
            policy = getattr(security_policies, f"SecurityPolicy{security.policy}")
            mode = ua.MessageSecurityMode[security.mode]
        offers, server_time = await discover(self._new_client(DISCOVERY_TIMEOUT))
        offer = self._find_endpoint(offers, mode, policy.URI)
        self._check_login(offer)
        if self._application_keys is None or security.mode == "None":
            return None
        # The issuers' certificates may follow the server's own. In DER, bytes 2 and 3 give the length after byte 3.
        length = int.from_bytes(offer.ServerCertificate[2:4]) + 4
        certificate = x509.load_der_x509_certificate(offer.ServerCertificate[:length])
        warning = self._trust.check(certificate, offer.Server.ApplicationUri, server_time)
        client.security_policy = policy(certificate, *self._application_keys, mode)
        client.uaclient.set_security(client.security_policy)
        return warning

    def _find_endpoint(self, offers: list[Any], mode: Any, policy_uri: str) -> Any:
        """Return the description of the server's endpoint with this security mode and policy, or raise RunError."""
        for offer in offers:
            if (offer.SecurityMode, offer.SecurityPolicyUri) == (mode, policy_uri):
                return offer
        names = sorted({f"{e.SecurityMode.name.rstrip('_')}/{e.SecurityPolicyUri.rpartition('#')[2]}" for e in offers})
        raise RunError(f"{self._io.endpoint} offers only {', '.join(names)}; set mode and policy under [io.security]")

    def _check_login(self, offer: Any) -> None:
        """Raise RunError if this endpoint does not take our kind of login, or if it would expose our password."""
        security, endpoint = self._io.security, self._io.endpoint
        if security.user:
            kind = "UserName"
        elif self._user_keys:
            kind = "Certificate"
        else:
            kind = "Anonymous"
        # Reversed, so that the first policy of each kind is the one that stays.
        tokens = {token.TokenType.name: token for token in reversed(offer.UserIdentityTokens or [])}
        if tokens and kind not in tokens:
            raise RunError(f"{endpoint} takes only these logins: {', '.join(tokens)}; set one under [io.security]")
        if kind == "UserName" and security.mode != "SignAndEncrypt" and not is_loopback(host_and_port(endpoint)[0]):
            token_policy = (tokens and tokens[kind].SecurityPolicyUri) or "#None"
            # Without a secure channel, the key that the password would be encrypted with is not authenticated.
            if security.mode == "None" or token_policy.endswith("#None"):
                raise RunError(f'our password would not be safe on its way to {endpoint}; set mode = "SignAndEncrypt"')

    async def _log_in(self, client: Client) -> tuple[Any, ...]:
        """Resume the session of a lost link if possible, or else create one. Returns the ids that it has registered.

        A PLC allows few sessions, and may keep an abandoned one for a long time.
        """
        login = (self._io.security.user, self._password, client.user_certificate)
        if self._tickets:
            ticket = self._tickets.pop()  # only once: a server may close the connection over a session that it forgot
            certificate = client.security_policy.peer_certificate
            ticket.restore(client)
            with suppress(ua.UaStatusCodeError):
                await client.activate_session(*login)
                return ticket.registered
            # The server has refused the old session, so undo `restore`.
            client.security_policy.peer_certificate = certificate
            client.uaclient.session.reset_authentication_token()
        await client.create_session()
        await client.activate_session(*login)
        return ()
