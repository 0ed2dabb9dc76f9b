"""What a subscription watches: a sampled attribute, or a stream of events."""

from abc import ABC, abstractmethod
from collections import deque
from typing import Any

from asyncua import ua

from surgeline_core.opcua.attributes import Attributes, Snapshot
from surgeline_core.opcua.events import MAX_CLAUSES, EventFilter, UaEvent
from surgeline_core.opcua.nodes import FASTEST_SAMPLING_MS, Nodes, shown_range
from surgeline_core.opcua.sessions import Session, clamp
from surgeline_core.opcua.wire import GOOD, UINT32, Reading, Status
from surgeline_core.tags import Kind

TICK_MS = FASTEST_SAMPLING_MS  # the period of the server's tick, on which all sampling and publishing is done
LONGEST_INTERVAL_MS = 3_600_000.0
LONGEST_DATA_QUEUE = 100  # values
EVENT_QUEUE = 1000  # events, whatever size the client asks for, because a whole condition refresh must fit
_OVERFLOW = 0x480  # the status bits that say that values were lost next to this one
_UNLIMITED = 1e300  # a larger deadband or range counts as infinite
Trigger = ua.DataChangeTrigger


def ticks(milliseconds: float) -> int:
    """Convert an interval to a whole number of the server's ticks, within the intervals that it supports."""
    return round(clamp(milliseconds, TICK_MS, LONGEST_INTERVAL_MS) / TICK_MS)


class Item(ABC):
    """A monitored item, with its queue of notifications.

    Attributes:
        target: The ReadValueId that names what it watches.
        mode: Its MonitoringMode.
        handle: The client's handle for it, encoded.
        ticks: Its sampling interval, in ticks. It is 0 for events, which are not sampled.
        filter_result: What the response reports about its filter, or None.
    """

    def __init__(self, target: Any, mode: int) -> None:
        self.target = target
        self.mode = mode
        self.handle = b""
        self.ticks = 0
        self.queue_size = 1
        self.queue: deque[Any] = deque()
        self.filter_result: Any = None

    def set_mode(self, mode: int) -> None:
        """Set the MonitoringMode. Disabling the item empties its queue."""
        self.mode = mode
        if mode == ua.MonitoringMode.Disabled:
            self.queue.clear()

    @abstractmethod
    def configure(self, parameters: Any, timestamps: int, publishing_ticks: int) -> int:
        """Apply a client's settings and return Good, or return a Bad status code and keep the old settings.

        Args:
            parameters: The client's MonitoringParameters.
            timestamps: Its TimestampsToReturn.
            publishing_ticks: The publishing interval, in ticks. Used if the sampling interval is < 0.
        """

    @abstractmethod
    def take(self) -> bytes:
        """Remove the oldest notification from the queue, and return it encoded."""


class DataItem(Item):
    """Samples one attribute, and queues the changes."""

    def __init__(self, target: Any, mode: int, attributes: Attributes) -> None:
        super().__init__(target, mode)
        self._attributes = attributes
        self._tag_index = None if target.IndexRange else attributes.tag_index_of(target)
        self._reported: Reading | None = None
        self._trigger = Trigger.StatusValue
        self._deadband = 0.0  # in the tag's display unit
        self._timestamps = 0  # a TimestampsToReturn
        self._discard_oldest = True

    def set_mode(self, mode: int) -> None:
        super().set_mode(mode)
        if mode == ua.MonitoringMode.Disabled:
            self._reported = None

    def configure(self, parameters: Any, timestamps: int, publishing_ticks: int) -> int:
        requested = parameters.Filter
        if requested is None or (isinstance(requested, ua.ExtensionObject) and requested.TypeId.is_null()):
            requested = ua.DataChangeFilter(Trigger.StatusValue)
        # The decoder makes this class, of which `ua.DataChangeFilter` is a subclass.
        elif not isinstance(requested, ua.uaprotocol_auto.DataChangeFilter):
            return Status.BadMonitoredItemFilterUnsupported
        status, deadband = self._absolute_deadband(requested)
        if status != GOOD:
            return status
        self._trigger = requested.Trigger
        self._deadband = deadband
        self._timestamps = timestamps
        self._discard_oldest = parameters.DiscardOldest
        self.handle = UINT32.pack(parameters.ClientHandle)
        self.ticks = publishing_ticks if parameters.SamplingInterval < 0 else ticks(parameters.SamplingInterval)
        self.queue_size = int(clamp(parameters.QueueSize, 1, LONGEST_DATA_QUEUE))
        self.queue = deque(self.queue, self.queue_size)
        return GOOD

    def _absolute_deadband(self, requested: Any) -> tuple[int, float]:
        """Check a DataChangeFilter's deadband. Return a status code, and the deadband in the tag's display unit."""
        if not requested.DeadbandType:
            return GOOD, 0.0
        tag = None if self._tag_index is None else self._attributes.tags[self._tag_index]
        in_percent = requested.DeadbandType == ua.DeadbandType.Percent
        allowed_kinds = (Kind.ANALOG,) if in_percent else (Kind.ANALOG, Kind.COUNTER)
        if tag is None or tag.kind not in allowed_kinds:
            return Status.BadFilterNotAllowed, 0.0
        largest = 100 if in_percent else _UNLIMITED
        if requested.DeadbandType > ua.DeadbandType.Percent or not 0 <= requested.DeadbandValue <= largest:
            return Status.BadDeadbandFilterInvalid, 0.0
        if not in_percent:
            return GOOD, requested.DeadbandValue
        low, high = shown_range(tag)
        # A percentage of an unlimited range would hide every change, so such a tag gets no deadband.
        one_percent = (high - low) / 100 if tag.high - tag.low < _UNLIMITED else 0.0
        return GOOD, requested.DeadbandValue * one_percent

    def _should_report(self, new: Reading) -> bool:
        """Compare a reading with the last one reported. Against the last sample, a slow ramp would never show."""
        old = self._reported
        if old is None or new.status != old.status:
            return True
        if self._trigger == Trigger.Status:
            return False
        if new.variant == old.variant:
            return self._trigger == Trigger.StatusValueTimestamp and not self._deadband and new != old
        if self._deadband and new.number is not None and old.number is not None:
            return not abs(new.number - old.number) <= self._deadband  # written so that a NaN is reported
        return True

    def sample(self, session: Session, now: Snapshot, *, always: bool = False) -> None:
        """Read the attribute, and queue the reading if it has changed enough or `always` is set."""
        if self.mode == ua.MonitoringMode.Disabled:
            return
        if self._tag_index is None:
            reading = self._attributes.reading(self.target, session, now)
        else:
            reading = now.reading(self._tag_index)
        if not always and not self._should_report(reading):
            return
        self._reported = reading
        queue = self.queue  # when it is full, `append` drops its oldest entry
        overflows = self.queue_size > 1 and len(queue) == self.queue_size
        if overflows and not self._discard_oldest:
            queue.pop()
        queue.append((reading, now.server_time))
        if overflows:
            end = 0 if self._discard_oldest else -1
            marked, server_time = queue[end]
            queue[end] = marked._replace(status=marked.status | _OVERFLOW), server_time

    def take(self) -> bytes:
        reading, server_time = self.queue.popleft()
        return self.handle + reading.encode(self._timestamps, server_time)


class EventItem(Item):
    """Queues the events that pass a client's filter."""

    def __init__(self, target: Any, mode: int, nodes: Nodes) -> None:
        super().__init__(target, mode)
        self._nodes = nodes
        self.queue_size = EVENT_QUEUE
        self.queue = deque(maxlen=EVENT_QUEUE)
        self._filter: EventFilter

    def configure(self, parameters: Any, timestamps: int, publishing_ticks: int) -> int:
        requested = parameters.Filter
        if not isinstance(requested, ua.EventFilter):
            return Status.BadMonitoredItemFilterInvalid
        if (
            not 0 < len(requested.SelectClauses or ()) <= MAX_CLAUSES
            or len(requested.WhereClause.Elements or ()) > MAX_CLAUSES
        ):
            return Status.BadEventFilterInvalid
        event_filter = EventFilter(self._nodes, requested)
        element_results = [ua.ContentFilterElementResult(ua.StatusCode(problem)) for problem in event_filter.problems]
        self.filter_result = ua.EventFilterResult(
            [ua.StatusCode()] * len(requested.SelectClauses), [], ua.ContentFilterResult(element_results)
        )
        if any(event_filter.problems):
            return Status.BadEventFilterInvalid
        self._filter = event_filter
        self.handle = UINT32.pack(parameters.ClientHandle)
        return GOOD

    def offer(self, event: UaEvent, *, always: bool = False) -> None:
        """Queue an event if the item is enabled, and the event passes the filter or `always` is set."""
        if self.mode != ua.MonitoringMode.Disabled and (always or self._filter.passes(event)):
            self.queue.append(event)

    def take(self) -> bytes:
        return self.handle + self._filter.encode(self.queue.popleft())
