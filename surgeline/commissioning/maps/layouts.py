"""Maps whose speeds stand above their points, rearranged as a table with a column for the speed.

Layout                   Above the points                        Written by
a column for each speed  x, 40000, 50000; flow, 40000 rpm, …     Engauge Digitizer, in blocks; spreadsheets
columns for each speed   40000, , 50000, ; and then X, Y, X, Y   WebPlotDigitizer; spreadsheets
a block for each speed   40000 rpm, alone in its row             people
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise

from surgeline.commissioning.maps.limit_blocks import limit_named
from surgeline.commissioning.maps.map_quantities import DISCHARGE, FLOW, HEAD, RATIO, SPEED_COLUMN
from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell, DecimalMark, is_missing, is_value, number, split_number
from surgeline_core.files.find_columns import is_data
from surgeline_core.files.headings import Heading, Quantity, words
from surgeline_core.files.left_out import is_summary
from surgeline_core.files.rows import HEAD_ROWS, Percentage, Row, Rows
from surgeline_core.files.table import Hints, decimal_mark

_LABEL = re.compile(r"(\D*?)[\s=:@_(]*(\d[\d.,' ]*?)[\s_]*([^\d\s_()][^\d()]*|1/min)?\)?")
_SPEED_IN_TEXT = re.compile(r"(?<![\w.,])\d[\d.,' ]*k?rpm\b", re.IGNORECASE)
_OTHER_VALUES = frozenset({"head", "discharge", "outlet", "efficiency"})
_LABEL_WORDS = frozenset({"at", "line", "curve"})
_RATIOS = (0.8, 1.0, 15.0)  # unnamed values are pressure ratios if they lie between the outer two, and reach the middle
_VALUE = "value"  # the heading of values whose quantity is not named
_NAME_THE_CURVE = "a curve must be named for its speed, as in x,11373"


def _speed_in(cell: Cell) -> Cell | None:
    """Return the speed in a label such as "40000", "N = 40 krpm" or "PR at 80 %", with its unit. Or else None."""
    if not isinstance(cell, str):
        return f"{cell:.15g} %" if isinstance(cell, Percentage) and cell.is_integer() else cell
    if not (match := _LABEL.fullmatch(cell[:100].replace("[", "").replace("]", ""))):
        return None
    name, unit = [word for word in words(match[1]) if word not in _LABEL_WORDS], (match[3] or "").strip()
    unit = "krpm" if unit.lower() == "k" else unit
    if name in (["rpm"], ["krpm"]):
        name, unit = [], unit or name[0]
    has_name = any(quantity.is_named(name) for quantity in (SPEED_COLUMN, RATIO, HEAD, DISCHARGE))
    if (name and not has_name) or (unit and not SPEED_COLUMN.has_unit(unit)) or (match[1] and not (name or unit)):
        return None
    text = f"{match[2]} {unit.replace('1/min', 'rpm')}".strip()
    return text if split_number(text) else None


def _is_flow(cell: Cell) -> bool:
    heading = Heading.parse(str(cell).partition("\\")[0])  # a corner cell may be "flow \ speed"
    return heading.name.lower() == "x" or FLOW.unit_in(heading) is not None


def _heads_columns(row: Row) -> bool:
    """Whether this is a flow's heading, and then speeds."""
    return not row.comment and len(row.cells) > 1 and _is_flow(row.cells[0]) and _speed_in(row.cells[1]) is not None


def _has_blocks_without_speeds(head: Sequence[Row]) -> bool:
    """A table may have a column named x too. But it has only one such header."""
    return sum(str(row.cells[0]).lower() == "x" and len(row.cells) <= 2 for row in head) > 1


def _quantity_named(name: Sequence[str]) -> str | None:
    return next((q.key for q in (RATIO, HEAD, DISCHARGE) if q.is_named(w for w in name if w not in _LABEL_WORDS)), None)


def _column_speeds(place: str, cells: list[Cell]) -> list[Cell | None]:
    """Return the speed of each column after the first. It is None for a column of another kind, such as remarks."""
    speeds = [_speed_in(cell) for cell in cells[1:]]
    has_digits = [bool(re.search(r"\d", str(cell))) for cell in cells[1:]]
    if not speeds or speeds[0] is None or has_digits != [speed is not None for speed in speeds]:
        raise BadInputError(f"{place}: {_NAME_THE_CURVE}")
    return speeds


def _row_points(rows: Rows, row: Row, speeds: list[Cell | None]) -> list[Row]:
    """Return a row for each value in a row of a flow and values, or the one row of their units."""
    place, (flow, *values) = f"{rows.name}:{row.line}", row.cells
    pairs = [(n, cell) for n, cell in zip(speeds, values, strict=False) if n is not None and not is_missing(cell)]
    if not any(map(is_value, row.cells)):
        if len(units := {cell for _, cell in pairs}) > 1 and any(_key_with_unit(str(unit)) for unit in units):
            raise BadInputError(f"{place}: the speed lines have different units; give them all in one")
        return [Row(row.line, ["", flow, *units])] if len(units) < 2 else []
    if len(values) > len(speeds):
        raise BadInputError(f"{place}: {len(values)} values for {len(speeds)} speeds; is a decimal comma not quoted?")
    if rows.delimiter == " " and 1 < len(speeds) != len(values):
        raise BadInputError(f"{place}: only {len(row.cells)} of {len(speeds) + 1} cells; write nan for an empty one")
    # A row without any value is kept, so that the missing value is reported.
    return [Row(row.line, [speed, flow, cell]) for speed, cell in pairs or [(speeds[0] or "", "")]]


def _from_columns(rows: Rows) -> Iterator[Row]:
    speeds: list[Cell | None] = []
    title = _VALUE
    for row in rows:
        line, cells, comment = row
        if _is_flow(cells[0]) and not comment:
            speeds = _column_speeds(f"{rows.name}:{line}", cells)
            flow = "flow" if str(cells[0]).lower() == "x" else str(cells[0]).partition("\\")[0].strip()
            name = words(match[1]) if (match := _LABEL.fullmatch(str(cells[1]))) else ()
            yield Row(line, ["speed", flow, title if title != _VALUE else _quantity_named(name) or _VALUE])
        elif len(texts := [str(cell) for cell in cells if cell != ""]) == 1 and not is_value(texts[0]):
            title = texts[0] if _quantity_named(words(Heading.parse(texts[0]).name)) else title
        elif speeds and not (comment or is_summary(row)):
            yield from _row_points(rows, row, speeds)
        elif not (comment or speeds) and len(cells) > 1 and all(map(is_value, cells)):
            raise BadInputError(f"{rows.name}:{line}: this point comes before the first curve's heading, as x,11373")
        elif is_data(Row(line, cells)):
            yield Row(line, cells, comment=True)  # so that it is listed as left out


def _group_starts(row: Row, below: Row) -> list[int]:
    """Return where each speed's columns begin, if `row` has their labels and `below` their headings. Or else []."""
    flows = [place for place, cell in enumerate(below.cells) if _is_flow(cell)]
    has_labels = not row.comment and any(cell != "" for cell in row.cells) and not any(map(is_value, below.cells))
    is_digitised = [str(cell).lower() for cell in below.cells] == ["x", "y"] and _speed_in(row.cells[0]) is not None
    if not (has_labels and (len(flows) > 1 or is_digitised) and len(row.cells) <= len(below.cells)):
        return []
    first_label = next(place for place, cell in enumerate(row.cells) if cell != "")
    return [place - max(flows[0] - first_label, 0) for place in flows]  # the flow need not come first


def _from_groups(rows: Rows, labels: Row, headings: Row, notes: set[str]) -> Iterator[Row]:
    """`notes` gets one for each set of points that is left out."""
    width = len(headings.cells)
    spans = list(pairwise([*_group_starts(labels, headings), width]))
    names = [cell for cell in labels.cells if cell != ""]
    if len(names) != len(spans) or any(_speed_in(name) is None and not limit_named([name]) for name in names):
        raise BadInputError(f"{rows.name}:{labels.line}: each set of points must be named for its speed, as 40000 rpm")
    plain = {"x": "flow", "y": _VALUE}
    for name, (start, end) in zip(names, spans, strict=True):
        if (speed := _speed_in(name)) is None:
            notes.add(f"Left out the points under {name!r}, which are not a speed line.")
            continue
        yield Row(headings.line, ["speed", *(plain.get(str(c).lower(), c) for c in headings.cells[start:end])])
        for row in rows:
            line, cells, comment = row
            if line <= headings.line or all(map(is_missing, own := cells[start:end])):
                continue
            if len(cells) > width or (rows.delimiter == " " and len(cells) < width):
                raise BadInputError(f"{rows.name}:{line}: {len(cells)} cells stand under {width} headings")
            yield Row(line, [speed if any(map(is_value, own)) else "", *own], comment or is_summary(row))


def _title_speed(row: Row) -> Cell | None:
    """Return the speed in a row that has no other number. A bare number counts only if it is alone."""
    texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in row.cells if cell != ""]
    if len(texts) > 5 or (len(texts) > 1 and all(map(is_value, texts))):
        return None
    title = " ".join(texts)[:100]
    if (speed := _speed_in(title)) is None and len(speeds := _SPEED_IN_TEXT.findall(title)) == 1 and not row.comment:
        return _speed_in(speeds[0])
    return speed


def _has_speed_titles(head: Sequence[Row]) -> bool:
    cells = [cell for row in head if not is_data(row) and _title_speed(row) is None for cell in row.cells]
    if any(map(_names_speed, cells)):
        return False
    widths, has_flow = {len(row.cells) for row in head if is_data(row)}, any(map(_is_flow, cells))
    return sum(_title_speed(row) is not None for row in head) > 1 and (has_flow or widths == {2})


def _from_titled_blocks(rows: Rows) -> Iterator[Row]:
    speed: Cell = ""
    has_header = False
    for row in rows:
        if (titled := _title_speed(row)) is not None:
            speed = titled
        elif any(map(_is_flow, row.cells)):
            has_header = True
            yield Row(row.line, ["speed", *row.cells])
        elif not is_data(row):
            if speed != "" and len(row.cells) == 1 and not row.comment and re.search(r"\d{2}", str(row.cells[0])):
                raise BadInputError(
                    f"{rows.name}:{row.line}: write this block's speed as 40000 rpm, or remove the line"
                )
            yield Row(row.line, ["", *row.cells], row.comment)
        else:
            if not has_header:
                has_header = True
                yield Row(row.line - 1, ["speed", "flow", _VALUE])
            yield Row(row.line, [speed, *row.cells])


def _names_speed(cell: Cell) -> bool:
    heading = Heading.parse(str(cell))
    return SPEED_COLUMN.unit_in(heading) is not None or bool(SPEED_COLUMN.unit_as_name(heading))


def _rearrangement(rows: Rows, hints: Hints, notes: set[str]) -> Callable[[], Iterator[Row]] | None:
    head = list(islice(rows, HEAD_ROWS))
    headers = (row.cells for row in head if not any(map(is_value, row.cells)))
    if "speed" in hints.columns or any(any(map(_names_speed, own)) and any(map(_is_flow, own)) for own in headers):
        return None
    for row, below in pairwise(head):
        has_speeds = _group_starts(row, below) and any(_speed_in(cell) is not None for cell in row.cells)
        if has_speeds or [str(cell).lower() for cell in below.cells[:4]] == ["x", "y"] * 2:
            return partial(_from_groups, rows, row, below, notes)
    if any(map(_heads_columns, head)) or _has_blocks_without_speeds(head):
        return partial(_from_columns, rows)
    if _has_speed_titles(head):
        return partial(_from_titled_blocks, rows)
    return None


def _look_like_ratios(rows: Rows, mark: DecimalMark) -> bool:
    values = []
    for row in rows:
        with suppress(ValueError, IndexError):
            values += [number(row.cells[2], mark)[0]] * (is_value(row.cells[2]) and not row.comment)
    lowest, middle, highest = _RATIOS
    return bool(values) and lowest <= min(values) and middle < max(values) <= highest


def _key_with_unit(unit: str) -> str | None:
    return next(
        (quantity.key for quantity in (HEAD, DISCHARGE) if quantity.has_unit(Heading.parse("", unit).unit)), None
    )


def _value_key(file: Rows, rows: Rows, values: Sequence[Quantity], hints: Hints) -> tuple[str, list[str]]:
    """Return the key of the quantity for values that the file does not name, and a note if it is assumed.

    `file` has the rows as they are written, and `rows` has them rearranged.
    """
    stated = [value for value in values if len(values) == 1 or value.key in (*hints.units, *hints.columns)]
    if len(stated) == 1:
        return stated[0].key, []
    units = (str(row.cells[2]) for row in rows if len(row.cells) == 3 and row.cells[0] == "")
    if not stated and (key := next(filter(None, map(_key_with_unit, units)), None)):
        return key, []
    titles = {word for row in islice(file, HEAD_ROWS) for cell in row.cells for word in words(str(cell))}
    if (
        not stated
        and ("ratio" in titles or not titles & _OTHER_VALUES)
        and _look_like_ratios(rows, hints.decimal or ".")
    ):
        return RATIO.key, [
            "The file does not name its values. They are taken as pressure ratios; else add --unit head=UNIT."
        ]
    raise BadInputError(
        f"{rows.name}: these curves do not name their values; add either --unit head=UNIT or --unit pressure_ratio=-, "
        "and --unit speed=UNIT --unit flow=UNIT if the file has no such units. "
        "Curves of efficiency go beside such a map, with --efficiency FILE"
    )


def with_speed_column(rows: Rows, values: Sequence[Quantity], hints: Hints) -> tuple[Rows, Hints]:
    """Return the rows as a plain table, and the hints for reading that. Raises BadInputError.

    `values` are the quantities that may stand beside speed and flow. `hints` must be resolved.
    """
    left_out: set[str] = set()
    if (read := _rearrangement(rows, hints, left_out)) is None:
        return rows, hints
    table = rows.rearranged(read)
    hints = replace(hints, decimal=decimal_mark(table, hints))
    key, notes = _VALUE, list[str]()
    if [row for row in table if _VALUE in row.cells]:  # this reads every row, and so fills `left_out`
        key, notes = _value_key(rows, table, values, hints)
        hints = replace(hints, columns={})

    def named() -> Iterator[Row]:
        return (row._replace(cells=[key if cell == _VALUE else cell for cell in row.cells]) for row in table)

    return table.rearranged(named, *sorted(left_out), *notes), hints
