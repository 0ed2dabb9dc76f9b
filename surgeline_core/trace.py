"""The history of a run. `simulate`, `hil` and the recorder all produce it in this form."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from surgeline_core.tags import Tag

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Trace:
    """The values of some tags over time. `trace[name]` is a tag's column.

    Attributes:
        time: The time of each row in s, in rising order.
        tags: The tags by name.
        columns: For each tag's name, its SI value in each row.
    """

    time: Array
    tags: Mapping[str, Tag]
    columns: Mapping[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def shown(self, name: str) -> Array:
        """Return a tag's column in the tag's display unit."""
        return self.columns[name] / self.tags[name].dimension.scale

    def between(self, after: float, before: float) -> "Trace":
        """Return the rows from the time `after` to the time `before`, in s. Both ends are included."""
        rows = slice(*np.searchsorted(self.time, [after - 1e-9, before + 1e-9]))
        return Trace(self.time[rows], self.tags, {name: column[rows] for name, column in self.columns.items()})
