"""Reading named columns of numbers from a user's table. What is ambiguous is an error, and is never guessed."""

import math
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.cells import (
    Cell,
    Clock,
    DecimalMark,
    decimal_evidence,
    is_clock,
    is_value,
    number,
)
from surgeline_core.files.find_columns import FoundColumn, find_columns, find_header, is_data
from surgeline_core.files.headings import Conversion, Heading, Quantity, words
from surgeline_core.files.rows import HEAD_ROWS, Percentage, Rows
from surgeline_core.trace import Array
from surgeline_core.units import NUMBER, TIME, Dimension

# A row whose first cell is one of these words is a summary, and is skipped.
_SUMMARIES = frozenset({"total", "totals", "sum", "mean", "average", "min", "max", "count"})


@dataclass(frozen=True)
class Hints:
    """The user's flags about a table.

    Attributes:
        columns: From `--column KEY=NAME`: a column's name or number, by the key of a quantity.
        units: From `--unit KEY=UNIT`. It overrides the unit in the file.
        decimal: From `--decimal`: the decimal mark, or None to detect it.
        sheet: From `--sheet`: the title of a workbook's sheet.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    decimal: DecimalMark | None = None
    sheet: str | None = None

    def resolved(self, quantities: Sequence[Quantity]) -> "Hints":
        """Return the same hints with each quantity's `key` in place of whichever of its names the user wrote."""

        def key_of(flag: str, written: str) -> str:
            for quantity in quantities:
                if quantity.is_named(words(written)):
                    return quantity.key
            raise BadInputError(f"{flag}: {unknown('quantity', written, (quantity.key for quantity in quantities))}")

        columns = {key_of("--column", key): value for key, value in self.columns.items()}
        units = {key_of("--unit", key): value for key, value in self.units.items()}
        return Hints(columns, units, self.decimal, self.sheet)


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        heading: The heading as it is written in the file.
        unit: The unit from which the values were converted.
        dimension: The dimension that this unit has.
        values: The SI values. A missing value is NaN.
        is_clock: Whether the cells were time stamps. The values are then seconds from an arbitrary start.
    """

    heading: str
    unit: str
    dimension: Dimension
    values: Array
    is_clock: bool = False


@dataclass(frozen=True)
class Table:
    """The columns that were read from a file.

    Attributes:
        name: The file's name, for error messages.
        headings: The headings of all the file's columns, also of those that were not read.
        lines: The line number in the file of each row.
        columns: The columns that were read, by the key of their quantity.
    """

    name: str
    headings: list[str]
    lines: Array
    columns: dict[str, Column]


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


def conversions(name: str, units: Sequence[tuple[Quantity, str, str]]) -> list[Conversion]:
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


class _ColumnReader:
    """Collects the values of one column, as they are written. A unit in its cells must be the same in all of them."""

    def __init__(self, quantity: Quantity, found: FoundColumn, heading: Heading, mark: DecimalMark) -> None:
        self.quantity = quantity
        self.place = found.place
        self.label = f"column {found.place + 1} ({heading.text or quantity.key})"  # for error messages
        self.values = array("d")
        self._heading = heading
        self._heading_unit = found.unit
        self._cell_unit = ""
        self._mark = mark
        self._may_be_clock = TIME in quantity.dimensions
        self._clock: Clock | None = None  # set if the first cell is a time stamp

    def parse(self, cell: Cell) -> float:
        """Return the value of the column's next cell. Raises ValueError."""
        # The fast path for a plain number, because a log can have millions of cells.
        if self._mark == "." and type(cell) is str and not self._clock:
            try:
                if math.isfinite(value := float(cell)):
                    return value
            except ValueError:
                pass
        if not self._clock and self._may_be_clock and not self.values and is_clock(cell):
            self._clock = Clock()
        if self._clock:
            return self._clock.seconds(cell)
        value, unit = (float(cell), "%") if isinstance(cell, Percentage) else number(cell, self._mark)
        if unit and self._cell_unit and unit != self._cell_unit:
            raise ValueError(f"the unit changes from {self._cell_unit!r} to {unit!r}")
        self._cell_unit = self._cell_unit or unit
        return value

    def unit(self, hints: Hints) -> str:
        """Return the unit of the values: that of the user's flag, or else of the cells, or else of the heading."""
        if self._clock:
            return "s"
        return hints.units.get(self.quantity.key) or self._cell_unit or self._heading_unit

    def column(self, unit: str, to_si: Conversion) -> Column:
        """Return the collected values, converted from `unit` to SI."""
        values = np.frombuffer(self.values) * to_si.scale + to_si.offset
        return Column(self._heading.text, unit, to_si.dimension, values, is_clock=bool(self._clock))


def _data_rows(rows: Rows, first_line: int, width: int, places: Sequence[int]) -> Iterator[tuple[int, list[Cell]]]:
    """Yield the line number of each data row, and its cells at `places`. `width` is the number of headings.

    Comments, repeated headers, closing remarks and totals are skipped.
    """
    for line, cells, comment in rows:
        if line < first_line or comment:
            continue
        selected = [cells[place] if place < len(cells) else "" for place in places]
        if not any(map(is_value, selected)) or str(cells[0]).lower().rstrip(":") in _SUMMARIES:
            continue
        if len(cells) > width and (rows.delimiter in (",", " ") and any(map(is_value, cells[width:]))):
            problem = f"{len(cells)} cells stand under {width} headings"
            if rows.delimiter == ",":
                problem += "; decimal commas need quotation marks, or semicolons between columns"
            raise BadInputError(f"{rows.name}:{line}: {problem}")
        if len(cells) < width and rows.delimiter == " ":
            raise BadInputError(f"{rows.name}:{line}: only {len(cells)} of {width} cells; write nan for an empty one")
        yield line, selected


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
    rows: Rows, quantities: Sequence[Quantity], hints: Hints, needed: Callable[[set[str]], Collection[str]] = set
) -> Table:
    """Read the columns of those quantities that the file has, in SI. Raises BadInputError.

    Time and memory are linear in the length of the file.

    Args:
        needed: Takes the keys of the quantities that were found, and returns the keys of those to read. So a bad cell
            in a column that is not needed causes no error. By default, all are read.
    """
    hints = hints.resolved(quantities)
    headings, first_line = find_header(rows, quantities, hints.columns)
    found = find_columns(rows.name, headings, quantities, hints.columns)
    needed_keys = needed({quantity.key for quantity in found})
    mark = decimal_mark(rows, hints)
    readers = [
        _ColumnReader(quantity, column, headings[column.place], mark)
        for quantity, column in found.items()
        if quantity.key in needed_keys
    ]

    lines = array("d")
    for line, cells in _data_rows(rows, first_line, len(headings), [reader.place for reader in readers]):
        lines.append(line)
        for reader, cell in zip(readers, cells, strict=True):
            try:
                reader.values.append(reader.parse(cell))
            except ValueError as error:
                raise BadInputError(f"{rows.name}:{line}: {reader.label}: {error}") from None

    units = [(reader.quantity, reader.label, reader.unit(hints)) for reader in readers]
    columns = {
        reader.quantity.key: reader.column(reader.unit(hints), to_si)
        for reader, to_si in zip(readers, conversions(rows.name, units), strict=True)
    }
    return Table(rows.name, [heading.text for heading in headings], np.frombuffer(lines), columns)
