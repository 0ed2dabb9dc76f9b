"""Converting a map file to the model's terms: speed lines of pressure ratio against mass flow, at the rig's inlet."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from surgeline.commissioning.maps.gas import Gas, GasProperties, InletState
from surgeline.commissioning.maps.map_file import SAME_SPEED, MapFile
from surgeline.commissioning.maps.map_quantities import COLUMN_HEAD, MOLAR_FLOW, SUCTION, VOLUME_FLOW, standard_state
from surgeline.commissioning.maps.point_checks import check_line, check_one_curve_each, warnings_on
from surgeline_core.errors import BadInputError
from surgeline_core.files.headings import Heading, words
from surgeline_core.physics.map_physics import Curve
from surgeline_core.physics.speed_lines import MAX_LINES
from surgeline_core.trace import Array
from surgeline_core.units import PRESSURE, SPEED

GRAVITY = 9.80665  # m/s²
WIDEST_LINE = 0.04  # the speeds within one line may differ by at most this share
MAX_RATIO = 100.0  # a higher pressure ratio means that the file was read wrongly
HeadKind = Literal["polytropic", "isentropic"]
_ISENTROPIC_WORDS = frozenset({"isentropic", "isen", "adiabatic"})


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
class MeasuredMap:
    """A map's speed lines at the rig's `inlet`, in order of rising speed. Each line's first point is on the surge line.

    Attributes:
        name: That of its file.
        places: The file and the line of each point, for each speed line.
        warnings: One for each point that breaks the physics.
    """

    name: str
    lines: list[Curve]
    places: list[list[str]]
    warnings: list[str]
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
    if heading & _ISENTROPIC_WORDS:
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
    if file.value_key == "discharge_pressure" and "suction_pressure" not in file.columns:
        conversions.append("discharge pressure into pressure ratio")
    if corrected and (conversions or conditions.inlet) and not conditions.reference:
        conversions.append("corrected flow into actual flow")
        flags.append('--reference "PRESSURE, TEMPERATURE"')
    elif conversions and not (conditions.reference or conditions.inlet):
        flags.append('--inlet "PRESSURE, TEMPERATURE"')
    if has_molar_flow := file.columns["flow"].dimension == MOLAR_FLOW:
        conversions.append(f"{file.columns['flow'].unit}, which is not an actual volume, into mass flow")
    if (has_head or has_volume_flow or has_molar_flow) and not conditions.gas:
        flags.append("--gas NAME (or --molar-mass with --kappa)")
    if has_head:
        if not (kind := _head_kind(file, conditions)):
            flags.append("--head polytropic or --head isentropic")
        elif kind == "polytropic" and conditions.efficiency is None and "efficiency" not in file.columns:
            flags.append("--efficiency VALUE (or a file of curves)")
    if flags:
        raise BadInputError(f"{file.name}: to turn {' and '.join(conversions)}, add {'; '.join(flags)}")


def _ratio_from_head(file: MapFile, conditions: Conditions, gas: GasProperties) -> tuple[Array, list[str]]:
    """Return the pressure ratios, and a note on the kind of efficiency if its heading does not say polytropic."""
    head = file["head"] * (GRAVITY if file.columns["head"].dimension == COLUMN_HEAD else 1.0)
    given = conditions.efficiency
    if _head_kind(file, conditions) == "isentropic":
        return gas.pressure_ratio(head, 1.0), []
    if isinstance(given, float):
        return gas.pressure_ratio(head, given), []
    efficiency = _interpolated_efficiency(given, file) if given else _checked_efficiency(file)
    heading = set(words((given or file).columns["efficiency"].heading))
    if heading & (_ISENTROPIC_WORDS | {"is", "s", "ad"}):
        ratio = gas.pressure_ratio(head, gas.polytropic_efficiency(head, efficiency))
        return ratio, ["The isentropic efficiency is converted to a polytropic one."]
    is_named = heading & {"polytropic", "poly", "p"}
    return gas.pressure_ratio(head, efficiency), [] if is_named else ["The efficiency is taken to be polytropic."]


def _mass_flow(file: MapFile, gas: Gas | None, reference: GasProperties | None) -> tuple[Array, list[str]]:
    """Return the flows in kg/s, and a note on what a standard volume is taken to be."""
    column = file.columns["flow"]
    if column.dimension == MOLAR_FLOW and gas:
        state, molar_mass = standard_state(column.unit), gas.molar_mass
        notes = [f"{column.unit} is taken at {state}, as an ideal gas of {molar_mass * 1e3:.4g} g/mol."]
        return column.values * molar_mass, notes if state else []
    return column.values * (reference.density if reference and column.dimension == VOLUME_FLOW else 1.0), []


def _pressure_ratio(file: MapFile, conditions: Conditions, gas: GasProperties | None) -> tuple[Array, list[str]]:
    """Return the pressure ratios, and notes on how they were found. `gas` is at the map's own inlet."""
    values, reference = file[file.value_key], conditions.reference or conditions.inlet
    if file.value_key == "head" and gas:
        with np.errstate(all="ignore"):
            return _ratio_from_head(file, conditions, gas)
    if file.value_key != "discharge_pressure":
        return values, []
    if "suction_pressure" in file.columns or not reference:
        file.require(file["suction_pressure"] > 0, "the suction pressure is missing, or is not an absolute one")
        return values / file["suction_pressure"], ["The pressure ratio is the discharge over the suction pressure."]
    note = f"The discharge pressure is divided by {PRESSURE.show(reference.pressure)}."
    for heading in file.other_cells:
        if SUCTION.has_unit(Heading.parse(heading).unit):
            note += f' If {heading!r} is the suction pressure, add --column "suction_pressure={heading}".'
    return values / reference.pressure, [note]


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


def _measured_line(rows: np.ndarray, speed: Array, flow: Array, ratio: Array) -> tuple[Curve, np.ndarray]:
    """Build one speed line from these rows, at their median speed. Returns it, and the row of each of its points."""
    nominal = float(np.median(speed[rows]))
    factor = nominal / speed[rows]
    # The fan laws: w ∝ N, and Π − 1 ∝ N²
    scaled = np.column_stack([flow[rows] * factor, 1 + (ratio[rows] - 1) * factor**2])
    points, first = np.unique(scaled, axis=0, return_index=True)
    return Curve(nominal, points[:, 0], points[:, 1]), rows[first]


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
    speed, notes = file["speed"], [_units_note(file), *file.notes]
    gas = conditions.gas.at(reference) if conditions.gas and reference else None
    if gas:
        notes.append(
            f"At {reference} the gas has {gas.density:.4g} kg/m³ and an isentropic exponent of {gas.exponent:.4g}."
        )
    flow, flow_notes = _mass_flow(file, conditions.gas, gas)
    ratio, ratio_notes = _pressure_ratio(file, conditions, gas)
    notes += flow_notes + ratio_notes

    if reference and inlet and reference != inlet:
        # Equal Mach numbers: N ∝ √T and w ∝ p/√T, at the same pressure ratio.
        sound_speed_ratio = (inlet.temperature / reference.temperature) ** 0.5
        speed = speed * sound_speed_ratio
        flow = flow * inlet.pressure / reference.pressure / sound_speed_ratio
        notes.append(f"Speed and flow are converted from {reference} to {inlet}.")
    elif corrected and not reference:
        notes.append("Corrected flow is taken as it stands. To convert it to your rig, add --reference and --inlet.")

    file.require(ratio < MAX_RATIO, f"the pressure ratio is over {MAX_RATIO:g}; check the units and --decimal")
    groups = _rows_by_line(file)
    check_one_curve_each(file, groups, flow, ratio)
    if ratio.max() < 1.001:
        raise BadInputError(f"{file.name}: the pressure ratio never exceeds 1; it must be discharge over suction")
    lines, rows_by_line = zip(*(_measured_line(rows, speed, flow, ratio) for rows in groups), strict=True)
    # A point with a wrong speed is alone on its line, and leaves its own line short. So the shortest comes first.
    for line, rows in sorted(zip(lines, rows_by_line, strict=True), key=lambda pair: len(pair[1])):
        check_line(file, rows, line)
        if line.ratio.max() < 1.001:
            raise BadInputError(f"{file.place(rows[0])}: this line's pressure ratio never exceeds 1")
    inlet_gas = conditions.gas.at(inlet) if conditions.gas and inlet else None
    places = [[file.place(row) for row in rows] for rows in rows_by_line]
    return MeasuredMap(file.name, list(lines), places, warnings_on(file, rows_by_line, lines), inlet, inlet_gas, notes)
