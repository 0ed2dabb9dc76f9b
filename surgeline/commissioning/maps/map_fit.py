"""Fitting a measured map: smooth speed lines, and the papers' polynomials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import lsq_linear

from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.maps.map_points import MeasuredLine, MeasuredMap
from surgeline_core.config.document import Table
from surgeline_core.physics.characteristic import KILO_RPM
from surgeline_core.physics.speed_lines import KNOTS, SpeedLineMap, dip, fall
from surgeline_core.schema.section import validate
from surgeline_core.trace import Array
from surgeline_core.units import MASS_FLOW, PRESSURE, SPEED, TEMPERATURE

# The peak is the mean flow of the points within about this share of the line's highest head. The highest point
# alone would jump about on a flat line.
PEAK_BAND = 0.004
SMOOTHING = 0.01  # weight of a change in curvature, against an error in pressure ratio
RISE_DAMPING = 0.03  # keeps the rise at zero where no point lies left of the peak
LEAST_SLOPE = 0.02  # of the line's whole fall, so that it has one peak
ADDED_LINE = 0.7  # a map of one line gets a second at this share of its speed

Curve = Callable[[Array, float], Array]  # pressure ratio at some flows and one speed


def evaluate(function: Callable[..., Any], *arguments: Array | float) -> Array:
    """Call a function of CasADi expressions with numbers."""
    return ca.DM(function(*map(ca.DM, arguments))).full().ravel()


def rms(errors: Sequence[Array]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def _line_table(line: MeasuredLine) -> Table:
    flow, ratio, count = line.flow, line.ratio, len(KNOTS)
    surge, end, top = float(flow[0]), float(flow[-1]), ratio.max()
    nearness = np.exp((ratio - top) / (PEAK_BAND * (top - 1)))
    peak = min(float(np.average(flow, weights=nearness)), surge + 0.8 * (end - surge))
    along = ca.DM((flow - peak) / (end - peak))
    # With the peak's flow fixed, the line is linear in its unknowns: peak ratio, rise and slopes.
    shapes = [dip(ca.DM(flow), surge, peak), *(fall(along, unit) for unit in np.eye(count).tolist())]
    data = np.column_stack([np.ones(len(flow)), *(-shape.full() for shape in shapes)])
    bends = np.diff(np.diff(np.eye(count), axis=0) / np.diff(KNOTS)[:, None], axis=0)
    penalties = np.vstack([np.pad(SMOOTHING * bends, ((0, 0), (2, 0))), RISE_DAMPING * np.eye(count + 2)[1]])
    low = [(1 + top) / 2, 0, *[LEAST_SLOPE * np.ptp(ratio)] * count]
    high = [np.inf, 0.45 * (top - 1), *[np.inf] * count]
    wanted = np.pad(ratio, (0, len(penalties)))
    peak_ratio, rise, *slopes = lsq_linear(np.vstack([data, penalties]), wanted, (low, high), method="bvls").x
    return {
        "speed": SPEED.show(line.speed),
        "surge_flow": MASS_FLOW.show(surge),
        "peak_flow": MASS_FLOW.show(peak),
        "end_flow": MASS_FLOW.show(end),
        "peak_ratio": rounded(peak_ratio, 6),
        "rise": round(float(rise), 5),
        "slopes": [rounded(slope, 4) for slope in slopes],
    }


def _speed_lines(lines: Sequence[Table]) -> tuple[Table, Curve]:
    table = {"kind": "speed_lines", "lines": list(lines)}
    fitted = validate(SpeedLineMap, table)
    return table, lambda flow, speed: evaluate(fitted.pressure_ratio, flow, speed)


@dataclass(frozen=True)
class PolynomialForm:
    """A sum of terms wⁱ·Nʲ, with w in kg/s and N in units of `speed_unit` rad/s."""

    name: str
    formula: str
    powers: tuple[tuple[int, int], ...]
    speed_unit: float

    def _terms(self, flow: Array, speed: float) -> Array:
        return np.column_stack([flow**i * (speed / self.speed_unit) ** j for i, j in self.powers])

    def fit(self, lines: Sequence[MeasuredLine]) -> tuple[list[float], Curve] | None:
        """Least squares. With two lines the terms in N² stay zero; None if the points cannot settle the rest."""
        used = np.array([j < len(lines) for _, j in self.powers])
        terms = np.vstack([self._terms(line.flow, line.speed) for line in lines])[:, used]
        scale = np.abs(terms).max(axis=0)
        solution, _, rank, _ = np.linalg.lstsq(terms / scale, np.concatenate([line.ratio for line in lines]))
        if rank < used.sum():
            return None
        coefficients = np.zeros(len(self.powers))
        coefficients[used] = [rounded(value, 9) for value in solution / scale]
        return coefficients.tolist(), lambda flow, speed: self._terms(flow, speed) @ coefficients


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
    """Errors are fit less data, one array for each line. `left_out` has each inner line predicted from the others."""

    name: str
    curve: Curve
    errors: list[Array]
    left_out: dict[float, Array]
    formula: str = ""
    coefficients: tuple[float, ...] = ()

    @property
    def rms(self) -> float:
        return rms(self.errors)

    @property
    def worst(self) -> float:
        return float(np.abs(np.concatenate(self.errors)).max())

    @property
    def left_out_rms(self) -> float | None:
        return rms(list(self.left_out.values())) if self.left_out else None


@dataclass(frozen=True)
class MapFit:
    measured: MeasuredMap
    fits: dict[str, Fit]
    tables: dict[str, Table]  # for [parameters.map], by kind
    speed_lines: SpeedLineMap
    notes: list[str]


def _judged(lines: Sequence[MeasuredLine], curve: Curve, without: Callable[[int], Curve | None]) -> tuple[Any, ...]:
    def errors(of: Curve, line: MeasuredLine) -> Array:
        return of(line.flow, line.speed) - line.ratio

    others = ((lines[i], without(i)) for i in range(1, len(lines) - 1))
    return curve, [errors(curve, line) for line in lines], {x.speed: errors(of, x) for x, of in others if of}


def _polynomial_fit(form: PolynomialForm, basis: list[MeasuredLine], lines: list[MeasuredLine]) -> Fit | None:
    def without(i: int) -> Curve | None:
        found = form.fit(lines[:i] + lines[i + 1 :])
        return found[1] if found else None

    if not (found := form.fit(basis)):
        return None
    curve, errors, left_out = _judged(lines, found[1], without)
    return Fit(form.name, curve, errors, left_out, form.formula, tuple(found[0]))


def fit_map(measured: MeasuredMap, surge_limit: str = "peak") -> MapFit:
    lines = basis = measured.lines
    notes = list(measured.notes)
    if len(lines) == 1:
        (only,) = lines
        slower = MeasuredLine(ADDED_LINE * only.speed, ADDED_LINE * only.flow, 1 + ADDED_LINE**2 * (only.ratio - 1))
        basis = [slower, only]
        notes.append(f"There is one speed line. The fan laws extend it down to {SPEED.show(slower.speed)}.")
    shapes = [_line_table(line) for line in basis]
    table, curve = _speed_lines(shapes)
    smooth = Fit("speed_lines", *_judged(lines, curve, lambda i: _speed_lines(shapes[:i] + shapes[i + 1 :])[1]))
    polynomials = filter(None, (_polynomial_fit(form, basis, lines) for form in (QUADRATIC, CUBIC)))
    fits = {fit.name: fit for fit in (smooth, *polynomials)}
    tables = {"speed_lines": table}
    if quadratic := fits.get(QUADRATIC.name):
        tables["polynomial"] = {
            "kind": "polynomial",
            "coefficients": list(quadratic.coefficients),
            "min_speed": shapes[0]["speed"],
            "max_speed": shapes[-1]["speed"],
            "surge_line": [[shape["speed"], shape["surge_flow"]] for shape in shapes],
        }
    for line, errors in zip(lines, smooth.errors, strict=True):
        if np.abs(errors).max() > 0.05 * (line.ratio.max() - 1):
            flow = MASS_FLOW.show(line.flow[np.abs(errors).argmax()])
            notes.append(f"Check the point at {SPEED.show(line.speed)} and {flow}: it lies far from a smooth line.")
    common: Table = {} if surge_limit == "peak" else {"surge_limit": surge_limit}
    if inlet := measured.inlet:
        common |= {
            "inlet_pressure": PRESSURE.show(inlet.pressure),
            "inlet_temperature": TEMPERATURE.show(inlet.temperature),
        }
    tables = {kind: {"kind": kind} | common | own for kind, own in tables.items()}
    return MapFit(measured, fits, tables, validate(SpeedLineMap, tables["speed_lines"]), notes)
