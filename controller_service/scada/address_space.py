"""The controller's OPC UA nodes: its tags, its methods, and a condition for each alarm."""

from collections.abc import Sequence
from typing import Any

from asyncua import ua

from controller_service.exchange import timing_statistics
from controller_service.exchange.alarm_list import AlarmState
from controller_service.scan.layout import ACTIONS, Layout
from controller_service.signals.alarms import Alarm
from surgeline_core.config.validated import Config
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
_NOTIFIER = "Alarms"  # the folder that clients subscribe to for alarm events
_CONDITION_VARIABLES = ("Quality", "LastSeverity", "Comment")


def served_tags(layout: Layout) -> list[Tag]:
    """Return the tags that SCADA clients see: the layout's public tags and the timing statistics."""
    return [*layout.public_tags, *timing_statistics.TAGS]


def recorded_names(config: Config, layout: Layout) -> set[str]:
    """Return the names of the tags that have a history."""
    return set(layout.index) if config.recorder.enabled else set()


def condition_name(alarm: Alarm) -> str:
    """Return the name of an alarm's condition node."""
    return f"Conditions.{alarm.name}"


def _two_state_fields(name: str, state: bool, true_text: str, false_text: str) -> dict[str, Any]:
    """Return the event fields of a TwoStateVariable: its text, and its Boolean `Id`."""
    text = ua.LocalizedText(true_text if state else false_text, "en")
    return {name: ua.Variant(text), f"{name}.Id": ua.Variant(state)}


def condition_event(state: AlarmState) -> UaEvent:
    """Return an event with an alarm's present state. It has every mandatory field of AlarmConditionType."""
    alarm = state.alarm
    source = node_id(alarm.tag)
    severity = int(alarm.severity)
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
            "ClientUserId": ua.Variant(state.acknowledged_by or state.commented_by),
            "InputNode": ua.Variant(source),
            "SuppressedOrShelved": ua.Variant(False),
            **_two_state_fields("EnabledState", True, "Enabled", "Disabled"),
            **_two_state_fields("ActiveState", state.active, "Active", "Inactive"),
            **_two_state_fields("AckedState", state.acknowledged, "Acknowledged", "Unacknowledged"),
        }
    )


def _variable_type(path: str) -> int:
    """Return the type definition of the node that holds a condition's field."""
    if path.endswith("State"):
        return Ids.TwoStateVariableType
    if path in _CONDITION_VARIABLES:
        return Ids.ConditionVariableType
    return Ids.PropertyType


def _add_condition(nodes: Nodes, alarm: Alarm) -> None:
    name = condition_name(alarm)
    nodes.add_object(name, Ids.AlarmConditionType, alarm.message)
    fields = condition_event(AlarmState(alarm)).fields
    fields |= {"EventId": ua.Variant(b""), "ReceiveTime": fields["Time"]}  # there has been no event yet
    for path, value in fields.items():
        if path != CONDITION_ID:
            data_type = Ids.UtcTime if value.VariantType is Types.DateTime else 0  # 0: the type of the value
            nodes.add_member(f"{name}.{path}", value, data_type, _variable_type(path))
    for method in CONDITION_METHODS:
        nodes.link(name, Ids.HasComponent, method, both_ways=False)
    nodes.link(alarm.tag, Ids.HasCondition, name)
    nodes.link(_NOTIFIER, Ids.HasEventSource, alarm.tag)


def add_controller_nodes(nodes: Nodes, config: Config, layout: Layout, tags: Sequence[Tag]) -> None:
    """Add `tags`, the methods for the actions, LAST_REFUSAL and the alarm conditions to `nodes`."""
    nodes.add_tags(tags, recorded_names(config, layout))
    for action in ACTIONS:
        nodes.add_method(action.name, action.description)
    nodes.add_member(LAST_REFUSAL, ua.Variant(""), kind=Ids.BaseDataVariableType, standard=False)
    description = ua.LocalizedText("Why the latest refused write or call over OPC UA was refused")
    nodes.set(LAST_REFUSAL, ua.Variant(description), ua.AttributeIds.Description)
    for alarm in layout.alarms:
        _add_condition(nodes, alarm)
    nodes.set(_NOTIFIER, ua.Variant(1, Types.Byte), ua.AttributeIds.EventNotifier)  # 1: SubscribeToEvents
    nodes.link(Ids.Server, Ids.HasNotifier, _NOTIFIER)
