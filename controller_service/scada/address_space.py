"""The controller's nodes: its tags, its methods, and a condition for each alarm."""

from collections.abc import Sequence
from typing import Any

from asyncua import ua

from controller_service.exchange import timing_statistics
from controller_service.exchange.alarm_list import AlarmState
from controller_service.scan.layout import ACTIONS, Layout
from controller_service.signals.alarms import Alarm
from surgeline_core.config.load import Config
from surgeline_core.opcua import wire
from surgeline_core.opcua.events import CONDITION_ID, UaEvent
from surgeline_core.opcua.nodes import Ids, Nodes, Types, node_id
from surgeline_core.tags import Tag

LAST_REFUSAL = "Control.last_refusal"
CONDITION_METHODS = (
    Ids.AcknowledgeableConditionType_Acknowledge,
    Ids.ConditionType_AddComment,
    Ids.ConditionType_Enable,
    Ids.ConditionType_Disable,
)
_NOTIFIER = "Alarms"
_CONDITION_VARIABLES = ("Quality", "LastSeverity", "Comment")


def served_tags(layout: Layout) -> list[Tag]:
    return [*layout.public_tags, *timing_statistics.TAGS]


def recorded_names(config: Config, layout: Layout) -> set[str]:
    """The tags that have a history."""
    return set(layout.index) if config.recorder.enabled else set()


def condition_name(alarm: Alarm) -> str:
    return f"Conditions.{alarm.name}"


def _two_states(name: str, state: bool, true: str, false: str) -> dict[str, Any]:
    return {name: ua.Variant(ua.LocalizedText(true if state else false, "en")), f"{name}.Id": ua.Variant(state)}


def condition_event(state: AlarmState) -> UaEvent:
    """An alarm's present state, with every field that AlarmConditionType makes mandatory."""
    alarm, source, severity = state.alarm, node_id(state.alarm.tag), int(state.alarm.severity)
    event = UaEvent.new(Ids.AlarmConditionType, source, alarm.tag, alarm.message, severity, state.changed_at)
    return UaEvent(
        {
            **event.fields,
            CONDITION_ID: ua.Variant(node_id(condition_name(alarm))),
            "ConditionClassId": ua.Variant(ua.NodeId(Ids.ProcessConditionClassType)),
            "ConditionClassName": ua.Variant(ua.LocalizedText("Process", "en")),
            "ConditionName": ua.Variant(alarm.name),
            "BranchId": ua.Variant(ua.NodeId()),
            "Retain": ua.Variant(state.retained),
            "Quality": ua.Variant(ua.StatusCode()),
            "LastSeverity": ua.Variant(severity, Types.UInt16),
            "Comment": ua.Variant(ua.LocalizedText(state.comment)),
            **{f"{name}.SourceTimestamp": ua.Variant(wire.utc(state.changed_at)) for name in _CONDITION_VARIABLES},
            "ClientUserId": ua.Variant(state.acknowledged_by or state.remarked_by),
            "InputNode": ua.Variant(source),
            "SuppressedOrShelved": ua.Variant(False),
            **_two_states("EnabledState", True, "Enabled", "Disabled"),
            **_two_states("ActiveState", state.active, "Active", "Inactive"),
            **_two_states("AckedState", state.acknowledged, "Acknowledged", "Unacknowledged"),
        }
    )


def _add_condition(nodes: Nodes, alarm: Alarm) -> None:
    name = condition_name(alarm)
    nodes.add_object(name, Ids.AlarmConditionType, alarm.message)
    fields = condition_event(AlarmState(alarm)).fields
    fields |= {"EventId": ua.Variant(b""), "ReceiveTime": fields["Time"]}  # there has been no event yet
    for path, value in fields.items():
        if path != CONDITION_ID:
            kind = Ids.ConditionVariableType if path in _CONDITION_VARIABLES else Ids.PropertyType
            kind = Ids.TwoStateVariableType if path.endswith("State") else kind
            nodes.add_member(f"{name}.{path}", value, Ids.UtcTime if value.VariantType is Types.DateTime else 0, kind)
    for method in CONDITION_METHODS:
        nodes.link(name, Ids.HasComponent, method, both_ways=False)
    nodes.link(alarm.tag, Ids.HasCondition, name)
    nodes.link(_NOTIFIER, Ids.HasEventSource, alarm.tag)


def add_controller_nodes(nodes: Nodes, config: Config, layout: Layout, tags: Sequence[Tag]) -> None:
    nodes.add_tags(tags, recorded_names(config, layout))
    for action in ACTIONS:
        nodes.add_method(action.name, action.description)
    nodes.add_member(LAST_REFUSAL, ua.Variant(""), kind=Ids.BaseDataVariableType, standard=False)
    why = ua.LocalizedText("Why the latest refused write or call over OPC UA was refused")
    nodes.set(LAST_REFUSAL, ua.Variant(why), ua.AttributeIds.Description)
    for alarm in layout.alarms:
        _add_condition(nodes, alarm)
    nodes.set(_NOTIFIER, ua.Variant(1, Types.Byte), ua.AttributeIds.EventNotifier)
    nodes.link(Ids.Server, Ids.HasNotifier, _NOTIFIER)
