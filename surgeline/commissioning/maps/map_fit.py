"""Fitting a measured map in three forms: smooth speed lines, and the quadratic and the cubic of the literature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import lsq_linear

from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.maps.gas import InletState
from surgeline.commissioning.maps.map_points import MeasuredMap
from surgeline_core.config.document import Table
from surgeline_core.physics.characteristic import KILO_RPM
from surgeline_core.physics.map_physics import Curve
from surgeline_core.physics.speed_lines import KNOTS, SpeedLineMap, dip, fall
from surgeline_core.schema.section import validate
from surgeline_core.trace import Array
from surgeline_core.units import MASS_FLOW, PRESSURE, SPEED, TEMPERATURE

# The peak's flow is the mean flow of the points within about this share of the line's highest head. On a flat line,
# the flow of the highest point alone would depend too much on reading errors.
PEAK_BAND = 0.004
SMOOTHING = 0.01  # the weight of a change in curvature, relative to an error in pressure ratio
RISE_DAMPING = 0.03  # the weight that keeps the rise at zero if no point lies left of the peak
LEAST_SLOPE = 0.02  # as a share of the line's whole fall; a positive slope gives the line only one peak
ADDED_LINE = 0.7  # a map with one line gets a second line at this share of its speed
OUTLIER = 0.05  # a point whose error is over this share of its line's head gets a note

Ratios = Callable[[Array, float], Array]  # the pressure ratios at some flows, in kg/s, and one speed, in rad/s


def evaluate(function: Callable[..., Any], *arguments: Array | float) -> Array:
    """Call a function of CasADi expressions with numbers, and return a flat array."""
    return ca.DM(function(*map(ca.DM, arguments))).full().ravel()


def rms(errors: Sequence[Array]) -> float:
    """Return the root mean square of all values in these arrays."""
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def _peak_flow(line: Curve) -> float:
    """Estimate the flow at the top of a speed line, in kg/s. It is at most 80 % of the way along the line."""
    surge, end = float(line.flow[0]), float(line.flow[-1])
    top = line.ratio.max()
    weights = np.exp((line.ratio - top) / (PEAK_BAND * (top - 1)))
    return min(float(np.average(line.flow, weights=weights)), surge + 0.8 * (end - surge))


def _fit_line(line: Curve) -> Table:
    """Fit one speed line by bounded least squares, and return its table for the config."""
    flow, ratio = line.flow, line.ratio
    surge, end = float(flow[0]), float(flow[-1])
    peak = _peak_flow(line)
    top = ratio.max()
    knots = len(KNOTS)

    # With the peak's flow fixed, the line is linear in its unknowns, which are peak_ratio, rise and the slopes:
    # Π(w) = peak_ratio − rise·dip(w) − Σ slopeᵢ·fallᵢ(w)
    along = ca.DM((flow - peak) / (end - peak))
    shapes = [dip(ca.DM(flow), surge, peak), *(fall(along, unit) for unit in np.eye(knots).tolist())]
    data_rows = np.column_stack([np.ones(len(flow)), *(-shape.full() for shape in shapes)])
    # More rows, each with a target of zero, penalise changes in curvature and the rise.
    curvature_changes = np.diff(np.diff(np.eye(knots), axis=0) / np.diff(KNOTS)[:, None], axis=0)
    smoothing_rows = np.pad(SMOOTHING * curvature_changes, ((0, 0), (2, 0)))
    rise_row = RISE_DAMPING * np.eye(knots + 2)[1]
    matrix = np.vstack([data_rows, smoothing_rows, rise_row])
    targets = np.pad(ratio, (0, len(matrix) - len(ratio)))

    low = [(1 + top) / 2, 0, *[LEAST_SLOPE * np.ptp(ratio)] * knots]
    high = [np.inf, 0.45 * (top - 1), *[np.inf] * knots]
    peak_ratio, rise, *slopes = lsq_linear(matrix, targets, (low, high), method="bvls").x
    return {
        "speed": SPEED.show(line.speed),
        "surge_flow": MASS_FLOW.show(surge),
        "peak_flow": MASS_FLOW.show(peak),
        "end_flow": MASS_FLOW.show(end),
        "peak_ratio": rounded(peak_ratio, 6),
        "rise": round(float(rise), 5),
        "slopes": [rounded(slope, 4) for slope in slopes],
    }


def _speed_lines_table(line_tables: Sequence[Table]) -> Table:
    return {"kind": "speed_lines", "lines": list(line_tables)}


def _speed_lines_curve(line_tables: Sequence[Table]) -> Ratios:
    fitted = validate(SpeedLineMap, _speed_lines_table(line_tables))
    return lambda flow, speed: evaluate(fitted.pressure_ratio, flow, speed)


class Polynomial(NamedTuple):
    """A fitted polynomial. The coefficients are in the order of its form's `powers`."""

    coefficients: list[float]
    curve: Ratios


@dataclass(frozen=True)
class PolynomialForm:
    """A sum of terms wⁱ·Nʲ, one for each (i, j) in `powers`. w is in kg/s, and N in units of `speed_unit` rad/s."""

    name: str
    formula: str
    powers: tuple[tuple[int, int], ...]
    speed_unit: float

    def _terms(self, flow: Array, speed: float) -> Array:
        return np.column_stack([flow**i * (speed / self.speed_unit) ** j for i, j in self.powers])

    def fit(self, lines: Sequence[Curve]) -> Polynomial | None:
        """Fit the coefficients by least squares. Returns None if the points do not determine them.

        With only two lines, the terms in N² stay zero.
        """
        used = np.array([j < len(lines) for _, j in self.powers])
        terms = np.vstack([self._terms(line.flow, line.speed) for line in lines])[:, used]
        scale = np.abs(terms).max(axis=0)
        solution, _, rank, _ = np.linalg.lstsq(terms / scale, np.concatenate([line.ratio for line in lines]))
        if rank < used.sum():
            return None
        coefficients = np.zeros(len(self.powers))
        coefficients[used] = [rounded(value, 9) for value in solution / scale]
        return Polynomial(coefficients.tolist(), lambda flow, speed: self._terms(flow, speed) @ coefficients)


QUADRATIC = PolynomialForm(
    "quadratic",
    "c1 + c2·w + c3·N + c4·w² + c5·w·N + c6·N², with w in kg/s and N in thousands of rpm",
    ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)),
    KILO_RPM,
)
CUBIC = PolynomialForm(
    "cubic",
    "(ω², ω, 1) × (w³, w², w, 1), row by row, with w in kg/s and ω in rad/s",
    tuple((i, j) for j in (2, 1, 0) for i in (3, 2, 1, 0)),
    1.0,
)


@dataclass(frozen=True)
class Fit:
    """One form fitted to a map, and its errors. An error is the fitted pressure ratio minus the measured one.

    Attributes:
        errors: One array for each measured line.
        left_out: The errors on each inner line when only the other lines are fitted, by its speed in rad/s.
        formula: For a polynomial, its form in words.
        coefficients: For a polynomial, its coefficients.
    """

    name: str
    curve: Ratios
    errors: list[Array]
    left_out: dict[float, Array]
    formula: str = ""
    coefficients: tuple[float, ...] = ()

    @property
    def rms(self) -> float:
        """The root mean square of all errors."""
        return rms(self.errors)

    @property
    def worst(self) -> float:
        """The largest magnitude of an error."""
        return float(np.abs(np.concatenate(self.errors)).max())

    @property
    def left_out_rms(self) -> float | None:
        """The root mean square of `left_out`, or None if no line could be left out."""
        return rms(list(self.left_out.values())) if self.left_out else None


@dataclass(frozen=True)
class MapFit:
    """All fits of one map.

    Attributes:
        fits: By name: "speed_lines", and "quadratic" and "cubic" if the points determine them.
        tables: The candidates for the config's `[parameters.map]`, by kind.
        speed_lines: The map that the table of that kind describes.
        notes: Remarks for the user.
    """

    measured: MeasuredMap
    fits: dict[str, Fit]
    tables: dict[str, Table]
    speed_lines: SpeedLineMap
    notes: list[str]


def _errors(curve: Ratios, line: Curve) -> Array:
    return curve(line.flow, line.speed) - line.ratio


def _left_out_errors(lines: list[Curve], fit_without: Callable[[int], Ratios | None]) -> dict[float, Array]:
    """Cross-validate on each inner line. `fit_without(i)` fits all lines but line i."""
    errors = {}
    for i in range(1, len(lines) - 1):
        if curve := fit_without(i):
            errors[lines[i].speed] = _errors(curve, lines[i])
    return errors


def _speed_lines_fit(line_tables: list[Table], lines: list[Curve]) -> Fit:
    def fit_without(i: int) -> Ratios:
        return _speed_lines_curve(line_tables[:i] + line_tables[i + 1 :])

    curve = _speed_lines_curve(line_tables)
    return Fit("speed_lines", curve, [_errors(curve, line) for line in lines], _left_out_errors(lines, fit_without))


def _polynomial_fit(form: PolynomialForm, lines_to_fit: list[Curve], lines: list[Curve]) -> Fit | None:
    """Fit a polynomial to `lines_to_fit`, and find its errors on the measured `lines`."""

    def fit_without(i: int) -> Ratios | None:
        others = form.fit(lines[:i] + lines[i + 1 :])
        return others.curve if others else None

    polynomial = form.fit(lines_to_fit)
    if polynomial is None:
        return None
    errors = [_errors(polynomial.curve, line) for line in lines]
    left_out = _left_out_errors(lines, fit_without)
    return Fit(form.name, polynomial.curve, errors, left_out, form.formula, tuple(polynomial.coefficients))


def _slower_line(line: Curve) -> Curve:
    # The fan laws: w ∝ N, and Π − 1 ∝ N²
    return Curve(ADDED_LINE * line.speed, ADDED_LINE * line.flow, 1 + ADDED_LINE**2 * (line.ratio - 1))


def _outlier_notes(measured: MeasuredMap, fit: Fit) -> list[str]:
    return [
        f"Check the point at {places[np.abs(errors).argmax()]}: it lies far from a smooth line."
        for line, places, errors in zip(measured.lines, measured.places, fit.errors, strict=True)
        if np.abs(errors).max() > OUTLIER * (line.ratio.max() - 1)
    ]


def _config_tables(
    line_tables: list[Table], quadratic: Fit | None, inlet: InletState | None, surge_limit: str
) -> dict[str, Table]:
    """Return a table for `[parameters.map]` for each kind of map that a config can hold."""
    tables = {"speed_lines": _speed_lines_table(line_tables)}
    if quadratic:
        tables["polynomial"] = {
            "kind": "polynomial",
            "coefficients": list(quadratic.coefficients),
            "min_speed": line_tables[0]["speed"],
            "max_speed": line_tables[-1]["speed"],
            "surge_line": [[line["speed"], line["surge_flow"]] for line in line_tables],
        }
    common: Table = {} if surge_limit == "peak" else {"surge_limit": surge_limit}
    if inlet:
        common["inlet_pressure"] = PRESSURE.show(inlet.pressure)
        common["inlet_temperature"] = TEMPERATURE.show(inlet.temperature)
    # The kind comes first in the written file.
    return {kind: {"kind": kind} | common | table for kind, table in tables.items()}


def fit_map(measured: MeasuredMap, surge_limit: str = "peak") -> MapFit:
    """Fit every form to a map. `surge_limit` is the config's key of that name: "peak", "published" or "measured"."""
    lines = measured.lines
    notes = list(measured.notes)
    lines_to_fit = lines
    if len(lines) == 1:
        slower = _slower_line(lines[0])
        lines_to_fit = [slower, lines[0]]
        notes.append(f"There is one speed line. The fan laws extend it down to {SPEED.show(slower.speed)}.")

    line_tables = [_fit_line(line) for line in lines_to_fit]
    fits = {"speed_lines": _speed_lines_fit(line_tables, lines)}
    for form in (QUADRATIC, CUBIC):
        if fit := _polynomial_fit(form, lines_to_fit, lines):
            fits[form.name] = fit
    notes += _outlier_notes(measured, fits["speed_lines"])

    tables = _config_tables(line_tables, fits.get(QUADRATIC.name), measured.inlet, surge_limit)
    return MapFit(measured, fits, tables, validate(SpeedLineMap, tables["speed_lines"]), notes)
