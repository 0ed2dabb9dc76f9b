"""Users, their roles and their hashed passwords, in one file under the state directory."""

import json
import re
import secrets
import unicodedata
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import structlog
from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.output import make_folder, write_text
from surgeline_core.files.text import read_text
from surgeline_core.tags import Role

ANONYMOUS = "anonymous"
FORMAT_VERSION = 1
MIN_PASSWORD, MAX_PASSWORD = 8, 1024  # characters
_NAME = re.compile(r"\w[\w.@-]{0,63}")
# OWASP's setting for Argon2id. It uses one thread, so that a login does not also occupy the scan's core.
_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)
# A file's stamp is its inode, modification time and size. No real file has either of these two.
_UNREADABLE_STAMP = (0, 0, 0)
_OUTDATED_STAMP = (-1, -1, -1)

log = structlog.get_logger()


@dataclass(frozen=True)
class User:
    """One account. Two users are equal if their names and roles are."""

    name: str
    role: Role
    password_hash: str = field(default="", repr=False, compare=False)


def _normalized(text: str) -> str:
    """Return the text in one Unicode form, because keyboards compose accents in different ways."""
    return unicodedata.normalize("NFKC", text)


def _password_bytes(password: str) -> bytes:
    return _normalized(password).encode(errors="surrogatepass")


@cache
def _dummy_hash() -> str:
    """A hash to check for unknown names, so that the time of a login does not reveal which names exist."""
    return _HASHER.hash(secrets.token_bytes(16))


class Accounts:
    """The accounts in `<state-dir>/accounts.json`.

    The file is read again whenever it changes, so running servers follow `surgeline users`. The methods that change
    an account raise BadInputError for a bad name, a bad password or a damaged file.
    """

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / "accounts.json"
        self._users: dict[str, User] = {}
        self._file_stamp: tuple[int, int, int] | None = None
        self._file_error: BadInputError | None = None

    def names(self) -> list[str]:
        """Return the sorted user names. Raises BadInputError if the file is damaged."""
        return sorted(self._users_or_raise())

    def get(self, name: str) -> User | None:
        """Return the user of this name, or None. While the file is damaged, there are no users."""
        if self._reload() and self._file_error:
            log.error("nobody can log in", reason=str(self._file_error))
        return self._users.get(_normalized(name))

    def current(self, user: User) -> User | None:
        """Return a logged-in user with the present role, or None if the account is removed or has a new password."""
        stored = self.get(user.name)
        return stored if stored and stored.password_hash == user.password_hash else None

    def verify(self, name: str, password: str) -> User | None:
        """Return the user if the name and the password match, or else None.

        This takes tens of milliseconds, also for an unknown name, so do not call it on the event loop.
        """
        user = self.get(name)
        password_hash = user.password_hash if user else _dummy_hash()
        try:
            _HASHER.verify(password_hash, _password_bytes(password[: MAX_PASSWORD + 1]))
        except (VerificationError, InvalidHashError):
            return None
        return user

    def add(self, name: str, role: Role, password: str) -> None:
        """Add a user."""
        self.check_new_name(name)
        self._store(User(_normalized(name), role, _hash_new_password(password)))

    def check_new_name(self, name: str) -> None:
        """Raise BadInputError if the name is not valid or is already taken."""
        if not _NAME.fullmatch(_normalized(name)) or name.lower() == ANONYMOUS:
            raise BadInputError(f"{name[:70]!r} cannot be a user's name; use up to 64 letters, digits and . _ - @")
        if _normalized(name) in self._users_or_raise():
            raise BadInputError(f"the user {name!r} exists already; see 'surgeline users --help' to change it")

    def existing(self, name: str) -> User:
        """Return the user of this name. Raises BadInputError if there is none."""
        users = self._users_or_raise()
        if _normalized(name) not in users:
            raise BadInputError(f"{self.path}: {unknown('user', name, users)}")
        return users[_normalized(name)]

    def set_password(self, name: str, password: str) -> None:
        """Change a user's password. This ends the user's logins."""
        user = self.existing(name)
        self._store(User(user.name, user.role, _hash_new_password(password)))

    def set_role(self, name: str, role: Role) -> None:
        """Change a user's role."""
        user = self.existing(name)
        self._store(User(user.name, role, user.password_hash))

    def remove(self, name: str) -> None:
        """Remove a user."""
        removed = self.existing(name)
        self._save([user for user in self._users.values() if user is not removed])

    def _store(self, user: User) -> None:
        self._save(list((self._users_or_raise() | {user.name: user}).values()))

    def _save(self, users: list[User]) -> None:
        entries = {user.name: {"role": user.role.name.lower(), "hash": user.password_hash} for user in users}
        make_folder(self.path.parent)
        write_text(self.path, json.dumps({"version": FORMAT_VERSION, "users": entries}, indent=2) + "\n", 0o600)
        self._file_stamp = _OUTDATED_STAMP

    def _users_or_raise(self) -> dict[str, User]:
        self._reload()
        if self._file_error:
            raise self._file_error
        return self._users

    def _reload(self) -> bool:
        """Read the file again if it has changed, and return whether it has."""
        try:
            status = self.path.stat()
            stamp = status.st_ino, status.st_mtime_ns, status.st_size
        except (FileNotFoundError, NotADirectoryError):
            stamp = None
        except OSError:
            stamp = _UNREADABLE_STAMP  # the attempt to read it, below, reports the reason
        if stamp == self._file_stamp:
            return False
        try:
            self._users = self._read() if stamp else {}
            self._file_error = None
        except BadInputError as error:
            self._users = {}
            self._file_error = error
        self._file_stamp = stamp
        return True

    def _read(self) -> dict[str, User]:
        try:
            document = json.loads(read_text(self.path, 2**22))
            if (version := document["version"]) != FORMAT_VERSION:
                raise BadInputError(f"{self.path}: has format {version!r:.20}; this Surgeline reads {FORMAT_VERSION}")
            return {
                name: User(name, Role[entry["role"].upper()], entry["hash"].encode("ascii").decode())
                for name, entry in document["users"].items()
            }
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise BadInputError(f"{self.path}: is damaged; restore it, or delete it and add the users again") from None


def _hash_new_password(password: str) -> str:
    if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
        raise BadInputError(f"a password needs {MIN_PASSWORD} to {MAX_PASSWORD} characters")
    return _HASHER.hash(_password_bytes(password))
