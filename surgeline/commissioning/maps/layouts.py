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

from surgeline.commissioning.maps.map_quantities import DISCHARGE, FLOW, HEAD, RATIO, SPEED_COLUMN
from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell, DecimalMark, is_missing, is_value, number, split_number
from surgeline_core.files.find_columns import is_data
from surgeline_core.files.headings import Heading, Quantity, words
from surgeline_core.files.rows import HEAD_ROWS, Percentage, Row, Rows
from surgeline_core.files.table import Hints, decimal_mark

_LABEL = re.compile(r"(\D*?)[\s=:@_(]*(\d[\d.,' ]*?)[\s_]*([^\d\s_()][^\d()]*|1/min)?\)?")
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
    return len(row.cells) > 1 and _is_flow(row.cells[0]) and _speed_in(row.cells[1]) is not None


def _has_blocks_without_speeds(head: Sequence[Row]) -> bool:
    """A table may have a column named x too. But it has only one such header."""
    return sum(str(row.cells[0]).lower() == "x" and len(row.cells) <= 2 for row in head) > 1


def _from_columns(rows: Rows) -> Iterator[Row]:
    speeds: list[Cell | None] = []
    for row in rows:
        line, cells, comment = row
        place = f"{rows.name}:{line}"
        if _is_flow(cells[0]):
            speeds = [_speed_in(cell) for cell in cells[1:]]
            if not speeds or None in speeds:
                raise BadInputError(f"{place}: {_NAME_THE_CURVE}")
            flow = "flow" if str(cells[0]).lower() == "x" else str(cells[0]).partition("\\")[0].strip()
            name = words(match[1]) if (match := _LABEL.fullmatch(str(cells[1]))) else ()
            named = (q.key for q in (RATIO, HEAD, DISCHARGE) if q.is_named(w for w in name if w not in _LABEL_WORDS))
            yield Row(line, ["speed", flow, next(named, _VALUE)])
        elif comment or not is_value(cells[0]) or not speeds:
            if not (comment or speeds) and len(cells) > 1 and all(map(is_value, cells)):
                raise BadInputError(f"{place}: this point comes before the first curve's heading, such as x,11373")
            if is_data(Row(line, cells)):
                yield Row(line, cells, comment=True)  # so that it is listed as left out
        elif len(cells) > 1 + len(speeds):
            raise BadInputError(
                f"{place}: {len(cells) - 1} values for {len(speeds)} speeds; is a decimal comma not quoted?"
            )
        elif rows.delimiter == " " and 2 < len(speeds) + 1 != len(cells):
            raise BadInputError(f"{place}: only {len(cells)} of {len(speeds) + 1} cells; write nan for an empty one")
        else:
            pairs = [(speed, cell) for speed, cell in zip(speeds, cells[1:], strict=False) if not is_missing(cell)]
            # A row without any value is kept, so that the missing value is reported.
            yield from (Row(line, [speed or "", cells[0], cell]) for speed, cell in pairs or [(speeds[0], "")])


def _group_starts(row: Row, below: Row) -> list[int]:
    """Return where each speed's columns begin, if `row` has their labels and `below` their headings. Or else []."""
    starts = [place for place, cell in enumerate(below.cells) if _is_flow(cell)]
    has_labels = not row.comment and any(cell != "" for cell in row.cells) and not any(map(is_value, below.cells))
    is_digitised = [str(cell).lower() for cell in below.cells] == ["x", "y"] and _speed_in(row.cells[0]) is not None
    return starts if has_labels and (len(starts) > 1 or is_digitised) and len(row.cells) <= len(below.cells) else []


def _from_groups(rows: Rows, labels: Row, headings: Row) -> Iterator[Row]:
    starts = _group_starts(labels, headings)
    spans = list(pairwise([*starts, len(headings.cells)]))
    names = [cell for cell in labels.cells if cell != ""]
    if len(names) != len(spans) or None in (speeds := [_speed_in(name) for name in names]):
        raise BadInputError(f"{rows.name}:{labels.line}: each set of points must be named for its speed, as 40000 rpm")
    plain = {"x": "flow", "y": _VALUE}
    for speed, (start, end) in zip(speeds, spans, strict=True):
        yield Row(headings.line, ["speed", *(plain.get(str(c).lower(), c) for c in headings.cells[start:end])])
        for line, cells, comment in rows:
            if line <= headings.line or all(map(is_missing, own := cells[start:end])):
                continue
            if len(cells) > len(headings.cells) or (rows.delimiter == " " and len(cells) < len(headings.cells)):
                raise BadInputError(
                    f"{rows.name}:{line}: {len(cells)} cells stand under {len(headings.cells)} headings"
                )
            is_point = any(map(is_value, own)) and (is_value(cells[0]) or is_missing(cells[0]))
            yield Row(
                line, [speed or "" if is_point else "", *own], comment or (not is_point and any(map(is_value, own)))
            )


def _title_speed(row: Row) -> Cell | None:
    """Return the speed in a row that has nothing else. A bare number counts only if it is alone in one cell."""
    texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in row.cells if cell != ""]
    is_numbers = len(texts) > 1 and all(map(is_value, texts))
    return None if is_numbers or len(texts) > 5 else _speed_in(" ".join(texts))


def _has_speed_titles(head: Sequence[Row]) -> bool:
    headings = [Heading.parse(str(cell)) for row in head if _title_speed(row) is None for cell in row.cells]
    if any(SPEED_COLUMN.unit_in(h) is not None or SPEED_COLUMN.unit_as_name(h) for h in headings):
        return False
    widths = {len(row.cells) for row in head if is_data(row)}
    has_flow = any(FLOW.unit_in(heading) is not None for heading in headings)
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
            yield Row(row.line, ["", *row.cells], row.comment)
        else:
            if not has_header:
                has_header = True
                yield Row(row.line - 1, ["speed", "flow", _VALUE])
            yield Row(row.line, [speed, *row.cells])


def _rearrangement(rows: Rows, hints: Hints) -> Callable[[], Iterator[Row]] | None:
    head = list(islice(rows, HEAD_ROWS))
    for row, below in pairwise(head):
        has_speeds = _group_starts(row, below) and any(_speed_in(cell) is not None for cell in row.cells)
        if has_speeds or [str(cell).lower() for cell in below.cells[:4]] == ["x", "y"] * 2:
            return partial(_from_groups, rows, row, below)
    if any(map(_heads_columns, head)) or _has_blocks_without_speeds(head):
        return partial(_from_columns, rows)
    if "speed" not in hints.columns and _has_speed_titles(head):
        return partial(_from_titled_blocks, rows)
    return None


def _look_like_ratios(rows: Rows, mark: DecimalMark) -> bool:
    values = []
    for row in rows:
        with suppress(ValueError, IndexError):
            values += [number(row.cells[2], mark)[0]] * (is_value(row.cells[2]) and not row.comment)
    lowest, middle, highest = _RATIOS
    return bool(values) and lowest <= min(values) and middle < max(values) <= highest


def _value_key(rows: Rows, values: Sequence[Quantity], hints: Hints) -> tuple[str, list[str]]:
    """Return the key of the quantity for values that the file does not name, and a note if it is assumed."""
    stated = [value for value in values if len(values) == 1 or value.key in (*hints.units, *hints.columns)]
    if len(stated) == 1:
        return stated[0].key, []
    if not stated and _look_like_ratios(rows, hints.decimal or "."):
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
    if (read := _rearrangement(rows, hints)) is None:
        return rows, hints
    table = rows.rearranged(read)
    hints = replace(hints, decimal=decimal_mark(table, hints))
    if not any(_VALUE in row.cells for row in table):
        return table, hints
    key, notes = _value_key(table, values, hints)

    def named() -> Iterator[Row]:
        return (row._replace(cells=[key if cell == _VALUE else cell for cell in row.cells]) for row in table)

    return table.rearranged(named, *notes), replace(hints, columns={})
