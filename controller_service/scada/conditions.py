"""Alarms & Conditions: the hub's alarm list as OPC UA events, with Acknowledge and ConditionRefresh."""

from collections import deque
from typing import Any

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub
from controller_service.scada.address_space import condition_event, condition_name
from surgeline_core.opcua.attributes import Method
from surgeline_core.opcua.events import CONDITION_ID, UaEvent
from surgeline_core.opcua.nodes import Ids, Nodes, Types, node_id
from surgeline_core.opcua.sessions import Session
from surgeline_core.opcua.subscriptions import Subscriptions
from surgeline_core.opcua.wire import GOOD, Status
from surgeline_core.tags import Role

MAX_COMMENT_LENGTH = 500  # characters
_EVENT_IDS_KEPT = 16  # for each alarm


def _comment_text(comment: Any) -> str:
    """Return the text of a client's LocalizedText, cut to length. The comment or its text can be null."""
    return ((comment and comment.Text) or "")[:MAX_COMMENT_LENGTH]


class Conditions:
    """Keeps the condition nodes up to date, sends their events to subscribers, and implements their methods."""

    def __init__(self, hub: Hub, nodes: Nodes, subscriptions: Subscriptions) -> None:
        self._hub = hub
        self._nodes = nodes
        self._subscriptions = subscriptions
        self._alarm_tags = {node_id(condition_name(state.alarm)): tag for tag, state in hub.alarms.items()}
        self._latest_events: dict[str, UaEvent] = {}
        # The EventIds that a client may acknowledge: only those since the alarm was last raised.
        # Otherwise an acknowledgement of an old occurrence would also acknowledge a new one.
        self._event_ids: dict[str, deque[bytes]] = {tag: deque(maxlen=_EVENT_IDS_KEPT) for tag in hub.alarms}
        for tag, state in hub.alarms.items():
            if state.retained:
                self._publish(tag)

    def methods(self) -> dict[int, Method]:
        """Return the methods of the conditions, by their numeric node id in the standard namespace."""
        id_and_comment = (Types.ByteString, Types.LocalizedText)
        return {
            Ids.AcknowledgeableConditionType_Acknowledge: Method(Role.OPERATOR, id_and_comment, self._acknowledge),
            Ids.ConditionType_AddComment: Method(Role.OPERATOR, id_and_comment, self._add_comment),
            Ids.ConditionType_Enable: Method(Role.OPERATOR, (), self._enable),
            Ids.ConditionType_Disable: Method(Role.OPERATOR, (), self._disable),
            Ids.ConditionType_ConditionRefresh: Method(Role.VIEWER, (Types.UInt32,), self._refresh),
            Ids.ConditionType_ConditionRefresh2: Method(Role.VIEWER, (Types.UInt32, Types.UInt32), self._refresh),
        }

    def on_event(self, event: Event) -> None:
        """Publish the alarm that a hub event is about. So an acknowledgement on the web page reaches SCADA too."""
        if event.kind == "alarm" and event.new == "true":
            self._event_ids[event.name].clear()
        if event.kind == "alarm" or (event.name in self._event_ids and event.new in ("acknowledged", "commented")):
            self._publish(event.name)

    def _publish(self, tag: str) -> None:
        """Write an alarm's present state to its condition nodes, and send it to the subscribers as an event."""
        state = self._hub.alarms[tag]
        event = self._latest_events[tag] = condition_event(state)
        self._event_ids[tag].append(event.fields["EventId"].Value)
        for path, value in event.fields.items():
            if path != CONDITION_ID:
                self._nodes.set(f"{condition_name(state.alarm)}.{path}", value)
        self._subscriptions.fire(event)

    def _check_event_id(self, condition: Any, event_id: bytes) -> int:
        """Return GOOD if `event_id` belongs to the present occurrence of the condition, or else a Bad status."""
        if condition not in self._alarm_tags:
            return Status.BadNodeIdInvalid
        return GOOD if event_id in self._event_ids[self._alarm_tags[condition]] else Status.BadEventIdUnknown

    async def _acknowledge(self, session: Session, condition: Any, event_id: bytes, comment: Any) -> int:
        if bad_status := self._check_event_id(condition, event_id):
            return bad_status
        was_waiting = self._hub.acknowledge(self._alarm_tags[condition], session.actor, _comment_text(comment))
        return GOOD if was_waiting else Status.BadConditionBranchAlreadyAcked

    async def _add_comment(self, session: Session, condition: Any, event_id: bytes, comment: Any) -> int:
        if bad_status := self._check_event_id(condition, event_id):
            return bad_status
        self._hub.emit(self._hub.alarms[self._alarm_tags[condition]].add_comment(_comment_text(comment), session.actor))
        return GOOD

    async def _enable(self, session: Session, condition: Any) -> int:
        return Status.BadConditionAlreadyEnabled if condition in self._alarm_tags else Status.BadNodeIdInvalid

    async def _disable(self, session: Session, condition: Any) -> int:
        """Always refuse, because no client may hide an alarm from the other clients."""
        return Status.BadNotSupported if condition in self._alarm_tags else Status.BadNodeIdInvalid

    async def _refresh(self, session: Session, _: Any, subscription: int, item: int | None = None) -> int:
        retained = [event for event in self._latest_events.values() if event.fields["Retain"].Value]
        return self._subscriptions.refresh(session, subscription, item, retained)
