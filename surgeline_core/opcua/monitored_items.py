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

TICK_MS = FASTEST_SAMPLING_MS
LONGEST_INTERVAL_MS = 3_600_000.0
LONGEST_DATA_QUEUE = 100
EVENT_QUEUE = 1000  # whatever is asked for: a refresh must fit
_OVERFLOW = 0x480  # the status bits that say values were lost next to this one
Trigger = ua.DataChangeTrigger


def ticks(milliseconds: float) -> int:
    """Every interval is a whole number of the server's ticks."""
    return round(clamp(milliseconds, TICK_MS, LONGEST_INTERVAL_MS) / TICK_MS)


class Item(ABC):
    def __init__(self, target: Any, mode: int) -> None:
        self.target, self.mode = target, mode
        self.handle, self.ticks, self.queue_size = b"", 0, 1
        self.queue: deque[Any] = deque()
        self.filter_result: Any = None

    def set_mode(self, mode: int) -> None:
        self.mode = mode
        if mode == ua.MonitoringMode.Disabled:
            self.queue.clear()

    @abstractmethod
    def configure(self, asked: Any, timestamps: int, publishing_ticks: int) -> int:
        """Take MonitoringParameters, or return why not and stay as before."""

    @abstractmethod
    def take(self) -> bytes:
        """The oldest notification, encoded."""


class DataItem(Item):
    def __init__(self, target: Any, mode: int, attributes: Attributes) -> None:
        super().__init__(target, mode)
        self._attributes = attributes
        self._place = None if target.IndexRange else attributes.place_of(target)
        self._reported: Reading | None = None
        self._trigger, self._deadband, self._timestamps, self._discard_oldest = Trigger.StatusValue, 0.0, 0, True

    def set_mode(self, mode: int) -> None:
        super().set_mode(mode)
        if mode == ua.MonitoringMode.Disabled:
            self._reported = None

    def configure(self, asked: Any, timestamps: int, publishing_ticks: int) -> int:
        rule = asked.Filter
        if rule is None or (isinstance(rule, ua.ExtensionObject) and rule.TypeId.is_null()):
            rule = ua.DataChangeFilter(Trigger.StatusValue)
        elif not isinstance(rule, ua.uaprotocol_auto.DataChangeFilter):  # what is decoded; `ua` has a subclass
            return Status.BadMonitoredItemFilterUnsupported
        deadband = 0.0
        if rule.DeadbandType:
            tag = None if self._place is None else self._attributes.tags[self._place]
            in_percent = rule.DeadbandType == ua.DeadbandType.Percent
            if tag is None or tag.kind not in ((Kind.ANALOG,) if in_percent else (Kind.ANALOG, Kind.COUNTER)):
                return Status.BadFilterNotAllowed
            if rule.DeadbandType > ua.DeadbandType.Percent or not 0 <= rule.DeadbandValue <= (
                100 if in_percent else 1e300
            ):
                return Status.BadDeadbandFilterInvalid
            low, high = shown_range(tag)
            # A share of a range that has no ends would hide every change.
            percent = (high - low) / 100 if tag.high - tag.low < 1e300 else 0.0
            deadband = rule.DeadbandValue * (percent if in_percent else 1.0)
        self._trigger, self._deadband = rule.Trigger, deadband
        self._timestamps, self._discard_oldest = timestamps, asked.DiscardOldest
        self.handle = UINT32.pack(asked.ClientHandle)
        self.ticks = publishing_ticks if asked.SamplingInterval < 0 else ticks(asked.SamplingInterval)
        self.queue_size = int(clamp(asked.QueueSize, 1, LONGEST_DATA_QUEUE))
        self.queue = deque(self.queue, self.queue_size)
        return GOOD

    def _is_news(self, new: Reading) -> bool:
        """Against the last value reported, not the last one sampled, or a slow ramp would never show."""
        old = self._reported
        if old is None or new.status != old.status:
            return True
        if self._trigger == Trigger.Status:
            return False
        if new.variant == old.variant:
            return self._trigger == Trigger.StatusValueTimestamp and not self._deadband and new != old
        if self._deadband and new.number is not None and old.number is not None:
            return not abs(new.number - old.number) <= self._deadband
        return True

    def sample(self, session: Session, now: Snapshot, *, always: bool = False) -> None:
        if self.mode == ua.MonitoringMode.Disabled:
            return
        reading = (
            self._attributes.reading(self.target, session, now) if self._place is None else now.reading(self._place)
        )
        if not always and not self._is_news(reading):
            return
        self._reported, queue = reading, self.queue
        overflows = len(queue) == self.queue_size > 1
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
    def __init__(self, target: Any, mode: int, nodes: Nodes) -> None:
        super().__init__(target, mode)
        self._nodes, self.queue_size, self.queue = nodes, EVENT_QUEUE, deque(maxlen=EVENT_QUEUE)
        self._filter: EventFilter

    def configure(self, asked: Any, timestamps: int, publishing_ticks: int) -> int:
        rule = asked.Filter
        if not isinstance(rule, ua.EventFilter):
            return Status.BadMonitoredItemFilterInvalid
        if not 0 < len(rule.SelectClauses or ()) <= MAX_CLAUSES or len(rule.WhereClause.Elements or ()) > MAX_CLAUSES:
            return Status.BadEventFilterInvalid
        chosen = EventFilter(self._nodes, rule)
        verdicts = [ua.ContentFilterElementResult(ua.StatusCode(problem)) for problem in chosen.problems]
        self.filter_result = ua.EventFilterResult(
            [ua.StatusCode()] * len(rule.SelectClauses), [], ua.ContentFilterResult(verdicts)
        )
        if any(chosen.problems):
            return Status.BadEventFilterInvalid
        self._filter, self.handle = chosen, UINT32.pack(asked.ClientHandle)
        return GOOD

    def offer(self, event: UaEvent, *, always: bool = False) -> None:
        if self.mode != ua.MonitoringMode.Disabled and (always or self._filter.passes(event)):
            self.queue.append(event)

    def take(self) -> bytes:
        return self.handle + self._filter.encode(self.queue.popleft())
