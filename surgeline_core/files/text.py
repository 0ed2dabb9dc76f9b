"""The one place where users' files become text."""

import codecs
from pathlib import Path

from surgeline_core.errors import BadInputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a whole file, refusing at once one that is too large."""
    try:
        too_large = path.stat().st_size > max_bytes
        with path.open("rb") as file:
            data = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise BadInputError(f"{path}: cannot be read: {error.strerror}") from None
    if too_large or len(data) > max_bytes:
        raise BadInputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB for this kind of file")
    return data


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    head = data[:200]
    if head.count(0) > len(head) // 4:
        return ("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be",)
    # Outside comments only °, µ, ·, ² and ³ matter, and the Windows code pages agree on them.
    return "utf-8", "cp1252", "latin-1"


def read_text(path: Path, max_bytes: int) -> str:
    return decode(path, read_bytes(path, max_bytes))


def decode(path: Path, data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ending."""
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    raise BadInputError(f"{path}: not a text file; save it as UTF-8")
