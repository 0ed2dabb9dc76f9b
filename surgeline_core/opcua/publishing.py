"""One subscription's publishing cycle, as in OPC UA Part 4, with a bound on everything that it keeps."""

import time
from typing import Any

from asyncua import ua

from surgeline_core.opcua import wire
from surgeline_core.opcua.attributes import Snapshot
from surgeline_core.opcua.monitored_items import LONGEST_INTERVAL_MS, TICK_MS, DataItem, Item, ticks
from surgeline_core.opcua.nodes import Ids
from surgeline_core.opcua.sessions import Request, Session, clamp
from surgeline_core.opcua.wire import UINT32, Status

MOST_UNACKNOWLEDGED = 20
LARGEST_MESSAGE = 60_000


def next_publish_request(session: Session) -> Request | None:
    """The oldest that the client still waits for."""
    while session.channel and session.publish_requests:
        request = session.publish_requests.popleft()
        if time.monotonic() < request.deadline:
            return request
        session.channel.fault(request, Status.BadTimeout)
    return None


class Subscription:
    def __init__(self, number: int, session: Session, asked: Any) -> None:
        self.id, self.session, self.enabled = number, session, asked.PublishingEnabled
        self.items: dict[int, Item] = {}
        self.unacknowledged: dict[int, bytes] = {}
        self.due = False  # a message waits for a Publish request
        self.cycles_unattended = 0
        self.published_at = 0.0
        self.configure(asked)
        self._sequence_number = 1
        self._quiet_cycles = self.keep_alive_count  # the first cycle always sends, to show that it works

    def configure(self, asked: Any) -> None:
        self.ticks = ticks(asked.RequestedPublishingInterval)
        most_cycles = LONGEST_INTERVAL_MS / (self.ticks * TICK_MS)
        self.keep_alive_count = int(clamp(asked.RequestedMaxKeepAliveCount or 10, 1, max(1, most_cycles / 3)))
        self.lifetime_count = int(clamp(asked.RequestedLifetimeCount, 3 * self.keep_alive_count, max(3, most_cycles)))
        self._most_notifications = asked.MaxNotificationsPerPublish or LARGEST_MESSAGE

    @property
    def expired(self) -> bool:
        return self.cycles_unattended >= self.lifetime_count

    def _waiting(self) -> list[Item]:
        reporting = ua.MonitoringMode.Reporting
        return [item for item in self.items.values() if item.queue and item.mode == reporting] if self.enabled else []

    async def tick(self, tick: int, now: Snapshot) -> None:
        # Subscriptions with one interval take turns, so that the work is spread over the ticks.
        tick += self.id
        async for item in wire.paced([item for item in self.items.values() if item.ticks and not tick % item.ticks]):
            assert isinstance(item, DataItem)
            item.sample(self.session, now)
        if tick % self.ticks:
            return
        self._quiet_cycles += 1
        self.cycles_unattended = 0 if self.session.publish_requests else self.cycles_unattended + 1
        self.due = self._quiet_cycles >= self.keep_alive_count or bool(self._waiting())
        self.publish()

    def publish(self) -> None:
        """Send what is due, for as long as the session has Publish requests."""
        while self.due and (request := next_publish_request(self.session)):
            notifications, self.due = self._take_notifications()
            message = self._message(notifications)
            if notifications:
                self.unacknowledged[self._sequence_number] = message
                if len(self.unacknowledged) > MOST_UNACKNOWLEDGED:
                    del self.unacknowledged[next(iter(self.unacknowledged))]
                self._sequence_number = self._sequence_number % 0xFFFF_FFFF + 1
            self._quiet_cycles = self.cycles_unattended = 0
            self.published_at = time.monotonic()
            self._send(request, message)

    def announce(self, status: int) -> None:
        """Tell the session that it no longer has this subscription, if it is listening."""
        if request := next_publish_request(self.session):
            change = Ids.StatusChangeNotification_Encoding_DefaultBinary
            self._send(request, self._message([wire.encode_extension(change, UINT32.pack(status) + b"\0")]))

    def _take_notifications(self) -> tuple[list[bytes], bool]:
        """One message's worth, and whether more is waiting. Values cost microseconds each, so this is not paced."""
        values: list[bytes] = []
        events: list[bytes] = []
        room, count, until = LARGEST_MESSAGE, self._most_notifications, time.perf_counter() + 4 * wire.SLICE
        waiting = self._waiting()
        for item in waiting:
            taken = values if item.ticks else events
            while item.queue and room > 0 and count > 0:
                taken.append(notification := item.take())
                room, count = room - len(notification), count - 1
                if not item.ticks and time.perf_counter() > until:
                    room = 0
        parts = []
        if values:
            kind = Ids.DataChangeNotification_Encoding_DefaultBinary
            parts.append(wire.encode_extension(kind, wire.encode_results(values)))
        if events:
            kind = Ids.EventNotificationList_Encoding_DefaultBinary
            parts.append(wire.encode_extension(kind, wire.encode_array(events)))
        return parts, any(item.queue for item in waiting)

    def _message(self, notifications: list[bytes]) -> bytes:
        return UINT32.pack(self._sequence_number) + wire.encode_time(time.time()) + wire.encode_array(notifications)

    def _send(self, request: Request, message: bytes) -> None:
        assert self.session.channel
        head = UINT32.pack(self.id) + wire.encode_numbers(list(self.unacknowledged)) + bytes([self.due])
        self.session.channel.reply(request, head + message + wire.encode_statuses(request.results))
