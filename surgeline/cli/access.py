"""The commands that manage accounts and certificates: users, certs and provision."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline.cli import options
from surgeline.cli.options import DEFAULT_STATE_DIR, StateDir
from surgeline_core.errors import BadInputError, unknown
from surgeline_core.tags import Role

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

    from surgeline_core.access.accounts import Accounts

app = typer.Typer()
users = typer.Typer(help="Manage the accounts for OPC UA and the operator page.", no_args_is_help=True)
certs = typer.Typer(help="Manage our certificates, and those that we trust.", no_args_is_help=True)
app.add_typer(users, name="users")
app.add_typer(certs, name="certs")

_ROLES = "viewer, operator or engineer."
_SHORTEST_THUMBPRINT = 6  # hexadecimal digits
UserName = Annotated[str, typer.Argument(metavar="NAME", help="The user's name.")]
CertificateName = Annotated[
    str, typer.Argument(metavar="CERTIFICATE", help="A PEM or DER file, or the start of a thumbprint from 'list'.")
]
Hosts = Annotated[
    list[str] | None,
    typer.Option("--host", metavar="NAME", help="A further name or address that clients dial; may be repeated."),
]


def _accounts(state_dir: Path) -> "Accounts":
    from surgeline_core.access.accounts import Accounts

    return Accounts(state_dir)


def _role(name: str) -> Role:
    if name.upper() not in Role.__members__:
        raise BadInputError(unknown("role", name, (role.name.lower() for role in Role)))
    return Role[name.upper()]


def _ask_password() -> str:
    """Read a password from the terminal or standard input. As a flag, it would show in `ps` and the history."""
    if sys.stdin.isatty():
        return typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    try:
        return sys.stdin.buffer.readline(2**13).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise BadInputError("the password on standard input is not UTF-8") from None


@users.command("add")
def add_user(
    name: UserName,
    role: Annotated[str, typer.Option("--role", metavar="ROLE", help=_ROLES)] = "viewer",
    state_dir: StateDir = DEFAULT_STATE_DIR,
) -> None:
    """Add a user. The password is asked for, or read from standard input."""
    accounts = _accounts(state_dir)
    chosen = _role(role)
    accounts.check_new_name(name)
    accounts.add(name, chosen, _ask_password())
    print(f"added {name} as {chosen.name.lower()} to {accounts.path}")


@users.command("password")
def change_password(name: UserName, state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Give a user a new password, which ends that user's sessions."""
    accounts = _accounts(state_dir)
    accounts.set_password(accounts.existing(name).name, _ask_password())
    print(f"{name} has a new password")


@users.command("role")
def change_role(
    name: UserName,
    role: Annotated[str, typer.Argument(metavar="ROLE", help=_ROLES)],
    state_dir: StateDir = DEFAULT_STATE_DIR,
) -> None:
    """Give a user another role, in open sessions too."""
    _accounts(state_dir).set_role(name, _role(role))
    print(f"{name} is now {role.lower()}")


@users.command("remove")
def remove_user(name: UserName, state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Remove a user, which ends that user's sessions."""
    _accounts(state_dir).remove(name)
    print(f"removed {name}")


@users.command("list")
def list_users(state_dir: StateDir = DEFAULT_STATE_DIR, as_json: options.Json = False) -> None:
    """Show the users and their roles."""
    accounts = _accounts(state_dir)
    roles = {name: accounts.existing(name).role.name.lower() for name in accounts.names()}
    if as_json:
        options.print_json({"users": roles})
    else:
        print("\n".join(f"{role:9} {name}" for name, role in roles.items()) or f"there are no users in {state_dir}")


def _certificate_facts(path: Path, certificate: "Certificate") -> dict[str, Any]:
    from surgeline_core.access.certificates import application_uri, thumbprint

    return {
        "thumbprint": thumbprint(certificate),
        "subject": certificate.subject.rfc4514_string(),
        "uri": application_uri(certificate),
        "expires": certificate.not_valid_after_utc.date().isoformat(),
        "file": str(path),
    }


def _certificate_line(path: Path, certificate: "Certificate") -> str:
    """The subject and the URI come from an untrusted peer, so both are quoted and limited in length."""
    return "{thumbprint}  until {expires}  {subject!r:.100}  {uri!r:.100}".format(
        **_certificate_facts(path, certificate)
    )


def _find_certificate(which: str, folder: Path) -> "Certificate":
    """The certificate in `folder` whose thumbprint starts with `which`, or else the file at the path `which`."""
    from surgeline_core.access.certificates import certificates_in, read_certificate, thumbprint

    start = which.lower().replace(":", "").replace(" ", "")
    is_thumbprint = len(start) >= _SHORTEST_THUMBPRINT and set(start) <= set("0123456789abcdef")
    if not is_thumbprint:
        return read_certificate(Path(which))
    found = {one for _, one in certificates_in(folder) if thumbprint(one).startswith(start)}
    if len(found) != 1:
        raise BadInputError(f"{len(found) or 'no'} certificates in {folder} have a thumbprint that starts with {start}")
    return found.pop()


@certs.command("list")
def list_certificates(state_dir: StateDir = DEFAULT_STATE_DIR, as_json: options.Json = False) -> None:
    """Show our own certificates, the trusted ones, and those that were refused."""
    from surgeline_core.access.certificates import APPLICATION_URIS, TrustList, certificates_in, own_identity

    trust = TrustList(state_dir)
    own = (own_identity(state_dir, name).certificate for name in APPLICATION_URIS)
    groups = {
        "own": [found for path in own for found in certificates_in(path)],
        "trusted": list(certificates_in(trust.trusted)),
        "rejected": list(certificates_in(trust.rejected)),
    }
    if as_json:
        options.print_json({group: [_certificate_facts(*one) for one in found] for group, found in groups.items()})
        return
    for group, found in groups.items():
        print(f"{group}:", *([_certificate_line(*one) for one in found] or ["none"]), sep="\n  ")


@certs.command("trust")
def trust_certificate(which: CertificateName, state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Trust an OPC UA client's or a PLC's certificate, or an authority's. Running servers follow at once."""
    from surgeline_core.access.certificates import TrustList

    trust = TrustList(state_dir)
    certificate = _find_certificate(which, trust.rejected)
    print("trusted", _certificate_line(trust.trust(certificate), certificate))
    if objection := trust.refusal_reason(certificate):
        print(f"warning: it will still be refused, because it {objection}", file=sys.stderr)


@certs.command("remove")
def remove_certificate(which: CertificateName, state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Stop trusting a certificate, which ends its connections."""
    from surgeline_core.access.certificates import TrustList

    trust = TrustList(state_dir)
    certificate = _find_certificate(which, trust.trusted)
    print("no longer trusted:", _certificate_line(trust.distrust(certificate), certificate))


@certs.command("create")
def create_certificate(
    name: Annotated[str, typer.Argument(metavar="NAME", help="controller, web, plant or client.")],
    hosts: Hosts = None,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite the present certificate and key.")] = False,
    state_dir: StateDir = DEFAULT_STATE_DIR,
) -> None:
    """Make one of our own self-signed certificates. It is used from the next start."""
    from surgeline_core.access.certificates import APPLICATION_URIS, make_own_certificate, own_identity

    if name not in APPLICATION_URIS:
        raise BadInputError(unknown("certificate", name, APPLICATION_URIS))
    identity = own_identity(state_dir, name)
    if identity.certificate.exists() and not replace:
        raise BadInputError(f"{identity.certificate}: exists already; with --replace, its peers must trust the new one")
    make_own_certificate(state_dir, name, hosts or ())
    print(f"wrote {identity.certificate}:", _certificate_line(identity.certificate, identity.load()[0]), sep="\n  ")


@app.command()
def provision(
    plant_dir: Annotated[Path, typer.Option("--plant-state-dir", metavar="DIR", help="The emulator's --state-dir.")],
    state_dir: StateDir = DEFAULT_STATE_DIR,
    hosts: Hosts = None,
) -> None:
    """Make the accounts and certificates that an emulator and a controller need on a network, unless they exist."""
    from surgeline_core.access import provisioning

    if provisioning.provision(plant_dir, state_dir, hosts or ()):
        where = state_dir / provisioning.FIRST_PASSWORDS
        print(f"added the users viewer, operator and engineer; their passwords are in {where}")
    print(f"the controller logs in to the plant with the password in {state_dir / provisioning.PLANT_PASSWORD}")
