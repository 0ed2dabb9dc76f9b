"""The history of a run: what simulate, hil and the recorder all produce."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from surgeline_core.tags import Tag

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Trace:
    """Columns of SI values by tag name, against time in seconds."""

    time: Array
    tags: Mapping[str, Tag]
    columns: Mapping[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def shown(self, name: str) -> Array:
        """A column in its display unit."""
        return self.columns[name] / self.tags[name].dimension.scale

    def between(self, after: float, before: float) -> "Trace":
        """The rows from one time to another, both included."""
        rows = slice(*np.searchsorted(self.time, [after - 1e-9, before + 1e-9]))
        return Trace(self.time[rows], self.tags, {name: column[rows] for name, column in self.columns.items()})
