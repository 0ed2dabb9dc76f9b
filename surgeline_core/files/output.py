"""Writing files so that a failure neither leaves a partial file nor destroys the old one."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from surgeline_core.errors import BadInputError, RunError


def check_writable(*paths: Path | None) -> None:
    """Raise BadInputError if a file cannot be written at one of these paths. None is skipped.

    Call this before long work, so that the user learns of a wrong path at once.
    """
    for path in filter(None, paths):
        if path.is_dir():
            raise BadInputError(f"{path}: is a folder; give a file name")
        if not path.parent.is_dir():
            raise BadInputError(f"{path}: the folder {path.parent} does not exist")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise BadInputError(f"{path}: no permission to write there")


def refuse_existing_config(config: Path | None) -> None:
    """Raise BadInputError if this config file exists. People edit their configs, so a config is never overwritten."""
    if config and config.is_file():
        raise BadInputError(f"{config}: exists already, and a config is never overwritten; give another name")


def sync_folder(folder: Path) -> None:
    """Wait until the folder's list of names is on the disk. A power cut could otherwise undo a new file."""
    with suppress(OSError):  # Windows, and some network file systems, cannot open or sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def create_folder(path: Path) -> None:
    """Create a folder and its parents, unless it exists, so that they survive a power cut. Raises OSError."""
    new_folders = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in new_folders:
        sync_folder(folder.parent)


def make_folder(path: Path) -> None:
    """As `create_folder`, for a path that the user gave. Raises BadInputError."""
    try:
        create_folder(path)
    except OSError as error:
        raise BadInputError(f"{path}: the folder cannot be made: {error.strerror}") from None


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[Path]:
    """Yield the path of a temporary file to write. If the block succeeds, that file replaces `path` atomically.

    `mode` holds the new file's permissions, before the umask. Raises RunError if writing fails.
    """
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.draft")
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            yield path
            return
        try:
            draft.touch(mode)
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(target)
            sync_folder(target.parent)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"{path}: cannot be written: {error.strerror}") from None


def write_text(path: Path, text: str, mode: int = 0o666) -> None:
    """Write UTF-8 text with Unix line endings, atomically. `mode` is as in `replacing`. Raises RunError."""
    with replacing(path, mode) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_new_text(path: Path, text_for: Callable[[Path], str]) -> Path:
    """Write a file without replacing one. If `path` is taken, a number is added to its name. Raises RunError.

    Args:
        text_for: Gives the text, from the path that is used.

    Returns:
        The path that was used.
    """
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    free = path
    while True:
        try:
            free.touch(exist_ok=False)
            break
        except FileExistsError:
            free = next(numbered)
        except OSError as error:
            raise RunError(f"{free}: cannot be written: {error.strerror}") from None
    try:
        write_text(free, text_for(free))
    except BaseException:
        free.unlink()
        raise
    return free
