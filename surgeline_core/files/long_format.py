"""A historian's export with one row for each tag and time, as a table with a column for each tag."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell, is_clock, is_missing, is_value
from surgeline_core.files.find_columns import is_data
from surgeline_core.files.headings import Heading, Quantity, words
from surgeline_core.files.rows import HEAD_ROWS, MAX_COLUMNS, Row, Rows

# The headings of each column, without spaces. An earlier one is preferred.
_TAG = ("tag", "tagname", "tagpath", "pointname", "point", "item", "itemid", "channel", "signal", "variable", "varname",
        "parameter", "name", "sensor", "metric", "measurement", "nodeid", "tagid", "id")  # fmt: skip
_VALUE = ("value", "val", "varvalue", "tagvalue", "reading", "measuredvalue", "floatvalue", "wert")
_UNIT = ("unit", "units", "uom", "eu", "engunits", "engineeringunits", "einheit")
_QUALITY = ("quality", "opcquality", "status", "statuscode", "state")
_NOT_GOOD = ("bad", "uncertain", "questionable", "invalid", "error")
_CLASSIC_GOOD = "192"  # in OPC Classic; lower numbers are Bad or Uncertain. Other systems use 0 for Good.


class _Layout(NamedTuple):
    """The places of the columns, from 0. `line` is the header's, or 0."""

    line: int
    width: int
    time_heading: str
    time: int
    tag: int
    value: int
    unit: int | None = None
    quality: int | None = None


def _from_header(row: Row, time: Quantity, others: Sequence[Quantity]) -> _Layout | None:
    headings = [Heading.parse(str(cell)) for cell in row.cells]
    names = ["".join(words(heading.name)) for heading in headings]
    tag, value, unit, quality = (
        next((names.index(name) for name in known if name in names), None) for known in (_TAG, _VALUE, _UNIT, _QUALITY)
    )
    if tag is None or value is None or any(q.unit_in(heading) is not None for q in others for heading in headings):
        return None
    named = [place for place, heading in enumerate(headings) if time.unit_in(heading) is not None]
    rest = [place for place in range(len(names)) if place not in (tag, value, unit, quality)]
    if not (times := named or [place for place in rest if "time" in names[place]] or rest[:1]):
        return None
    return _Layout(row.line, len(names), headings[times[0]].text, times[0], tag, value, unit, quality)


def _from_data(head: Sequence[Row]) -> _Layout | None:
    """Without a header, each row must be a time stamp, a tag's name and a number, in any order."""
    kinds = ["time" if is_clock(cell) else "value" if is_value(cell) else "tag" for cell in head[0].cells]
    if sorted(kinds) != ["tag", "time", "value"]:
        return None
    return _Layout(0, 3, "time", *map(kinds.index, ("time", "tag", "value")))


def _find_layout(rows: Rows, time: Quantity, others: Sequence[Quantity]) -> _Layout | None:
    head = list(islice(rows, HEAD_ROWS))
    for row in head:
        if not is_data(row) and (layout := _from_header(row, time, others)):
            return layout
    return _from_data(head) if len(head) > 2 and all(map(is_data, head[:3])) else None


def _samples(rows: Rows, layout: _Layout) -> Iterator[tuple[int, Cell, str, Cell, str, str]]:
    """Yield each sample's line, time, tag, value, unit and quality."""
    for line, cells, comment in rows:
        if line <= layout.line or comment or layout.time >= len(cells) or not is_value(cells[layout.time]):
            continue
        if len(cells) > layout.width and rows.delimiter in (",", " "):
            raise BadInputError(f"{rows.name}:{line}: {len(cells)} cells stand under {layout.width} headings")
        tag, value, unit, quality = (
            cells[place] if place is not None and place < len(cells) else "" for place in layout[4:]
        )
        tag, unit, quality = (f"{cell:.15g}" if isinstance(cell, float) else cell for cell in (tag, unit, quality))
        yield line, cells[layout.time], str(tag), value, str(unit), str(quality).lower()


def _widened(rows: Rows, layout: _Layout) -> Rows:
    units: dict[str, str] = {}
    has_classic_quality = False
    for line, _, tag, value, unit, quality in _samples(rows, layout):
        if (first := units.get(tag)) and unit and unit != first and not is_missing(value):
            raise BadInputError(f"{rows.name}:{line}: the unit of {tag[:60]!r} changes from {first!r} to {unit!r}")
        units[tag] = first or unit
        has_classic_quality |= quality == _CLASSIC_GOOD
        if len(units) >= MAX_COLUMNS:
            raise BadInputError(f"{rows.name}:{line}: more than the limit of {MAX_COLUMNS} tags")
    gaps: dict[str, list[Cell]] = {tag: [""] * place for place, tag in enumerate(units)}

    def read() -> Iterator[Row]:
        headings = (f"{tag} [{unit}]" if unit else tag for tag, unit in units.items())
        yield Row(layout.line, [layout.time_heading, *headings])
        for line, time, tag, value, _, quality in _samples(rows, layout):
            is_low = has_classic_quality and quality.isdecimal() and len(quality) < 9 and int(quality) < 192
            yield Row(line, [time, *gaps[tag], "bad" if is_low or quality.startswith(_NOT_GOOD) else value])

    note = f"The file has a row for each tag and time, with {len(units)} tags."
    return rows.rearranged(read, note)


def with_a_column_for_each_tag(rows: Rows, time: Quantity, others: Sequence[Quantity]) -> Rows:
    """Rearrange the rows if they are in long format, and else return them as they are. Raises BadInputError."""
    layout = _find_layout(rows, time, others)
    return _widened(rows, layout) if layout else rows
