"""Named columns of numbers from a table as people save it. Nothing that is ambiguous is guessed."""

import math
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest

import numpy as np

from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.cells import (
    Cell,
    Clock,
    DecimalMark,
    decimal_evidence,
    is_clock,
    is_missing,
    is_value,
    number,
)
from surgeline_core.files.headings import Conversion, Heading, Quantity, words
from surgeline_core.files.rows import HEAD_ROWS, Percentage, Row, Rows
from surgeline_core.trace import Array
from surgeline_core.units import NUMBER, TIME, Dimension

_SUMMARIES = frozenset({"total", "totals", "sum", "mean", "average", "min", "max", "count"})
NO_COLUMN = "none"


@dataclass(frozen=True)
class Hints:
    """What the user's flags settle: `--column KEY=NAME`, `--unit KEY=UNIT`, `--decimal` and `--sheet`."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    decimal: DecimalMark | None = None
    sheet: str | None = None

    def resolved(self, quantities: Sequence[Quantity]) -> "Hints":
        """The same hints under the quantities' own keys, whichever of their names the user chose."""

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
    """SI values, NaN where a cell is empty."""

    heading: str
    unit: str
    dimension: Dimension
    values: Array
    is_clock: bool = False  # time stamps, as seconds from an arbitrary moment


@dataclass(frozen=True)
class Table:
    name: str
    headings: list[str]
    lines: Array
    columns: dict[str, Column]


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if not is_missing(cell)]
    return not row.comment and sum(map(is_value, filled)) >= max(2, len(filled) / 3)


def decimal_mark(rows: Rows, hints: Hints) -> DecimalMark:
    """The mark that the file's own numbers prove."""
    if hints.decimal:
        return hints.decimal
    data, unclear = (row for row in rows if not row.comment), set[str]()
    while block := list(islice(data, HEAD_ROWS)):
        votes, marks = decimal_evidence(cell for row in block if _is_data(row) for cell in row.cells)
        if votes["."] != votes[","]:
            return max(votes, key=lambda mark: votes[mark])
        unclear |= marks
    if not unclear or (unclear == {"."} and rows.delimiter != ";"):
        return "."
    mark = max(unclear, key=",".__eq__)
    raise BadInputError(
        f"{rows.name}: numbers such as 1{mark}234 may have a decimal mark or a thousands separator; "
        "say which with --decimal point or --decimal comma"
    )


def conversions(name: str, units: Sequence[tuple[Quantity, str, str]]) -> list[Conversion]:
    """For each quantity, where it was found and its unit. One error names every unit that is missing."""
    if missing := [
        (quantity, place) for quantity, place, unit in units if not unit and NUMBER not in quantity.dimensions
    ]:
        places = " and ".join(place for _, place in missing)
        flags = " ".join(f"--unit {quantity.key}=UNIT" for quantity, _ in missing)
        like = "; ".join(" or ".join(d.display or "-" for d in quantity.dimensions) for quantity, _ in missing)
        raise BadInputError(f"{name}: no unit is given for {places}; add {flags} (such as {like})")
    found = []
    for quantity, place, unit in units:
        try:
            found.append(quantity.convert(unit))
        except ValueError as error:
            raise BadInputError(f"{name}: {place}: {error}, with --unit {quantity.key}=UNIT") from None
    return found


def _header(rows: Rows, quantities: Sequence[Quantity], hints: Hints) -> tuple[list[Heading], int]:
    """The headings, and the line on which the data begin. The header is the row above them that names the most."""
    head, chosen = list(islice(rows, HEAD_ROWS)), {name.strip().lower() for name in hints.columns.values()}
    best, best_score, first = None, (0, 0), None
    for place, row in enumerate(head):
        if _is_data(row):
            first = place if first is None else first
            if best_score[0] > 1:
                break
            continue
        headings = [Heading.parse(str(cell)) for cell in row.cells]
        named = sum(
            bool({h.text.lower(), h.name.lower()} & chosen) or any(q.unit_in(h) is not None for q in quantities)
            for h in headings
        )
        following = next((len(later.cells) for later in head[place:] if _is_data(later)), 0)
        score = (named, int(len(headings) == following) + int(not row.comment))
        if following and (score > best_score or (score == best_score and named)) and (named > 1 or first is None):
            best, best_score, first = place, score, None
    if first is None:
        raise BadInputError(f"{rows.name}: holds no table of numbers in its first {HEAD_ROWS} rows")
    if best is None:
        return [Heading("", "", "")] * max(len(row.cells) for row in head[first:] if _is_data(row)), head[first].line
    names = [str(cell) for cell in head[best].cells]
    units: Sequence[Cell] = next((row.cells for row in head[best + 1 : first] if _is_unit_row(row, quantities)), [])
    if rows.delimiter == " " or (head[best].comment and len(names) != len(head[first].cells)):
        names, units = (_aligned(rows, head[best], cells, len(head[first].cells)) for cells in (names, units))
    pairs = zip_longest(names, units[: len(names)], fillvalue="")
    return [Heading.parse(name, _unit_text(unit)) for name, unit in pairs], head[first].line


def _unit_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


def _aligned(rows: Rows, header: Row, cells: Sequence[Cell], width: int) -> list[str]:
    """Names that only spaces divide can be matched with the columns only if there are as many of them."""
    texts = [str(cell) for cell in cells][len(cells) == width + 1 and cells[0] in ("#", "%") :]
    if texts and len(texts) != width and (rows.delimiter == " " or len(texts) < width):
        raise BadInputError(
            f"{rows.name}:{header.line}: {len(texts)} names or units stand over {width} columns; "
            "divide the columns with tabs, or put each name in quotation marks"
        )
    return texts


def _is_unit_row(row: Row, quantities: Sequence[Quantity]) -> bool:
    def is_unit(text: str) -> bool:
        for quantity in quantities:
            try:
                return bool(text.strip("-–= ") and quantity.convert(text))
            except ValueError:
                continue
        return False

    return len(row.cells) > 1 and any(is_unit(Heading.parse("", _unit_text(cell)).unit) for cell in row.cells)


def _chosen_place(name: str, key: str, choice: str, headings: list[Heading]) -> int:
    wanted = " ".join(choice.lower().split())
    places = [i for i, heading in enumerate(headings) if wanted in (heading.text.lower(), heading.name.lower())]
    if len(places) == 1:
        return places[0]
    if not places and wanted.isdecimal() and len(wanted) < 6 and 1 <= int(wanted) <= len(headings):
        return int(wanted) - 1
    problem = "several columns have that name" if places else unknown("column", choice, (h.text for h in headings))
    raise BadInputError(f"{name}: --column {key}: {problem}; a column's number, from 1, will also do")


def _locate(
    name: str, headings: list[Heading], quantities: Sequence[Quantity], hints: Hints
) -> dict[Quantity, tuple[int, str]]:
    """Each quantity's column, with the unit that its heading gives."""
    chosen = {
        key: _chosen_place(name, key, choice, headings)
        for key, choice in hints.columns.items()
        if choice.strip().lower() != NO_COLUMN
    }
    found = {}
    for quantity in quantities:
        if quantity.key in chosen:
            heading = headings[chosen[quantity.key]]
            found[quantity] = chosen[quantity.key], quantity.unit_after_any_name(heading)
        elif quantity.key not in hints.columns:
            units = ((i, quantity.unit_in(h)) for i, h in enumerate(headings) if i not in chosen.values())
            matches = [(place, unit) for place, unit in units if unit is not None]
            if len(matches) > 1:
                both = " and ".join(f"{place + 1} ({headings[place].text!r})" for place, _ in matches[:4])
                raise BadInputError(
                    f"{name}: columns {both} could each be {quantity.key}; choose with --column {quantity.key}=NUMBER"
                )
            if matches:
                found[quantity] = matches[0]
    return found


class _Reader:
    """Gathers one column. A unit written in its cells must be the same throughout."""

    def __init__(self, place: int, mark: DecimalMark, may_be_clock: bool) -> None:
        self.place, self.values, self.unit = place, array("d"), ""
        self._mark, self._may_be_clock = mark, may_be_clock
        self.clock: Clock | None = None

    def read(self, cell: Cell) -> float:
        if self._mark == "." and type(cell) is str and not self.clock:
            try:
                if math.isfinite(value := float(cell)):
                    return value
            except ValueError:
                pass
        if self.clock or (self._may_be_clock and not self.values and is_clock(cell)):
            self.clock = self.clock or Clock()
            return self.clock.seconds(cell)
        value, unit = (float(cell), "%") if isinstance(cell, Percentage) else number(cell, self._mark)
        if unit and self.unit and unit != self.unit:
            raise ValueError(f"the unit changes from {self.unit!r} to {unit!r}")
        self.unit = self.unit or unit
        return value


def _data_rows(rows: Rows, first_line: int, width: int, places: Sequence[int]) -> Iterator[tuple[int, list[Cell]]]:
    """The wanted cells of each row, but for comments, repeated headers, closing remarks and totals."""
    for line, cells, comment in rows:
        if line < first_line or comment:
            continue
        wanted = [cells[place] if place < len(cells) else "" for place in places]
        if not any(map(is_value, wanted)) or str(cells[0]).lower().rstrip(":") in _SUMMARIES:
            continue
        if len(cells) > width and (rows.delimiter in (",", " ") and any(map(is_value, cells[width:]))):
            cause = "; decimal commas need quotation marks, or semicolons between columns" * (rows.delimiter == ",")
            raise BadInputError(f"{rows.name}:{line}: {len(cells)} cells stand under {width} headings{cause}")
        if len(cells) < width and rows.delimiter == " ":
            raise BadInputError(f"{rows.name}:{line}: only {len(cells)} of {width} cells; write nan for an empty one")
        yield line, wanted


def missing_column(table: Table, keys: Iterable[str]) -> BadInputError:
    """The error for a table that has none of these quantities."""
    keys = list(keys)
    listing = ", ".join(repr(text) for text in table.headings[:15] if text) + ", …" * (len(table.headings) > 15)
    found = f"the columns are {listing}" if listing else "the file has no header"
    flags = " or ".join(f"--column {key}=NAME" for key in keys)
    return BadInputError(
        f"{table.name}: no column for {' or '.join(keys)} ({found}); give its name or number with {flags}"
    )


def read_table(
    rows: Rows, quantities: Sequence[Quantity], hints: Hints, needed: Callable[[set[str]], Collection[str]] = set
) -> Table:
    """Read the columns of those quantities that the file has. Time and memory are linear in its length.

    `needed` picks among their keys, so that a column of no use cannot spoil the file.
    """
    hints = hints.resolved(quantities)
    headings, first_line = _header(rows, quantities, hints)
    found = _locate(rows.name, headings, quantities, hints)
    keys = needed({quantity.key for quantity in found})
    found = {quantity: place for quantity, place in found.items() if quantity.key in keys}
    mark, lines = decimal_mark(rows, hints), array("d")
    readers = [_Reader(place, mark, TIME in quantity.dimensions) for quantity, (place, _) in found.items()]
    labels = [
        f"column {reader.place + 1} ({headings[reader.place].text or q.key})"
        for q, reader in zip(found, readers, strict=True)
    ]
    for line, cells in _data_rows(rows, first_line, len(headings), [reader.place for reader in readers]):
        lines.append(line)
        try:
            for reader, cell in zip(readers, cells, strict=True):
                reader.values.append(reader.read(cell))
        except ValueError as error:
            raise BadInputError(f"{rows.name}:{line}: {labels[readers.index(reader)]}: {error}") from None
    units = [
        (quantity, label, "s" if reader.clock else hints.units.get(quantity.key) or reader.unit or unit)
        for (quantity, (_, unit)), reader, label in zip(found.items(), readers, labels, strict=True)
    ]
    columns = {
        quantity.key: Column(
            headings[reader.place].text,
            unit,
            to.dimension,
            np.frombuffer(reader.values) * to.scale + to.offset,
            bool(reader.clock),
        )
        for (quantity, _, unit), reader, to in zip(units, readers, conversions(rows.name, units), strict=True)
    }
    return Table(rows.name, [heading.text for heading in headings], np.frombuffer(lines), columns)
