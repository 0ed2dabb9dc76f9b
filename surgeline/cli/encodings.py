"""Running in a locale that lacks some characters, such as the C locale of a service or a container."""

import codecs
import io
import os
import sys

_SUBSTITUTES = {
    "±": "+/-", "µ": "u", "°": "deg", "·": "*", "×": "x", "²": "^2", "³": "^3", "–": "-", "−": "-", "…": "...",
    "≤": "<=", "≥": ">=", "→": "->", "₂": "2",
}  # fmt: skip


def _substitute(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_SUBSTITUTES.get(character, "?") for character in error.object[error.start : error.end]), error.end


def tolerate_any_locale() -> None:
    """Print a substitute for each character that the terminal lacks, and take file names and arguments as UTF-8."""
    if sys.getfilesystemencoding() == "ascii" and os.name == "posix" and os.environ.get("PYTHONUTF8") != "1":
        # Python fixes the encoding of file names as it starts, so it has to start again.
        environment = {"PYTHONIOENCODING": "ascii"} | dict(os.environ) | {"PYTHONUTF8": "1"}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)
    codecs.register_error("substitute", _substitute)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="substitute")
