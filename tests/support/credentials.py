"""The users and certificates of the `state` fixture, and certificates that an authority issues."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes

from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import (
    Identity,
    TrustList,
    make_certificate,
    read_certificate,
    server_certificate,
)
from surgeline_core.tags import Role

CLIENT_URI = "urn:test:client"
PASSWORD = "correct horse"


def new_identity(folder, uri):
    make_certificate(identity := Identity(folder / "certificate.pem", folder / "key.pem"), uri)
    return identity


def add_credentials(folder):
    """Both servers' certificates, a user for each role, a trusted client `friend` and an unknown one, `stranger`."""
    for name in ("plant", "controller"):
        server_certificate(folder, name)
    for role in Role:
        Accounts(folder).add(role.name.lower(), role, PASSWORD)
    for name in ("friend", "stranger"):
        new_identity(folder / name, CLIENT_URI)
    TrustList(folder).trust(read_certificate(folder / "friend" / "certificate.pem"))


def common_name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def issue(subject, issuer, key, *, days=(-9, 1), authority=False, names=()):
    """A certificate for `key`, signed with it too. It is valid between these `days` from now."""
    first, last = (datetime.now(UTC) + timedelta(days=day) for day in days)
    builder = x509.CertificateBuilder(
        common_name(issuer), common_name(subject), key.public_key(), x509.random_serial_number(), first, last
    ).add_extension(x509.BasicConstraints(authority, None), True)
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(names), False)
    return builder.sign(key, hashes.SHA256())
