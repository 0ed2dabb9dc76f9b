"""Reading a column's heading: which quantity it names, and in what unit."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from surgeline_core.units import Dimension, conversion

# A name, and then a unit in brackets of any kind. The unit may hold one pair of parentheses, as in "p (bar(a))".
_BRACKETED = re.compile(r"(.*)[\[({]([^\[({]*(?:\([^()]*\))?[^\[({]*)[\])}]")
_CAMEL_CASE_BREAK = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])")  # the place between the words of "massFlow"
_ABSOLUTE_OR_GAUGE = re.compile(r"m?bar|psi|[km]?pa", re.IGNORECASE)
_NO_UNIT = frozenset({"frac", "fraction", "1", "t-t", "t/t", "t-s", "ratio", "dimensionless"})
_SPELLINGS = {
    "pct": "%", "percent": "%", "prc": "%", "sec": "s", "secs": "s", "msec": "ms", "u/min": "rpm", "rev/min": "rpm",
    "min-1": "rpm", "min^-1": "rpm", "min⁻¹": "rpm", "cfm": "ft^3/min", "acfm": "ft^3/min", "am3/h": "m3/h",
    "kj/kg": "kJ/kg", "j/kg": "J/kg", "lbm/min": "lb/min", "lbs/min": "lb/min", "lbm/s": "lb/s", "kgps": "kg/s",
    "bar/a": "bara", "bar/g": "barg", "bar/abs": "bara", "bar abs": "bara", "ft-lbf/lbm": "ft*lbf/lb",
}  # fmt: skip


def words(text: str) -> tuple[str, ...]:
    """Split text into lower-case words: "massFlow_kg/s" gives mass, flow, kg and s. A per cent sign is a word."""
    return tuple(re.findall(r"[^\W_]+|%", _CAMEL_CASE_BREAK.sub(" ", text).lower()))


def heading_text(name: str, unit: object) -> str:
    """Return the heading that `Heading.parse` splits into this name and this unit, which may be empty."""
    return f"{name} [{unit}]" if unit else name


@dataclass(frozen=True)
class Conversion:
    """The conversion of a column to the SI unit of `dimension`: SI = scale · value + offset."""

    dimension: Dimension
    scale: float
    offset: float


@dataclass(frozen=True)
class Quantity:
    """A quantity to look for among a table's columns.

    Attributes:
        key: Its name in flags such as `--column KEY=NAME`, and in the result. A heading may use this name too.
        dimensions: The dimensions that its unit may have. The first that fits is used.
        names: Other names that a heading may use.
        qualifiers: Words that a heading may add to the name, and that are ignored.
        unit_names: Units that stand for the quantity, as a heading of "RPM" does for a speed.
        own_unit: Returns the conversion from a unit that only this quantity has, or None for any other unit.
    """

    key: str
    dimensions: tuple[Dimension, ...]
    names: tuple[str, ...] = ()
    qualifiers: frozenset[str] = frozenset()
    unit_names: tuple[str, ...] = ()
    own_unit: Callable[[str], Conversion | None] | None = None

    def convert(self, unit: str) -> Conversion:
        """Return the conversion from this unit to SI. Raises ValueError if the unit fits none of the dimensions."""
        if self.own_unit and (own := self.own_unit(unit)):
            return own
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

    def has_unit(self, unit: str) -> bool:
        """Whether this is a unit of the quantity."""
        try:
            self.convert(unit)
        except ValueError:
            return False
        return True

    def unit_as_name(self, heading: "Heading") -> str | None:
        """Return the heading's unit if its name is one of `unit_names`. Otherwise return None."""
        core = "".join(word for word in words(heading.name) if word not in self.qualifiers)
        return heading.unit or core if core in self.unit_names else None

    def is_named(self, name: Iterable[str]) -> bool:
        """Whether `name`, as split by `words`, is one of this quantity's names once the qualifiers are left out."""
        core = "".join(word for word in name if word not in self.qualifiers)
        return any(core == "".join(words(known)) for known in (self.key, *self.names))

    def unit_in(self, heading: "Heading") -> str | None:
        """Return the heading's unit, which may be "", if the heading names this quantity. Otherwise return None."""
        name = words(heading.name)
        if self.is_named(name):
            return heading.unit
        for cut in range(len(name) - 1, 0, -1):
            if self.is_named(name[:cut]) and (unit := self._trailing_unit(name[cut:])):
                return heading.unit or unit
        return None

    def unit_after_any_name(self, heading: "Heading") -> str:
        """Return the unit in a heading with any name, such as PT102_barg, or "". This is for `--column`."""
        if heading.unit:
            return heading.unit
        name = words(heading.name)
        for cut in range(1, len(name)):
            if unit := self._trailing_unit(name[cut:]):
                return unit
        return self.unit_as_name(heading) or ""

    def _trailing_unit(self, tail: tuple[str, ...]) -> str | None:
        """Return the unit that a heading's last words spell, as in flow_lb_min or "Speed in rpm", or else None."""
        if tail[0] == "in":
            tail = tail[1:]
        unit = "/".join(word for word in tail if word != "per")
        return unit if unit and self.has_unit(unit) else None


@dataclass(frozen=True)
class Heading:
    """A column's heading: its whole text, and the name and the unit in it. The unit is "" if none is given."""

    text: str
    name: str
    unit: str

    @classmethod
    def parse(cls, text: str, unit_below: str = "") -> "Heading":
        """Parse `Name [unit]` or `Name (unit)`. If the text has no unit, use `unit_below`, from the row of units."""
        text = " ".join(text[:200].split())
        match = _BRACKETED.fullmatch(text)
        name, unit = (match[1].strip(), match[2].strip()) if match else (text, "")
        if text.endswith("]") and "[" in text:
            name, _, unit = (part.strip() for part in text[:-1].rpartition("["))
        below = unit_below.strip().lstrip("# ")
        if below.startswith(("[", "(")):
            below = below[1:-1].strip()
        unit = unit or below
        if _ABSOLUTE_OR_GAUGE.fullmatch(unit) and "gauge" in words(name):
            unit += "g"
        return cls(text, name, unit)
