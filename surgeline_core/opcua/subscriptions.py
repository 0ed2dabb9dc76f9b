"""The Subscription and MonitoredItem services. Values are sampled on one tick, so their source never waits."""

import itertools
import secrets
import struct
from collections.abc import Iterable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import Primitives, extensionobject_to_binary, struct_from_binary

from surgeline_core.opcua import wire
from surgeline_core.opcua.attributes import Attribute, Attributes
from surgeline_core.opcua.events import UaEvent
from surgeline_core.opcua.monitored_items import TICK_MS, DataItem, EventItem, Item
from surgeline_core.opcua.nodes import Ids, Nodes
from surgeline_core.opcua.publishing import Subscription
from surgeline_core.opcua.sessions import Request, Session
from surgeline_core.opcua.wire import GOOD, UINT32, Status

MAX_SUBSCRIPTIONS = 200
MAX_SUBSCRIPTIONS_PER_SESSION = 50
MAX_ITEMS = 20_000
MAX_PUBLISH_REQUESTS = 2 * MAX_SUBSCRIPTIONS_PER_SESSION
_CANNOT_MONITOR = {Status.BadNodeIdUnknown, Status.BadAttributeIdInvalid, Status.BadIndexRangeInvalid,
                   Status.BadDataEncodingUnsupported}  # fmt: skip


def _revised(subscription: Subscription) -> bytes:
    return struct.pack("<dII", subscription.ticks * TICK_MS, subscription.lifetime_count, subscription.keep_alive_count)


def _revised_item(item: Item | None) -> bytes:
    interval, size, result = (item.ticks * TICK_MS, item.queue_size, item.filter_result) if item else (0, 0, None)
    return struct.pack("<dI", interval, size) + extensionobject_to_binary(result)


class Subscriptions:
    def __init__(self, nodes: Nodes, attributes: Attributes) -> None:
        self._nodes, self._attributes = nodes, attributes
        self.by_id: dict[int, Subscription] = {}
        # A client that comes back after our restart must not find somebody else's subscription under its old id.
        self._ids = itertools.count(1 + secrets.randbelow(2**30))
        self._item_ids = itertools.count(1)
        self._tick = 0

    async def tick(self) -> None:
        if not self.by_id:
            return
        self._tick += 1
        now = self._attributes.snapshot()
        async for subscription in wire.paced(list(self.by_id.values())):
            if subscription.id in self.by_id:
                await subscription.tick(self._tick, now)
            if subscription.expired:
                self._remove(subscription)

    def fire(self, event: UaEvent) -> None:
        for subscription in self.by_id.values():
            for item in subscription.items.values():
                if isinstance(item, EventItem):
                    item.offer(event)

    def refresh(self, session: Session, number: int, item_id: int | None, events: Iterable[UaEvent]) -> int:
        """Send events again to one subscription or item, between the two marks that no filter holds back."""
        if (subscription := self.by_id.get(number)) is None:
            return Status.BadSubscriptionIdInvalid
        if subscription.session is not session:
            return Status.BadUserAccessDenied
        items = [i for key, i in subscription.items.items() if isinstance(i, EventItem) and item_id in (None, key)]
        if not items and item_id is not None:
            return Status.BadMonitoredItemIdInvalid
        start = UaEvent.from_server(Ids.RefreshStartEventType, "The retained conditions follow")
        end = UaEvent.from_server(Ids.RefreshEndEventType, "That was all of the retained conditions")
        for event in (start, *events, end):
            for item in items:
                item.offer(event, always=event is start or event is end)
        return GOOD

    def _of(self, session: Session) -> list[Subscription]:
        return [subscription for subscription in self.by_id.values() if subscription.session is session]

    def _find(self, session: Session, number: int) -> Subscription | None:
        subscription = self.by_id.get(number)
        if subscription is None or subscription.session is not session:
            return None
        subscription.cycles_unattended = 0
        return subscription

    def _own(self, session: Session, number: int) -> Subscription:
        if (subscription := self._find(session, number)) is None:
            raise ServiceError(Status.BadSubscriptionIdInvalid)
        return subscription

    def _remove(self, subscription: Subscription) -> None:
        self.by_id.pop(subscription.id, None)
        subscription.items, subscription.due, session = {}, False, subscription.session
        while session.channel and session.publish_requests and not self._of(session):
            session.channel.fault(session.publish_requests.popleft(), Status.BadNoSubscription)

    def remove_all(self, session: Session) -> None:
        for subscription in self._of(session):
            self._remove(subscription)

    def _make_room(self, subscriptions: int = 0, items: int = 0) -> bool:
        """Drop abandoned subscriptions, oldest first, until so many more fit."""
        while (
            len(self.by_id) + subscriptions > MAX_SUBSCRIPTIONS
            or sum(len(subscription.items) for subscription in self.by_id.values()) + items > MAX_ITEMS
        ):
            if (abandoned := next((s for s in self.by_id.values() if not s.session.channel), None)) is None:
                return False
            self._remove(abandoned)
        return True

    async def create(self, session: Session, body: Any) -> bytes:
        asked = struct_from_binary(ua.CreateSubscriptionParameters, body)
        if len(self._of(session)) >= MAX_SUBSCRIPTIONS_PER_SESSION or not self._make_room(subscriptions=1):
            raise ServiceError(Status.BadTooManySubscriptions)
        subscription = Subscription(next(self._ids), session, asked)
        self.by_id[subscription.id] = subscription
        return UINT32.pack(subscription.id) + _revised(subscription)

    async def modify(self, session: Session, body: Any) -> bytes:
        asked = struct_from_binary(ua.ModifySubscriptionParameters, body)
        subscription = self._own(session, asked.SubscriptionId)
        subscription.configure(asked)
        return _revised(subscription)

    async def set_publishing_mode(self, session: Session, body: Any) -> bytes:
        enabled = Primitives.Boolean.unpack(body)
        found = await wire.each_operation(body, ua.UInt32, lambda number: self._find(session, number))
        for subscription in filter(None, found):
            subscription.enabled = enabled
        return wire.encode_statuses([GOOD if one else Status.BadSubscriptionIdInvalid for one in found])

    async def delete(self, session: Session, body: Any) -> bytes:
        def delete(number: int) -> int:
            if subscription := self._find(session, number):
                self._remove(subscription)
            return GOOD if subscription else Status.BadSubscriptionIdInvalid

        return wire.encode_statuses(await wire.each_operation(body, ua.UInt32, delete))

    async def transfer(self, session: Session, body: Any) -> bytes:
        numbers = await wire.decode_operations(body, ua.UInt32, MAX_SUBSCRIPTIONS)
        send_values, now, results = Primitives.Boolean.unpack(body), self._attributes.snapshot(), []
        for subscription in map(self.by_id.get, numbers):
            if subscription is None or not session.has_owner_of(subscription.session):
                status = Status.BadUserAccessDenied if subscription else Status.BadSubscriptionIdInvalid
                results.append(UINT32.pack(status) + wire.encode_numbers([]))
                continue
            if subscription.session is not session:
                subscription.announce(Status.GoodSubscriptionTransferred)
            subscription.session, subscription.cycles_unattended = session, 0
            async for item in wire.paced(list(subscription.items.values()) if send_values else ()):
                if isinstance(item, DataItem) and not item.queue:
                    item.sample(session, now, always=True)
            results.append(UINT32.pack(GOOD) + wire.encode_numbers(list(subscription.unacknowledged)))
        return wire.encode_results(results)

    def publish(self, session: Session, body: Any, request: Request) -> None:
        """The request is answered when a subscription has something to say."""
        for seen in struct_from_binary(ua.PublishParameters, body).SubscriptionAcknowledgements:
            if (subscription := self._find(session, seen.SubscriptionId)) is None:
                request.results.append(Status.BadSubscriptionIdInvalid)
            else:
                known = subscription.unacknowledged.pop(seen.SequenceNumber, None)
                request.results.append(GOOD if known else Status.BadSequenceNumberUnknown)
        if not (own := self._of(session)):
            raise ServiceError(Status.BadNoSubscription)
        session.publish_requests.append(request)
        if session.channel and len(session.publish_requests) > MAX_PUBLISH_REQUESTS:
            session.channel.fault(session.publish_requests.popleft(), Status.BadTooManyPublishRequests)
        for subscription in sorted(own, key=lambda subscription: subscription.published_at):
            subscription.cycles_unattended = 0
            subscription.publish()

    async def republish(self, session: Session, body: Any) -> bytes:
        asked = struct_from_binary(ua.RepublishParameters, body)
        message = self._own(session, asked.SubscriptionId).unacknowledged.get(asked.RetransmitSequenceNumber)
        if message is None:
            raise ServiceError(Status.BadMessageNotAvailable)
        return message

    async def create_items(self, session: Session, body: Any) -> bytes:
        subscription, timestamps = self._own(session, Primitives.UInt32.unpack(body)), wire.decode_timestamps(body)
        now = self._attributes.snapshot()

        def create(asked: Any) -> bytes:
            target, item, number = asked.ItemToMonitor, None, 0
            reading = self._attributes.reading(target, session, now)
            if self._attributes.place_of(target) is None and reading.status in _CANNOT_MONITOR:
                status = reading.status
            elif asked.MonitoringMode > ua.MonitoringMode.Reporting:
                status = Status.BadMonitoringModeInvalid
            elif not self._make_room(items=1):
                status = Status.BadTooManyMonitoredItems
            elif target.AttributeId == Attribute.EventNotifier and not reading.variant[-1] & 1:
                status = Status.BadNotReadable
            else:
                item = (
                    EventItem(target, asked.MonitoringMode, self._nodes)
                    if target.AttributeId == Attribute.EventNotifier
                    else DataItem(target, asked.MonitoringMode, self._attributes)
                )
                status = item.configure(asked.RequestedParameters, timestamps, subscription.ticks)
            if item and status == GOOD:
                subscription.items[number := next(self._item_ids)] = item
                if isinstance(item, DataItem):
                    item.sample(session, now)
            return struct.pack("<II", status, number) + _revised_item(item)

        return wire.encode_results(await wire.each_operation(body, ua.MonitoredItemCreateRequest, create))

    async def modify_items(self, session: Session, body: Any) -> bytes:
        subscription, timestamps = self._own(session, Primitives.UInt32.unpack(body)), wire.decode_timestamps(body)

        def modify(asked: Any) -> bytes:
            status = Status.BadMonitoredItemIdInvalid
            if item := subscription.items.get(asked.MonitoredItemId):
                status = item.configure(asked.RequestedParameters, timestamps, subscription.ticks)
            return UINT32.pack(status) + _revised_item(item)

        return wire.encode_results(await wire.each_operation(body, ua.MonitoredItemModifyRequest, modify))

    async def set_monitoring_mode(self, session: Session, body: Any) -> bytes:
        subscription, mode = self._own(session, Primitives.UInt32.unpack(body)), Primitives.UInt32.unpack(body)
        if mode > ua.MonitoringMode.Reporting:
            raise ServiceError(Status.BadMonitoringModeInvalid)
        found = await wire.each_operation(body, ua.UInt32, subscription.items.get)
        for item in filter(None, found):
            item.set_mode(mode)
        return wire.encode_statuses([GOOD if item else Status.BadMonitoredItemIdInvalid for item in found])

    async def delete_items(self, session: Session, body: Any) -> bytes:
        items = self._own(session, Primitives.UInt32.unpack(body)).items
        found = await wire.each_operation(body, ua.UInt32, lambda number: items.pop(number, None))
        return wire.encode_statuses([GOOD if item else Status.BadMonitoredItemIdInvalid for item in found])
