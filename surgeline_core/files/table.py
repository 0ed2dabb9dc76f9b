"""Reading named columns of numbers from a user's table. What is ambiguous is an error, and is never guessed."""

from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.cells import Cell, DecimalMark, decimal_evidence, is_value, number
from surgeline_core.files.column_reader import Column, ColumnReader
from surgeline_core.files.find_columns import chosen_place, find_columns, find_header, is_data, only_column
from surgeline_core.files.headings import Conversion, Heading, Quantity, words
from surgeline_core.files.later_headers import follow_header
from surgeline_core.files.left_out import left_out_note, without_summaries
from surgeline_core.files.rows import HEAD_ROWS, Row, Rows
from surgeline_core.trace import Array
from surgeline_core.units import NUMBER


@dataclass(frozen=True)
class Hints:
    """The user's flags about a table.

    Attributes:
        columns: From `--column KEY=NAME`: a column's name or number, by the key of a quantity.
        units: From `--unit KEY=UNIT`. It overrides the unit in the file.
        decimal: From `--decimal`: the decimal mark, or None to detect it.
        sheet: From `--sheet`: the title of a workbook's sheet, or of such a part of another file.
        where: From `--where COLUMN=VALUE`: only rows with this value in that column are read.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    decimal: DecimalMark | None = None
    sheet: str | None = None
    where: Mapping[str, str] = field(default_factory=dict)

    def resolved(self, quantities: Sequence[Quantity]) -> "Hints":
        """Return the same hints with each quantity's `key` in place of whichever of its names the user wrote."""

        def key_of(flag: str, written: str) -> str:
            for quantity in quantities:
                if quantity.is_named(words(written)):
                    return quantity.key
            raise BadInputError(f"{flag}: {unknown('quantity', written, (quantity.key for quantity in quantities))}")

        columns = {key_of("--column", key): value for key, value in self.columns.items()}
        units = {key_of("--unit", key): value for key, value in self.units.items()}
        return replace(self, columns=columns, units=units)


@dataclass(frozen=True)
class Table:
    """The columns that were read from a file.

    Attributes:
        name: The file's name, for error messages.
        headings: The headings of all the file's columns, also of those that were not read.
        lines: The line number in the file of each row.
        columns: The columns that were read, by the key of their quantity.
        notes: Remarks for the user, such as on the rows that were left out.
    """

    name: str
    headings: list[str]
    lines: Array
    columns: dict[str, Column]
    notes: list[str]


def decimal_mark(rows: Rows, hints: Hints) -> DecimalMark:
    """Return the decimal mark that the user gave, or else the one that the file's numbers show.

    Raises BadInputError if the file has only ambiguous numbers such as 1,234. A point in such numbers is taken as the
    decimal mark, unless semicolons divide the columns, as they do in countries that write a decimal comma.
    """
    if hints.decimal:
        return hints.decimal
    remaining = (row for row in rows if not row.comment)
    ambiguous_marks: set[str] = set()
    while block := list(islice(remaining, HEAD_ROWS)):
        votes, marks = decimal_evidence(cell for row in block if is_data(row) for cell in row.cells)
        if votes["."] != votes[","]:
            return max(votes, key=lambda mark: votes[mark])
        ambiguous_marks |= marks
    if not ambiguous_marks or (ambiguous_marks == {"."} and rows.delimiter != ";"):
        return "."
    mark = "," if "," in ambiguous_marks else "."
    raise BadInputError(
        f"{rows.name}: numbers such as 1{mark}234 may have a decimal mark or a thousands separator; "
        "say which with --decimal point or --decimal comma"
    )


def _conversions(name: str, units: Sequence[tuple[Quantity, str, str]]) -> list[Conversion]:
    """Return each quantity's conversion to SI. Raises BadInputError; one error names all units that are missing.

    Args:
        name: The file's name, for error messages.
        units: For each quantity: the quantity, its place in the file as text for error messages, and its unit or "".
    """
    missing = [(quantity, place) for quantity, place, unit in units if not unit and NUMBER not in quantity.dimensions]
    if missing:
        places = " and ".join(place for _, place in missing)
        flags = " ".join(f"--unit {quantity.key}=UNIT" for quantity, _ in missing)
        examples = "; ".join(" or ".join(d.display or "-" for d in quantity.dimensions) for quantity, _ in missing)
        raise BadInputError(f"{name}: no unit is given for {places}; add {flags} (such as {examples})")
    found = []
    for quantity, place, unit in units:
        try:
            found.append(quantity.convert(unit))
        except ValueError as error:
            raise BadInputError(f"{name}: {place}: {error}, with --unit {quantity.key}=UNIT") from None
    return found


class _Body:
    """The rows of a table that hold its data. The readers follow each later header.

    Attributes:
        notes: After iterating, a note on each kind of row that has numbers and was left out.
    """

    def __init__(self, rows: Rows, first_line: int, width: int, readers: Sequence[ColumnReader]) -> None:
        self._rows, self._first_line, self._width, self._readers = rows, first_line, width, readers
        self.notes: list[str] = []

    def _check_width(self, line: int, cells: list[Cell]) -> None:
        rows, width = self._rows, self._width
        if len(cells) > width and (rows.delimiter in (",", " ") and any(map(is_value, cells[width:]))):
            problem = f"{len(cells)} cells stand under {width} headings"
            if rows.delimiter == ",":
                problem += "; decimal commas need quotation marks, or semicolons between columns"
            raise BadInputError(f"{rows.name}:{line}: {problem}")
        if len(cells) < width and rows.delimiter == " ":
            raise BadInputError(f"{rows.name}:{line}: only {len(cells)} of {width} cells; write nan for an empty one")

    def __iter__(self) -> Iterator[tuple[Row, list[Cell]]]:
        """Yield each row, and its cell for each reader."""
        above: list[int] = []
        summaries: list[int] = []
        others: list[int] = []
        places, has_begun = [reader.place for reader in self._readers], False
        for row in without_summaries(self._rows, places, summaries):
            line, cells, comment = row
            has_begun = has_begun or line >= self._first_line
            if not has_begun:
                above += [line] * is_data(row)
                continue
            selected = [cells[place] if place < len(cells) else "" for place in places]
            if not comment and any(map(is_value, selected)):
                if len(cells) != self._width:
                    self._check_width(line, cells)
                yield row, selected
            elif is_data(Row(line, cells)):
                others.append(line)
            else:
                self._width = follow_header(self._rows, row, self._readers, self._width)
                places[:] = [reader.place for reader in self._readers]
        self.notes = [
            *left_out_note(above, "numbers above the table"),
            *left_out_note([line for line in summaries if line >= self._first_line], "totals or statistics"),
            *left_out_note(others, "comments, or rows with no number in the columns that are read"),
        ]


def _is_same(cell: Cell, text: str, mark: DecimalMark) -> bool:
    """Whether a cell holds this word or number."""
    with suppress(ValueError):
        return number(cell, mark)[0] == number(text.replace(",", "."), ".")[0] or cell == text
    return str(cell).lower() == text.lower()


def _row_filter(name: str, headings: list[Heading], hints: Hints, mark: DecimalMark) -> Callable[[Row], bool]:
    wanted = {chosen_place(name, "--where", column, headings): text for column, text in hints.where.items()}
    return lambda row: all(_is_same(row.cell(at), text, mark) for at, text in wanted.items())


def missing_column(table: Table, keys: Iterable[str]) -> BadInputError:
    """Return the error to raise for a table that has no column for any of the quantities with these keys."""
    keys = list(keys)
    listing = ", ".join(repr(text) for text in table.headings[:15] if text)
    if len(table.headings) > 15:
        listing += ", …"
    found = f"the columns are {listing}" if listing else "the file has no header"
    flags = " or ".join(f"--column {key}=NAME" for key in keys)
    return BadInputError(
        f"{table.name}: no column for {' or '.join(keys)} ({found}); give its name or number with {flags}"
    )


def read_table(
    rows: Rows,
    quantities: Sequence[Quantity],
    hints: Hints,
    needed: Callable[[set[str]], Collection[str]] = set,
    *,
    skips_words: bool = False,
) -> Table:
    """Read the columns of those quantities that the file has, in SI. Raises BadInputError.

    Time and memory are linear in the length of the file.

    Args:
        needed: Takes the keys of the quantities that were found, and returns the keys of those to read. So a bad cell
            in a column that is not needed causes no error. By default, all are read.
        skips_words: As in `ColumnReader`.
    """
    name, hints = rows.name, hints.resolved(quantities)
    headings, first_line = find_header(rows, quantities, hints.columns)
    found = find_columns(name, headings, quantities, hints.columns)
    needed_keys = needed({quantity.key for quantity in found})
    mark = decimal_mark(rows, hints)
    readers = []
    for quantity, matches in found.items():
        if quantity.key in needed_keys:
            column, unit = only_column(name, headings, quantity.key, matches), hints.units.get(quantity.key, "")
            readers.append(ColumnReader(quantity, column, headings[column.place], mark, unit, skips_words=skips_words))

    lines, unwanted = array("d"), array("d")
    body, is_wanted = _Body(rows, first_line, len(headings), readers), _row_filter(name, headings, hints, mark)
    for row, cells in body if readers else ():
        if hints.where and not is_wanted(row):
            unwanted.append(row.line)
            continue
        lines.append(row.line)
        for reader, cell in zip(readers, cells, strict=True):
            try:
                reader.values.append(reader.parse(cell))
            except ValueError as error:
                raise BadInputError(f"{name}:{row.line}: {reader.label}: {error}") from None
    if unwanted and not lines:
        raise BadInputError(f"{name}: no row has the values that --where asks for")

    to_si = _conversions(name, [(reader.quantity, reader.label, reader.unit) for reader in readers])
    columns = {reader.quantity.key: reader.column(name, own) for reader, own in zip(readers, to_si, strict=True)}
    notes = [*rows.notes, *body.notes, *left_out_note(unwanted, "not chosen by --where")]
    return Table(name, [heading.text for heading in headings], np.frombuffer(lines), columns, notes)
