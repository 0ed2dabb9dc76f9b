"""Following a header, or a row of units, that comes below the first data."""

from collections.abc import Sequence

from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import is_missing
from surgeline_core.files.column_reader import ColumnReader
from surgeline_core.files.headings import Heading
from surgeline_core.files.rows import Row, Rows


def _place_in(headings: Sequence[Heading], reader: ColumnReader) -> int | None:
    """Return the place of a reader's column: under its former name, or else under the only name for its quantity."""
    name = reader.heading.name.lower()
    same = [place for place, heading in enumerate(headings) if name and heading.name.lower() == name]
    if reader.place in same:
        return reader.place
    places = same or [place for place, heading in enumerate(headings) if reader.quantity.unit_in(heading) is not None]
    return places[0] if len(places) == 1 else None


def _follow_units(row: Row, readers: Sequence[ColumnReader]) -> None:
    cells = {reader: str(row.cells[reader.place]) for reader in readers if reader.place < len(row.cells)}
    units = {reader: Heading.parse("", cell).unit for reader, cell in cells.items() if not is_missing(cell)}
    known = sum(reader.quantity.has_unit(unit) for reader, unit in units.items())
    if len(row.cells) > 1 and known and known >= len(units) / 2:
        for reader, unit in units.items():
            reader.change_unit(unit, row.line)


def follow_header(rows: Rows, row: Row, readers: Sequence[ColumnReader], width: int) -> int:
    """If this row without data is a header or has units, make the readers follow it. Raises BadInputError.

    Takes the number of columns so far, and returns the number from here on.
    """
    headings = [Heading.parse(str(cell)) for cell in row.cells]
    places = [_place_in(headings, reader) for reader in readers]
    is_divided = rows.delimiter != " " and not row.comment  # otherwise the cells may be the words of a sentence
    if sum(place is not None for place in places) < min(2, len(readers)):
        if is_divided or len(headings) == width:
            _follow_units(row, readers)
        return width
    is_complete = None not in places
    if row.comment and not (is_complete and len(headings) == width):
        return width
    try:
        if not is_divided and len(headings) != width:
            if not is_complete:
                return width
            raise ValueError(f"it has {len(headings)} names, and the first has {width}")
        for reader, place in zip(readers, places, strict=True):
            if place is None:
                raise ValueError(f"it has no column for {reader.quantity.key}")
            reader.move_to(place, headings[place], row.line)
    except ValueError as error:
        raise BadInputError(
            f"{rows.name}:{row.line}: this header does not fit the first: {error}; make them alike, or split the file"
        ) from None
    return len(headings)
