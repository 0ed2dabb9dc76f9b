"""Our own application certificates, and the list of those that we trust. All are kept under `<state-dir>/pki`."""

import ipaddress
import secrets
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

# Each new certificate adds a random part to one of these, as no two applications may share a URI.
APPLICATION_URIS = {
    "plant": "urn:surgeline:plant:server",
    "controller": "urn:surgeline:controller:server",
    "client": "urn:surgeline:controller:client",
    "web": "urn:surgeline:controller:web",
}
LIFETIME = timedelta(days=5 * 365)
WEB_LIFETIME = timedelta(days=820)  # Safari refuses certificates that last over 825 days
MAX_REJECTED = 50  # rejected certificates that are kept; the oldest are deleted
NOT_TRUSTED = "is not in the trust list"
_MAX_FILE_BYTES = 2**20
_PEM = serialization.Encoding.PEM


class Identity(NamedTuple):
    """The files of one application certificate."""

    certificate: Path
    private_key: Path

    def load(self) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
        """Read the certificate and its RSA key. Raises BadInputError if either is unusable or they do not match."""
        certificate = read_certificate(self.certificate)
        data = read_bytes(self.private_key, _MAX_FILE_BYTES)
        load = serialization.load_pem_private_key if _is_pem(data) else serialization.load_der_private_key
        try:
            # Validating the key would take longer than all other cryptography at start-up, and the key is our own.
            key = load(data, None, unsafe_skip_rsa_key_validation=True)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise BadInputError(f"{self.private_key}: not a private key without a passphrase") from None
        if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise BadInputError(f"{self.private_key}: not the RSA key of {self.certificate}")
        return certificate, key


def _is_pem(data: bytes) -> bool:
    return b"-----BEGIN" in data


def read_certificate(path: Path) -> x509.Certificate:
    """Read a certificate in PEM or DER. Raises BadInputError if the file holds none."""
    data = read_bytes(path, _MAX_FILE_BYTES)
    try:
        return x509.load_pem_x509_certificate(data) if _is_pem(data) else x509.load_der_x509_certificate(data)
    except (ValueError, x509.InvalidVersion):
        raise BadInputError(f"{path}: not an X.509 certificate in PEM or DER") from None


def thumbprint(certificate: x509.Certificate) -> str:
    """Return the SHA-1 hash in hex, which OPC UA tools display. No decision about trust depends on it."""
    return certificate.fingerprint(hashes.SHA1()).hex()


def _alternative_names(certificate: x509.Certificate, *kinds: type[x509.GeneralName]) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return []
    return [str(name.value) for name in names if isinstance(name, kinds)]


def application_uri(certificate: x509.Certificate) -> str | None:
    """Return the first URI among the certificate's alternative names, or None."""
    return next(iter(_alternative_names(certificate, x509.UniformResourceIdentifier)), None)


def host_names(certificate: x509.Certificate) -> list[str]:
    """Return the DNS names and the IP addresses among the certificate's alternative names."""
    return _alternative_names(certificate, x509.DNSName, x509.IPAddress)


def is_for_host(certificate: x509.Certificate, host: str) -> bool:
    """Return whether the certificate names this host. No name is looked up, and there are no wildcards."""

    def canonical(name: str) -> str:
        with suppress(BadInputError):
            return str(_host_name(name.removesuffix(".")).value).lower()
        return name

    return canonical(host) in map(canonical, host_names(certificate))


def utc_text(moment: datetime) -> str:
    """Format a time for a message about a certificate."""
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        try:
            return x509.DNSName(host.encode("idna").decode())
        except ValueError:
            raise BadInputError(f"{host[:100]!r} is not a host name or an IP address") from None


def _self_signed(key: rsa.RSAPrivateKey, uri: str, hosts: list[x509.GeneralName]) -> x509.Certificate:
    """Build an application certificate as OPC UA Part 6 describes it."""
    now = datetime.now(UTC)
    title = " ".join(uri.split(":")[1:4]).capitalize()[:64] or "Surgeline"
    subject = x509.Name(
        [x509.NameAttribute(NameOID.COMMON_NAME, title), x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Surgeline")]
    )
    # OPC UA requires the usage key_cert_sign in a self-signed certificate, but strict TLS clients refuse it.
    is_web = uri.startswith(APPLICATION_URIS["web"])
    usage = x509.KeyUsage(
        digital_signature=True, content_commitment=True, key_encipherment=True, data_encipherment=True,
        key_agreement=False, key_cert_sign=not is_web, crl_sign=False, encipher_only=False, decipher_only=False,
    )  # fmt: skip
    return (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # clocks on plant networks are often hours off
        .not_valid_after(now + (WEB_LIFETIME if is_web else LIFETIME))
        .add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), *hosts]), False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), True)
        .add_extension(usage, True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False)
        .sign(key, hashes.SHA256())
    )


def make_certificate(identity: Identity, uri: str, hosts: Iterable[str] = ()) -> None:
    """Write a new key and a self-signed certificate, replacing any old ones.

    Args:
        identity: The two files to write.
        uri: The application's URI.
        hosts: Names and IP addresses for which it is valid, besides this machine's name and the loopback ones.
    """
    names = dict.fromkeys([*hosts, socket.gethostname(), "localhost", "127.0.0.1", "::1"])
    valid_for = [_host_name(host) for host in names if host not in ("", "0.0.0.0", "::")]
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    certificate = _self_signed(key, uri, valid_for)
    for path in identity:
        make_folder(path.parent)
    secret = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_text(identity.private_key, secret.decode(), 0o600)
    write_text(identity.certificate, certificate.public_bytes(_PEM).decode())


def own_identity(state_dir: Path, name: str) -> Identity:
    """Return the files of our own certificate. `name` is a key of `APPLICATION_URIS`."""
    return Identity(state_dir / "pki" / name / "certificate.pem", state_dir / "pki" / name / "key.pem")


def make_own_certificate(state_dir: Path, name: str, hosts: Iterable[str] = ()) -> Identity:
    """Make or replace `own_identity`, for this machine's names and `hosts`.

    A replacement keeps the URI that this installation was given, because clients know the application by it.
    """
    identity, prefix = own_identity(state_dir, name), f"{APPLICATION_URIS[name]}:"
    old_uris = (application_uri(old) or "" for _, old in certificates_in(identity.certificate))
    uri = next((uri for uri in old_uris if uri.startswith(prefix)), prefix + secrets.token_hex(6))
    make_certificate(identity, uri, hosts)
    return identity


def server_certificate(state_dir: Path, name: str, hosts: Iterable[str] = ()) -> Identity:
    """Return `own_identity`. On first use, make the certificate for this machine's names and `hosts`."""
    identity = own_identity(state_dir, name)
    return identity if identity.certificate.exists() else make_own_certificate(state_dir, name, hosts)


def _files(folder: Path) -> list[Path]:
    """List the visible files of a folder. If `folder` is a file, list only that file."""
    try:
        return [folder] if folder.is_file() else sorted(folder.glob("[!.]*"))
    except OSError:
        return []


def certificates_in(folder: Path) -> Iterator[tuple[Path, x509.Certificate]]:
    """Yield each certificate in a folder, or in a single file, with its path. Other files are skipped."""
    for path in _files(folder):
        with suppress(BadInputError):  # a revocation list, or any other file
            yield path, read_certificate(path)


def date_problem(certificate: x509.Certificate) -> str | None:
    """Return why a certificate is out of date, as words that follow "the certificate". None if it is in date."""
    now = datetime.now(UTC)
    if now < certificate.not_valid_before_utc:
        problem = f"is not valid before {utc_text(certificate.not_valid_before_utc)}"
    elif now > certificate.not_valid_after_utc:
        problem = f"expired at {utc_text(certificate.not_valid_after_utc)}"
    else:
        return None
    return f"{problem}; this computer's clock says {utc_text(now)}"


def _is_valid_issuer(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
        is_authority = authority.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
        return is_authority and not date_problem(authority)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound):
        return False


def _parsed(certificate: x509.Certificate | bytes) -> x509.Certificate:
    return x509.load_der_x509_certificate(certificate) if isinstance(certificate, bytes) else certificate


class TrustList:
    """A folder of trusted certificates, issuing authorities and their `.crl` files. Each check reads it again.

    Methods that take a certificate as bytes expect DER.

    Args:
        state_dir: The state directory. Refused certificates are kept in its `pki/rejected`.
        trusted: A folder, or one file, to use in place of `<state-dir>/pki/trusted`.
    """

    def __init__(self, state_dir: Path, trusted: Path | None = None) -> None:
        self.trusted = trusted or state_dir / "pki" / "trusted"
        self.rejected = state_dir / "pki" / "rejected"
        self.state_dir = state_dir
        self._changed_at = 0

    def has_changed(self) -> bool:
        """Return whether a file was added to the trusted folder, or removed from it, since the last call."""
        before = self._changed_at
        self._changed_at = 0
        with suppress(OSError):
            self._changed_at = self.trusted.stat().st_mtime_ns
        return self._changed_at != before

    def is_pinned(self, certificate: x509.Certificate) -> bool:
        """Return whether this very certificate is trusted, and not only its issuer."""
        return any(known == certificate for _, known in certificates_in(self.trusted))

    def refusal_reason(self, certificate: x509.Certificate | bytes, *, ignore_dates: bool = False) -> str | None:
        """Return why a certificate is refused, as words that follow "the certificate", or None if it is trusted."""
        certificate = _parsed(certificate)
        trusted = (known for _, known in certificates_in(self.trusted))
        if not any(known == certificate or _is_valid_issuer(known, certificate) for known in trusted):
            return NOT_TRUSTED
        if not ignore_dates and (problem := date_problem(certificate)):
            return problem
        key = certificate.public_key()
        if not isinstance(key, rsa.RSAPublicKey) or key.key_size < 2048:
            return "needs an RSA key of at least 2048 bits"
        return self._revocation_reason(certificate)

    def _revocation_reason(self, certificate: x509.Certificate) -> str | None:
        for path in (path for path in _files(self.trusted) if path.suffix.lower() == ".crl"):
            try:
                data = read_bytes(path, _MAX_FILE_BYTES)
                revoked = x509.load_pem_x509_crl(data) if _is_pem(data) else x509.load_der_x509_crl(data)
            except (BadInputError, ValueError):
                return f"cannot be checked, because {path} is not a revocation list"
            entry = revoked.get_revoked_certificate_by_serial_number(certificate.serial_number)
            if entry is not None and revoked.issuer == certificate.issuer:
                return "is revoked"
        return None

    def is_trusted(self, certificate: x509.Certificate | bytes) -> bool:
        """Return whether the certificate passes every check of `refusal_reason`."""
        return self.refusal_reason(certificate) is None

    def trust(self, certificate: x509.Certificate) -> Path:
        """Add a certificate to the trusted ones, remove it from the rejected ones, and return its path."""
        path = self._save(certificate, self.trusted)
        (self.rejected / path.name).unlink(missing_ok=True)
        return path

    def distrust(self, certificate: x509.Certificate) -> Path:
        """Delete every trusted file with this certificate, and return the first one's path.

        Raises BadInputError if there is no such file, or one cannot be deleted.
        """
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
        """Keep a refused certificate for `surgeline certs trust`, and return its path.

        A failure to write it, such as on a full disk, is ignored.
        """
        certificate = _parsed(certificate)
        path = self.rejected / f"{thumbprint(certificate)}.pem"
        with suppress(SurgelineError, OSError):
            if not path.exists():
                self._save(certificate, self.rejected)
                for old in sorted(_files(self.rejected), key=lambda file: file.stat().st_mtime)[:-MAX_REJECTED]:
                    old.unlink()
        return path

    @staticmethod
    def _save(certificate: x509.Certificate, folder: Path) -> Path:
        make_folder(folder)
        path = folder / f"{thumbprint(certificate)}.pem"
        write_text(path, certificate.public_bytes(_PEM).decode())
        return path
