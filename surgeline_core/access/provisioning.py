"""Credentials for a plant and a controller that meet over a network, made on their first start."""

import secrets
from collections.abc import Sequence
from pathlib import Path

from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import TrustList, read_certificate, server_certificate
from surgeline_core.files.output import make_folder, write_text
from surgeline_core.files.text import read_text
from surgeline_core.tags import Role

PLANT_USER = "controller"  # the controller's account on the plant
# Two files in the controller's state directory.
PLANT_PASSWORD = "plant-password"
FIRST_PASSWORDS = "first-passwords.txt"


def _new_password() -> str:
    return secrets.token_urlsafe(15)


def _let_controller_log_in(plant_dir: Path, controller_dir: Path) -> None:
    """Make the controller's stored password valid on the plant.

    Either directory may have been lost since the last start, so the password is tested each time.
    """
    accounts = Accounts(plant_dir)
    path = controller_dir / PLANT_PASSWORD
    if not path.exists():
        write_text(path, _new_password() + "\n", 0o600)
    password = read_text(path, 2**12).rstrip("\n")
    if PLANT_USER not in accounts.names():
        accounts.add(PLANT_USER, Role.OPERATOR, password)
    elif not accounts.verify(PLANT_USER, password):
        accounts.set_password(PLANT_USER, password)


def _add_first_users(controller_dir: Path) -> bool:
    """If the controller has no accounts, add one for each role. Return whether it did."""
    accounts = Accounts(controller_dir)
    if accounts.names():
        return False
    passwords = {role: _new_password() for role in Role}
    lines = "".join(f"{role.name.lower()} {password}\n" for role, password in passwords.items())
    write_text(controller_dir / FIRST_PASSWORDS, lines, 0o600)
    for role, password in passwords.items():
        accounts.add(role.name.lower(), role, password)
    return True


def provision(plant_dir: Path, controller_dir: Path, hosts: Sequence[str] = ()) -> bool:
    """Make the certificates, trust lists and accounts that are missing, and keep those that exist.

    Args:
        plant_dir: The plant's state directory.
        controller_dir: The controller's state directory.
        hosts: Further names and IP addresses for the servers' certificates.

    Returns:
        Whether the controller got its first users. Their passwords are then in the file `FIRST_PASSWORDS`.
    """
    make_folder(controller_dir)
    plant = server_certificate(plant_dir, "plant", hosts)
    client = server_certificate(controller_dir, "client")
    for name in ("controller", "web"):
        server_certificate(controller_dir, name, hosts)
    TrustList(plant_dir).trust(read_certificate(client.certificate))
    TrustList(controller_dir).trust(read_certificate(plant.certificate))
    _let_controller_log_in(plant_dir, controller_dir)
    return _add_first_users(controller_dir)
