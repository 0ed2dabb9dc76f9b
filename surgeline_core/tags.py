"""A tag: one name for a value in OPC UA, scenarios, recordings and displays."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, IntEnum

from surgeline_core.errors import unknown
from surgeline_core.units import NUMBER, Dimension, parse_quantity

PLANT_NAMESPACE = "urn:surgeline:plant"
CONTROLLER_NAMESPACE = "urn:surgeline:controller"
HEARTBEAT = "Commands.heartbeat"
RUN, FAULT = OUTPUTS = "Outputs.run", "Outputs.fault"
COUNTER_MAX = 2**32 - 1

Shown = float | int | bool | str


class Role(IntEnum):
    """Who may write a tag. Each role includes the ones before it."""

    VIEWER = 0
    OPERATOR = 1
    ENGINEER = 2


class Kind(Enum):
    """How a tag's number is presented."""

    ANALOG = "analog"  # Double
    FLAG = "flag"  # Boolean
    COUNTER = "counter"  # UInt32
    STATE = "state"  # multi-state: a number in OPC UA, a name in files
    CHOICE = "choice"  # String


class Quality(IntEnum):
    """Whether a measurement can be used, and if not, why."""

    GOOD = 0
    BAD = 1
    STALE = 2
    NOT_FINITE = 3
    OUT_OF_RANGE = 4
    FROZEN = 5
    FORCED = 6  # in the PLC, so it says nothing about the plant
    HIGH_LIMIT = 7  # the true value is this one or more
    LOW_LIMIT = 8  # the true value is this one or less


@dataclass(frozen=True)
class Tag:
    """Inside the product every tag's value is one SI float; a state or choice is its index."""

    name: str
    description: str
    dimension: Dimension = NUMBER
    low: float = -math.inf
    high: float = math.inf
    kind: Kind = Kind.ANALOG
    writer: Role | None = None
    choices: tuple[str, ...] = ()
    label: str = ""  # the instrument's name on the rig, such as PT102

    @property
    def heading(self) -> str:
        return f"{self.name} [{self.dimension.display}]" if self.dimension.display else self.name

    def shown(self, value: float) -> Shown:
        """The value as OPC UA carries it."""
        if self.kind is Kind.ANALOG:
            return value / self.dimension.scale
        if self.kind is Kind.FLAG:
            return bool(value)
        return self.choices[int(value)] if self.kind is Kind.CHOICE else int(value) & COUNTER_MAX

    def text(self, value: float) -> str:
        """The value as a person reads it."""
        if self.choices:
            return self.choices[int(value)]
        return self.dimension.show(value) if self.kind is Kind.ANALOG else str(self.shown(value)).lower()

    def from_shown(self, shown: object) -> float:
        """Convert a value that a client wrote. Raises TypeError for the wrong type and ValueError outside the range."""
        if self.choices and isinstance(shown, str):
            names = [choice.lower() for choice in self.choices]
            if shown.strip().lower() not in names:
                raise ValueError(unknown(self.name.rpartition(".")[2], shown, self.choices))
            return float(names.index(shown.strip().lower()))
        is_number = isinstance(shown, int | float) and (self.kind is Kind.FLAG or not isinstance(shown, bool))
        if not is_number or self.kind is Kind.CHOICE:
            wanted = {Kind.FLAG: "true or false", Kind.CHOICE: "a name"}.get(self.kind, "a number")
            raise TypeError(f"{self.name} takes {wanted}, not {shown!r:.60}")
        assert isinstance(shown, int | float)
        return self.checked(float(shown) * self.dimension.scale if abs(shown) < 1e300 else math.nan)

    def parse(self, written: object) -> float:
        """Convert a value from a file, where quantities carry their unit. The range is not checked."""
        if self.kind is Kind.ANALOG:
            return parse_quantity(written, self.dimension)
        try:
            return self.from_shown(written)
        except TypeError as error:
            raise ValueError(str(error)) from None

    def checked(self, value: float) -> float:
        """Return an SI value that the tag can hold, or raise ValueError."""
        if not math.isfinite(value):
            raise ValueError(f"{self.name} must be finite")
        if self.kind is not Kind.ANALOG:
            top = len(self.choices) - 1 if self.choices else 1 if self.kind is Kind.FLAG else COUNTER_MAX
            if value != int(value) or not 0 <= value <= top:
                raise ValueError(f"{self.name} takes a whole number from 0 to {top}, not {value:g}")
            return value
        slack = 1e-7 * abs(value)  # a limit that went through a Float must still be accepted
        if not self.low - slack <= value <= self.high + slack:
            show = self.dimension.show
            raise ValueError(
                f"{show(value)} is outside the range of {self.name}, {show(self.low)} to {show(self.high)}"
            )
        return min(max(value, self.low), self.high)


def find_tag(tags: Iterable[Tag], name: str) -> Tag:
    """Look a tag up in any letter case. Raises ValueError that names the nearest one."""
    by_name = {tag.name.lower(): tag for tag in tags}
    if (tag := by_name.get(name.strip().lower())) is None:
        raise ValueError(unknown("tag", name, (tag.name for tag in by_name.values())))
    return tag
