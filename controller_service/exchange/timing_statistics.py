"""The scan's timing statistics, in constant memory."""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from controller_service.scan.layout import TIMING_SPANS, Layout
from surgeline_core.realtime.histogram import PERCENTILES, Histogram
from surgeline_core.tags import Tag
from surgeline_core.trace import Array
from surgeline_core.units import SHORT_TIME

# The name and description of each duration that has a histogram.
SPANS = TIMING_SPANS | {"period_jitter": "Distance between two scans' starts, less the period"}
STATISTICS = (*PERCENTILES, "max")
TAGS = [
    Tag(f"Timing.{span}_{statistic}", f"{description}, {statistic}", SHORT_TIME, 0.0, 1.0)
    for span, description in SPANS.items()
    for statistic in STATISTICS
]
WORST_KEPT = 10  # the report lists this many of the worst scans
_MAX_SAMPLES_PER_GAP = 100_000  # a longer series of missed scans adds only this many to the histogram, evenly spaced


class _WorstScan(NamedTuple):
    """An entry in the heap of the worst scans, which is ordered by `delay`."""

    delay: float  # s: lateness + read + compute + write
    start: float  # s since the first scan
    report: dict[str, float]


class TimingStatistics:
    """Counts the scans, and keeps a histogram of each of SPANS and a list of the worst scans.

    A missed scan counts in the lateness too. Its lateness is the time from its deadline to the start of the next scan
    that ran. `period` is the scan period, in s.
    """

    def __init__(self, layout: Layout, period: float) -> None:
        self._index = layout.index
        self.period = period
        self.histograms = {span: Histogram() for span in SPANS}
        self.scans = self.missed = self.failed_exchanges = 0
        self._worst: list[_WorstScan] = []
        self._previous_start = math.nan

    def add(self, rows: Array) -> None:
        """Add rows of telemetry, oldest first."""
        if not len(rows):
            return
        missed = self._column(rows, "elapsed") - 1  # how many scans were missed just before each row
        starts = self._column(rows, "time") + self._column(rows, "lateness")
        self.scans += len(rows)
        self.missed += int(missed.sum())
        self.failed_exchanges += int((self._column(rows, "link_ok") == 0).sum())
        for span in TIMING_SPANS:
            self.histograms[span].add_many(self._column(rows, span))
        self._add_jitter(starts)
        self._add_missed_scans(self._column(rows, "lateness"), missed)
        self._update_worst_scans(rows, starts, missed)

    def _column(self, rows: Array, name: str) -> Array:
        return rows[:, self._index[f"Scan.{name}"]]

    def _add_jitter(self, starts: Array) -> None:
        # jitter[k] = |start[k] - start[k-1] - period|
        self.histograms["period_jitter"].add_many(np.abs(np.diff(starts, prepend=self._previous_start) - self.period))
        self._previous_start = starts[-1]

    def _add_missed_scans(self, lateness: Array, missed: Array) -> None:
        # The scan that was due n periods before row k has the lateness: lateness[k] + n * period
        for row in np.flatnonzero(missed):
            periods = np.linspace(1, missed[row], min(int(missed[row]), _MAX_SAMPLES_PER_GAP))
            self.histograms["lateness"].add_many(lateness[row] + periods * self.period)

    def _update_worst_scans(self, rows: Array, starts: Array, missed: Array) -> None:
        lateness = self._column(rows, "lateness") + missed * self.period  # since the first deadline that was missed
        delay = lateness + np.nansum([self._column(rows, span) for span in ("read", "compute", "write")], axis=0)
        for row in np.argsort(delay)[-WORST_KEPT:]:
            has_room = len(self._worst) < WORST_KEPT
            if has_room or delay[row] > self._worst[0].delay:
                report = {"time_s": float(starts[row])}
                report |= {f"{span}_us": float(self._column(rows, span)[row]) * 1e6 for span in TIMING_SPANS}
                report |= {"lateness_us": float(lateness[row]) * 1e6, "missed": int(missed[row])}
                scan = _WorstScan(float(delay[row]), float(starts[row]), report)
                if has_room:
                    heapq.heappush(self._worst, scan)
                else:
                    heapq.heappushpop(self._worst, scan)

    def values(self) -> list[float]:
        """Return the value of each of TAGS, in s. A value is NaN while its histogram is empty."""
        return [value for histogram in self.histograms.values() for value in histogram.summary().values()]

    def report(self) -> dict[str, Any]:
        """Return the counts, percentiles, worst scans and histograms as JSON data, with durations in µs."""
        return {
            "period_us": round(self.period * 1e6, 3),
            "scans": self.scans,
            "missed": self.missed,
            "failed_exchanges": self.failed_exchanges,
            **{
                f"{span}_us": {name: round(value * 1e6, 2) for name, value in histogram.summary().items()}
                for span, histogram in self.histograms.items()
            },
            "worst_scans": [scan.report for scan in sorted(self._worst, reverse=True)],
            "histograms_us": {
                span: [(round(edge * 1e6, 3), count) for edge, count in histogram.bins()]
                for span, histogram in self.histograms.items()
            },
        }
