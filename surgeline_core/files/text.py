"""The one place where users' files become text."""

import codecs
import re
from pathlib import Path

from surgeline_core.errors import BadInputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_ODD_SPACES = dict.fromkeys("\xa0\u2009\u202f", " ") | dict.fromkeys("\u200b\ufeff", "")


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


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200].rstrip(b"\0")
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _as_code_page(match: re.Match[str]) -> str:
    # Outside comments only °, µ, ·, ² and ³ matter, and the Western and most other code pages agree on them.
    return match[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _narrow(data: bytes) -> str:
    """UTF-8, with a Windows code page for whatever is not; a file that two editors saved holds both."""
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return _NOT_UTF8.sub(_as_code_page, data.decode("utf-8-sig", "surrogateescape"))


def read_text(path: Path, max_bytes: int) -> str:
    return decode(path, read_bytes(path, max_bytes))


def decode(path: Path, data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ending."""
    try:
        text = data.decode(encoding) if (encoding := _wide_encoding(data)) else _narrow(data)
    except UnicodeDecodeError:
        raise BadInputError(f"{path}: not a text file, or a damaged one; save it as UTF-8") from None
    text = text.rstrip("\0\x1a")  # a logger that loses power leaves zeros, and DOS an end mark
    if "\0" in text:
        raise BadInputError(f"{path}: not a text file; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def with_plain_spaces(text: str) -> str:
    """Word processors and web pages put in spaces that look like the plain one, or like nothing."""
    for odd, plain in _ODD_SPACES.items():
        text = text.replace(odd, plain)
    return text
