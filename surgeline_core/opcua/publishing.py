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

MAX_UNACKNOWLEDGED = 20  # messages that are kept for Republish
LARGEST_MESSAGE = 60_000  # bytes of notifications after which a message is full


def next_publish_request(session: Session) -> Request | None:
    """Take the oldest Publish request that has not timed out, or None. Older ones are answered with a fault."""
    while session.channel and session.publish_requests:
        request = session.publish_requests.popleft()
        if time.perf_counter() < request.deadline:
            return request
        session.channel.fault(request, Status.BadTimeout)
    return None


def _encode_response(number: int, unacknowledged: list[int], more: bool, message: bytes, request: Request) -> bytes:
    """Encode the body of a PublishResponse from the subscription with this `number`."""
    head = UINT32.pack(number) + wire.encode_numbers(unacknowledged) + bytes([more])
    return head + message + wire.encode_statuses(request.results)


def send_status_changes(session: Session) -> None:
    """Tell a session of the subscriptions that it has lost, for as long as it has Publish requests."""
    while session.channel and session.status_changes and (request := next_publish_request(session)):
        number, message = session.status_changes.popleft()
        session.channel.reply(request, _encode_response(number, [], False, message, request))


class Subscription:
    """A set of monitored items, whose notifications are sent to one session in cycles.

    Args:
        number: The subscription's id.
        parameters: The client's CreateSubscriptionParameters.

    Attributes:
        items: The monitored items, by id.
        unacknowledged: The messages that were sent and not yet acknowledged, by sequence number.
        due: Whether a message waits for a Publish request.
        ticks: The length of a publishing cycle, in the server's ticks.
        keep_alive_count: The number of cycles without a message after which an empty one is sent.
        lifetime_count: The value of `cycles_without_request` at which the subscription expires.
        published_at: When the last message was sent, in s on the monotonic clock.
    """

    def __init__(self, number: int, session: Session, parameters: Any) -> None:
        self.id = number
        self.session = session
        self.enabled = parameters.PublishingEnabled
        self.items: dict[int, Item] = {}
        self.unacknowledged: dict[int, bytes] = {}
        self.due = False
        self.cycles_without_request = 0
        self.published_at = 0.0
        self.configure(parameters)
        self._sequence_number = 1
        # The first cycle always sends a message, which shows the client that the subscription works.
        self._cycles_since_message = self.keep_alive_count

    def configure(self, parameters: Any) -> None:
        """Apply the parameters of a CreateSubscription or ModifySubscription, revised to the server's limits."""
        self.ticks = ticks(parameters.RequestedPublishingInterval)
        max_cycles = LONGEST_INTERVAL_MS / (self.ticks * TICK_MS)
        self.keep_alive_count = int(clamp(parameters.RequestedMaxKeepAliveCount or 10, 1, max(1, max_cycles / 3)))
        self.lifetime_count = int(
            clamp(parameters.RequestedLifetimeCount, 3 * self.keep_alive_count, max(3, max_cycles))
        )
        self._max_notifications = parameters.MaxNotificationsPerPublish or LARGEST_MESSAGE

    @property
    def expired(self) -> bool:
        """Whether the client has sent no request for the subscription's whole lifetime."""
        return self.cycles_without_request >= self.lifetime_count

    def _items_to_report(self) -> list[Item]:
        if not self.enabled:
            return []
        reporting = ua.MonitoringMode.Reporting
        return [item for item in self.items.values() if item.queue and item.mode == reporting]

    async def tick(self, tick: int, now: Snapshot) -> None:
        """Sample the items that are due in the server's tick number `tick`, and publish if a cycle ends."""
        # The offset spreads subscriptions that have the same interval over different ticks.
        tick += self.id
        async for item in wire.paced([item for item in self.items.values() if item.ticks and not tick % item.ticks]):
            assert isinstance(item, DataItem)
            item.sample(self.session, now)
        if tick % self.ticks:
            return
        self._cycles_since_message += 1
        self.cycles_without_request = 0 if self.session.publish_requests else self.cycles_without_request + 1
        self.due = self._cycles_since_message >= self.keep_alive_count or bool(self._items_to_report())
        self.publish()

    def publish(self) -> None:
        """Send what is due, for as long as the session has Publish requests."""
        while self.due and (request := next_publish_request(self.session)):
            notifications, self.due = self._take_notifications()
            message = self._message(notifications)
            if notifications:  # a keep-alive message has none, and does not use up its sequence number
                self.unacknowledged[self._sequence_number] = message
                if len(self.unacknowledged) > MAX_UNACKNOWLEDGED:
                    del self.unacknowledged[next(iter(self.unacknowledged))]
                self._sequence_number = self._sequence_number % 0xFFFF_FFFF + 1
            self._cycles_since_message = self.cycles_without_request = 0
            self.published_at = time.perf_counter()
            assert self.session.channel
            response = _encode_response(self.id, list(self.unacknowledged), self.due, message, request)
            self.session.channel.reply(request, response)

    def announce(self, status: int) -> None:
        """Tell the session that it loses this subscription, now or with its next Publish request."""
        kind = Ids.StatusChangeNotification_Encoding_DefaultBinary
        message = self._message([wire.encode_extension(kind, UINT32.pack(status) + b"\0")])
        self.session.status_changes.append((self.id, message))
        send_status_changes(self.session)

    def _take_notifications(self) -> tuple[list[bytes], bool]:
        """Take the encoded notifications for one message. Also return whether more are waiting."""
        values: list[bytes] = []
        events: list[bytes] = []
        # Half of a small limit is left for the headers and for the notification that fills the message.
        bytes_left = min(LARGEST_MESSAGE, self.session.largest_response / 2)
        count_left = self._max_notifications
        # A value costs only microseconds to encode, so only events have a limit on time.
        events_deadline = time.perf_counter() + 4 * wire.SLICE
        items = self._items_to_report()
        for item in items:
            is_event = not item.ticks
            taken = events if is_event else values
            while item.queue and bytes_left > 0 and count_left > 0:
                notification = item.take()
                taken.append(notification)
                bytes_left -= len(notification)
                count_left -= 1
                if is_event and time.perf_counter() > events_deadline:
                    bytes_left = 0
        parts = []
        if values:
            kind = Ids.DataChangeNotification_Encoding_DefaultBinary
            parts.append(wire.encode_extension(kind, wire.encode_results(values)))
        if events:
            kind = Ids.EventNotificationList_Encoding_DefaultBinary
            parts.append(wire.encode_extension(kind, wire.encode_array(events)))
        return parts, any(item.queue for item in items)

    def _message(self, notifications: list[bytes]) -> bytes:
        """Encode a NotificationMessage with the present sequence number."""
        return UINT32.pack(self._sequence_number) + wire.encode_time(time.time()) + wire.encode_array(notifications)
