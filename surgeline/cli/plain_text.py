"""Plain text for the terminal. Tables are never wrapped or cut, because users copy names and node ids from them."""

from collections.abc import Iterable, Sequence
from pathlib import Path


def aligned_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """One line for each row, with the columns aligned to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table that is indented by two spaces, and ends with a line break."""
    indented = [["", *row] for row in (header, *rows)]
    return "".join(f"{line}\n" for line in aligned_lines(indented))


def written_files(out: Path | None, report: Path | None) -> str:
    """A sentence that names the config and the report that were written, or says how to get them."""
    names = " and ".join(str(path) for path in (out, report) if path)
    return f"Wrote {names}." if names else "Add --out FILE.toml for the config, and --report FILE.html for the plots."


def print_columns(rows: list[list[str]]) -> None:
    """Print a table. Some text comes from the plant's server, so characters that are not printable are replaced."""
    printable = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    for line in aligned_lines(printable):
        print(line)
