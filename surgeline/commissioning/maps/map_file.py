"""Reading a compressor map's points from a file.

The file is either a table with a column for each quantity, or the export of Engauge Digitizer. That export has one
block of rows for each curve, under a header `x,<speed>`.
"""

import math
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import DecimalMark, is_value, number
from surgeline_core.files.headings import Quantity
from surgeline_core.files.rows import HEAD_ROWS, Limits, Row, Rows, open_rows
from surgeline_core.files.table import Column, Hints, Table, conversions, decimal_mark, missing_column, read_table
from surgeline_core.trace import Array
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, SPEED, Dimension

LIMITS = Limits(bytes=8 * 2**20, rows=50_000)
VOLUME_FLOW = Dimension("m^3/s", "m3/h", 1 / 3600)
ENERGY_HEAD = Dimension("J/kg", "kJ/kg", 1e3)
COLUMN_HEAD = Dimension("m", "m")  # head as the height of a column of the gas

# Words that a column's heading may have beside the name of its quantity.
_QUALIFIERS = frozenset(
    {"corrected", "corr", "reduced", "actual", "inlet", "suction", "shaft", "rotor", "rotational", "compressor", "air",
     "mass", "volume", "volumetric", "vol", "total", "tt", "polytropic", "poly", "isentropic", "adiabatic"}
)  # fmt: skip
SPEED_COLUMN = Quantity("speed", (SPEED,), ("n", "nc", "speed line", "omega"), _QUALIFIERS)
FLOW = Quantity(
    "flow",
    (MASS_FLOW, VOLUME_FLOW),
    ("flow rate", "rate", "massflow", "airflow", "capacity", "w", "wc", "q", "mdot"),
    _QUALIFIERS,
)
RATIO = Quantity("pressure_ratio", (NUMBER,), ("pr", "prc", "pi", "p2/p1", "ratio"), _QUALIFIERS)
HEAD = Quantity("head", (ENERGY_HEAD, COLUMN_HEAD), ("h", "hp"), _QUALIFIERS)
EFFICIENCY = Quantity("efficiency", (FRACTION, NUMBER), ("eff", "eta", "etac"), _QUALIFIERS)
QUANTITIES = (SPEED_COLUMN, FLOW, RATIO, HEAD, EFFICIENCY)


@dataclass(frozen=True)
class MapFile:
    """The points of a map file, in SI units. Every point has a speed, a flow and a value.

    Attributes:
        name: The file's name, for messages.
        lines: The line of the file that each point comes from.
        columns: The columns, by the key of their quantity. `file[key]` gives a column's numbers.
        value_key: The key of the value: "pressure_ratio", "head" or "efficiency".
    """

    name: str
    lines: Array
    columns: dict[str, Column]
    value_key: str

    def __getitem__(self, key: str) -> Array:
        return self.columns[key].values

    def require(self, good: Array | np.ndarray, problem: str) -> None:
        """Raise BadInputError with `problem` and the line number of the first point for which `good` is false."""
        if not good.all():
            raise BadInputError(f"{self.name}:{self.lines[np.argmin(good)]:.0f}: {problem}")


def _is_block_header(row: Row) -> bool:
    return str(row.cells[0]).lower() == "x"


def _has_blocks(rows: Rows) -> bool:
    """Whether the file is a digitiser's export.

    A table may have a column named x too. But it has only one such header, and no number follows the x.
    """
    headers = [row.cells for row in islice(rows, HEAD_ROWS) if _is_block_header(row)]
    names_a_speed = any(len(cells) > 1 and is_value(cells[1]) for cells in headers)
    short_headers = [cells for cells in headers if len(cells) <= 2]
    return names_a_speed or len(short_headers) > 1


def _curve_speeds(row: Row, mark: DecimalMark) -> list[tuple[float, str]]:
    """Return each speed in a block's header, with the unit that is written beside it."""
    if len(row.cells) < 2 or not all(map(is_value, row.cells[1:])):
        raise ValueError("a curve must be named for its speed, as in x,11373")
    return [number(cell, mark) for cell in row.cells[1:]]


def _row_points(row: Row, speeds: list[float], mark: DecimalMark) -> list[tuple[float, ...]]:
    """Return the points in one row of a block. The row holds a flow, and then a value for each of `speeds`."""
    flow, *values = (number(cell, mark)[0] for cell in row.cells)
    if len(values) > len(speeds):
        raise ValueError(f"{len(values)} values for {len(speeds)} speeds; is a decimal comma not quoted?")
    pairs = [(speed, value) for speed, value in zip(speeds, values, strict=False) if not math.isnan(value)]
    if not pairs:  # keep the row, so that `read_map` reports its missing value
        pairs = [(speeds[0], math.nan)]
    return [(row.line, speed, flow, value) for speed, value in pairs]


def _block_points(rows: Rows, mark: DecimalMark) -> tuple[Array, set[str]]:
    """Return one row of line number, speed, flow and value for each point, and the units written beside the speeds."""
    points: list[tuple[float, ...]] = []
    speeds: list[float] = []  # of the current block
    speed_units: set[str] = set()
    for row in rows:
        try:
            if _is_block_header(row):
                header = _curve_speeds(row, mark)
                speeds = [speed for speed, _ in header]
                speed_units.add(header[0][1])
            elif row.comment:
                continue
            elif speeds:
                if any(map(is_value, row.cells)):
                    points += _row_points(row, speeds, mark)
            elif len(row.cells) > 1 and all(map(is_value, row.cells)):
                raise ValueError("this point comes before the first curve's heading, such as x,11373")
        except ValueError as error:
            raise BadInputError(f"{rows.name}:{row.line}: {error}") from None
    return np.array(points).reshape(-1, 4), speed_units


def _read_blocks(rows: Rows, values: tuple[Quantity, ...], hints: Hints) -> Table:
    """Read a digitiser's export. It names no quantities, so `hints` must say which of `values` it holds."""
    points, speed_units = _block_points(rows, decimal_mark(rows, hints))
    stated = [value for value in values if len(values) == 1 or value.key in (*hints.units, *hints.columns)]
    speed_unit = hints.units.get("speed") or (speed_units.pop() if len(speed_units) == 1 else "")
    if len(stated) != 1:
        raise BadInputError(
            f"{rows.name}: these digitised curves name neither quantities nor units; add --unit speed=UNIT "
            "--unit flow=UNIT, and either --unit head=UNIT or --unit pressure_ratio=-. "
            "Curves of efficiency go beside such a map, with --efficiency FILE"
        )
    units = [
        (SPEED_COLUMN, "the speeds", speed_unit),
        (FLOW, "the flows", hints.units.get("flow", "")),
        (stated[0], "the values", hints.units.get(stated[0].key, "")),
    ]
    to_si = conversions(rows.name, units)
    columns = {
        quantity.key: Column("", unit, conversion.dimension, numbers * conversion.scale)
        for (quantity, _, unit), conversion, numbers in zip(units, to_si, points.T[1:], strict=True)
    }
    return Table(rows.name, [], points[:, 0], columns)


def _filled_down(speeds: Array) -> Array:
    """Fill each empty speed from the row above, if at least half are empty.

    A sheet may give a speed only once: in the first row of its speed line, or in a merged cell.
    """
    given = ~np.isnan(speeds)
    if given.sum() > len(speeds) / 2:
        return speeds
    last_given_row = np.maximum.accumulate(np.where(given, np.arange(len(speeds)), 0))
    return speeds[last_given_row]


def _check_points(file: MapFile) -> None:
    if not len(file.lines):
        raise BadInputError(f"{file.name}: holds no points")
    for key in ("speed", "flow", file.value_key):
        file.require(~np.isnan(file[key]), f"the {key} is missing")
        file.require(file[key] > 0, f"the {key} must be greater than 0")
        file.require((file[key] > 1e-9) & (file[key] < 1e9), f"no compressor has such a {key}; check its unit")


def read_map(path: Path, hints: Hints, values: tuple[Quantity, ...] = (RATIO, HEAD)) -> MapFile:
    """Read a map's points. Raises BadInputError.

    Args:
        hints: What the user's flags say about columns, units, the decimal mark and the sheet.
        values: The quantities that may stand beside speed and flow. The first that the file has is read. If that is
            head, an efficiency column is read too.
    """
    value_keys = [value.key for value in values]

    def keys_to_read(found: set[str]) -> list[str]:
        value_key = next((key for key in value_keys if key in found), None)
        if value_key is None:
            return ["speed", "flow"]
        if value_key == "head":
            return ["speed", "flow", "head", "efficiency"]
        return ["speed", "flow", value_key]

    rows = open_rows(path, LIMITS, hints.sheet)
    hints = hints.resolved(QUANTITIES)
    table = (
        _read_blocks(rows, values, hints) if _has_blocks(rows) else read_table(rows, QUANTITIES, hints, keys_to_read)
    )
    for alternatives in (["speed"], ["flow"], value_keys):
        if not any(key in table.columns for key in alternatives):
            raise missing_column(table, alternatives)

    speed = table.columns["speed"]
    columns = table.columns | {"speed": Column(speed.heading, speed.unit, SPEED, _filled_down(speed.values))}
    file = MapFile(table.name, table.lines, columns, next(key for key in value_keys if key in columns))
    _check_points(file)
    return file
