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

LONGEST_COMMENT = 500
_EVENT_IDS_KEPT = 16


def _text(comment: Any) -> str:
    return ((comment and comment.Text) or "")[:LONGEST_COMMENT]


class Conditions:
    def __init__(self, hub: Hub, nodes: Nodes, subscriptions: Subscriptions) -> None:
        self._hub, self._nodes, self._subscriptions = hub, nodes, subscriptions
        self._tags = {node_id(condition_name(state.alarm)): tag for tag, state in hub.alarms.items()}
        self._latest: dict[str, UaEvent] = {}
        # Only those since the alarm last came: acknowledging an old occurrence must not silence a new one.
        self._event_ids: dict[str, deque[bytes]] = {tag: deque(maxlen=_EVENT_IDS_KEPT) for tag in hub.alarms}
        for tag, state in hub.alarms.items():
            if state.retained:
                self._report(tag)

    def methods(self) -> dict[int, Method]:
        about_event = (Types.ByteString, Types.LocalizedText)
        return {
            Ids.AcknowledgeableConditionType_Acknowledge: Method(Role.OPERATOR, about_event, self._acknowledge),
            Ids.ConditionType_AddComment: Method(Role.OPERATOR, about_event, self._add_comment),
            Ids.ConditionType_Enable: Method(Role.OPERATOR, (), self._enable),
            Ids.ConditionType_Disable: Method(Role.OPERATOR, (), self._disable),
            Ids.ConditionType_ConditionRefresh: Method(Role.VIEWER, (Types.UInt32,), self._refresh),
            Ids.ConditionType_ConditionRefresh2: Method(Role.VIEWER, (Types.UInt32, Types.UInt32), self._refresh),
        }

    def follow(self, event: Event) -> None:
        """Takes the hub's events, so an acknowledgement on the operator page shows here too."""
        if event.kind == "alarm" and event.new == "true":
            self._event_ids[event.name].clear()
        if event.kind == "alarm" or (event.name in self._event_ids and event.new in ("acknowledged", "commented")):
            self._report(event.name)

    def _report(self, tag: str) -> None:
        state = self._hub.alarms[tag]
        event = self._latest[tag] = condition_event(state)
        self._event_ids[tag].append(event.fields["EventId"].Value)
        for path, value in event.fields.items():
            if path != CONDITION_ID:
                self._nodes.set(f"{condition_name(state.alarm)}.{path}", value)
        self._subscriptions.fire(event)

    def _problem(self, condition: Any, event_id: bytes) -> int:
        if condition not in self._tags:
            return Status.BadNodeIdInvalid
        return GOOD if event_id in self._event_ids[self._tags[condition]] else Status.BadEventIdUnknown

    async def _acknowledge(self, session: Session, condition: Any, event_id: bytes, comment: Any) -> int:
        if problem := self._problem(condition, event_id):
            return problem
        was_waiting = self._hub.acknowledge(self._tags[condition], session.actor, _text(comment))
        return GOOD if was_waiting else Status.BadConditionBranchAlreadyAcked

    async def _add_comment(self, session: Session, condition: Any, event_id: bytes, comment: Any) -> int:
        if problem := self._problem(condition, event_id):
            return problem
        self._hub.emit(self._hub.alarms[self._tags[condition]].take_comment(_text(comment), session.actor))
        return GOOD

    async def _enable(self, session: Session, condition: Any) -> int:
        return Status.BadConditionAlreadyEnabled if condition in self._tags else Status.BadNodeIdInvalid

    async def _disable(self, session: Session, condition: Any) -> int:
        """No client may hide an alarm from the others."""
        return Status.BadNotSupported if condition in self._tags else Status.BadNodeIdInvalid

    async def _refresh(self, session: Session, _: Any, subscription: int, item: int | None = None) -> int:
        retained = [event for event in self._latest.values() if event.fields["Retain"].Value]
        return self._subscriptions.refresh(session, subscription, item, retained)
