"""A histogram of durations in constant memory."""

import math
from bisect import bisect_left

import numpy as np

from surgeline_core.trace import Array

# Upper edges in seconds, from 0.1 µs to 100 s in steps of 1.2 %.
EDGES = np.logspace(-7, 2, 9 * 200 + 1)
_EDGE_LIST = EDGES.tolist()
PERCENTILES = {"p50": 0.5, "p99": 0.99, "p999": 0.999}


class Histogram:
    """A percentile is the upper edge of its bin, so it is never too low and at most 1.2 % too high."""

    def __init__(self) -> None:
        self.counts = np.zeros(len(EDGES) + 1, dtype=np.int64)
        self.max = self.sum = 0.0

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    def add(self, value: float) -> None:
        self.counts[bisect_left(_EDGE_LIST, value)] += 1
        self.sum += value
        if value > self.max:
            self.max = value

    def add_many(self, values: Array) -> None:
        values = values[np.isfinite(values)]
        if len(values):
            np.add.at(self.counts, np.searchsorted(EDGES, values), 1)
            self.sum += float(values.sum())
            self.max = max(self.max, float(values.max()))

    def summary(self) -> dict[str, float]:
        """p50, p99, p999 and max in seconds; NaN while it is empty."""
        running = np.cumsum(self.counts)
        if not running[-1]:
            return dict.fromkeys([*PERCENTILES, "max"], math.nan)
        bins = np.searchsorted(running, [share * running[-1] for share in PERCENTILES.values()])
        values = [min(_EDGE_LIST[i], self.max) if i < len(EDGES) else self.max for i in bins]
        return dict(zip(PERCENTILES, values, strict=True)) | {"max": self.max}

    def bins(self, merge: int = 10) -> list[tuple[float, int]]:
        """(upper edge, count) of wider bins, from the first one that holds anything to the last."""
        counts = np.append(self.counts[0], self.counts[1:-1].reshape(-1, merge).sum(axis=1))
        counts[-1] += self.counts[-1]
        filled = np.flatnonzero(counts)
        return (
            [(_EDGE_LIST[i * merge], int(counts[i])) for i in range(filled[0], filled[-1] + 1)] if len(filled) else []
        )
