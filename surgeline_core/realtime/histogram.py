"""A histogram of durations in constant memory."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np

from surgeline_core.trace import Array

# Upper edges in seconds, from 0.1 µs to 100 s in steps of 1.2 %.
EDGES = np.logspace(-7, 2, 9 * 200 + 1)
_EDGE_LIST = EDGES.tolist()
PERCENTILES = {"p50": 0.5, "p99": 0.99, "p999": 0.999}


class Histogram:
    """Counts durations, in s, in logarithmic bins.

    A percentile is the upper edge of its bin, so it is never too low and at most 1.2 % too high.
    """

    def __init__(self) -> None:
        self.counts = np.zeros(len(EDGES) + 1, dtype=np.int64)  # the last bin holds what exceeds the last edge
        self._counts: Any = self.counts.data  # a memoryview reaches single numbers faster than NumPy does
        self.max = self.sum = 0.0

    @property
    def count(self) -> int:
        """The number of durations that were added."""
        return int(self.counts.sum())

    def add(self, value: float) -> None:
        """Add one duration, in s."""
        self._counts[bisect_left(_EDGE_LIST, value)] += 1
        self.sum += value
        if value > self.max:
            self.max = value

    def add_many(self, values: Array) -> None:
        """Add an array of durations, in s. Values that are not finite are ignored."""
        values = values[np.isfinite(values)]
        if len(values):
            np.add.at(self.counts, np.searchsorted(EDGES, values), 1)
            self.sum += float(values.sum())
            self.max = max(self.max, float(values.max()))

    def summary(self) -> dict[str, float]:
        """Return p50, p99, p999 and max, in s. All are NaN while the histogram is empty."""
        cumulative = np.cumsum(self.counts)
        total = cumulative[-1]
        if not total:
            return dict.fromkeys([*PERCENTILES, "max"], math.nan)
        bins = np.searchsorted(cumulative, [share * total for share in PERCENTILES.values()])
        values = [min(_EDGE_LIST[i], self.max) if i < len(EDGES) else self.max for i in bins]
        return dict(zip(PERCENTILES, values, strict=True)) | {"max": self.max}

    def bins(self, merge: int = 10) -> list[tuple[float, int]]:
        """Return a coarser histogram for display, with `merge` bins joined into one.

        Each entry is (upper edge in s, count). Empty bins at both ends are left out.
        """
        counts = np.append(self.counts[0], self.counts[1:-1].reshape(-1, merge).sum(axis=1))
        counts[-1] += self.counts[-1]
        filled = np.flatnonzero(counts)
        if not len(filled):
            return []
        return [(_EDGE_LIST[i * merge], int(counts[i])) for i in range(filled[0], filled[-1] + 1)]
