"""Checking a map's points against the physics, and naming each doubtful one by its line in the file."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from surgeline.commissioning.maps.map_file import MapFile
from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell
from surgeline_core.physics.map_physics import FLOW_TOLERANCE, HEAD_TOLERANCE, Curve, conflicts
from surgeline_core.trace import Array
from surgeline_core.units import SPEED

MIN_POINTS = 3  # on each speed line
_LARGEST_SPIKE = 5.0  # one point's Π − 1 over that of any other on its line
_LEAST_RATIO = 0.5


def _differ(flow: Array, ratio: Array, one: list[int], other: list[int]) -> bool:
    """Whether these two sets of rows, each in order of flow, cover much the same flows with different curves."""
    shared = [row for row in one if flow[other[0]] <= flow[row] <= flow[other[-1]]]
    if len(shared) < 2:
        return False
    gap = np.abs(np.interp(flow[shared], flow[other], ratio[other]) - ratio[shared]).max()
    return gap > HEAD_TOLERANCE * (ratio[one].max() - 1)


def check_one_curve_each(file: MapFile, lines: Sequence[np.ndarray], flow: Array, ratio: Array) -> None:
    """Raise BadInputError if another column divides a speed's rows into different curves."""
    for heading, cells in file.other_cells.items():
        for rows in lines:
            groups: dict[Cell, list[int]] = defaultdict(list)
            for row in rows.tolist():
                groups[cells[row]].append(row)
            if not 1 < len(groups) <= 40 or min(map(len, groups.values())) < MIN_POINTS or "" in groups:
                continue
            if any(_differ(flow, ratio, one, other) for one, other in combinations(groups.values(), 2)):
                values = [cell if isinstance(cell, str) else f"{cell:g}" for cell in sorted(groups, key=cells.index)]
                count, speed = "two" if len(values) == 2 else len(values), SPEED.show(file["speed"][rows[0]])
                raise BadInputError(
                    f"{file.place(max(min(own) for own in groups.values()))}: {speed} holds "
                    f"{count} curves, one for each value in the column {heading!r}: {', '.join(values):.200}. "
                    f'A map has one curve for each speed; choose as in --where "{heading}={values[0]}"'
                )


def check_line(file: MapFile, rows: np.ndarray, curve: Curve) -> None:
    """Raise BadInputError if this cannot be a speed line. `rows` has the index in the file of each of its points."""
    flow, ratio, speed = curve.flow, curve.ratio, SPEED.show(file["speed"][rows[0]])
    if len(np.unique(flow)) < MIN_POINTS or flow[-1] < 1.01 * flow[0]:
        problem = f"the line at {speed} needs {MIN_POINTS} or more points at different flows; is this speed right?"
        raise BadInputError(f"{file.place(rows.min())}: {problem}")
    order = np.argsort(ratio)
    is_spike = ratio[order[-1]] - 1 > _LARGEST_SPIKE * (ratio[order[-2]] - 1) > 0
    if is_spike or ratio[order[0]] < max(_LEAST_RATIO, ratio[order[1]] / _LARGEST_SPIKE):
        point = order[-1 if is_spike else 0]
        problem = f"the pressure ratio of {ratio[point]:.4g} is far from the others at {speed}"
        raise BadInputError(f"{file.place(rows[point])}: {problem}")
    if ratio[-1] >= ratio.max():
        problem = f"the line at {speed} does not fall toward its highest flow, as a compressor's does"
        raise BadInputError(f"{file.place(rows[-1])}: {problem}")


def _surge_block_warnings(file: MapFile, rows_by_line: Sequence[np.ndarray]) -> list[str]:
    """The surge line is taken from the lowest flows. A surge block that lies right of them says that this is unsafe."""
    first_rows = [rows[0] for rows in rows_by_line]
    lines, speeds, flows = file.limit_points["surge"].T
    excess = flows / np.interp(speeds, file["speed"][first_rows], file["flow"][first_rows]) - 1
    if not len(excess) or excess.max() <= 2 * FLOW_TOLERANCE:
        return []
    return [
        f"{file.name}:{lines[excess.argmax()]:.0f}: this point of the surge limit has {excess.max():.0%} more flow "
        "than the speed lines' lowest points, which are taken as the surge line; remove the points left of the limit"
    ]


def _efficiency_warnings(file: MapFile) -> list[str]:
    values = file["efficiency"] if "efficiency" in file.columns else np.array([])
    if np.isnan(values).all():
        return []
    rows = np.flatnonzero(values < np.nanmedian(values) / 4)
    return [f"{file.place(row)}: this efficiency is far below the others" for row in rows[:3]]


def warnings_on(file: MapFile, rows_by_line: Sequence[np.ndarray], curves: Sequence[Curve]) -> list[str]:
    """Return a warning for each point that breaks a rule of `conflicts`, or contradicts the rest of the file."""
    found = [f"{file.place(rows_by_line[c.curve][c.point])}: {c.problem}" for c in conflicts(curves)]
    found += _surge_block_warnings(file, rows_by_line) + _efficiency_warnings(file)
    return [f"warning: {text}" for text in found]
