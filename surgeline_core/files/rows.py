"""Reading a delimited text file, or a sheet of an xlsx workbook, as rows of trimmed cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.cells import Cell, is_value
from surgeline_core.files.text import decode, read_bytes, with_plain_spaces

MAX_COLUMNS = 2000
MAX_LINE_LENGTH = 2**17  # characters
HEAD_ROWS = 500  # the header must be within this many rows, and the file's format is detected from them
_UNPACKED_FACTOR = 8  # a workbook's XML may be this many times the limit on the file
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


class Row(NamedTuple):
    """A row's cells, with its line number from 1. `comment` is True if the row began with a comment mark."""

    line: int
    cells: list[Cell]
    comment: bool = False


@dataclass(frozen=True)
class Rows:
    """The rows of a file that are not empty, without their empty last cells. It can be iterated more than once.

    Attributes:
        name: The file's name, for error messages.
        delimiter: The character between cells, or "" for a workbook.
        limits: Iterating raises BadInputError beyond these.
    """

    name: str
    delimiter: str
    limits: Limits
    _read: Callable[[], Iterator[Row]]

    def __iter__(self) -> Iterator[Row]:
        for row in self._read():
            cells = row.cells
            while cells and cells[-1] == "":
                cells.pop()
            if len(cells) > MAX_COLUMNS:
                raise BadInputError(f"{self.name}:{row.line}: more than the limit of {MAX_COLUMNS} columns")
            if row.line > self.limits.rows:
                raise _too_long(self.name, self.limits)
            if cells:
                yield row


def _too_long(name: str, limits: Limits) -> BadInputError:
    return BadInputError(f"{name}: more than the limit of {limits.rows} rows for this kind of file")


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


def _row(line: int, cells: list[Cell]) -> Row:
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
        yield _row(number, _split(line, delimiter))


def _open_text(name: str, text: str, limits: Limits) -> Rows:
    if text.count("\n") > limits.rows:
        raise _too_long(name, limits)
    text = with_plain_spaces(text)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel's way to state the delimiter
    delimiter = declared[1] if declared else _detect_delimiter(list(islice(_lines(name, text), HEAD_ROWS)))
    return Rows(name, delimiter, limits, lambda: _text_rows(name, text, delimiter))


def _sheet_cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A per cent sign in the format scales the number, unless it is quoted or escaped.
        format_codes = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        return Percentage(100 * value) if "%" in format_codes else float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return str(value)
    return "" if value is None else " ".join(with_plain_spaces(str(value)).split())


class Percentage(float):
    """A workbook's number that is formatted as a percentage. It holds the number as shown: 50.0 for 50 %."""


def _sheet_rows(name: str, sheet: Any) -> Iterator[Row]:
    try:
        sheet.reset_dimensions()  # some programs state a wrong size
        for number, row in enumerate(sheet.iter_rows(), 1):
            yield _row(number, [_sheet_cell(cell) for cell in row])
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise BadInputError(f"{name}: the workbook is damaged: {error!s:.100}") from None


def _load_sheets(name: str, data: bytes, limits: Limits) -> list[Any]:
    """Return a workbook's sheets. A workbook that would unpack to too much is refused before it is unpacked."""
    import openpyxl

    max_unpacked = _UNPACKED_FACTOR * limits.bytes
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= max_unpacked:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
                return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise BadInputError(f"{name}: not an xlsx workbook, or a damaged one; save it as xlsx or CSV") from None
    raise BadInputError(f"{name}: unpacks to more than the limit of {max_unpacked >> 20} MiB")


def _holds_table(rows: Rows) -> bool:
    """Whether at least two of the first rows have two or more values each."""
    rows_with_values = [row for row in islice(rows, HEAD_ROWS) if sum(map(is_value, row.cells)) > 1]
    return len(rows_with_values) > 1


def _open_workbook(name: str, data: bytes, limits: Limits, title: str | None) -> Rows:
    """Open the sheet with this title. With None, open the only visible sheet that holds a table."""
    sheets = _load_sheets(name, data, limits)

    def rows_of(sheet: Any) -> Rows:
        return Rows(name, "", limits, lambda: _sheet_rows(name, sheet))

    if title is not None:
        by_title = {sheet.title.strip().lower(): sheet for sheet in sheets}
        if title.strip().lower() not in by_title:
            raise BadInputError(f"{name}: --sheet: {unknown('sheet', title, (sheet.title for sheet in sheets))}")
        return rows_of(by_title[title.strip().lower()])
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(rows_of(sheet))]
    if len(tables) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in tables)
        problem = f"the sheets {titles} all hold numbers; choose one with --sheet" if tables else "holds no table"
        raise BadInputError(f"{name}: {problem}")
    return rows_of(tables[0])


def open_rows(path: Path, limits: Limits, sheet: str | None = None) -> Rows:
    """Open a text file or a workbook. Its content shows which it is; its name does not matter. Raises BadInputError.

    `sheet` is the title of a workbook's sheet. It is needed only if more than one sheet holds a table.
    """
    data = read_bytes(path, limits.bytes)
    if data.startswith(b"PK\x03\x04"):  # a ZIP archive, which an xlsx file is
        return _open_workbook(str(path), data, limits, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):  # an OLE compound file
        raise BadInputError(f"{path}: an old or password-protected Excel file; save it as plain xlsx or CSV")
    return _open_text(str(path), decode(path, data), limits)
