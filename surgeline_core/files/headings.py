"""Which column holds which quantity, and in what unit."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from surgeline_core.units import Dimension, conversion

_BRACKETED = re.compile(r"(.*)[\[({]([^\[({]*(?:\([^()]*\))?[^\[({]*)[\])}]")
_CAMEL_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])")
_NO_UNIT = frozenset({"frac", "fraction", "1", "t-t", "t/t", "t-s", "ratio", "dimensionless"})
_SPELLINGS = {
    "pct": "%", "percent": "%", "prc": "%", "sec": "s", "secs": "s", "msec": "ms", "u/min": "rpm", "rev/min": "rpm",
    "min-1": "rpm", "min^-1": "rpm", "min⁻¹": "rpm", "cfm": "ft^3/min", "acfm": "ft^3/min", "am3/h": "m3/h",
    "kj/kg": "kJ/kg", "j/kg": "J/kg", "lbm/min": "lb/min", "lbs/min": "lb/min", "lbm/s": "lb/s", "kgps": "kg/s",
    "bar/a": "bara", "bar/g": "barg", "bar/abs": "bara", "bar abs": "bara", "ft-lbf/lbm": "ft*lbf/lb",
}  # fmt: skip


def words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+|%", _CAMEL_HUMP.sub(" ", text).lower()))


@dataclass(frozen=True)
class Conversion:
    """SI = scale · value + offset."""

    dimension: Dimension
    scale: float
    offset: float


@dataclass(frozen=True)
class Quantity:
    """Something to look for in a table. A heading names it with one of `names`, among any of the `qualifiers`."""

    key: str
    dimensions: tuple[Dimension, ...]
    names: tuple[str, ...] = ()
    qualifiers: frozenset[str] = frozenset()

    def convert(self, unit: str) -> Conversion:
        """Raises ValueError."""
        plain = unit.strip().lower()
        text = "-" if plain in _NO_UNIT or not plain.strip("-–") else _SPELLINGS.get(plain, unit)
        errors = []
        for spelling in dict.fromkeys((text, text.lower())):  # old programs write units in capitals
            for dimension in self.dimensions:
                try:
                    return Conversion(dimension, *conversion(spelling, dimension))
                except ValueError as error:
                    errors.append(error)
        raise errors[0]

    def is_named(self, name: Iterable[str]) -> bool:
        core = "".join(word for word in name if word not in self.qualifiers)
        return any(core == "".join(words(known)) for known in (self.key, *self.names))

    def unit_in(self, heading: "Heading") -> str | None:
        """None if the heading does not name this quantity. Otherwise its unit, which may be empty."""
        name = words(heading.name)
        if self.is_named(name):
            return heading.unit
        for cut in range(len(name) - 1, 0, -1):
            if self.is_named(name[:cut]) and (unit := self._trailing_unit(name[cut:])):
                return heading.unit or unit
        return None

    def unit_after_any_name(self, heading: "Heading") -> str:
        """The unit in the heading of a column that the user has pointed out, such as PT102_barg."""
        name = words(heading.name)
        return heading.unit or next(filter(None, (self._trailing_unit(name[cut:]) for cut in range(1, len(name)))), "")

    def _trailing_unit(self, tail: tuple[str, ...]) -> str | None:
        """The unit that the last words of flow_lb_min or "Speed in rpm" spell."""
        unit = "/".join(word for word in tail[tail[0] == "in" :] if word != "per")
        try:
            return unit if unit and self.convert(unit) else None
        except ValueError:
            return None


@dataclass(frozen=True)
class Heading:
    text: str
    name: str
    unit: str

    @classmethod
    def parse(cls, text: str, unit_below: str = "") -> "Heading":
        """From `Name [unit]` or `Name (unit)`, or from a name and its cell in the row of units."""
        text = " ".join(text[:200].split())
        match = _BRACKETED.fullmatch(text)
        name, unit = (match[1].strip(), match[2].strip()) if match else (text, "")
        if text.endswith("]") and "[" in text:
            name, _, unit = (part.strip() for part in text[:-1].rpartition("["))
        below = unit_below.strip().lstrip("# ")
        return cls(text, name, unit or (below[1:-1].strip() if below[:1] in ("[", "(") else below))
