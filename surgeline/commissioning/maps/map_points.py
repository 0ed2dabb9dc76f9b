"""A map in the model's terms: speed lines of pressure ratio against mass flow, at the rig's inlet."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from surgeline.commissioning.maps.gas import Gas, GasProperties, InletState
from surgeline.commissioning.maps.map_file import COLUMN_HEAD, VOLUME_FLOW, MapFile
from surgeline_core.errors import BadInputError
from surgeline_core.files.headings import words
from surgeline_core.physics.speed_lines import MAX_LINES
from surgeline_core.trace import Array
from surgeline_core.units import SPEED

GRAVITY = 9.80665
SAME_SPEED = 0.01  # measured speeds this close to one another belong to one line
WIDEST_LINE = 0.04
MIN_POINTS = 3
MAX_RATIO = 100.0
HeadKind = Literal["polytropic", "isentropic"]


@dataclass(frozen=True)
class Conditions:
    """`reference` is the inlet state at which the map holds, and `inlet` is the rig's."""

    reference: InletState | None = None
    inlet: InletState | None = None
    gas: Gas | None = None
    head: HeadKind | None = None
    efficiency: float | MapFile | None = None


@dataclass(frozen=True)
class MeasuredLine:
    """In order of rising flow; the first point is on the surge line."""

    speed: float
    flow: Array
    ratio: Array


@dataclass(frozen=True)
class MeasuredMap:
    name: str
    lines: list[MeasuredLine]
    inlet: InletState | None
    gas: GasProperties | None  # at that inlet
    notes: list[str]  # how the file was read and converted


def _efficiency(file: MapFile) -> Array:
    values = file["efficiency"]
    file.require(~np.isnan(values), "the efficiency is missing")
    file.require(values <= 1, "the efficiency is over 1; if it is in per cent, add --unit efficiency=%")
    file.require(values >= 0.05, "the efficiency is under 5 %; if it is a fraction, add --unit efficiency=-")
    return values


def _efficiency_from(curves: MapFile, file: MapFile) -> Array:
    """At each point of the map, from the curve of the same speed; beyond a curve's ends it is held."""
    if curves.columns["flow"].dimension != file.columns["flow"].dimension:
        raise BadInputError(f"{curves.name}: must have the same kind of flow as {file.name}")
    values, found = _efficiency(curves), np.full(len(file.lines), np.nan)
    for rows in _groups(curves):
        here = np.abs(file["speed"] / curves["speed"][rows].mean() - 1) < WIDEST_LINE / 2
        found[here] = np.interp(file["flow"][here], curves["flow"][rows], values[rows])
    file.require(~np.isnan(found), f"{curves.name} has no curve at this speed")
    return found


def _head_kind(file: MapFile, conditions: Conditions) -> HeadKind | None:
    heading = set(words(file.columns["head"].heading))
    if conditions.head or heading & {"polytropic", "poly"}:
        return conditions.head or "polytropic"
    return "isentropic" if heading & {"isentropic", "adiabatic"} else None


def _check_complete(file: MapFile, conditions: Conditions, *, corrected: bool) -> None:
    """Name at once everything that the conversion lacks."""
    needs, flags = [], []
    if file.columns["flow"].dimension == VOLUME_FLOW:
        needs.append("volume flow into mass flow")
    if file.value == "head":
        needs.append("head into pressure ratio")
    if corrected and (needs or conditions.inlet) and not conditions.reference:
        needs.append("corrected flow into actual flow")
        flags.append('--reference "PRESSURE, TEMPERATURE"')
    elif needs and not (conditions.reference or conditions.inlet):
        flags.append('--inlet "PRESSURE, TEMPERATURE"')
    if (file.value == "head" or file.columns["flow"].dimension == VOLUME_FLOW) and not conditions.gas:
        flags.append("--gas NAME (or --molar-mass with --kappa)")
    if file.value == "head":
        if not (kind := _head_kind(file, conditions)):
            flags.append("--head polytropic or --head isentropic")
        elif kind == "polytropic" and conditions.efficiency is None and "efficiency" not in file.columns:
            flags.append("--efficiency VALUE (or a file of curves)")
    if flags:
        raise BadInputError(f"{file.name}: to turn {' and '.join(needs)}, add {'; '.join(flags)}")


def _ratio_from_head(file: MapFile, conditions: Conditions, gas: GasProperties) -> Array:
    head = file["head"] * (GRAVITY if file.columns["head"].dimension == COLUMN_HEAD else 1.0)
    given = conditions.efficiency
    if _head_kind(file, conditions) == "isentropic":
        return gas.pressure_ratio(head, 1.0)
    if isinstance(given, MapFile):
        return gas.pressure_ratio(head, _efficiency_from(given, file))
    return gas.pressure_ratio(head, given or _efficiency(file))


def _groups(file: MapFile) -> list[np.ndarray]:
    """The rows of each speed line, in order of speed and then of flow."""
    speed = file["speed"]
    order = np.argsort(speed, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(np.log(speed[order])) > SAME_SPEED) + 1)
    if len(groups) > MAX_LINES:
        raise BadInputError(f"{file.name}: {len(groups)} different speeds; the limit is {MAX_LINES} speed lines")
    for rows in groups:
        if speed[rows[-1]] > (1 + WIDEST_LINE) * speed[rows[0]]:
            span = f"from {SPEED.show(speed[rows[0]])} to {SPEED.show(speed[rows[-1]])}"
            raise BadInputError(f"{file.name}: the points {span} do not fall into lines of one speed each")
    return [rows[np.lexsort((speed[rows], file[file.value][rows], file["flow"][rows]))] for rows in groups]


def _line(file: MapFile, rows: np.ndarray, speed: Array, flow: Array, ratio: Array) -> MeasuredLine:
    """The fan laws bring each point to its line's speed."""
    nominal = float(np.median(speed[rows]))
    factor = nominal / speed[rows]
    points = np.unique(np.column_stack([flow[rows] * factor, 1 + (ratio[rows] - 1) * factor**2]), axis=0)
    line = MeasuredLine(nominal, points[:, 0], points[:, 1])
    place = f"{file.name}:{file.lines[rows].min():.0f}: the line at {SPEED.show(file['speed'][rows[0]])}"
    if len(np.unique(line.flow)) < MIN_POINTS or line.flow[-1] < 1.01 * line.flow[0]:
        raise BadInputError(f"{place} needs {MIN_POINTS} or more points at different flows")
    if line.ratio[-1] >= line.ratio.max():
        raise BadInputError(f"{place} does not fall toward its highest flow, as a compressor's does")
    return line


def measured_map(file: MapFile, conditions: Conditions) -> MeasuredMap:
    """Raises BadInputError, naming the flags, where the conversion lacks something."""
    corrected = bool({"corrected", "corr", "reduced", "wc"} & set(words(file.columns["flow"].heading)))
    _check_complete(file, conditions, corrected=corrected)
    reference, inlet = conditions.reference or conditions.inlet, conditions.inlet or conditions.reference
    speed, flow, ratio = file["speed"], file["flow"], file[file.value]
    used = {key: file.columns[key] for key in ("speed", "flow", file.value)}
    notes = [f"Read {', '.join(f'{key} in {c.unit}' if c.unit else key for key, c in used.items())}."]
    if conditions.gas and reference:
        gas = conditions.gas.at(reference)
        notes.append(
            f"At {reference} the gas has {gas.density:.4g} kg/m³ and an isentropic exponent of {gas.exponent:.4g}."
        )
        if used["flow"].dimension == VOLUME_FLOW:
            flow = flow * gas.density
        if file.value == "head":
            with np.errstate(all="ignore"):
                ratio = _ratio_from_head(file, conditions, gas)
    if reference and inlet and reference != inlet:
        # Equal Mach numbers: N ∝ √T and w ∝ p/√T, at the same pressure ratio.
        warmer = (inlet.temperature / reference.temperature) ** 0.5
        speed, flow = speed * warmer, flow * inlet.pressure / reference.pressure / warmer
        notes.append(f"Speed and flow are converted from {reference} to {inlet}.")
    elif corrected and not reference:
        notes.append("Corrected flow is taken as it stands. To convert it to your rig, add --reference and --inlet.")
    file.require(ratio < MAX_RATIO, f"the pressure ratio is over {MAX_RATIO:g}; check the units and --decimal")
    lines = [_line(file, rows, speed, flow, ratio) for rows in _groups(file)]
    if min(line.ratio.max() for line in lines) < 1.001:
        raise BadInputError(f"{file.name}: a line's pressure ratio never exceeds 1; it must be discharge over suction")
    return MeasuredMap(file.name, lines, inlet, conditions.gas.at(inlet) if conditions.gas and inlet else None, notes)
