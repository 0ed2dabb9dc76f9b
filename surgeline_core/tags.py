"""Tags. A tag gives a value one name, which OPC UA, scenarios, recordings and displays all use."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, IntEnum

from surgeline_core.errors import unknown
from surgeline_core.units import NUMBER, Dimension, parse_quantity

PLANT_NAMESPACE = "urn:surgeline:plant"
CONTROLLER_NAMESPACE = "urn:surgeline:controller"
HEARTBEAT = "Commands.heartbeat"
PLANT_HEARTBEAT = "Plant.heartbeat"
HEARTBEAT_ECHO = "Plant.heartbeat_echo"
RUN = "Outputs.run"
FAULT = "Outputs.fault"
OUTPUTS = (RUN, FAULT)
COUNTER_MAX = 2**32 - 1  # a counter is a UInt32, and wraps round to 0

# A tag's value as clients see it; an analog value is in the tag's display unit.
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
    FORCED = 6  # forced in the PLC, so it is not a measurement of the plant
    HIGH_LIMIT = 7  # the true value is this one or more
    LOW_LIMIT = 8  # the true value is this one or less


@dataclass(frozen=True)
class Tag:
    """The description of one named value. The tag does not hold the value.

    Inside Surgeline every value is one float: an analog value is in SI, a flag is 0 or 1, and a state or a choice is
    its index in `choices`.

    Attributes:
        name: The group and the name, such as "Sensors.discharge_pressure".
        description: One line for the operator.
        dimension: The SI unit and the display unit.
        low: The lowest valid analog value, in SI.
        high: The highest valid analog value, in SI.
        kind: How the value is presented.
        writer: The lowest role that may write the tag, or None if it is read-only.
        choices: The names of the values of a state or a choice.
        label: The instrument's name on the rig, such as PT102.
    """

    name: str
    description: str
    dimension: Dimension = NUMBER
    low: float = -math.inf
    high: float = math.inf
    kind: Kind = Kind.ANALOG
    writer: Role | None = None
    choices: tuple[str, ...] = ()
    label: str = ""

    @property
    def heading(self) -> str:
        """The name with the display unit in brackets, as the heading of a column."""
        return f"{self.name} [{self.dimension.display}]" if self.dimension.display else self.name

    def shown(self, value: float) -> Shown:
        """Convert an SI value to the value that OPC UA carries, in the display unit."""
        if self.kind is Kind.ANALOG:
            return value / self.dimension.scale
        if self.kind is Kind.FLAG:
            return bool(value)
        return self.choices[int(value)] if self.kind is Kind.CHOICE else int(value) & COUNTER_MAX

    def text(self, value: float) -> str:
        """Format an SI value for a person, such as "2.1 bar", "true" or "auto"."""
        if self.choices:
            return self.choices[int(value)]
        return self.dimension.show(value) if self.kind is Kind.ANALOG else str(self.shown(value)).lower()

    def from_shown(self, shown: object) -> float:
        """Convert a value that a client wrote, in the display unit, to SI.

        Raises TypeError for a value of the wrong type, and ValueError for one outside the range.
        """
        if self.choices and isinstance(shown, str):
            names = [choice.lower() for choice in self.choices]
            if shown.strip().lower() not in names:
                raise ValueError(unknown(self.name.rpartition(".")[2], shown, self.choices))
            return float(names.index(shown.strip().lower()))
        is_number = isinstance(shown, int | float) and (self.kind is Kind.FLAG or not isinstance(shown, bool))
        if not is_number or self.kind is Kind.CHOICE:
            expected = {Kind.FLAG: "true or false", Kind.CHOICE: "a name"}.get(self.kind, "a number")
            raise TypeError(f"{self.name} takes {expected}, not {shown!r:.60}")
        assert isinstance(shown, int | float)
        # A huge integer would overflow in float(). As NaN it is refused like any other value that is not finite.
        return self.checked(float(shown) * self.dimension.scale if abs(shown) < 1e300 else math.nan)

    def parse(self, written: object) -> float:
        """Convert a value from a file, such as "2.1 bar", to SI. Raises ValueError.

        The range of an analog value is not checked.
        """
        if self.kind is Kind.ANALOG:
            return parse_quantity(written, self.dimension)
        try:
            return self.from_shown(written)
        except TypeError as error:
            raise ValueError(str(error)) from None

    def checked(self, value: float) -> float:
        """Return the SI value if the tag can hold it, or else raise ValueError."""
        if not math.isfinite(value):
            raise ValueError(f"{self.name} must be finite")
        if self.kind is not Kind.ANALOG:
            if self.choices:
                top = len(self.choices) - 1
            elif self.kind is Kind.FLAG:
                top = 1
            else:
                top = COUNTER_MAX
            if value != int(value) or not 0 <= value <= top:
                raise ValueError(f"{self.name} takes a whole number from 0 to {top}, not {value:g}")
            return value
        slack = 1e-7 * abs(value)  # a client may send a limit rounded to a 32-bit Float, which must still pass
        if not self.low - slack <= value <= self.high + slack:
            show = self.dimension.show
            raise ValueError(
                f"{show(value)} is outside the range of {self.name}, {show(self.low)} to {show(self.high)}"
            )
        return min(max(value, self.low), self.high)


def find_tag(tags: Iterable[Tag], name: str) -> Tag:
    """Find a tag by its name, in any letter case. Raises a ValueError that suggests the most similar name."""
    by_name = {tag.name.lower(): tag for tag in tags}
    if (tag := by_name.get(name.strip().lower())) is None:
        raise ValueError(unknown("tag", name, (tag.name for tag in by_name.values())))
    return tag
