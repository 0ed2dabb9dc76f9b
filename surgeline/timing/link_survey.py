"""Timing the link to a plant for a few seconds, through the scan's own code. Nothing is written."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.field.link import LiveLink
from controller_service.field.polling.polling_link import PollingLink
from controller_service.field.transports import open_link
from controller_service.protection.held_values import SAME_STEP, watched_sensors
from surgeline.hil.remote_tags import TIMEOUT
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.trace import Array

# Times in s.
SHORTEST_SURVEY = 1.0
LONGEST_SURVEY = 4.0  # if the values or the plant's heartbeat are slow to change
LONGEST_WAIT = 30.0  # for a connection, and for a renewal
_LONGEST_POLL_PERIOD = 0.005
LEAST_READS = 10
LEAST_UPDATES = 8
SLOWER_CYCLE = 1.4  # updates that are this many reads apart show the PLC's cycle
_RENEWAL_TRIES = 3  # a stall may be this computer's own, so it has to show each time


@dataclass(frozen=True)
class LinkSurvey:
    """What was measured, in s. A figure that does not apply, or could not be seen, is NaN.

    Attributes:
        read_time: The median time to read all tags. Under PubSub, the time between two samples.
        slow_read_time: Its 90th percentile.
        read_pause: The second longest time between two readings. The longest may be this computer's own fault.
        read_requests, write_requests: The number of requests in each scan. Both are 0 under PubSub.
        answer_time: The median time of the slowest of a read's requests.
        stands_still: Whether no value changed, with no heartbeat or timestamp to show that the plant's program runs.
        cycle: The time between the PLC's updates, if they come more slowly than the reads.
        changes_with_each_read: Whether they do not.
        longest_rest: The longest time for which the PLC's program showed no sign of running. Infinite if it never did.
        renewal_time: How long a renewal of the secure channel takes.
        renewal_pause: The longest time between two readings during it.
        warning: What the user should know about the connection, such as an expired certificate.
    """

    read_time: float
    slow_read_time: float
    read_pause: float
    read_requests: int = 0
    write_requests: int = 0
    answer_time: float = math.nan
    stands_still: bool = False
    cycle: float = math.nan
    changes_with_each_read: bool = False
    longest_rest: float = math.nan
    renewal_time: float = math.nan
    renewal_pause: float = math.nan
    warning: str | None = None

    def slowest_answer(self, read_time: float) -> float:
        """Return the time for the slowest request, in a read that takes `read_time`."""
        return read_time * (1 if math.isnan(self.answer_time) else self.answer_time / self.read_time)

    def exchange_time(self, read_time: float) -> float:
        """Return the time for a scan's read and write. A write is not tried, so its requests count as the slowest."""
        return read_time + self.write_requests * self.slowest_answer(read_time)


def update_interval(times: Array, has_changed: NDArray[np.bool_], read_interval: float) -> float:
    """Return the mean time between updates, in s, given whether each reading but the first differs from the last.

    It is NaN if the readings change at irregular times, which shows only their resolution.
    """
    intervals = np.diff(times[1:][has_changed])
    if len(intervals) < LEAST_UPDATES:
        return math.nan
    usual_longest = np.percentile(intervals, 90)
    if usual_longest > 2 * np.median(intervals) + 1.01 * read_interval:  # twice, for two tasks that are not in step
        return math.nan
    return float(np.mean(intervals[intervals <= usual_longest + read_interval / 2]))


class _Readings:
    """Reads from a link as often as a scan would, or more often. Times are in s on the monotonic clock."""

    def __init__(self, config: Config, link: LiveLink) -> None:
        self._link, self._sensors = link, watched_sensors(config)
        self._poll_period = min(config.control.period / 2, _LONGEST_POLL_PERIOD)
        self.times: list[float] = []
        self.durations: list[float] = []
        self.answer_times: list[float] = []
        self.values: list[list[float]] = []
        self.activity_times: set[float] = set()

    def read_until(self, is_done: Callable[[], bool]) -> None:
        """Raises RunError if the plant does not answer for LONGEST_WAIT, or that is not enough."""
        link, give_up_at = self._link, time.perf_counter() + LONGEST_WAIT
        while not is_done():
            began = time.perf_counter()
            reading = link.read()
            if reading.link_ok:
                self.times.append(link.read_at)
                self.durations.append(link.read_at - link.asked_at)
                self.values.append([reading.values[i] for i in self._sensors])
                if isinstance(link, PollingLink) and link.requests:
                    self.answer_times.append(link.requests.reader.longest_request)
                    self.activity_times.add(link.active_at)
            link.keep_alive()
            if began > give_up_at:
                raise RunError(f"the link could not be timed: {link.problem or 'the plant is too slow'}")
            time.sleep(max(began + self._poll_period - time.perf_counter(), 0.0))

    @property
    def steps(self) -> Array:
        """How far the values have moved with each reading but the first."""
        return np.nansum(np.abs(np.diff(self.values, axis=0)), axis=1)

    def is_enough(self, stale_after: float) -> bool:
        """Whether the link's speed, the PLC's cycle and its signs of life have had time to show."""
        span = self.times[-1] - self.times[0] if self.times else 0.0
        if len(self.times) < LEAST_READS or span < SHORTEST_SURVEY:
            return False
        link = self._link
        awaits_activity = isinstance(link, PollingLink) and link.watches_activity and len(self.activity_times) < 3
        awaits_updates = 0 < np.count_nonzero(self.steps) <= LEAST_UPDATES
        if awaits_activity:
            return span > max(LONGEST_SURVEY, min(stale_after, LONGEST_WAIT / 2))
        return span > LONGEST_SURVEY or not awaits_updates


def _timed_reads(readings: _Readings, *, is_polled: bool) -> LinkSurvey:
    times, steps = np.array(readings.times), readings.steps
    gaps = np.diff(times)
    durations = readings.durations if is_polled else gaps
    read_interval, changes = float(np.median(gaps)), steps[steps > 0]
    varies = len(changes) > 1 and np.ptp(changes) > SAME_STEP * changes.max()  # a transmitter's steps do not
    cycle = update_interval(times, steps > 0, read_interval) if varies else math.nan
    return LinkSurvey(
        read_time=float(np.median(durations)),
        slow_read_time=float(np.percentile(durations, 90)),
        read_pause=float(np.sort(gaps)[-2]),
        cycle=cycle if cycle > SLOWER_CYCLE * read_interval else math.nan,
        changes_with_each_read=cycle <= SLOWER_CYCLE * read_interval,
    )


def _time_renewal(link: PollingLink, readings: _Readings) -> tuple[float, float]:
    """Renew the secure channel as the scan would. Returns the longest pause in the readings, and the whole time."""
    first, began = len(readings.times) - 1, time.perf_counter()
    link.begin_renewal()
    readings.read_until(lambda: not link.is_renewing)
    return float(np.diff(readings.times[first:]).max()), time.perf_counter() - began


def survey_link(config: Config, state_dir: Path) -> LinkSurvey:
    """Measure the link to the config's plant. Raises RunError if the plant does not answer."""
    patient = config.io.model_copy(update={"timeout": TIMEOUT})  # so that a slow answer is measured, and not dropped
    with closing(open_link(config, state_dir, patient)) as link:
        link.pace = None
        link.start()
        readings = _Readings(config, link)
        readings.read_until(lambda: readings.is_enough(config.io.stale_after))
        survey = _timed_reads(readings, is_polled=isinstance(link, PollingLink))
        if not isinstance(link, PollingLink) or not (requests := link.requests):
            return survey
        survey = replace(
            survey,
            answer_time=float(np.median(readings.answer_times)),
            stands_still=not (link.watches_activity or readings.steps.any()),
        )
        signs = sorted(readings.activity_times)  # the first is the first reading
        rest = float(np.diff([*signs, readings.times[-1]]).max()) if len(signs) > 1 else math.inf
        renewals: list[tuple[float, float]] = []
        while requests.connection.is_renewable and len(renewals) < _RENEWAL_TRIES:
            renewals.append(_time_renewal(link, readings))
            if renewals[-1][0] < config.supervision.link_timeout:
                break
        pause, duration = min(renewals, default=(math.nan, math.nan))
        return replace(
            survey,
            read_requests=requests.reader.request_count,
            write_requests=requests.full_write.writer.request_count,
            longest_rest=rest if link.watches_activity else math.nan,
            renewal_time=duration,
            renewal_pause=pause,
            warning=requests.connection.warning,
        )
