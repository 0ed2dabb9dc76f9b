"""Reading users' files as text, in any common encoding. All text input goes through here."""

import codecs
import re
from pathlib import Path

from surgeline_core.errors import BadInputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")  # what "surrogateescape" makes of bytes that are not UTF-8
_SPECIAL_SPACES = dict.fromkeys("\xa0\u2009\u202f", " ") | dict.fromkeys("\u200b\ufeff", "")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a whole file. Raises BadInputError if it cannot be read, or if it is larger than `max_bytes`."""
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
    """Detect UTF-16 or UTF-32 by its byte order mark, or UTF-16 by its many zero bytes. Otherwise return None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200].rstrip(b"\0")
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _as_code_page(match: re.Match[str]) -> str:
    # Outside comments, only °, µ, ·, ² and ³ matter. Most code pages have them at the same codes as cp1252.
    return match[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _decode_8_bit(data: bytes) -> str:
    """Decode UTF-8, and any other bytes by a Windows code page. A file that two editors have saved can hold both."""
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return _NOT_UTF8.sub(_as_code_page, data.decode("utf-8-sig", "surrogateescape"))


def read_text(path: Path, max_bytes: int) -> str:
    """Read a whole file as text; see `read_bytes` and `decode`. Raises BadInputError."""
    return decode(path, read_bytes(path, max_bytes))


def decode(path: Path, data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a Windows code page, and change all line endings to newlines.

    Raises a BadInputError that names `path` if the data are not text.
    """
    try:
        text = data.decode(encoding) if (encoding := _wide_encoding(data)) else _decode_8_bit(data)
    except UnicodeDecodeError:
        raise BadInputError(f"{path}: not a text file, or a damaged one; save it as UTF-8") from None
    text = text.rstrip("\0\x1a")  # a logger that loses power leaves zeros; DOS programs add an end-of-file mark
    if "\0" in text:
        raise BadInputError(f"{path}: not a text file; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def with_plain_spaces(text: str) -> str:
    """Replace no-break and thin spaces by plain ones, and remove zero-width ones. Word processors put these in."""
    for special, plain in _SPECIAL_SPACES.items():
        text = text.replace(special, plain)
    return text
