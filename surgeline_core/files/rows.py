"""A table as rows of trimmed cells, and reading delimited text as such rows."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.cells import Cell, is_value
from surgeline_core.files.text import with_plain_spaces

MAX_COLUMNS = 2000
MAX_LINE_LENGTH = 2**17  # characters
HEAD_ROWS = 500  # the header must be within this many rows, and the file's format is detected from them
_UNPACKED_FACTOR = 8  # a compressed file may unpack to this many times the limit on the file
_DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference
# The mark that begins a comment. A spreadsheet's error value, such as #N/A or #DIV/0!, is not a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]{3,8}[!?])|%|//|!)+")
# A cell in a line that spaces divide. In a heading, a unit in brackets stays with the name before it.
_WORD = re.compile(r'"[^"]*"|\S+')
_HEADING = re.compile(r'"[^"]*"|[\[(][^\])]*[\])]|\S+(?: [\[(][^\])]*[\])])?')
_LIST_COMMA = re.compile(r",(?!\d)")  # a comma that cannot be a decimal mark


@dataclass(frozen=True)
class Limits:
    """The largest file that is accepted, in bytes and in rows."""

    bytes: int
    rows: int

    def check_unpacked(self, name: str, size: int) -> None:
        """Raise BadInputError if a file would unpack to too many bytes."""
        if size > (most := _UNPACKED_FACTOR * self.bytes):
            raise BadInputError(f"{name}: unpacks to more than the limit of {most >> 20} MiB")

    def check_table(self, name: str, rows: int, columns: int = 0) -> None:
        """Raise BadInputError if a table has too many rows or columns."""
        if rows > self.rows:
            raise BadInputError(f"{name}: more than the limit of {self.rows} rows for this kind of file")
        if columns > MAX_COLUMNS:
            raise BadInputError(f"{name}: more than the limit of {MAX_COLUMNS} columns")


class Row(NamedTuple):
    """A row's cells, with its line number from 1. `comment` is True if the row began with a comment mark."""

    line: int
    cells: list[Cell]
    comment: bool = False

    def cell(self, place: int) -> Cell:
        """Return the cell with this index, or "" beyond the row's end."""
        return self.cells[place] if place < len(self.cells) else ""


@dataclass(frozen=True)
class Rows:
    """The rows of a file that are not empty, without their empty last cells. It can be iterated more than once.

    Attributes:
        name: The file's name, for error messages.
        delimiter: The character between cells, or "" if the cells are not divided by one.
        limits: Iterating raises BadInputError beyond these.
        notes: Remarks for the user on how the file was read.
    """

    name: str
    delimiter: str
    limits: Limits
    _read: Callable[[], Iterator[Row]]
    notes: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Row]:
        for row in self._read():
            cells = row.cells
            while cells and cells[-1] == "":
                cells.pop()
            if len(cells) > MAX_COLUMNS or row.line > self.limits.rows:
                self.limits.check_table(f"{self.name}:{row.line}", row.line, len(cells))
            if cells:
                yield row

    def rearranged(self, read: Callable[[], Iterator[Row]], *notes: str) -> "Rows":
        """Return other rows of the same file, whose cells are all in their right places."""
        delimiter = ";" if self.delimiter == ";" else ""  # a semicolon says something about the decimal mark
        return Rows(self.name, delimiter, self.limits, read, (*self.notes, *notes))


def _lines(name: str, text: str) -> Iterator[str]:
    """Yield the lines one at a time, so that a large file is not held twice in memory."""
    start = count = 0
    while start < len(text):
        newline = text.find("\n", start)
        end = newline + 1 if newline >= 0 else len(text)
        count += 1
        if end - start > MAX_LINE_LENGTH:
            raise BadInputError(f"{name}:{count}: longer than the limit of {MAX_LINE_LENGTH} characters for a line")
        yield text[start:end]
        start = end


def _split(line: str, delimiter: str) -> list[Cell]:
    if delimiter == " ":
        words = _WORD.findall(line)
        return [word.strip('"') for word in (words if all(map(is_value, words)) else _HEADING.findall(line))]
    # The csv module is slower than `split`, so it is used only for a line with quotation marks.
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if '"' in line else None
    return list(map(str.strip, cells or line.split(delimiter)))


def _detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter that turns the most characters into values.

    If several come within 80 % of the best, the first in `_DELIMITERS` wins. A comma is late in that order, because it
    may be a decimal mark.
    """
    scores = dict.fromkeys(_DELIMITERS, 0)
    for line in lines:
        if _COMMENT.match(line):
            continue
        for delimiter in _DELIMITERS:
            if delimiter in line:
                values = [str(cell) for cell in _split(line[:400], delimiter) if is_value(cell)]
                values = [value for value in values if not _LIST_COMMA.search(value)]
                if len(values) > 1:
                    scores[delimiter] += sum(map(len, values))
    return next(delimiter for delimiter, score in scores.items() if score >= 0.8 * max(scores.values()))


def row_of(line: int, cells: list[Cell]) -> Row:
    """Make a row. It is a comment if its first cell begins with a comment mark, as after saving in a spreadsheet."""
    marker = _COMMENT.match(cells[0]) if cells and isinstance(cells[0], str) else None
    if marker and (rest := marker.string[marker.end() :].strip()):
        cells[0] = rest
    return Row(line, cells, comment=bool(marker))


def _comment_cells(line: str, marker: re.Match[str], delimiter: str) -> list[Cell]:
    """Split a comment line. Some programs put the header in a comment, and align it with spaces."""
    rest = line[marker.end() :]
    cells = _split(rest, delimiter if delimiter in rest.strip() else " ")
    if delimiter != " " and rest.startswith(delimiter):  # the mark is a whole cell: "#" for a count, "%" for a unit
        cells[:1] = [marker[0].strip()]
    return cells


def _text_rows(name: str, text: str, delimiter: str) -> Iterator[Row]:
    lines = enumerate(_lines(name, text), 1)
    for number, line in lines:
        if marker := _COMMENT.match(line):
            yield Row(number, _comment_cells(line, marker, delimiter), comment=True)
            continue
        if line.count('"') % 2 and re.search(rf'(?:^|{re.escape(delimiter)}) *"[^"]*$', line):
            # A quoted cell has a line break in it. Join the next lines, up to the closing quotation mark.
            for _, more in islice(lines, 20):
                line = f"{line.rstrip()} {more}"
                if '"' in more:
                    break
            else:
                raise BadInputError(f"{name}:{number}: a quotation mark is opened and not closed")
        yield row_of(number, _split(line, delimiter))


def open_text(name: str, text: str, limits: Limits) -> Rows:
    """Open delimited text. `name` is the file's. Raises BadInputError."""
    limits.check_table(name, text.count("\n"))
    text = with_plain_spaces(text)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel's way to state the delimiter
    delimiter = declared[1] if declared else _detect_delimiter(list(islice(_lines(name, text), HEAD_ROWS)))
    return Rows(name, delimiter, limits, lambda: _text_rows(name, text, delimiter))


class Percentage(float):
    """A workbook's number that is formatted as a percentage. It holds the number as shown: 50.0 for 50 %."""


def chosen_table(name: str, kind: str, tables: Mapping[str, Any], title: str | None) -> Any:
    """Return the table that `--sheet` names. With None, there must be only one. `kind` is the word for a table."""
    by_title = {key.strip().lower(): table for key, table in tables.items()}
    if title is not None and title.strip().lower() not in by_title:
        raise BadInputError(f"{name}: --sheet: {unknown(kind, title, tables)}")
    if title is None and len(tables) != 1:
        listing = ", ".join(map(repr, list(tables)[:15]))
        problem = f"the {kind}s {listing} all hold numbers; choose one with --sheet" if tables else "holds no table"
        raise BadInputError(f"{name}: {problem}")
    return next(iter(tables.values())) if title is None else by_title[title.strip().lower()]
