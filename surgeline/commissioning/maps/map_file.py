"""A compressor map's points as its file gives them: in columns, or in a digitiser's blocks."""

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
COLUMN_HEAD = Dimension("m", "m")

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
    """Every row has a speed, a flow and one of the `values` that `read_map` was asked for, which is `value`."""

    name: str
    lines: Array
    columns: dict[str, Column]
    value: str

    def __getitem__(self, key: str) -> Array:
        return self.columns[key].values

    def require(self, good: Array | np.ndarray, problem: str) -> None:
        """Refuse the file at the first row that is not good."""
        if not good.all():
            raise BadInputError(f"{self.name}:{self.lines[np.argmin(good)]:.0f}: {problem}")


def _is_block_header(row: Row) -> bool:
    return str(row.cells[0]).lower() == "x"


def _has_blocks(rows: Rows) -> bool:
    """A table of columns may have one named x too, but only one row of names."""
    headers = [row.cells for row in islice(rows, HEAD_ROWS) if _is_block_header(row)]
    return any(any(map(is_value, cells[1:2])) for cells in headers) or sum(len(cells) <= 2 for cells in headers) > 1


def _curve_speeds(row: Row, mark: DecimalMark) -> list[tuple[float, str]]:
    if len(row.cells) < 2 or not all(map(is_value, row.cells[1:])):
        raise ValueError("a curve must be named for its speed, as in x,11373")
    return [number(cell, mark) for cell in row.cells[1:]]


def _block_points(rows: Rows, mark: DecimalMark) -> tuple[Array, set[str]]:
    """Line, speed, flow and value of each point, and the units that stand beside the speeds."""
    points, speeds, speed_units = [], list[float](), set[str]()
    for row in rows:
        try:
            if _is_block_header(row):
                named = _curve_speeds(row, mark)
                speeds = [speed for speed, _ in named]
                speed_units.add(named[0][1])
            elif not (speeds or row.comment) and len(row.cells) > 1 and all(map(is_value, row.cells)):
                raise ValueError("this point comes before the first curve's heading, such as x,11373")
            elif speeds and not row.comment and any(map(is_value, row.cells)):
                flow, *values = (number(cell, mark)[0] for cell in row.cells)
                if len(values) > len(speeds):
                    raise ValueError(f"{len(values)} values for {len(speeds)} speeds; is a decimal comma not quoted?")
                pairs = [(n, value) for n, value in zip(speeds, values, strict=False) if value == value]
                points += [(row.line, speed, flow, value) for speed, value in pairs or [(speeds[0], np.nan)]]
        except ValueError as error:
            raise BadInputError(f"{rows.name}:{row.line}: {error}") from None
    return np.array(points).reshape(-1, 4), speed_units


def _read_blocks(rows: Rows, values: tuple[Quantity, ...], hints: Hints) -> Table:
    """Engauge Digitizer's export: each curve is headed `x,<speed>`, and nothing says what the numbers are."""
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
    columns = {
        quantity.key: Column("", unit, to.dimension, numbers * to.scale)
        for (quantity, _, unit), to, numbers in zip(units, conversions(rows.name, units), points.T[1:], strict=True)
    }
    return Table(rows.name, [], points[:, 0], columns)


def _filled_down(speeds: Array) -> Array:
    """A sheet may give each speed once, at the top of its line, or in a merged cell."""
    given = ~np.isnan(speeds)
    if given.sum() > len(speeds) / 2:
        return speeds
    return speeds[np.maximum.accumulate(np.where(given, np.arange(len(speeds)), 0))]


def read_map(path: Path, hints: Hints, values: tuple[Quantity, ...] = (RATIO, HEAD)) -> MapFile:
    """Read speed, flow and the first of `values` that the file has, and with head any efficiency beside it."""

    def needed(found: set[str]) -> list[str]:
        first = [value.key for value in values if value.key in found][:1]
        return ["speed", "flow", *first, *["efficiency"] * (first == ["head"])]

    rows, hints = open_rows(path, LIMITS, hints.sheet), hints.resolved(QUANTITIES)
    table = _read_blocks(rows, values, hints) if _has_blocks(rows) else read_table(rows, QUANTITIES, hints, needed)
    for keys in (["speed"], ["flow"], [value.key for value in values]):
        if not any(key in table.columns for key in keys):
            raise missing_column(table, keys)
    speed, value = table.columns["speed"], next(value.key for value in values if value.key in table.columns)
    columns = table.columns | {"speed": Column(speed.heading, speed.unit, SPEED, _filled_down(speed.values))}
    file = MapFile(table.name, table.lines, columns, value)
    if not len(file.lines):
        raise BadInputError(f"{file.name}: holds no points")
    for key in ("speed", "flow", value):
        file.require(~np.isnan(file[key]), f"the {key} is missing")
        file.require(file[key] > 0, f"the {key} must be greater than 0")
        file.require((file[key] > 1e-9) & (file[key] < 1e9), f"no compressor has such a {key}; check its unit")
    return file
