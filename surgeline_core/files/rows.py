"""A delimited text file or a workbook's sheet, as rows of trimmed cells."""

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
MAX_LINE_LENGTH = 2**17
HEAD_ROWS = 500  # the header lies within these, and they show how the file is written
_UNPACKED_FACTOR = 8  # a workbook's XML may be this many times the limit on the file
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]{3,8}[!?])|%|//|!)+")  # but not a spreadsheet's #DIV/0!
_WORD = re.compile(r'"[^"]*"|\S+')
_HEADING = re.compile(r'"[^"]*"|[\[(][^\])]*[\])]|\S+(?: [\[(][^\])]*[\])])?')
_LIST_COMMA = re.compile(r",(?!\d)")


@dataclass(frozen=True)
class Limits:
    bytes: int
    rows: int


class Row(NamedTuple):
    line: int
    cells: list[Cell]
    comment: bool = False


@dataclass(frozen=True)
class Rows:
    """Iterates, any number of times, over the rows that are not empty. `delimiter` is "" for a workbook."""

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
    start = count = 0
    while start < len(text):
        end, count = text.find("\n", start) + 1 or len(text), count + 1
        if end - start > MAX_LINE_LENGTH:
            raise BadInputError(f"{name}:{count}: longer than the limit of {MAX_LINE_LENGTH} characters for a line")
        yield text[start:end]
        start = end


def _split(line: str, delimiter: str) -> list[Cell]:
    if delimiter == " ":
        words = _WORD.findall(line)
        return [word.strip('"') for word in (words if all(map(is_value, words)) else _HEADING.findall(line))]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if '"' in line else None
    return list(map(str.strip, cells or line.split(delimiter)))


def _delimiter(lines: list[str]) -> str:
    """The one that turns most of the text into values. A comma is the last resort, as it may be a decimal mark."""
    scores = dict.fromkeys(_DELIMITERS, 0)
    for line in lines:
        if not _COMMENT.match(line):
            for delimiter in (candidate for candidate in _DELIMITERS if candidate in line):
                values = [str(cell) for cell in _split(line[:400], delimiter) if is_value(cell)]
                values = [value for value in values if not _LIST_COMMA.search(value)]
                scores[delimiter] += sum(map(len, values)) if len(values) > 1 else 0
    return next(delimiter for delimiter, score in scores.items() if score >= 0.8 * max(scores.values()))


def _row(line: int, cells: list[Cell]) -> Row:
    """A comment that has been through a spreadsheet is a first cell that begins with its mark."""
    marker = _COMMENT.match(cells[0]) if cells and isinstance(cells[0], str) else None
    if marker and (rest := marker.string[marker.end() :].strip()):
        cells[0] = rest
    return Row(line, cells, comment=bool(marker))


def _text_rows(name: str, text: str, delimiter: str) -> Iterator[Row]:
    lines = enumerate(_lines(name, text), 1)
    for number, line in lines:
        if marker := _COMMENT.match(line):
            # Some programs put names and units in comments, which are then spaced for the eye.
            rest = line[marker.end() :]
            cells = _split(rest, delimiter if delimiter in rest.strip() else " ")
            if delimiter != " " and rest.startswith(delimiter):  # the mark is a cell: "#" for a count, "%" for a unit
                cells[0] = marker[0].strip()
            yield Row(number, cells, comment=True)
            continue
        if line.count('"') % 2 and re.search(rf'(?:^|{re.escape(delimiter)}) *"[^"]*$', line):
            for _, more in islice(lines, 20):  # a cell with a line break in it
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
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(list(islice(_lines(name, text), HEAD_ROWS)))
    return Rows(name, delimiter, limits, lambda: _text_rows(name, text, delimiter))


def _sheet_cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Percentage(100 * value) if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "") else float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return str(value)
    return "" if value is None else " ".join(with_plain_spaces(str(value)).split())


class Percentage(float):
    """A number that a spreadsheet shows with a per cent sign, as it is shown."""


def _sheet_rows(name: str, sheet: Any) -> Iterator[Row]:
    try:
        sheet.reset_dimensions()  # some programs state a wrong size
        for number, row in enumerate(sheet.iter_rows(), 1):
            yield _row(number, [_sheet_cell(cell) for cell in row])
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise BadInputError(f"{name}: the workbook is damaged: {error!s:.100}") from None


def _open_workbook(name: str, data: bytes, limits: Limits, wanted: str | None) -> Rows:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= _UNPACKED_FACTOR * limits.bytes:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
                sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise BadInputError(f"{name}: not an xlsx workbook, or a damaged one; save it as xlsx or CSV") from None
    if unpacked > _UNPACKED_FACTOR * limits.bytes:
        raise BadInputError(f"{name}: unpacks to more than the limit of {_UNPACKED_FACTOR * limits.bytes >> 20} MiB")

    def rows_of(sheet: Any) -> Rows:
        return Rows(name, "", limits, lambda: _sheet_rows(name, sheet))

    if wanted is not None:
        by_title = {sheet.title.strip().lower(): sheet for sheet in sheets}
        if wanted.strip().lower() not in by_title:
            raise BadInputError(f"{name}: --sheet: {unknown('sheet', wanted, (sheet.title for sheet in sheets))}")
        return rows_of(by_title[wanted.strip().lower()])
    tables = [
        sheet
        for sheet in sheets
        if sheet.sheet_state == "visible"
        and sum(sum(map(is_value, row.cells)) > 1 for row in islice(rows_of(sheet), HEAD_ROWS)) > 1
    ]
    if len(tables) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in tables)
        problem = f"the sheets {titles} all hold numbers; choose one with --sheet" if tables else "holds no table"
        raise BadInputError(f"{name}: {problem}")
    return rows_of(tables[0])


def open_rows(path: Path, limits: Limits, sheet: str | None = None) -> Rows:
    """Open a file by what it holds, whatever its name ends in."""
    data = read_bytes(path, limits.bytes)
    if data.startswith(b"PK\x03\x04"):
        return _open_workbook(str(path), data, limits, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadInputError(f"{path}: an old or password-protected Excel file; save it as plain xlsx or CSV")
    return _open_text(str(path), decode(path, data), limits)
