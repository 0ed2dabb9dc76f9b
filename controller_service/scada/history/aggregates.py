"""The aggregates Average, Minimum, Maximum and Interpolative, as OPC UA Part 13 defines them.

Interval k begins k lengths from the start time, and its result carries that timestamp. If the start time is the later
one, the intervals run backwards. Here every time is an offset from the start time in that direction, in µs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from asyncua import ua
from numpy.typing import NDArray

from controller_service.recording.past_values import History
from controller_service.scada.history.query import Page, microseconds
from controller_service.scada.source import statuses_of
from surgeline_core.opcua.nodes import Ids
from surgeline_core.opcua.status_bits import DATA_VALUE_INFO, SEVERITY_BITS
from surgeline_core.opcua.wire import GOOD, Status
from surgeline_core.tags import Kind, Tag
from surgeline_core.trace import Array

AVERAGE, INTERPOLATIVE = Ids.AggregateFunction_Average, Ids.AggregateFunction_Interpolative
_EXTREMES = {Ids.AggregateFunction_Minimum: np.fmin, Ids.AggregateFunction_Maximum: np.fmax}
FUNCTIONS = (AVERAGE, *_EXTREMES, INTERPOLATIVE)
NUMERIC_KINDS = (Kind.ANALOG, Kind.COUNTER)
FARTHEST_NEIGHBOUR = 60e6  # µs; no value is interpolated from a scan that is further away
_LONGEST_SCAN_GAP = 1e6  # µs; scans that are further apart have a gap in the recording between them
_UNCERTAIN = 0x4000_0000  # the severity
_CALCULATED, _INTERPOLATED, _PARTIAL = (DATA_VALUE_INFO | bit for bit in (0x01, 0x02, 0x04))

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]


class _Totals:
    """One tag's scans in each of `size` intervals, reduced to what Average, Minimum or Maximum needs."""

    def __init__(self, query: "ProcessedQuery", size: int) -> None:
        self._query = query
        self._extreme = _EXTREMES.get(query.function)
        self._counts, self._usable_counts = np.zeros(size), np.zeros(size)
        self._totals = np.full(size, math.nan if self._extreme else 0.0)

    def add(self, intervals: Indices, offsets: Array, values: Array, usable: Flags) -> None:
        # Each run of scans in one interval is reduced first, which is much faster than adding them one by one.
        starts = np.flatnonzero(np.append(True, intervals[1:] != intervals[:-1]))
        places, combine = intervals[starts], self._extreme or np.add
        counts = usable_counts = np.diff(starts, append=len(values))
        if not usable.all():
            usable_counts = np.add.reduceat(usable, starts, dtype=int)
            values = np.where(usable, values, math.nan if self._extreme else 0.0)
        np.add.at(self._counts, places, counts)
        np.add.at(self._usable_counts, places, usable_counts)
        combine.at(self._totals, places, combine.reduceat(values, starts))

    def results(self, begins: Array) -> tuple[Array, NDArray[np.int64]]:
        """Return each interval's value and status. `begins` has the offset at which each begins."""
        query = self._query
        counts, usable, values = self._counts[1:-1], self._usable_counts[1:-1], self._totals[1:-1]
        if self._extreme:
            statuses = np.where(usable == counts, GOOD, Status.UncertainDataSubNormal) | _CALCULATED
            statuses[begins + query.length > query.span] |= _PARTIAL
        else:
            values = values / np.maximum(usable, 1)
            is_good = 100 * usable >= query.percent_good * counts
            is_bad = 100 * (counts - usable) >= query.percent_bad * counts
            statuses = np.select([is_good, is_bad], [GOOD, Status.Bad], Status.UncertainDataSubNormal) | _CALCULATED
        return values, np.where(usable > 0, statuses, Status.BadNoData)


class _Neighbours:
    """One tag's first and last scan in each of `size` intervals, for Interpolative."""

    def __init__(self, size: int) -> None:
        # Row 0 is for the first scan. Row 1 is for the last, with the sign of its offset reversed.
        self._any_offsets = np.full((2, size), math.inf)
        self._usable_offsets = np.full((2, size), math.inf)
        self._usable_values = np.full((2, size), math.nan)

    def add(self, intervals: Indices, offsets: Array, values: Array, usable: Flags) -> None:
        for row, signed in enumerate((offsets, -offsets)):
            np.minimum.at(self._any_offsets[row], intervals, signed)
            np.minimum.at(self._usable_offsets[row], intervals[usable], signed[usable])
            is_outermost = usable & (signed == self._usable_offsets[row, intervals])
            self._usable_values[row, intervals[is_outermost]] = values[is_outermost]

    def results(self, begins: Array) -> tuple[Array, NDArray[np.int64]]:
        """Return the value and the status at each offset in `begins`."""
        present = np.isfinite(self._usable_offsets[0])
        signs = np.array([[1.0], [-1.0]])
        # The usable scans at the edges of the intervals, in order. They include both neighbours of each beginning.
        offsets = np.concatenate([[-math.inf], (signs * self._usable_offsets)[:, present].T.ravel(), [math.inf]])
        if len(offsets) == 2:
            return np.full(len(begins), math.nan), np.full(len(begins), Status.BadNoData)
        values = np.interp(begins, offsets[1:-1], self._usable_values[:, present].T.ravel())
        following = np.searchsorted(offsets, begins)
        before, after = offsets[following - 1], offsets[following]
        nearest_before = -np.minimum.accumulate(self._any_offsets[1])[:-2]
        nearest_after = np.minimum.accumulate(self._any_offsets[0, ::-1])[::-1][1:-1]
        cases = {
            GOOD: after == begins,  # a raw value
            Status.BadNoData: np.maximum(begins - before, after - begins) > FARTHEST_NEIGHBOUR,
            GOOD | _INTERPOLATED: (before == nearest_before)
            & (after == nearest_after)
            & (after - before <= _LONGEST_SCAN_GAP),
        }
        return values, np.select(list(cases.values()), list(cases), Status.UncertainDataSubNormal | _INTERPOLATED)


@dataclass(frozen=True)
class ProcessedQuery:
    """One aggregate for each interval of a window.

    Attributes:
        function: One of FUNCTIONS.
        start: The start time, in µs since 1970, UTC.
        direction: 1, or -1 if the intervals run backwards.
        span: The window's length, in µs.
        length: An interval's length, in µs. The last one may be shorter.
        first: The number of the first interval that has not been sent.
        percent_good, percent_bad, uncertain_is_bad: As in the AggregateConfiguration.
    """

    function: int
    start: int
    direction: int
    span: int
    length: int
    first: int = 0
    percent_good: int = 100
    percent_bad: int = 100
    uncertain_is_bad: bool = True

    @classmethod
    def of(cls, details: Any, function: Any) -> "ProcessedQuery | int":
        """Convert a client's ReadProcessedDetails, with one of its aggregates. Returns a Bad status if it is wrong."""
        start, end = microseconds(details.StartTime), microseconds(details.EndTime)
        if function not in map(ua.NodeId, FUNCTIONS):
            return Status.BadAggregateNotSupported
        if start is None or end is None or start == end or not 0 <= details.ProcessingInterval < math.inf:
            return Status.BadInvalidArgument
        span = abs(end - start)
        length = max(round(min(details.ProcessingInterval * 1000, span)), 1) if details.ProcessingInterval else span
        query = cls(function.Identifier, start, 1 if start < end else -1, span, length)
        chosen = details.AggregateConfiguration
        if chosen.UseServerCapabilitiesDefaults:
            return query
        good, bad = chosen.PercentDataGood, chosen.PercentDataBad
        if max(good, bad) > 100:
            return Status.BadAggregateConfigurationRejected
        return replace(query, percent_good=good, percent_bad=bad, uncertain_is_bad=chosen.TreatUncertainAsBad)

    def _seconds(self, offset: Any) -> Any:
        return (self.start + self.direction * offset) / 1e6

    def _usable_qualities(self, tag: Tag) -> Flags:
        severities = statuses_of(tag) & SEVERITY_BITS
        return (severities == GOOD) | ((severities == _UNCERTAIN) & (not self.uncertain_is_bad))

    def run(self, history: History, tags: Sequence[Tag], limit: int) -> list[Page]:
        total = -(-self.span // self.length)
        count = min(limit, total - self.first)
        begins = (self.first + np.arange(count, dtype=float)) * self.length
        end = min(begins[-1] + self.length, self.span)
        interpolates = self.function == INTERPOLATIVE
        # The page's intervals have the numbers 1 to count. Scans before them go to 0, and scans after to count + 1.
        reducers = {tag.name: _Neighbours(count + 2) if interpolates else _Totals(self, count + 2) for tag in tags}
        usable = {tag.name: self._usable_qualities(tag) for tag in tags}
        margin = FARTHEST_NEIGHBOUR if interpolates else 1
        window = self._seconds(begins[0] - margin), self._seconds((begins[-1] if interpolates else end) + margin)
        times = None
        for tag, samples in history.samples(list({tag.name: tag for tag in tags}.values()), *window):
            if samples.times is not times:  # the tags of the same scans share this array
                times = samples.times
                offsets = self.direction * (np.round(times * 1e6) - self.start)
                inside = np.maximum((offsets - begins[0]) // self.length + 1, 0)
                intervals = np.where(offsets < end, inside, count + 1).astype(np.intp)
            reducers[tag.name].add(intervals, offsets, samples.values, usable[tag.name][samples.qualities])

        rest = replace(self, first=self.first + count) if self.first + count < total else None
        pages = []
        for tag in tags:
            values, statuses = reducers[tag.name].results(begins)
            encoded_as = replace(tag, kind=Kind.ANALOG) if self.function == AVERAGE else tag  # even a counter's
            pages.append(Page(encoded_as, self._seconds(begins).tolist(), values.tolist(), statuses.tolist(), rest))
        return pages
