"""Our own application certificates, and the list of those that we trust. All under `<state-dir>/pki`."""

import ipaddress
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from surgeline_core.errors import BadInputError, SurgelineError
from surgeline_core.files.output import make_folder, write_text
from surgeline_core.files.text import read_bytes

APPLICATION_URIS = {
    "plant": "urn:surgeline:plant:server",
    "controller": "urn:surgeline:controller:server",
    "client": "urn:surgeline:controller:client",
    "web": "urn:surgeline:controller:web",
}
LIFETIME = timedelta(days=5 * 365)
WEB_LIFETIME = timedelta(days=820)  # Safari refuses certificates that last over 825 days
MOST_REJECTED = 50
_MAX_FILE = 2**20
_PEM = serialization.Encoding.PEM


class Identity(NamedTuple):
    """The files of one application certificate."""

    certificate: Path
    private_key: Path

    def load(self) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
        certificate, data = read_certificate(self.certificate), read_bytes(self.private_key, _MAX_FILE)
        load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
        try:
            # The check takes longer than the rest of start-up's cryptography, and the key is our own.
            key = load(data, None, unsafe_skip_rsa_key_validation=True)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise BadInputError(f"{self.private_key}: not a private key without a passphrase") from None
        if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise BadInputError(f"{self.private_key}: not the RSA key of {self.certificate}")
        return certificate, key


def read_certificate(path: Path) -> x509.Certificate:
    """PEM or DER."""
    data = read_bytes(path, _MAX_FILE)
    try:
        return x509.load_pem_x509_certificate(data) if b"-----BEGIN" in data else x509.load_der_x509_certificate(data)
    except (ValueError, x509.InvalidVersion):
        raise BadInputError(f"{path}: not an X.509 certificate in PEM or DER") from None


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, because that is what OPC UA tools display. Trust never rests on it."""
    return certificate.fingerprint(hashes.SHA1()).hex()


def application_uri(certificate: x509.Certificate) -> str | None:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        try:
            return x509.DNSName(host.encode("idna").decode())
        except ValueError:
            raise BadInputError(f"{host[:100]!r} is not a host name or an IP address") from None


def make_certificate(identity: Identity, uri: str, hosts: Iterable[str] = ()) -> None:
    """Write a new key and a self-signed certificate, as OPC UA Part 6 describes it, over any old ones."""
    names = dict.fromkeys([*hosts, socket.gethostname(), "localhost", "127.0.0.1", "::1"])
    places = [_host_name(host) for host in names if host not in ("", "0.0.0.0", "::")]
    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    title = " ".join(uri.split(":")[1:]).capitalize()[:64] or "Surgeline"
    subject = x509.Name(
        [x509.NameAttribute(NameOID.COMMON_NAME, title), x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Surgeline")]
    )
    # OPC UA wants a self-signed certificate to be allowed to sign certificates; strict TLS clients refuse just that.
    is_web = uri == APPLICATION_URIS["web"]
    usage = x509.KeyUsage(
        digital_signature=True, content_commitment=True, key_encipherment=True, data_encipherment=True,
        key_agreement=False, key_cert_sign=not is_web, crl_sign=False, encipher_only=False, decipher_only=False,
    )  # fmt: skip
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # clocks on plant networks are often hours off
        .not_valid_after(now + (WEB_LIFETIME if is_web else LIFETIME))
        .add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), *places]), False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), True)
        .add_extension(usage, True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False)
        .sign(key, hashes.SHA256())
    )
    for path in identity:
        make_folder(path.parent)
    secret = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_text(identity.private_key, secret.decode(), 0o600)
    write_text(identity.certificate, certificate.public_bytes(_PEM).decode())


def ensure_certificate(certificate: Path, private_key: Path, uri: str, hosts: Iterable[str] = ()) -> Identity:
    """Make a self-signed application certificate unless there is one."""
    identity = Identity(certificate, private_key)
    if not certificate.exists():
        make_certificate(identity, uri, hosts)
    return identity


def own_identity(state_dir: Path, name: str) -> Identity:
    """Where the certificate of one of APPLICATION_URIS is kept."""
    return Identity(state_dir / "pki" / name / "certificate.pem", state_dir / "pki" / name / "key.pem")


def server_certificate(state_dir: Path, name: str, hosts: Iterable[str] = ()) -> Identity:
    """The certificate of one of APPLICATION_URIS, made on first use for this machine's names and `hosts`."""
    return ensure_certificate(*own_identity(state_dir, name), APPLICATION_URIS[name], hosts)


def _files(folder: Path) -> list[Path]:
    try:
        return [folder] if folder.is_file() else sorted(folder.glob("[!.]*"))
    except OSError:
        return []


def certificates_in(folder: Path) -> Iterator[tuple[Path, x509.Certificate]]:
    for path in _files(folder):
        with suppress(BadInputError):  # a revocation list, or somebody's notes
            yield path, read_certificate(path)


def _in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _issued(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
        return authority.extensions.get_extension_for_class(x509.BasicConstraints).value.ca and _in_date(authority)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound):
        return False


def _parsed(certificate: x509.Certificate | bytes) -> x509.Certificate:
    return x509.load_der_x509_certificate(certificate) if isinstance(certificate, bytes) else certificate


class TrustList:
    """A folder of trusted certificates, issuing authorities and their `.crl` files, read afresh for each check.

    `trusted` names another folder, or one file, in place of `<state-dir>/pki/trusted`.
    """

    def __init__(self, state_dir: Path, trusted: Path | None = None) -> None:
        self.trusted = trusted or state_dir / "pki" / "trusted"
        self.rejected = state_dir / "pki" / "rejected"
        self.state_dir = state_dir
        self._changed_at = 0

    def has_changed(self) -> bool:
        """Whether a file came or went since the last call."""
        before, self._changed_at = self._changed_at, 0
        with suppress(OSError):
            self._changed_at = self.trusted.stat().st_mtime_ns
        return self._changed_at != before

    def objection(self, certificate: x509.Certificate | bytes) -> str | None:
        """Why a certificate is refused, or None. Bytes are DER."""
        certificate = _parsed(certificate)
        if not any(known == certificate or _issued(known, certificate) for _, known in certificates_in(self.trusted)):
            return "is not in the trust list"
        if not _in_date(certificate):
            return "has expired or is not valid yet"
        key = certificate.public_key()
        if not isinstance(key, rsa.RSAPublicKey) or key.key_size < 2048:
            return "needs an RSA key of at least 2048 bits"
        return self._revocation(certificate)

    def _revocation(self, certificate: x509.Certificate) -> str | None:
        for path in (path for path in _files(self.trusted) if path.suffix.lower() == ".crl"):
            try:
                data = read_bytes(path, _MAX_FILE)
                revoked = x509.load_pem_x509_crl(data) if b"-----BEGIN" in data else x509.load_der_x509_crl(data)
            except (BadInputError, ValueError):
                return f"cannot be checked, because {path} is not a revocation list"
            entry = revoked.get_revoked_certificate_by_serial_number(certificate.serial_number)
            if entry is not None and revoked.issuer == certificate.issuer:
                return "is revoked"
        return None

    def is_trusted(self, certificate: x509.Certificate | bytes) -> bool:
        return self.objection(certificate) is None

    def trust(self, certificate: x509.Certificate) -> Path:
        path = self._keep(certificate, self.trusted)
        (self.rejected / path.name).unlink(missing_ok=True)
        return path

    def distrust(self, certificate: x509.Certificate) -> Path:
        paths = [path for path, known in certificates_in(self.trusted) if known == certificate]
        if not paths:
            raise BadInputError(f"{self.trusted}: does not hold the certificate {thumbprint(certificate)}")
        try:
            for path in paths:
                path.unlink()
        except OSError as error:
            raise BadInputError(f"{error.filename}: cannot be removed: {error.strerror}") from None
        return paths[0]

    def reject(self, certificate: x509.Certificate | bytes) -> Path:
        """Keep a refused certificate for `surgeline certs trust`, and return its path. A full disk is no error."""
        certificate = _parsed(certificate)
        path = self.rejected / f"{thumbprint(certificate)}.pem"
        with suppress(SurgelineError, OSError):
            if not path.exists():
                self._keep(certificate, self.rejected)
                for old in sorted(_files(self.rejected), key=lambda file: file.stat().st_mtime)[:-MOST_REJECTED]:
                    old.unlink()
        return path

    @staticmethod
    def _keep(certificate: x509.Certificate, folder: Path) -> Path:
        make_folder(folder)
        write_text(path := folder / f"{thumbprint(certificate)}.pem", certificate.public_bytes(_PEM).decode())
        return path
