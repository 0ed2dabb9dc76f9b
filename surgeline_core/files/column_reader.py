"""Collecting the values of one column, under the first header and any later ones."""

import math
from array import array
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell, Clock, DecimalMark, is_clock, is_empty, is_value, number
from surgeline_core.files.find_columns import FoundColumn
from surgeline_core.files.headings import Conversion, Heading, Quantity, words
from surgeline_core.files.rows import Percentage
from surgeline_core.trace import Array
from surgeline_core.units import TIME, Dimension


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        heading: The heading as it is written in the file.
        place: Its index under the first header, from 0.
        unit: The unit from which the values were converted.
        dimension: The dimension that this unit has.
        scale: The SI value of one such unit.
        values: The SI values. A missing value is NaN.
        word_rows: The indices of the values that are missing because a word, such as "n/a", stands in their place.
        is_clock: Whether the cells were time stamps. The values are then seconds from an arbitrary start.
    """

    heading: str
    place: int
    unit: str
    dimension: Dimension
    scale: float
    values: Array
    word_rows: NDArray[np.int64]
    is_clock: bool = False


def filled_down(values: Array, is_given: NDArray[np.bool_]) -> Array:
    """Replace each value that is not given by the last one that is."""
    return values[np.maximum.accumulate(np.where(is_given, np.arange(len(values)), 0))]


class ColumnReader:
    """Collects the values as they are written. A unit in the cells must be the same in all of them.

    Args:
        given_unit: From the user's `--unit`, or "".
        skips_words: Whether any word, such as a historian's "Bad Input", stands for a missing value.
    """

    def __init__(
        self,
        quantity: Quantity,
        found: FoundColumn,
        heading: Heading,
        mark: DecimalMark,
        given_unit: str,
        *,
        skips_words: bool,
    ) -> None:
        self.quantity, self.heading = quantity, heading
        self.place = self._first_place = found.place
        self.label = f"column {found.place + 1} ({heading.text or quantity.key})"  # for error messages
        self.values, self._word_rows = array("d"), array("q")
        self._given_unit, self._cell_unit = given_unit, ""
        self._heading_units = [(0, found.unit, 0)]  # each with the index of its first value, and its header's line
        self._mark = mark
        self._may_be_clock = TIME in quantity.dimensions
        self._skips_words = skips_words and not self._may_be_clock
        self._unknown_words, self._first_word = 0, ""
        self._clock: Clock | None = None  # set if the first cell is a time stamp

    def parse(self, cell: Cell) -> float:
        """Return the value of the column's next cell. Raises ValueError."""
        # The fast path for a plain number, because a log can have millions of cells.
        if self._mark == "." and type(cell) is str and not self._clock:
            try:
                if math.isfinite(value := float(cell or "nan")) or not cell:
                    return value
            except ValueError:
                pass
        if not self._clock and self._may_be_clock and not self.values and is_clock(cell):
            self._clock = Clock()
        if self._clock:
            return self._clock.seconds(cell)
        try:
            value, unit = (float(cell), "%") if isinstance(cell, Percentage) else number(cell, self._mark)
        except ValueError:
            if not self._skips_words or is_value(cell):
                raise
            value, unit = math.nan, ""
            self._unknown_words, self._first_word = self._unknown_words + 1, self._first_word or str(cell)
        if math.isnan(value) and not is_empty(cell):
            self._word_rows.append(len(self.values))
        if unit and self._cell_unit and unit != self._cell_unit:
            raise ValueError(f"the unit changes from {self._cell_unit!r} to {unit!r}")
        self._cell_unit = self._cell_unit or unit
        return value

    def move_to(self, place: int, heading: Heading, line: int) -> None:
        """Go on under a later header. Raises ValueError if its heading describes the quantity differently."""
        if (
            self.heading.name
            and len({self.quantity.qualifiers & {*words(h.name)} for h in (heading, self.heading)}) > 1
        ):
            raise ValueError(f"{self.heading.text!r} turns into {heading.text!r}")
        self.place = place
        self.change_unit(self.quantity.unit_after_any_name(heading), line)

    def change_unit(self, unit: str, line: int) -> None:
        """Take the following values in this unit, which a later header on this line gives. "" changes nothing."""
        if unit and unit != self._heading_units[-1][1]:
            self._heading_units.append((len(self.values), unit, line))

    @property
    def unit(self) -> str:
        """The unit of the first values: that of the user's flag, or else of the cells, or else of the heading."""
        return "s" if self._clock else self._given_unit or self._cell_unit or self._heading_units[0][1]

    def _later_conversion(self, name: str, unit: str, line: int, first: Conversion) -> Conversion:
        place = f"{name}:{line}: {self.label}"
        if self._clock or unit.lower() == self._heading_units[0][1].lower():
            return first
        try:
            later = self.quantity.convert(unit)
        except ValueError as error:
            raise BadInputError(f"{place}: {error}") from None
        if later != first and (later.dimension != first.dimension or self._given_unit or self._cell_unit):
            cause = "--unit cannot hold for both" if self._given_unit else "the two cannot be joined"
            raise BadInputError(f"{place}: the unit changes from {self.unit} to {unit} here, and {cause}")
        return later

    def column(self, name: str, first: Conversion) -> Column:
        """Return the values in SI, given the conversion from `unit`. `name` is the file's. Raises BadInputError."""
        values = np.array(self.values)
        if self._unknown_words > np.count_nonzero(~np.isnan(values)):
            raise BadInputError(
                f"{name}: {self.label} is mostly text, such as {self._first_word[:40]!r}; "
                f"choose another with --column {self.quantity.key}=NAME, or none"
            )
        for (start, unit, line), (end, *_) in pairwise([*self._heading_units, (len(values), "", 0)]):
            to_si = self._later_conversion(name, unit, line, first) if line else first
            values[start:end] = values[start:end] * to_si.scale + to_si.offset
        word_rows = np.array(self._word_rows, np.int64)
        return Column(
            self.heading.text,
            self._first_place,
            self.unit,
            first.dimension,
            first.scale,
            values,
            word_rows,
            bool(self._clock),
        )
