"""The Subscription and MonitoredItem services. Sampling is on the server's tick, so the tags' source never waits."""

import itertools
import secrets
import struct
from collections.abc import Iterable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import Primitives, extensionobject_to_binary, struct_from_binary

from surgeline_core.opcua import wire
from surgeline_core.opcua.attributes import Attribute, Attributes, Snapshot
from surgeline_core.opcua.events import UaEvent
from surgeline_core.opcua.monitored_items import TICK_MS, DataItem, EventItem, Item
from surgeline_core.opcua.nodes import Ids, Nodes
from surgeline_core.opcua.publishing import Subscription, send_status_changes
from surgeline_core.opcua.sessions import Request, Session
from surgeline_core.opcua.wire import GOOD, UINT32, Status

MAX_SUBSCRIPTIONS = 200
MAX_SUBSCRIPTIONS_PER_SESSION = 50
MAX_ITEMS = 20_000  # in all subscriptions together
MAX_PUBLISH_REQUESTS = 2 * MAX_SUBSCRIPTIONS_PER_SESSION  # that wait in one session
_SUBSCRIBE_TO_EVENTS = 1  # a bit of the attribute EventNotifier
_CANNOT_MONITOR = {Status.BadNodeIdUnknown, Status.BadAttributeIdInvalid, Status.BadIndexRangeInvalid,
                   Status.BadDataEncodingUnsupported}  # fmt: skip


def _encode_revised(subscription: Subscription) -> bytes:
    """Encode the publishing interval, the lifetime count and the keep-alive count that the server chose."""
    return struct.pack("<dII", subscription.ticks * TICK_MS, subscription.lifetime_count, subscription.keep_alive_count)


def _encode_revised_item(item: Item | None) -> bytes:
    """Encode the sampling interval and the queue size that the server chose, and the filter's result."""
    if item is None:
        return struct.pack("<dI", 0, 0) + extensionobject_to_binary(None)
    return struct.pack("<dI", item.ticks * TICK_MS, item.queue_size) + extensionobject_to_binary(item.filter_result)


class Subscriptions:
    """All subscriptions of one server.

    The methods that serve a request take the session and the buffer with the request's parameters, and return the
    encoded body of the response.
    """

    def __init__(self, nodes: Nodes, attributes: Attributes) -> None:
        self._nodes = nodes
        self._attributes = attributes
        self.by_id: dict[int, Subscription] = {}
        # Ids start at random, so that after our restart a client's old id does not name another's subscription.
        self._ids = itertools.count(1 + secrets.randbelow(2**30))
        self._item_ids = itertools.count(1)
        self._tick = 0

    async def tick(self) -> None:
        """Let every subscription sample and publish, and remove those that have expired. Call it every `TICK_MS`."""
        if not self.by_id:
            return
        self._tick += 1
        now = self._attributes.snapshot()
        async for subscription in wire.paced(list(self.by_id.values())):
            if subscription.id in self.by_id:
                await subscription.tick(self._tick, now)
            if subscription.expired:
                subscription.announce(Status.BadTimeout)
                self._remove(subscription)

    def fire(self, event: UaEvent) -> None:
        """Offer an event to every item that monitors events."""
        for subscription in self.by_id.values():
            for item in subscription.items.values():
                if isinstance(item, EventItem):
                    item.offer(event)

    def refresh(self, session: Session, number: int, item_id: int | None, events: Iterable[UaEvent]) -> int:
        """Send events again, between a RefreshStart and a RefreshEnd event that pass every filter.

        Args:
            session: The session that asks. It must own the subscription.
            number: The subscription's id.
            item_id: The id of the one item to refresh, or None for all of the subscription's event items.
            events: The present state of the retained conditions.

        Returns:
            A status code.
        """
        if isinstance(subscription := self._for_method(session, number), int):
            return subscription
        items = [i for key, i in subscription.items.items() if isinstance(i, EventItem) and item_id in (None, key)]
        if not items and item_id is not None:
            return Status.BadMonitoredItemIdInvalid
        start = UaEvent.from_server(Ids.RefreshStartEventType, "The retained conditions follow")
        end = UaEvent.from_server(Ids.RefreshEndEventType, "That was all of the retained conditions")
        for event in (start, *events, end):
            for item in items:
                item.offer(event, always=event is start or event is end)
        return GOOD

    async def list_items(self, session: Session, owner: Any, number: int) -> int | list[Any]:
        """The method Server.GetMonitoredItems: the server's and the client's handle of each item."""
        if owner != ua.NodeId(Ids.Server):
            return Status.BadMethodInvalid
        if isinstance(subscription := self._for_method(session, number), int):
            return subscription
        client_handles = [UINT32.unpack(item.handle)[0] for item in subscription.items.values()]
        return [ua.Variant(handles, ua.VariantType.UInt32) for handles in (list(subscription.items), client_handles)]

    def _for_method(self, session: Session, number: int) -> Subscription | int:
        """Return the subscription that a method's argument names, or the status code that refuses the call."""
        if (subscription := self.by_id.get(number)) is None:
            return Status.BadSubscriptionIdInvalid
        return subscription if subscription.session is session else Status.BadUserAccessDenied

    def _owned_by(self, session: Session) -> list[Subscription]:
        return [subscription for subscription in self.by_id.values() if subscription.session is session]

    def _find(self, session: Session, number: int) -> Subscription | None:
        """Return the session's subscription with this id, or None. Finding it restarts its lifetime."""
        subscription = self.by_id.get(number)
        if subscription is None or subscription.session is not session:
            return None
        subscription.cycles_without_request = 0
        return subscription

    def _require(self, session: Session, number: int) -> Subscription:
        """Like `_find`, but raise ServiceError if there is none."""
        if (subscription := self._find(session, number)) is None:
            raise ServiceError(Status.BadSubscriptionIdInvalid)
        return subscription

    def _remove(self, subscription: Subscription) -> None:
        """Remove a subscription. If it was its session's last one, refuse the Publish requests that wait."""
        self.by_id.pop(subscription.id, None)
        subscription.items = {}
        subscription.due = False
        session = subscription.session
        while session.channel and session.publish_requests and not self._owned_by(session):
            session.channel.fault(session.publish_requests.popleft(), Status.BadNoSubscription)

    def remove_all(self, session: Session) -> None:
        """Remove every subscription of a session."""
        for subscription in self._owned_by(session):
            self._remove(subscription)

    def _make_room(self, subscriptions: int = 0, items: int = 0) -> bool:
        """Drop subscriptions without a connection, oldest first, until so many more fit. Return whether they fit."""
        while (
            len(self.by_id) + subscriptions > MAX_SUBSCRIPTIONS
            or sum(len(subscription.items) for subscription in self.by_id.values()) + items > MAX_ITEMS
        ):
            if (abandoned := next((s for s in self.by_id.values() if not s.session.channel), None)) is None:
                return False
            self._remove(abandoned)
        return True

    async def create(self, session: Session, body: Any) -> bytes:
        """Serve a CreateSubscription request."""
        parameters = struct_from_binary(ua.CreateSubscriptionParameters, body)
        if len(self._owned_by(session)) >= MAX_SUBSCRIPTIONS_PER_SESSION or not self._make_room(subscriptions=1):
            raise ServiceError(Status.BadTooManySubscriptions)
        subscription = Subscription(next(self._ids), session, parameters)
        self.by_id[subscription.id] = subscription
        return UINT32.pack(subscription.id) + _encode_revised(subscription)

    async def modify(self, session: Session, body: Any) -> bytes:
        """Serve a ModifySubscription request."""
        parameters = struct_from_binary(ua.ModifySubscriptionParameters, body)
        subscription = self._require(session, parameters.SubscriptionId)
        subscription.configure(parameters)
        return _encode_revised(subscription)

    async def set_publishing_mode(self, session: Session, body: Any) -> bytes:
        """Serve a SetPublishingMode request."""
        enabled = Primitives.Boolean.unpack(body)
        found = await wire.each_operation(body, ua.UInt32, lambda number: self._find(session, number))
        for subscription in filter(None, found):
            subscription.enabled = enabled
        return wire.encode_statuses([GOOD if one else Status.BadSubscriptionIdInvalid for one in found])

    async def delete(self, session: Session, body: Any) -> bytes:
        """Serve a DeleteSubscriptions request."""

        def delete(number: int) -> int:
            if subscription := self._find(session, number):
                self._remove(subscription)
            return GOOD if subscription else Status.BadSubscriptionIdInvalid

        return wire.encode_statuses(await wire.each_operation(body, ua.UInt32, delete))

    async def transfer(self, session: Session, body: Any) -> bytes:
        """Serve a TransferSubscriptions request. A session can take only subscriptions of the same owner."""
        numbers = await wire.decode_operations(body, ua.UInt32, MAX_SUBSCRIPTIONS)
        send_values = Primitives.Boolean.unpack(body)
        now = self._attributes.snapshot()
        results = []
        for subscription in map(self.by_id.get, numbers):
            if subscription is None or not session.has_same_owner(subscription.session):
                status = Status.BadUserAccessDenied if subscription else Status.BadSubscriptionIdInvalid
                results.append(UINT32.pack(status) + wire.encode_numbers([]))
                continue
            if subscription.session is not session:
                subscription.announce(Status.GoodSubscriptionTransferred)
            subscription.session = session
            subscription.cycles_without_request = 0
            async for item in wire.paced(list(subscription.items.values()) if send_values else ()):
                if isinstance(item, DataItem) and not item.queue:
                    item.sample(session, now, always=True)
            results.append(UINT32.pack(GOOD) + wire.encode_numbers(list(subscription.unacknowledged)))
        return wire.encode_results(results)

    def publish(self, session: Session, body: Any, request: Request) -> None:
        """Apply a Publish request's acknowledgements, and queue it until a subscription has a message to send."""
        for acknowledgement in struct_from_binary(ua.PublishParameters, body).SubscriptionAcknowledgements:
            if (subscription := self._find(session, acknowledgement.SubscriptionId)) is None:
                request.results.append(Status.BadSubscriptionIdInvalid)
            else:
                known = subscription.unacknowledged.pop(acknowledgement.SequenceNumber, None)
                request.results.append(GOOD if known else Status.BadSequenceNumberUnknown)
        own = self._owned_by(session)
        if not own and not session.status_changes:
            raise ServiceError(Status.BadNoSubscription)
        session.publish_requests.append(request)
        send_status_changes(session)
        if session.channel and len(session.publish_requests) > MAX_PUBLISH_REQUESTS:
            session.channel.fault(session.publish_requests.popleft(), Status.BadTooManyPublishRequests)
        for subscription in sorted(own, key=lambda subscription: subscription.published_at):
            subscription.cycles_without_request = 0
            subscription.publish()

    async def republish(self, session: Session, body: Any) -> bytes:
        """Serve a Republish request."""
        parameters = struct_from_binary(ua.RepublishParameters, body)
        subscription = self._require(session, parameters.SubscriptionId)
        message = subscription.unacknowledged.get(parameters.RetransmitSequenceNumber)
        if message is None:
            raise ServiceError(Status.BadMessageNotAvailable)
        return message

    async def create_items(self, session: Session, body: Any) -> bytes:
        """Serve a CreateMonitoredItems request. Each new data item takes its first sample at once."""
        subscription = self._require(session, Primitives.UInt32.unpack(body))
        timestamps = wire.decode_timestamps(body)
        now = self._attributes.snapshot()

        def create(request: Any) -> bytes:
            status = self._admit_item(request, session, now)
            if status != GOOD:
                return struct.pack("<II", status, 0) + _encode_revised_item(None)
            item = self._new_item(request.ItemToMonitor, request.MonitoringMode)
            status = item.configure(request.RequestedParameters, timestamps, subscription.ticks)
            item_id = 0
            if status == GOOD:
                item_id = next(self._item_ids)
                subscription.items[item_id] = item
                if isinstance(item, DataItem):
                    item.sample(session, now)
            return struct.pack("<II", status, item_id) + _encode_revised_item(item)

        return wire.encode_results(await wire.each_operation(body, ua.MonitoredItemCreateRequest, create))

    def _admit_item(self, request: Any, session: Session, now: Snapshot) -> int:
        """Check a MonitoredItemCreateRequest and make room for its item. Return a status code."""
        target = request.ItemToMonitor
        reading = self._attributes.reading(target, session, now)
        if self._attributes.tag_index_of(target) is None and reading.status in _CANNOT_MONITOR:
            return reading.status
        if request.MonitoringMode > ua.MonitoringMode.Reporting:
            return Status.BadMonitoringModeInvalid
        if not self._make_room(items=1):
            return Status.BadTooManyMonitoredItems
        if target.AttributeId == Attribute.EventNotifier and not reading.variant[-1] & _SUBSCRIBE_TO_EVENTS:
            return Status.BadNotReadable
        return GOOD

    def _new_item(self, target: Any, mode: int) -> Item:
        if target.AttributeId == Attribute.EventNotifier:
            return EventItem(target, mode, self._nodes)
        return DataItem(target, mode, self._attributes)

    async def modify_items(self, session: Session, body: Any) -> bytes:
        """Serve a ModifyMonitoredItems request."""
        subscription = self._require(session, Primitives.UInt32.unpack(body))
        timestamps = wire.decode_timestamps(body)

        def modify(parameters: Any) -> bytes:
            status = Status.BadMonitoredItemIdInvalid
            if item := subscription.items.get(parameters.MonitoredItemId):
                status = item.configure(parameters.RequestedParameters, timestamps, subscription.ticks)
            return UINT32.pack(status) + _encode_revised_item(item)

        return wire.encode_results(await wire.each_operation(body, ua.MonitoredItemModifyRequest, modify))

    async def set_monitoring_mode(self, session: Session, body: Any) -> bytes:
        """Serve a SetMonitoringMode request."""
        subscription = self._require(session, Primitives.UInt32.unpack(body))
        mode = Primitives.UInt32.unpack(body)
        if mode > ua.MonitoringMode.Reporting:
            raise ServiceError(Status.BadMonitoringModeInvalid)
        found = await wire.each_operation(body, ua.UInt32, subscription.items.get)
        for item in filter(None, found):
            item.set_mode(mode)
        return wire.encode_statuses([GOOD if item else Status.BadMonitoredItemIdInvalid for item in found])

    async def delete_items(self, session: Session, body: Any) -> bytes:
        """Serve a DeleteMonitoredItems request."""
        items = self._require(session, Primitives.UInt32.unpack(body)).items
        found = await wire.each_operation(body, ua.UInt32, lambda number: items.pop(number, None))
        return wire.encode_statuses([GOOD if item else Status.BadMonitoredItemIdInvalid for item in found])
