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
MIN_PASSWORD, MAX_PASSWORD = 8, 1024
_NAME = re.compile(r"\w[\w.@-]{0,63}")
# OWASP's setting for Argon2id. One lane, so that a login never takes the scan's core as well.
_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)

log = structlog.get_logger()


@dataclass(frozen=True)
class User:
    name: str
    role: Role
    password_hash: str = field(default="", repr=False, compare=False)


def _normal(text: str) -> str:
    """Keyboards compose accents in different ways."""
    return unicodedata.normalize("NFKC", text)


def _secret(password: str) -> bytes:
    return _normal(password).encode(errors="surrogatepass")


@cache
def _nobodys_hash() -> str:
    return _HASHER.hash(secrets.token_bytes(16))


class Accounts:
    """The file is read again whenever it changes, so running servers follow `surgeline users`."""

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / "accounts.json"
        self._users: dict[str, User] = {}
        self._seen: tuple[int, int, int] | None = None
        self._problem: BadInputError | None = None

    def names(self) -> list[str]:
        """Raises BadInputError if the file is damaged."""
        return sorted(self._sound_users())

    def get(self, name: str) -> User | None:
        """While the file is damaged there are no users."""
        if self._reload() and self._problem:
            log.error("nobody can log in", reason=str(self._problem))
        return self._users.get(_normal(name))

    def current(self, user: User) -> User | None:
        """A logged-in user with today's role, or None once the account is gone or has a new password."""
        now = self.get(user.name)
        return now if now and now.password_hash == user.password_hash else None

    def verify(self, name: str, password: str) -> User | None:
        """Takes tens of milliseconds, for unknown names too: call it off the event loop."""
        user = self.get(name)
        try:
            _HASHER.verify(user.password_hash if user else _nobodys_hash(), _secret(password[: MAX_PASSWORD + 1]))
        except (VerificationError, InvalidHashError):
            return None
        return user

    def add(self, name: str, role: Role, password: str) -> None:
        self.check_new_name(name)
        self._store(User(_normal(name), role, _hashed(password)))

    def check_new_name(self, name: str) -> None:
        if not _NAME.fullmatch(_normal(name)) or name.lower() == ANONYMOUS:
            raise BadInputError(f"{name[:70]!r} cannot be a user's name; use up to 64 letters, digits and . _ - @")
        if _normal(name) in self._sound_users():
            raise BadInputError(f"the user {name!r} exists already; see 'surgeline users --help' to change it")

    def existing(self, name: str) -> User:
        users = self._sound_users()
        if _normal(name) not in users:
            raise BadInputError(f"{self.path}: {unknown('user', name, users)}")
        return users[_normal(name)]

    def set_password(self, name: str, password: str) -> None:
        user = self.existing(name)
        self._store(User(user.name, user.role, _hashed(password)))

    def set_role(self, name: str, role: Role) -> None:
        user = self.existing(name)
        self._store(User(user.name, role, user.password_hash))

    def remove(self, name: str) -> None:
        gone = self.existing(name)
        self._save([user for user in self._users.values() if user is not gone])

    def _store(self, user: User) -> None:
        self._save(list((self._sound_users() | {user.name: user}).values()))

    def _save(self, users: list[User]) -> None:
        entries = {user.name: {"role": user.role.name.lower(), "hash": user.password_hash} for user in users}
        make_folder(self.path.parent)
        write_text(self.path, json.dumps({"version": FORMAT_VERSION, "users": entries}, indent=2) + "\n", 0o600)
        self._seen = (-1, -1, -1)

    def _sound_users(self) -> dict[str, User]:
        self._reload()
        if self._problem:
            raise self._problem
        return self._users

    def _reload(self) -> bool:
        """Returns whether the file has changed."""
        try:
            status = self.path.stat()
            seen = status.st_ino, status.st_mtime_ns, status.st_size
        except (FileNotFoundError, NotADirectoryError):
            seen = None
        except OSError:
            seen = 0, 0, 0  # reading it gives the reason
        if seen == self._seen:
            return False
        try:
            self._users, self._problem = self._read() if seen else {}, None
        except BadInputError as problem:
            self._users, self._problem = {}, problem
        self._seen = seen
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


def _hashed(password: str) -> str:
    if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
        raise BadInputError(f"a password needs {MIN_PASSWORD} to {MAX_PASSWORD} characters")
    return _HASHER.hash(_secret(password))
