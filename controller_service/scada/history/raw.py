"""Raw values, as OPC UA Part 11 defines them under ReadRawModifiedDetails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from controller_service.recording.past_values import History, Position
from controller_service.scada.history.query import Page, microseconds
from controller_service.scada.source import statuses_of
from surgeline_core.tags import Tag


def _earliest_time_of(timestamp: int) -> float:
    """Return the earliest recorded time, in s, that is served as this timestamp, in µs.

    Recorded times are finer than the timestamps, which are rounded to 1 µs. A client uses a timestamp that it received
    as a bound of its next request, so the bound must cover exactly the times that round to it.
    """
    half_way = (timestamp - 0.5) / 1e6
    # Floating-point rounding can move the boundary, so test the floats on both sides of it.
    near = (half_way + steps * math.ulp(half_way) for steps in range(-3, 4))
    return min((seconds for seconds in near if round(seconds * 1e6) >= timestamp), default=half_way)


def _latest_time_of(timestamp: int) -> float:
    """Return the latest recorded time, in s, that is served as this timestamp."""
    return math.nextafter(_earliest_time_of(timestamp + 1), -math.inf)


@dataclass(frozen=True)
class RawQuery:
    """The value of each scan in a window. Times are in seconds since 1970, UTC.

    Attributes:
        start, end: Both are included. If `start` is later than `end`, the values are read newest first.
        bounds: For the start and for the end, the time from which to search outward for a bounding value, or None.
        page_size: The most values in one response.
        total: The most values in all responses together.
        resume_at: Where the last response ended.
    """

    start: float
    end: float
    bounds: tuple[float | None, float | None] = (None, None)
    page_size: float = math.inf
    total: float = math.inf
    resume_at: Position | None = None

    @classmethod
    def of(cls, details: Any) -> "RawQuery":
        """Convert a client's ReadRawModifiedDetails."""
        start, end = microseconds(details.StartTime), microseconds(details.EndTime)
        if start is None:  # read backwards: from the end time if there is one, or else from the newest value
            start, end = end, None
            forward = False
        else:
            forward = end is None or start <= end

        # A timestamp covers a short range of recorded times. Reading reaches its near edge first.
        if forward:
            direction = 1
            near_edge, far_edge = _earliest_time_of, _latest_time_of
        else:
            direction = -1
            near_edge, far_edge = _latest_time_of, _earliest_time_of

        # The start is included and the end is not, so that adjacent requests return no value twice.
        first = math.inf if start is None else near_edge(start)
        if end is None:
            last = direction * math.inf
        elif end == start:  # the client asks for this one timestamp
            last = far_edge(end)
        else:
            last = far_edge(end - direction)

        # A bounding value is the value at the bound, or else the nearest one outside the window.
        start_bound = far_edge(start) if details.ReturnBounds and start is not None else None
        end_bound = near_edge(end) if details.ReturnBounds and end is not None else None
        # With both times, the number of values is the size of a page. With one, it is what ends the window.
        count = details.NumValuesPerNode or math.inf
        return cls(first, last, (start_bound, end_bound), count, count if end is None else math.inf)

    def _with_bounds(self, history: History, tags: Sequence[Tag]) -> "RawQuery":
        """Widen the window to the bounding values. All tags of a run have the same times, so they share them."""
        forward = math.inf if self.start <= self.end else -math.inf
        edges = [self.start, self.end]
        for side, (bound, outward) in enumerate(zip(self.bounds, (-forward, forward), strict=True)):
            if bound is not None:
                found = [time for page in history.pages(tags, bound, outward, 1).values() for time in page.times]
                edges[side] = float((min if outward > 0 else max)(found, default=edges[side]))
        return replace(self, start=edges[0], end=edges[1], bounds=(None, None))

    def run(self, history: History, tags: Sequence[Tag], limit: int) -> list[Page]:
        query = self._with_bounds(history, tags)
        limit = int(min(limit, query.page_size, query.total))
        found = history.pages(tags, query.start, query.end, limit, query.resume_at)
        pages = []
        for tag in tags:
            page, rest = found[tag.name], None
            if page.resume_at and query.total > limit:
                rest = replace(query, total=query.total - limit, resume_at=page.resume_at)
            statuses = statuses_of(tag)[page.qualities].tolist()
            pages.append(Page(tag, page.times.tolist(), page.values.tolist(), statuses, rest))
        return pages
