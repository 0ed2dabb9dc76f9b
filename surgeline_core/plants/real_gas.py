"""Real-gas properties as polynomials that are fitted to CoolProp. For CO₂, it uses Span and Wagner's equation of state.

Importing CoolProp takes seconds, so the fit for the shipped design point is stored here. Any other design point is
fitted at start-up. Run this module to compute the stored fit again and print it.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from surgeline_core.physics.model import Expression

DEGREE = 4
MAX_FIT_ERROR = 0.01  # relative; a larger error means that the fitted region comes too near the critical point
_GRID = 16  # points along each variable
# The exponents (i, j) of the terms xⁱ·yʲ, in the order of the coefficients.
_POWERS = [(i, j) for i in range(DEGREE + 1) for j in range(DEGREE + 1 - i)]

Range = tuple[float, float]


class DesignPoint(NamedTuple):
    """A fluid by its name in CoolProp, the suction pressure in Pa and temperature in K, and the pressure ratio."""

    fluid: str
    pressure: float
    temperature: float
    pressure_ratio: float


def _normalised(value: Expression, low: float, high: float) -> Expression:
    """Scale `low` to −1 and `high` to 1, and clamp the result to that range."""
    return ca.fmin(ca.fmax((value - (low + high) / 2) * (2 / (high - low)), -1), 1)


class Surface(NamedTuple):
    """A polynomial in the pressure and one other variable. Outside its ranges, it keeps the value at the edge.

    Attributes:
        pressures: The range of the pressure in Pa, which is scaled to x from −1 to 1.
        others: The range of the other variable in SI, which is scaled to y from −1 to 1.
        coefficients: The coefficients of xⁱ·yʲ, in the order of `_POWERS`.
    """

    pressures: Range
    others: Range
    coefficients: tuple[float, ...]

    def __call__(self, pressure: Expression, other: Expression) -> Expression:
        x = _normalised(pressure, *self.pressures)
        y = _normalised(other, *self.others)
        terms = list(self.coefficients)
        total = 0.0
        for length in range(1, DEGREE + 2):  # Horner's scheme in both variables, from the highest powers down
            row = terms.pop()
            for _ in range(length - 1):
                row = row * y + terms.pop()
            total = total * x + row
        return total


class RealGas(NamedTuple):
    """The fitted properties of a gas.

    The first three take the pressure in Pa and the enthalpy in J/kg. In these variables they are smooth, even above the
    critical pressure.

    Attributes:
        flow_work: p/ρ in J/kg.
        sound_speed: In m/s.
        temperature: In K.
        feed_enthalpy: The enthalpy in J/kg from the pressure and the temperature, near the design suction state.
    """

    flow_work: Surface
    sound_speed: Surface
    temperature: Surface
    feed_enthalpy: Surface

    def density(self, pressure: Expression, enthalpy: Expression) -> Expression:
        """Return the density in kg/m³, from the pressure in Pa and the enthalpy in J/kg."""
        return pressure / self.flow_work(pressure, enthalpy)


def _fit_surface(exact: Callable[[float, float], float], pressures: Range, others: Range) -> Surface:
    """Fit `exact(pressure, other)` by least squares on the relative error. Raises ValueError if the fit is poor."""
    nodes = np.cos(np.linspace(0, np.pi, _GRID))  # Chebyshev nodes, which spread the error evenly
    x, y = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
    points = zip(np.interp(x, (-1, 1), pressures), np.interp(y, (-1, 1), others), strict=True)
    values = np.array([exact(pressure, other) for pressure, other in points])
    relative = np.column_stack([x**i * y**j for i, j in _POWERS]) / values[:, None]
    coefficients = np.linalg.lstsq(relative, np.ones(len(values)))[0]
    if not np.abs(relative @ coefficients - 1).max() < MAX_FIT_ERROR:
        raise ValueError("its properties bend too sharply there")
    return Surface(pressures, others, tuple(float(f"{value:.8g}") for value in coefficients))


def fit_gas(design: DesignPoint) -> RealGas:
    """Fit the properties over all states that a machine with this design point can reach.

    Raises ValueError if the fluid is unknown, or if it is not a gas in all of those states.
    """
    from CoolProp.CoolProp import PropsSI

    def of_enthalpy(name: str) -> Callable[[float, float], float]:
        return lambda pressure, enthalpy: PropsSI(name, "P", pressure, "H", enthalpy, design.fluid)

    def enthalpy(pressure: float, temperature: float) -> float:
        return PropsSI("H", "P", pressure, "T", temperature, design.fluid)

    feed_pressures = round(0.8 * design.pressure, 0), round(1.2 * design.pressure, 0)
    feed_temperatures = round(design.temperature - 10, 2), round(design.temperature + 30, 2)
    pressures = round(0.5 * design.pressure, 0), round(1.35 * design.pressure_ratio * design.pressure, 0)
    try:
        coldest = enthalpy(feed_pressures[1], feed_temperatures[0])
        hottest = enthalpy(pressures[1], 1.15 * design.temperature * design.pressure_ratio**0.3)
        enthalpies = round(coldest, 0), round(hottest, 0)
        density = of_enthalpy("D")
        return RealGas(
            _fit_surface(lambda p, h: p / density(p, h), pressures, enthalpies),
            _fit_surface(of_enthalpy("A"), pressures, enthalpies),
            _fit_surface(of_enthalpy("T"), pressures, enthalpies),
            _fit_surface(enthalpy, feed_pressures, feed_temperatures),
        )
    except ValueError as error:
        cause = str(error).partition(" : PropsSI")[0][:160]
        raise ValueError(
            f"{design.fluid[:40]!r} must be a CoolProp fluid that stays a gas round this design point: {cause}"
        ) from None


SHIPPED_DESIGN = DesignPoint("CO2", 45e5, 313.15, 2.85)
# fmt: off
SHIPPED_GAS = RealGas(
    flow_work=Surface((2250000.0, 17313750.0), (443994.0, 632726.0), (
        61019.065, 21822.356, -843.41789, -211.54368, 152.58264, 795.2919, -396.99707, 760.1716, -332.94759,
        1590.9551, -822.59531, 132.43164, -319.77635, 360.37172, 28.706341,
    )),
    sound_speed=Surface((2250000.0, 17313750.0), (443994.0, 632726.0), (
        284.6711, 45.238255, -4.043314, -1.0954402, 0.64819015, 16.873659, -10.000647, 7.5658152, -3.7429355,
        9.8141919, -7.2148589, 2.454169, -2.5724217, 3.1811868, 0.29705904,
    )),
    temperature=Surface((2250000.0, 17313750.0), (443994.0, 632726.0), (
        396.04051, 70.002408, 8.9853709, -3.0899375, 0.92328929, 34.591441, -13.628412, 2.1658691, 1.3174186,
        -6.7000746, 8.4916983, -4.496242, 2.3193927, -3.4131495, -0.84948013,
    )),
    feed_enthalpy=Surface((3600000.0, 5400000.0), (303.15, 343.15), (
        486870.52, 25172.709, -1305.6023, 514.17607, -177.22151, -9969.8223, 2671.6689, -1031.9387, 405.84755,
        -464.50821, 545.49137, -337.06476, -86.384295, 110.55545, -16.942672,
    )),
)
# fmt: on


@cache
def gas_for(design: DesignPoint) -> RealGas:
    """Return the stored fit for the shipped design point, and a new fit for any other. Raises ValueError."""
    return SHIPPED_GAS if design == SHIPPED_DESIGN else fit_gas(design)


if __name__ == "__main__":
    print(fit_gas(SHIPPED_DESIGN))
