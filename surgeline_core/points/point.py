"""One tag's place on the plant, and its scaling. A `kind` is a `NumberType`, or 0 if the type is not known."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from surgeline_core.points.node_address import NodeAddress
from surgeline_core.schema.number_types import SIZES, WHOLE_RANGES, NumberType
from surgeline_core.schema.registers import Register
from surgeline_core.tags import HEARTBEAT

_LARGEST_FLOAT = 3.4e38  # in 32 bits


def as_boolean(number: float) -> float:
    """A contact's state as 0 or 1. Any integer but 0 is 1. A floating-point number other than 0 or 1 gives NaN."""
    return math.nan if isinstance(number, float) and number not in (0, 1) else float(number != 0)


@dataclass(frozen=True)
class Point:
    """How the config maps one tag. The value in SI is scale·(the plant's number) + offset.

    Attributes:
        name: The tag's name.
        raw: The least and the greatest number that is valid on the plant.
        kind: The type to write, or None for the node's own type.
        is_boolean: Whether any number but 0 means true, whatever its type.
        bit: For such a tag, the one bit that counts, or None for the whole number.
    """

    name: str
    address: NodeAddress | Register
    scale: float = 1.0
    offset: float = 0.0
    raw: tuple[float, float] = (-_LARGEST_FLOAT, _LARGEST_FLOAT)
    kind: int | None = None
    is_boolean: bool = False
    bit: int | None = None

    def decode(self, number: float) -> float:
        """Convert the plant's number to SI. It is NaN if the tag is a Boolean, and the number cannot be one."""
        if self.bit is not None:
            return float(number >> self.bit & 1) if isinstance(number, int) else math.nan
        return as_boolean(number) if self.is_boolean else number * self.scale + self.offset

    def _bounds(self, kind: int) -> tuple[float, float]:
        """The range of numbers that both the type and the raw range allow."""
        low, high = WHOLE_RANGES.get(kind, self.raw)
        return max(low, self.raw[0]), min(high, self.raw[1])

    def encoder(self, kind: int) -> Callable[[float], float]:
        """Return the conversion from SI to the number to write. It clamps (never wraps), and rounds a whole type."""
        (low, high), offset, scale = self._bounds(kind), self.offset, self.scale
        is_whole = kind in WHOLE_RANGES

        def encode(value: float) -> float:
            number = (value - offset) / scale
            if number < low:
                number = low
            elif number > high:
                number = high
            return round(number) if is_whole else number

        return encode

    def carries(self, value: float, kind: int) -> bool:
        """Whether the `encoder` converts this SI value without clamping it."""
        low, high = self._bounds(kind)
        number = (value - self.offset) / self.scale
        tolerance = 1e-9 * abs(number)
        return low - tolerance <= number <= high + tolerance

    def fault_codes(self, kind: int) -> set[int]:
        """Return the numbers that mean a fault: the ends of the type, if they are outside the raw range.

        That is how an analog card reports a broken wire or an overflow.
        """
        if self.is_boolean:
            # True is often written as all bits set, which is the top of an unsigned type. So only a signed type counts.
            ends = WHOLE_RANGES.get(kind, (0, 0))
            return set(ends) if ends[0] < 0 and self.bit is None else set()
        low, high = self.raw
        return {end for end in WHOLE_RANGES.get(kind, ()) if not low <= end <= high}

    def type_problem(self, kind: int) -> str | None:
        """Say why a type does not suit this tag, in words that follow "is Int16, and". None if it does suit."""
        if self.name == HEARTBEAT and kind < NumberType.Int16:
            return "needs 16 bits or more"
        has_bits = kind in WHOLE_RANGES and kind != NumberType.Boolean
        if self.bit is not None and not (has_bits and self.bit < 8 * SIZES[kind]):
            return f"has no bit {self.bit}"
        if self.name.startswith("Outputs.") and not (self.carries(0.0, kind) and self.carries(1.0, kind)):
            return "cannot hold its states"
        return None
