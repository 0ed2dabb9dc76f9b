"""Converting a map file to the model's terms: speed lines of pressure ratio against mass flow, at the rig's inlet."""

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

GRAVITY = 9.80665  # m/s²
SAME_SPEED = 0.01  # points whose speeds differ by less than this share belong to one speed line
WIDEST_LINE = 0.04  # the speeds within one line may differ by at most this share
MIN_POINTS = 3  # on each speed line
MAX_RATIO = 100.0  # a higher pressure ratio means that the file was read wrongly
HeadKind = Literal["polytropic", "isentropic"]


@dataclass(frozen=True)
class Conditions:
    """What the user says about a map beyond its file.

    Attributes:
        reference: The inlet state at which the map holds.
        inlet: The inlet state of the rig.
        head: The kind of head in the file.
        efficiency: The polytropic efficiency: one value as a share of 1, or a file of curves.
    """

    reference: InletState | None = None
    inlet: InletState | None = None
    gas: Gas | None = None
    head: HeadKind | None = None
    efficiency: float | MapFile | None = None


@dataclass(frozen=True)
class MeasuredLine:
    """The points of one speed line, in order of rising flow. The first point is on the surge line.

    `speed` is in rad/s, `flow` is in kg/s, and `ratio` is the pressure ratio.
    """

    speed: float
    flow: Array
    ratio: Array


@dataclass(frozen=True)
class MeasuredMap:
    """A map's speed lines at the rig's `inlet`, in order of rising speed. `name` is that of its file."""

    name: str
    lines: list[MeasuredLine]
    inlet: InletState | None
    gas: GasProperties | None  # at that inlet
    notes: list[str]  # how the file was read and converted


def _checked_efficiency(file: MapFile) -> Array:
    values = file["efficiency"]
    file.require(~np.isnan(values), "the efficiency is missing")
    file.require(values <= 1, "the efficiency is over 1; if it is in per cent, add --unit efficiency=%")
    file.require(values >= 0.05, "the efficiency is under 5 %; if it is a fraction, add --unit efficiency=-")
    return values


def _interpolated_efficiency(curves: MapFile, file: MapFile) -> Array:
    """Interpolate the efficiency at each point of `file`, on the curve of the same speed.

    Beyond the end of a curve, its last value is used.
    """
    if curves.columns["flow"].dimension != file.columns["flow"].dimension:
        raise BadInputError(f"{curves.name}: must have the same kind of flow as {file.name}")
    values = _checked_efficiency(curves)
    found = np.full(len(file.lines), np.nan)
    for rows in _rows_by_line(curves):
        same_speed = np.abs(file["speed"] / curves["speed"][rows].mean() - 1) < WIDEST_LINE / 2
        found[same_speed] = np.interp(file["flow"][same_speed], curves["flow"][rows], values[rows])
    file.require(~np.isnan(found), f"{curves.name} has no curve at this speed")
    return found


def _head_kind(file: MapFile, conditions: Conditions) -> HeadKind | None:
    """Return the kind of head that the user gave, or else the one that the column's heading names."""
    if conditions.head:
        return conditions.head
    heading = set(words(file.columns["head"].heading))
    if heading & {"polytropic", "poly"}:
        return "polytropic"
    if heading & {"isentropic", "adiabatic"}:
        return "isentropic"
    return None


def _check_complete(file: MapFile, conditions: Conditions, *, corrected: bool) -> None:
    """Raise one BadInputError that names every flag that the conversion still needs."""
    has_volume_flow = file.columns["flow"].dimension == VOLUME_FLOW
    has_head = file.value_key == "head"
    conversions, flags = [], []
    if has_volume_flow:
        conversions.append("volume flow into mass flow")
    if has_head:
        conversions.append("head into pressure ratio")
    if corrected and (conversions or conditions.inlet) and not conditions.reference:
        conversions.append("corrected flow into actual flow")
        flags.append('--reference "PRESSURE, TEMPERATURE"')
    elif conversions and not (conditions.reference or conditions.inlet):
        flags.append('--inlet "PRESSURE, TEMPERATURE"')
    if (has_head or has_volume_flow) and not conditions.gas:
        flags.append("--gas NAME (or --molar-mass with --kappa)")
    if has_head:
        if not (kind := _head_kind(file, conditions)):
            flags.append("--head polytropic or --head isentropic")
        elif kind == "polytropic" and conditions.efficiency is None and "efficiency" not in file.columns:
            flags.append("--efficiency VALUE (or a file of curves)")
    if flags:
        raise BadInputError(f"{file.name}: to turn {' and '.join(conversions)}, add {'; '.join(flags)}")


def _ratio_from_head(file: MapFile, conditions: Conditions, gas: GasProperties) -> Array:
    head = file["head"] * (GRAVITY if file.columns["head"].dimension == COLUMN_HEAD else 1.0)
    given = conditions.efficiency
    if _head_kind(file, conditions) == "isentropic":
        return gas.pressure_ratio(head, 1.0)
    if isinstance(given, MapFile):
        return gas.pressure_ratio(head, _interpolated_efficiency(given, file))
    return gas.pressure_ratio(head, given or _checked_efficiency(file))


def _rows_by_line(file: MapFile) -> list[np.ndarray]:
    """Group the file's rows into speed lines. The lines are in order of speed, and their rows in order of flow."""
    speed = file["speed"]
    order = np.argsort(speed, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(np.log(speed[order])) > SAME_SPEED) + 1)
    if len(groups) > MAX_LINES:
        raise BadInputError(f"{file.name}: {len(groups)} different speeds; the limit is {MAX_LINES} speed lines")
    for rows in groups:
        if speed[rows[-1]] > (1 + WIDEST_LINE) * speed[rows[0]]:
            span = f"from {SPEED.show(speed[rows[0]])} to {SPEED.show(speed[rows[-1]])}"
            raise BadInputError(f"{file.name}: the points {span} do not fall into lines of one speed each")
    return [rows[np.lexsort((speed[rows], file[file.value_key][rows], file["flow"][rows]))] for rows in groups]


def _measured_line(file: MapFile, rows: np.ndarray, speed: Array, flow: Array, ratio: Array) -> MeasuredLine:
    """Build and check one speed line from these rows. Each point is scaled to the line's median speed."""
    nominal = float(np.median(speed[rows]))
    factor = nominal / speed[rows]
    # The fan laws: w ∝ N, and Π − 1 ∝ N²
    points = np.unique(np.column_stack([flow[rows] * factor, 1 + (ratio[rows] - 1) * factor**2]), axis=0)
    line = MeasuredLine(nominal, points[:, 0], points[:, 1])
    place = f"{file.name}:{file.lines[rows].min():.0f}: the line at {SPEED.show(file['speed'][rows[0]])}"
    if len(np.unique(line.flow)) < MIN_POINTS or line.flow[-1] < 1.01 * line.flow[0]:
        raise BadInputError(f"{place} needs {MIN_POINTS} or more points at different flows")
    if line.ratio[-1] >= line.ratio.max():
        raise BadInputError(f"{place} does not fall toward its highest flow, as a compressor's does")
    return line


def _units_note(file: MapFile) -> str:
    units = {key: file.columns[key].unit for key in ("speed", "flow", file.value_key)}
    return f"Read {', '.join(f'{key} in {unit}' if unit else key for key, unit in units.items())}."


def measured_map(file: MapFile, conditions: Conditions) -> MeasuredMap:
    """Convert a map's points to speed lines at the rig's inlet.

    Raises BadInputError if the points are implausible, or if `conditions` lacks something. It then names the flags.
    """
    corrected = bool({"corrected", "corr", "reduced", "wc"} & set(words(file.columns["flow"].heading)))
    _check_complete(file, conditions, corrected=corrected)
    # If only one of the two states is given, it counts as both.
    reference = conditions.reference or conditions.inlet
    inlet = conditions.inlet or conditions.reference
    speed, flow, ratio = file["speed"], file["flow"], file[file.value_key]
    notes = [_units_note(file)]

    if conditions.gas and reference:
        gas = conditions.gas.at(reference)
        notes.append(
            f"At {reference} the gas has {gas.density:.4g} kg/m³ and an isentropic exponent of {gas.exponent:.4g}."
        )
        if file.columns["flow"].dimension == VOLUME_FLOW:
            flow = flow * gas.density
        if file.value_key == "head":
            with np.errstate(all="ignore"):
                ratio = _ratio_from_head(file, conditions, gas)

    if reference and inlet and reference != inlet:
        # Equal Mach numbers: N ∝ √T and w ∝ p/√T, at the same pressure ratio.
        sound_speed_ratio = (inlet.temperature / reference.temperature) ** 0.5
        speed = speed * sound_speed_ratio
        flow = flow * inlet.pressure / reference.pressure / sound_speed_ratio
        notes.append(f"Speed and flow are converted from {reference} to {inlet}.")
    elif corrected and not reference:
        notes.append("Corrected flow is taken as it stands. To convert it to your rig, add --reference and --inlet.")

    file.require(ratio < MAX_RATIO, f"the pressure ratio is over {MAX_RATIO:g}; check the units and --decimal")
    lines = [_measured_line(file, rows, speed, flow, ratio) for rows in _rows_by_line(file)]
    if min(line.ratio.max() for line in lines) < 1.001:
        raise BadInputError(f"{file.name}: a line's pressure ratio never exceeds 1; it must be discharge over suction")
    inlet_gas = conditions.gas.at(inlet) if conditions.gas and inlet else None
    return MeasuredMap(file.name, lines, inlet, inlet_gas, notes)
