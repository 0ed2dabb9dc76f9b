"""Machine code that is kept between runs.

What is read here is executed, so only a folder and files that belong to this user, and that nobody else can write to,
are used. The cache only saves time: without it, or with a damaged entry, the code is compiled again.
"""

import hashlib
import os
import secrets
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import structlog

FOLDER_VARIABLE = "SURGELINE_CACHE_DIR"
MOST_ENTRIES = 1000  # beyond this many, the longest unused are removed
_SUFFIX = ".kernel"
_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    """Return the folder for the entries, or None if there is to be no cache."""
    if not hasattr(os, "geteuid"):  # Windows, where the owner is not checked as below
        return None
    if (chosen := os.environ.get(FOLDER_VARIABLE)) is not None:
        return Path(chosen) / "kernels" if chosen else None
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "surgeline" / "kernels"
    except RuntimeError:  # this user has no home
        return None


def _is_private(descriptor: int) -> bool:
    status = os.fstat(descriptor)
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _report_once(folder: Path, why: str) -> None:
    structlog.get_logger().warning(
        f"compiled code is not kept, so each start takes longer; set {FOLDER_VARIABLE} to a folder of your own",
        folder=str(folder),
        why=why,
    )


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    """Yield the folder's descriptor. All access goes through it, so the folder cannot be replaced after its check."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if not _is_private(descriptor):
            raise PermissionError(0, "another user can write to it")
        yield descriptor
    finally:
        os.close(descriptor)


def _opener(folder: int) -> Callable[[str, int], int]:
    """Return the `opener` for a file in the folder. It follows no link, and does not wait for a pipe."""
    return lambda name, flags: os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600, dir_fd=folder)


def _digest(name: str, code: bytes) -> bytes:
    """An entry is this digest and then the code. It covers the name too, so a file under another name is refused."""
    return hashlib.sha256(name.encode() + code).digest()


def _read(folder: int, name: str) -> bytes | None:
    """Return an entry's code, or None if it is absent, damaged or not private."""
    with suppress(OSError), open(name, "rb", opener=_opener(folder)) as file:
        if _is_private(file.fileno()):
            digest, code = file.read(_DIGEST_BYTES), file.read()
            if digest == _digest(name, code):
                with suppress(OSError):  # a folder that is read-only can still be used
                    os.utime(file.fileno())
                return code
    return None


def _write(folder: int, name: str, code: bytes) -> None:
    """Store an entry atomically, as other processes may be reading or writing it. Raises OSError."""
    draft = f"{secrets.token_hex(8)}{_SUFFIX}"
    try:
        with open(draft, "xb", opener=_opener(folder)) as file:
            file.write(_digest(name, code) + code)
        os.replace(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft, dir_fd=folder)


def _remove_unused(folder: int) -> None:
    names = [name for name in os.listdir(folder) if name.endswith(_SUFFIX)]
    if len(names) > MOST_ENTRIES:
        with suppress(FileNotFoundError):  # another process is doing the same
            names.sort(key=lambda name: os.stat(name, dir_fd=folder, follow_symlinks=False).st_mtime_ns)
            for name in names[:-MOST_ENTRIES]:
                os.unlink(name, dir_fd=folder)


def stored_or_built(key: str, build: Callable[[], bytes]) -> bytes:
    """Return the machine code that is stored under `key`. If there is none, build and store it."""
    code, name = None, key + _SUFFIX
    if (path := cache_folder()) is not None:
        try:
            with _opened(path) as folder:
                if (code := _read(folder, name)) is None:
                    code = build()
                    _write(folder, name, code)
                    _remove_unused(folder)
        except OSError as error:
            _report_once(path, error.strerror or str(error))
    return code or build()
