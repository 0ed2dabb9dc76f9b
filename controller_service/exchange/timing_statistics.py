"""The scan's timing statistics, in constant memory."""

import heapq
import math
from typing import Any

import numpy as np

from controller_service.scan.layout import TIMING_SPANS, Layout
from surgeline_core.realtime.histogram import PERCENTILES, Histogram
from surgeline_core.tags import Tag
from surgeline_core.trace import Array
from surgeline_core.units import SHORT_TIME

SPANS = TIMING_SPANS | {"period_jitter": "Distance between two scans' starts, less the period"}
STATISTICS = (*PERCENTILES, "max")
TAGS = [
    Tag(f"Timing.{span}_{statistic}", f"{description}, {statistic}", SHORT_TIME, 0.0, 1.0)
    for span, description in SPANS.items()
    for statistic in STATISTICS
]
WORST_KEPT = 10
_MOST_MISSED_AT_ONCE = 100_000


class TimingStatistics:
    """A missed scan counts with the lateness that it would have had, up to the start of the next scan that ran."""

    def __init__(self, layout: Layout, period: float) -> None:
        self._index, self.period = layout.index, period
        self.histograms = {span: Histogram() for span in SPANS}
        self.scans = self.missed = self.failed_exchanges = 0
        self._worst: list[tuple[float, float, dict[str, float]]] = []
        self._previous_start = math.nan

    def add(self, rows: Array) -> None:
        def column(name: str) -> Array:
            return rows[:, self._index[f"Scan.{name}"]]

        if not len(rows):
            return
        missed = column("elapsed") - 1
        self.scans += len(rows)
        self.missed += int(missed.sum())
        self.failed_exchanges += int((column("link_ok") == 0).sum())
        for span in TIMING_SPANS:
            self.histograms[span].add_many(column(span))
        starts = column("time") + column("lateness")
        self.histograms["period_jitter"].add_many(np.abs(np.diff(starts, prepend=self._previous_start) - self.period))
        self._previous_start = starts[-1]
        for row in np.flatnonzero(missed):
            periods = np.linspace(1, missed[row], min(int(missed[row]), _MOST_MISSED_AT_ONCE))
            self.histograms["lateness"].add_many(column("lateness")[row] + periods * self.period)
        lateness = column("lateness") + missed * self.period
        delay = lateness + np.nansum([column("read"), column("compute"), column("write")], axis=0)
        for row in np.argsort(delay)[-WORST_KEPT:]:
            if len(self._worst) < WORST_KEPT or delay[row] > self._worst[0][0]:
                scan = {f"{span}_us": float(column(span)[row]) * 1e6 for span in TIMING_SPANS}
                scan |= {"lateness_us": float(lateness[row]) * 1e6, "missed": int(missed[row])}
                entry = float(delay[row]), float(starts[row]), {"time_s": float(starts[row])} | scan
                (heapq.heappush if len(self._worst) < WORST_KEPT else heapq.heappushpop)(self._worst, entry)

    def values(self) -> list[float]:
        """In the order of TAGS."""
        return [value for histogram in self.histograms.values() for value in histogram.summary().values()]

    def report(self) -> dict[str, Any]:
        """Everything, with durations in microseconds."""
        return {
            "period_us": round(self.period * 1e6, 3),
            "scans": self.scans,
            "missed": self.missed,
            "failed_exchanges": self.failed_exchanges,
            **{
                f"{span}_us": {name: round(value * 1e6, 2) for name, value in histogram.summary().items()}
                for span, histogram in self.histograms.items()
            },
            "worst_scans": [scan for _, _, scan in sorted(self._worst, reverse=True)],
            "histograms_us": {
                span: [(round(edge * 1e6, 3), count) for edge, count in histogram.bins()]
                for span, histogram in self.histograms.items()
            },
        }
