"""Units at the edges: text in any unit becomes SI, and SI becomes the unit that a tag shows."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

ATMOSPHERE = 101325.0
RPM = math.pi / 30


@dataclass(frozen=True)
class Dimension:
    """A kind of quantity: its SI unit, and the unit that tags and files show."""

    si: str
    display: str
    scale: float = 1.0  # SI value of one display unit
    unece_id: int = -1

    def per_second(self) -> "Dimension":
        return Dimension(f"({self.si or 1})/s", f"{self.display or 1}/s", self.scale)

    def show(self, value: float) -> str:
        """Format an SI value in the display unit."""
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

_QUANTITY = re.compile(r"([-+]?(?:\d[\d_]*(?: \d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_GAUGE_OR_ABSOLUTE = re.compile(r"(mbar|bar|psi|kpa|mpa|pa) ?\(?([ga])\)?", re.IGNORECASE)
# Pint evaluates arithmetic, so only names, products and small powers are passed on.
_POWER = re.compile(r"(?:\^|\*\*)-?\d(?:\.\d+)?(?![\d^]|\*\*)")
_UNIT_TEXT = re.compile(r"(?:H2O|[^\W\d]|[%°²³·/*() ]|1(?=\)?/)){0,60}")
_ALIASES = {"nm": "N*m", "rpm": "rpm", "krpm": "krpm", "r/min": "rpm", "bar": "bar", "mbar": "mbar", "psi": "psi",
            "pa": "Pa", "kpa": "kPa", "mpa": "MPa", "hz": "Hz", "kg/s": "kg/s", "kg/h": "kg/h", "-": ""}  # fmt: skip


@cache
def unit_registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _radians_in(unit: Any) -> float:
    return dict((1 * unit).to_root_units().unit_items()).get("radian", 0)


def _parse_unit(unit: str, example: str) -> Any:
    text = _ALIASES.get(unit.lower(), re.sub(r"\b(c?m|ft)([23])\b", r"\1^\2", unit))
    try:
        if "**" in (bare := _POWER.sub("", text)) or not _UNIT_TEXT.fullmatch(bare):
            raise ValueError(unit)
        return unit_registry().parse_units(text)
    except Exception:  # Pint's parser raises many unrelated types
        raise ValueError(f"{unit[:60]!r} is not a known unit; use {example}") from None


@lru_cache(maxsize=512)
def conversion(unit: str, dimension: Dimension) -> tuple[float, float]:
    """Return (scale, offset) such that SI = scale * value + offset. Raises ValueError with a readable cause."""
    unit = unit.strip()
    if unit == dimension.display:
        return dimension.scale, 0.0
    example = f"a unit like {dimension.display}" if dimension.display else "a plain number"
    if not unit:
        raise ValueError(f"the unit is missing; use {example}")
    if _GAUGE_OR_ABSOLUTE.fullmatch(dimension.si):  # a value that is kept as a gauge pressure
        (scale, offset), (own_scale, own_offset) = conversion(unit, PRESSURE), conversion(dimension.si, PRESSURE)
        return scale / own_scale, (offset - own_offset) / own_scale
    if gauge := _GAUGE_OR_ABSOLUTE.fullmatch(unit):
        is_gauge = gauge[2] in "gG" and dimension != DIFFERENTIAL_PRESSURE  # the atmosphere cancels in a difference
        return conversion(gauge[1], dimension)[0], ATMOSPHERE if is_gauge else 0.0
    registry, source = unit_registry(), _parse_unit(unit, example)
    target = registry.parse_units(dimension.si)
    if source.dimensionality != target.dimensionality:
        raise ValueError(f"{unit!r} is the wrong kind of unit; use {example}")
    offset = float(registry.Quantity(0.0, source).to(target).magnitude)
    scale = float(registry.Quantity(1.0, source).to(target).magnitude) - offset
    if not offset and _radians_in(target) and not _radians_in(source):
        scale *= math.tau ** _radians_in(target)  # a shaft's Hz and 1/min count revolutions
    return scale, offset


def dimension_of(unit: str) -> Dimension:
    """The dimension of a value that is shown in the user's own unit. Raises ValueError for an unknown unit.

    A unit with an offset, such as barg or degC, is not converted to SI, because a Dimension has only a scale.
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
    """Convert text such as "2.5 bar" to SI. A difference ignores the offset of barg or °C."""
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
