"""Unit conversion for input and output: from text in any unit to SI, and from SI to a tag's display unit."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

ATMOSPHERE = 101325.0  # Pa
RPM = math.pi / 30  # one rpm in rad/s


@dataclass(frozen=True)
class Dimension:
    """A kind of quantity, such as pressure. Equations and laws use its SI unit; tags and files show its display unit.

    | Dimension   | SI unit    | Display unit |
    |-------------|------------|--------------|
    | PRESSURE    | Pa         | bar          |
    | MASS_FLOW   | kg/s       | kg/s         |
    | SPEED       | rad/s      | rpm          |
    | TORQUE      | N·m        | N·m          |
    | TEMPERATURE | K          | K            |
    | FRACTION    | share of 1 | %            |
    | NUMBER      | none       | none         |

    Pressures are absolute.

    Attributes:
        si: The SI unit, as Pint spells it. It is "" for a quantity without a unit.
        display: The unit that users see.
        scale: The SI value of one display unit, such as 1e5 for bar.
        unece_id: The display unit's UnitId in OPC UA's EUInformation, or -1 if it has none.
    """

    si: str
    display: str
    scale: float = 1.0
    unece_id: int = -1

    def per_second(self) -> "Dimension":
        """Return the dimension of this quantity's rate of change, such as bar/s for bar."""
        return Dimension(f"({self.si or 1})/s", f"{self.display or 1}/s", self.scale)

    def show(self, value: float) -> str:
        """Format the SI `value` in the display unit, to six digits: 2.5e5 Pa becomes "2.5 bar"."""
        return f"{value / self.scale:.6g} {self.display}".rstrip()


NUMBER = Dimension("", "")
FRACTION = Dimension("", "%", 0.01, 20529)
PRESSURE = Dimension("Pa", "bar", 1e5, 4342098)
DIFFERENTIAL_PRESSURE = Dimension("Pa", "mbar", 100.0, 5063250)
MASS_FLOW = Dimension("kg/s", "kg/s", 1.0, 4933459)
SPEED = Dimension("rad/s", "rpm", RPM, 5394509)
TORQUE = Dimension("N*m", "N·m", 1.0, 20053)
TEMPERATURE = Dimension("K", "K", 1.0, 4932940)
TIME = Dimension("s", "s", 1.0, 5457219)
SHORT_TIME = Dimension("s", "µs", 1e-6, 4340024)
POWER = Dimension("W", "kW", 1e3, 4937556)

# A number, then its unit. The number may have a decimal comma, and spaces or underscores between groups of digits.
_QUANTITY = re.compile(r"([-+]?(?:\d[\d_]*(?: \d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # such as 1,234
_GAUGE_OR_ABSOLUTE = re.compile(r"(mbar|bar|psi|kpa|mpa|pa) ?\(?([ga])\)?", re.IGNORECASE)  # such as barg, psi(a)
# Pint evaluates any arithmetic in a unit, however slow. So it is given only names, products and small powers.
_SMALL_EXPONENT = re.compile(r"(?:\^|\*\*)-?\d(?:\.\d+)?(?![\d^]|\*\*)")
_UNIT_TEXT = re.compile(r"(?:H2O|[^\W\d]|[%°²³·/*() ]|1(?=\)?/)){0,60}")
_ALIASES = {"nm": "N*m", "rpm": "rpm", "krpm": "krpm", "r/min": "rpm", "bar": "bar", "mbar": "mbar", "psi": "psi",
            "pa": "Pa", "kpa": "kPa", "mpa": "MPa", "hz": "Hz", "kg/s": "kg/s", "kg/h": "kg/h", "-": ""}  # fmt: skip

# Loading Pint takes half a second in each process. So the presets' units have their scale and offset here, by unit and
# SI unit. These are Pint's own results, to the last bit.
COMMON_CONVERSIONS = {
    ("ms", "s"): (0.001, 0.0),
    ("l", "m^3"): (0.0010000000000000002, 0.0),
    ("cm^2", "m^2"): (0.0001, 0.0),
    ("degC", "K"): (1.0, 273.15),
    ("Pa", "Pa"): (1.0, 0.0),
    ("bar", "Pa"): (100000.0, 0.0),
    ("mbar", "Pa"): (100.0, 0.0),
    ("lb/min", "kg/s"): (0.007559872833333334, 0.0),
    ("rad/s", "rad/s"): (1.0, 0.0),
    ("krpm/bar", "rad/s/Pa"): (0.0010471975511965978, 0.0),
    ("N*m", "N*m"): (1.0, 0.0),
    ("N*m/s", "(N*m)/s"): (1.0, 0.0),
    ("N*m/rpm", "N*m/(rad/s)"): (9.549296585513721, 0.0),
}


@cache
def _unit_registry() -> Any:
    """Return Pint's registry. It is slow to load, so it is loaded on first use."""
    import pint

    return pint.UnitRegistry()


def _radian_exponent(unit: Any) -> float:
    """Return the exponent of the radian in a unit: 1 for rad/s and for rpm, and 0 for Hz."""
    return dict((1 * unit).to_root_units().unit_items()).get("radian", 0)


def _parse_unit(unit: str, example: str) -> Any:
    """Return the Pint unit for a user's text. Raises a ValueError that suggests `example`."""
    with_exponents = re.sub(r"\b(c?m|ft)([23])\b", r"\1^\2", unit)  # m3 becomes m^3
    text = _ALIASES.get(unit.lower(), with_exponents)
    without_exponents = _SMALL_EXPONENT.sub("", text)
    try:
        if "**" in without_exponents or not _UNIT_TEXT.fullmatch(without_exponents):
            raise ValueError(unit)
        return _unit_registry().parse_units(text)
    except Exception:  # Pint's parser raises many unrelated types
        raise ValueError(f"{unit[:60]!r} is not a known unit; use {example}") from None


@lru_cache(maxsize=512)
def conversion(unit: str, dimension: Dimension) -> tuple[float, float]:
    """Return (scale, offset) such that SI = scale · value + offset, for a value in `unit`.

    Raises ValueError if the unit is missing, unknown or not of this dimension.
    """
    unit = unit.strip()
    if unit == dimension.display:
        return dimension.scale, 0.0
    example = f"a unit like {dimension.display}" if dimension.display else "a plain number"
    if not unit:
        raise ValueError(f"the unit is missing; use {example}")
    if _GAUGE_OR_ABSOLUTE.fullmatch(dimension.si):  # the target is not Pa but a unit such as barg; see `dimension_of`
        scale, offset = conversion(unit, PRESSURE)
        target_scale, target_offset = conversion(dimension.si, PRESSURE)
        return scale / target_scale, (offset - target_offset) / target_scale
    if gauge := _GAUGE_OR_ABSOLUTE.fullmatch(unit):
        is_gauge = gauge[2] in "gG" and dimension != DIFFERENTIAL_PRESSURE  # the atmosphere cancels in a difference
        return conversion(gauge[1], dimension)[0], ATMOSPHERE if is_gauge else 0.0
    return COMMON_CONVERSIONS.get((unit, dimension.si)) or conversion_by_pint(unit, dimension, example)


def conversion_by_pint(unit: str, dimension: Dimension, example: str) -> tuple[float, float]:
    """As `conversion`, for any unit that Pint knows. Raises a ValueError that suggests `example`."""
    registry = _unit_registry()
    source = _parse_unit(unit, example)
    target = registry.parse_units(dimension.si)
    if source.dimensionality != target.dimensionality:
        raise ValueError(f"{unit!r} is the wrong kind of unit; use {example}")
    offset = float(registry.Quantity(0.0, source).to(target).magnitude)
    scale = float(registry.Quantity(1.0, source).to(target).magnitude) - offset
    if not offset and _radian_exponent(target) and not _radian_exponent(source):
        scale *= math.tau ** _radian_exponent(target)  # for a shaft, Hz and 1/min count revolutions, not radians
    return scale, offset


def dimension_of(unit: str) -> Dimension:
    """Return a dimension whose display unit is `unit`. Raises ValueError for an unknown unit.

    A Dimension has a scale but no offset. So a value in a unit with an offset, such as barg or degC, is not converted
    to SI: it stays in that unit.
    """
    unit = unit.strip()
    known = (NUMBER, FRACTION, PRESSURE, DIFFERENTIAL_PRESSURE, MASS_FLOW, SPEED, TORQUE, TEMPERATURE, TIME, POWER)
    if same := next((dimension for dimension in known if dimension.display == unit), None):
        return same
    for dimension in (PRESSURE, SPEED, TEMPERATURE):
        with suppress(ValueError):
            scale, offset = conversion(unit, dimension)
            return Dimension(unit, unit) if offset else Dimension(dimension.si, unit, scale)
    base = (1.0 * _parse_unit(unit, "a unit like bar, degC or mm/s")).to_base_units()
    return Dimension(str(base.units), unit, float(base.magnitude))


def parse_quantity(value: object, dimension: Dimension, *, difference: bool = False) -> float:
    """Convert a quantity such as "2.5 bar" to SI. Raises ValueError.

    Args:
        value: Text with a number and a unit. A plain number will do only for a dimension that has no display unit.
        dimension: The kind of quantity that is expected.
        difference: True for a difference of two values, to which the offset of barg or °C does not apply.
    """
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f'expected a quantity such as "{dimension.show(dimension.scale)}", not {value!r:.60}')
    text = " ".join(str(value).replace("−", "-").split())
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise ValueError(f'{text[:60]!r} is not a finite quantity such as "{dimension.show(dimension.scale)}"')
    digits, unit = match.groups()
    if _THOUSANDS_OR_DECIMAL.fullmatch(digits):
        raise ValueError(f"{digits!r} is ambiguous; write {digits.replace(',', '')} or {digits.replace(',', '.')}")
    scale, offset = conversion(unit, dimension)
    result = float(re.sub("[ _]", "", digits).replace(",", ".")) * scale + (0.0 if difference else offset)
    if not math.isfinite(result):
        raise ValueError(f"{text[:60]!r} is not finite")
    return result
