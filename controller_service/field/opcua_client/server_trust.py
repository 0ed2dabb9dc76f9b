"""Deciding whether a server's certificate shows that it is our plant (OPC UA Part 4, "Determining if a Certificate is
trusted"). This is done before any login.
"""

from datetime import datetime
from pathlib import Path

from cryptography import x509

from surgeline_core.access.certificates import (
    NOT_TRUSTED,
    TrustList,
    application_uri,
    date_problem,
    host_names,
    is_for_host,
    thumbprint,
    utc_text,
)
from surgeline_core.errors import RunError
from surgeline_core.schema.addresses import host_and_port
from surgeline_core.schema.field_io import FieldIo


class ServerTrust:
    """Checks the certificate of the server that `[io]` names, against the trust list in `state_dir`."""

    def __init__(self, io: FieldIo, state_dir: Path) -> None:
        self._endpoint, self._security = io.endpoint, io.security
        self._trust = TrustList(state_dir, io.security.trust_list)

    def check(self, certificate: x509.Certificate, announced_uri: str, server_time: datetime) -> str | None:
        """Raise RunError unless the certificate is accepted. Returns a warning if only `accept_expired` allows that.

        Args:
            announced_uri: The ApplicationUri in the server's description of itself.
            server_time: What the server's clock says.
        """
        subject = f"the certificate of {self._endpoint}"
        objection = self._trust.refusal_reason(certificate, ignore_dates=True)
        if objection == NOT_TRUSTED:
            raise RunError(f"{subject} {objection}; {self._how_to_pin(certificate)}")
        is_pinned = self._trust.is_pinned(certificate)
        # An authority vouches for every host that it has served, so only the names show which of them this is.
        if objection := objection or (None if is_pinned else self._name_problem(certificate, announced_uri)):
            raise RunError(f"{subject} {objection}")
        if not (problem := date_problem(certificate)):
            return None
        if is_pinned and self._security.accept_expired == thumbprint(certificate):
            return f"{subject} {problem}; it is accepted by io.security.accept_expired"
        remedy = f'set io.security.accept_expired = "{thumbprint(certificate)}"'
        if not is_pinned:
            remedy += f", and {self._how_to_pin(certificate)}"
        raise RunError(
            f"{subject} {problem}, and the server's says {utc_text(server_time)}; "
            f"correct the wrong clock or renew the certificate, or if neither can be done, {remedy}"
        )

    def _name_problem(self, certificate: x509.Certificate, announced_uri: str) -> str | None:
        host = self._security.server_name or host_and_port(self._endpoint)[0]
        if not is_for_host(certificate, host):
            names = ", ".join(host_names(certificate)) or "no host"
            return (
                f"was issued to {names!r:.200}, and not to {host}; if that is the right server, "
                "reached through NAT or under another name, give one of its names as io.security.server_name"
            )
        if (uri := application_uri(certificate)) != announced_uri:
            return f"was issued to the application {uri!r:.100}, but the server calls itself {announced_uri!r:.100}"
        return None

    def _how_to_pin(self, certificate: x509.Certificate) -> str:
        """Save the certificate for the user to accept, and say how to do that."""
        trust = self._trust
        saved = trust.reject(certificate)
        if self._security.trust_list:
            remedy = f"add {saved} to {trust.trusted}"
        else:
            remedy = f"run: surgeline certs trust {saved.stem[:12]} --state-dir {trust.state_dir}"
        return f"if the server shows the thumbprint {saved.stem} too, {remedy}"
