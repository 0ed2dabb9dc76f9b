"""Reading a compressor map's points from a file."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from surgeline.commissioning.maps.layouts import with_speed_column
from surgeline.commissioning.maps.limit_blocks import without_limit_blocks
from surgeline.commissioning.maps.map_quantities import DISCHARGE, HEAD, QUANTITIES, RATIO, STANDARD_WORDS, VOLUME_FLOW
from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell, DecimalMark, number
from surgeline_core.files.column_reader import Column, filled_down
from surgeline_core.files.formats import open_rows
from surgeline_core.files.headings import Quantity, words
from surgeline_core.files.rows import Limits, Row, Rows
from surgeline_core.files.table import Hints, Table, decimal_mark, missing_column, read_table
from surgeline_core.trace import Array
from surgeline_core.units import FRACTION, RPM, SPEED

LIMITS = Limits(bytes=8 * 2**20, rows=50_000)
SAME_SPEED = 0.01  # points whose speeds differ by less than this share belong to one speed line
LEAST_TOP_SPEED = 250 * RPM  # no centrifugal compressor's map ends below this
_SAE_FLAGS = "--column speed=1 --column flow=2 --column pressure_ratio=3 --unit speed=rpm --unit flow=kg/s"
# The column that is read together with each kind of value, if the file has it.
_COMPANIONS = {"head": "efficiency", "discharge_pressure": "suction_pressure"}


@dataclass(frozen=True)
class MapFile:
    """The points of a map file, in SI units. Every point has a speed, a flow and a value.

    Attributes:
        name: The file's name, for messages.
        lines: The line of the file that each point comes from.
        columns: The columns, by the key of their quantity. `file[key]` gives a column's numbers.
        value_key: The key of the value: "pressure_ratio", "head", "discharge_pressure" or "efficiency".
        other_cells: The cells of each column that was not read, by its heading or else its number.
        limit_points: The line, speed and flow of each point in the file's own blocks, under "surge" and "choke".
        notes: Remarks for the user on how the file was read.
    """

    name: str
    lines: Array
    columns: dict[str, Column]
    value_key: str
    other_cells: dict[str, list[Cell]]
    limit_points: dict[str, Array]
    notes: list[str]

    def __getitem__(self, key: str) -> Array:
        return self.columns[key].values

    def place(self, row: int) -> str:
        """Return the file and the line of the point with this index, for a message."""
        return f"{self.name}:{self.lines[row]:.0f}"

    def require(self, good: Array | np.ndarray, problem: str) -> None:
        """Raise BadInputError with `problem` and the line number of the first point for which `good` is false."""
        if not good.all():
            raise BadInputError(f"{self.place(int(np.argmin(good)))}: {problem}")


def _repeated_speeds(speeds: Array) -> Array:
    """Fill each empty speed from the row above, if at least half are empty.

    A sheet may give a speed only once: in the first row of its speed line, or in a merged cell.
    """
    given = ~np.isnan(speeds)
    return speeds if given.sum() > len(speeds) / 2 else filled_down(speeds, given)


def _check_points(file: MapFile) -> None:
    if not len(file.lines):
        raise BadInputError(f"{file.name}: holds no points")
    for key in ("speed", "flow", file.value_key):
        file.require(~np.isnan(file[key]), f"the {key} is missing")
        file.require(file[key] > 0, f"the {key} must be greater than 0")
        file.require((file[key] > 1e-9) & (file[key] < 1e9), f"no compressor has such a {key}; check its unit")


def _absolute_speeds(table: Table, rated_speed: float | None) -> Column:
    """Return the column of speeds in rad/s, without empty cells. Raises BadInputError if they cannot be speeds."""
    speed = table.columns["speed"]
    factor = 1.0
    if speed.dimension == FRACTION:
        if rated_speed is None:
            raise BadInputError(
                f'{table.name}: the speeds are in per cent; give the speed at 100 % as in --rated-speed "11000 rpm"'
            )
        factor = rated_speed
    values = _repeated_speeds(speed.values) * factor
    if 0 < (top := np.nanmax(values, initial=0.0)) < LEAST_TOP_SPEED:
        if top <= RPM:
            cause = "these are not speed lines: closed curves with such values are efficiency islands. For shares of"
            cause += " a rated speed, add --unit speed=-"
        else:
            cause = "if they are thousands or per cent, add --unit speed=krpm or --unit speed=%"
        raise BadInputError(f"{table.name}: the speeds reach only {SPEED.show(top)}; {cause}")
    return replace(speed, dimension=SPEED, scale=speed.scale * factor, values=values)


def _check_flow_unit(table: Table, hints: Hints) -> None:
    flow = table.columns["flow"]
    if flow.dimension == VOLUME_FLOW and STANDARD_WORDS & set(words(flow.heading)) and "flow" not in hints.units:
        raise BadInputError(
            f"{table.name}: {flow.heading!r} is a standard volume, but its unit does not say at which state; "
            "add one such as --unit flow=Nm3/h (0 °C), --unit flow=Sm3/h (15 °C) or --unit flow=scfm (60 °F)"
        )


def _other_cells(rows: Rows, table: Table) -> dict[str, list[Cell]]:
    if len(np.unique(table.lines)) < len(table.lines):  # a rearranged file has several points in a line
        return {}
    rows_by_line = {row.line: row for row in rows}
    read = {column.place for column in table.columns.values()}
    return {
        heading or str(place + 1): [rows_by_line[line].cell(place) for line in table.lines.tolist()]
        for place, heading in enumerate(table.headings[:30])
        if place not in read
    }


def _block_points(block: list[Row], columns: dict[str, Column], mark: DecimalMark) -> Array:
    """Return the line, speed and flow of each point of a block, if it has those two where the table has them."""
    speed, flow = columns["speed"], columns["flow"]
    points = []
    for line, cells, _ in block:
        with suppress(ValueError, IndexError):
            points.append((line, *(number(cells[c.place], mark)[0] * c.scale for c in (speed, flow))))
    low, high = np.nanmin(speed.values, initial=math.inf), np.nanmax(speed.values, initial=0.0)
    return np.array([point for point in points if 0.99 * low <= point[1] <= 1.01 * high]).reshape(-1, 3)


def _missing_column(table: Table, keys: list[str]) -> BadInputError:
    error = missing_column(table, keys)
    if len(table.headings) == 4 and not table.columns:
        return BadInputError(f"{error}. For the order and units of SAE J1826 and GT-Power, add: {_SAE_FLAGS}")
    return error


def _read_points(
    rows: Rows, blocks: dict[str, list[Row]], hints: Hints, values: tuple[Quantity, ...], rated_speed: float | None
) -> MapFile:
    value_keys = sorted((value.key for value in values), key=lambda key: key not in hints.columns)

    def keys_to_read(found: set[str]) -> list[str]:
        value_key = next((key for key in value_keys if key in found), "")
        return ["speed", "flow", value_key, _COMPANIONS.get(value_key, "")]

    rows, hints = with_speed_column(rows, values, hints)
    table = read_table(rows, QUANTITIES, hints, keys_to_read)
    for alternatives in (["speed"], ["flow"], value_keys):
        if not any(key in table.columns for key in alternatives):
            raise _missing_column(table, alternatives)
    _check_flow_unit(table, hints)

    columns = table.columns | {"speed": _absolute_speeds(table, rated_speed)}
    value_key = next(key for key in value_keys if key in columns)
    mark = decimal_mark(rows, hints)
    limit_points = {end: _block_points(block, columns, mark) for end, block in blocks.items()}
    file = MapFile(table.name, table.lines, columns, value_key, _other_cells(rows, table), limit_points, table.notes)
    _check_points(file)
    return file


def _extending_points(file: MapFile) -> set[int]:
    """Return the lines of the blocks' points that have a speed line's speed, and lie beyond its end."""
    lines = set()
    for end, points in file.limit_points.items():
        for line, speed, flow in points:
            flows = file["flow"][np.abs(file["speed"] / speed - 1) < SAME_SPEED]
            if len(flows) and (flow < 0.99 * flows.min() if end == "surge" else flow > 1.01 * flows.max()):
                lines.add(int(line))
    return lines


def read_map(
    path: Path, hints: Hints, values: tuple[Quantity, ...] = (RATIO, HEAD, DISCHARGE), rated_speed: float | None = None
) -> MapFile:
    """Read a map's points. Raises BadInputError.

    Args:
        hints: What the user's flags say about the file.
        values: The quantities that may stand beside speed and flow. One that `--column` names is read, or else the
            first that the file has.
        rated_speed: The speed at 100 %, in rad/s, for a file that gives its speeds in per cent.
    """
    hints, every_row = hints.resolved(QUANTITIES), open_rows(path, LIMITS, hints.sheet)
    file = _read_points(*without_limit_blocks(every_row), hints, values, rated_speed)
    if kept_lines := _extending_points(file):
        with suppress(BadInputError):  # the block lacks a column, so the lines stay shorter, which is safe
            return _read_points(*without_limit_blocks(every_row, kept_lines), hints, values, rated_speed)
    return file
