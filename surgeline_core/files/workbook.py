"""A sheet of an xlsx workbook, as rows."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell, is_value
from surgeline_core.files.rows import HEAD_ROWS, Limits, Percentage, Row, Rows, chosen_table, row_of
from surgeline_core.files.text import with_plain_spaces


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


def _sheet_rows(name: str, sheet: Any) -> Iterator[Row]:
    try:
        sheet.reset_dimensions()  # some programs state a wrong size
        for number, row in enumerate(sheet.iter_rows(), 1):
            yield row_of(number, [_sheet_cell(cell) for cell in row])
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise BadInputError(f"{name}: the workbook is damaged: {error!s:.100}") from None


def _load_sheets(name: str, data: bytes, limits: Limits) -> list[Any]:
    """Return a workbook's sheets. A workbook that would unpack to too much is refused before it is unpacked."""
    import openpyxl

    try:
        limits.check_unpacked(name, sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    except BadInputError:
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise BadInputError(f"{name}: not an xlsx workbook, or a damaged one; save it as xlsx or CSV") from None


def _holds_table(rows: Rows) -> bool:
    """Whether at least two of the first rows have two or more values each."""
    rows_with_values = [row for row in islice(rows, HEAD_ROWS) if sum(map(is_value, row.cells)) > 1]
    return len(rows_with_values) > 1


def open_workbook(name: str, data: bytes, limits: Limits, title: str | None) -> Rows:
    """Open the sheet with this title. With None, open the only visible sheet that holds a table."""
    sheets = _load_sheets(name, data, limits)

    def rows_of(sheet: Any) -> Rows:
        return Rows(name, "", limits, lambda: _sheet_rows(name, sheet))

    if title is None:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(rows_of(sheet))]
    return rows_of(chosen_table(name, "sheet", {sheet.title: sheet for sheet in sheets}, title))
