import pytest
from asyncua import ua

from tests.support.opcua_clients import Watch, call, connected, node, value_of
from tests.support.opcua_servers import SECURE, scada_server

Ids, Operator = ua.ObjectIds, ua.FilterOperator
FAULT, ALARM = "Faults.suction_pressure.bad_status", "suction_pressure_bad"
FIELDS = ["EventId", "EventType", "ConditionName", "Severity", "ActiveState.Id", "AckedState.Id", "Retain", "Comment"]
ACKNOWLEDGE = Ids.AcknowledgeableConditionType_Acknowledge


def _field(path):
    names = [ua.QualifiedName(name) for name in path.split(".")]
    return ua.SimpleAttributeOperand(node(Ids.BaseEventType), names, ua.AttributeIds.Value)


def _literal(value):
    return ua.LiteralOperand(ua.Variant(value))


async def _watch(scada, client, *where, notifier=Ids.Server, status="Good"):
    condition_id = ua.SimpleAttributeOperand(node(Ids.ConditionType), [], ua.AttributeIds.NodeId)
    elements = [ua.ContentFilterElement(operator, operands) for operator, *operands in where]
    chosen = ua.EventFilter([*map(_field, FIELDS), condition_id], ua.ContentFilter(elements))
    watch = await Watch.create(scada, client)
    (result,) = await watch.add(notifier, attribute=ua.AttributeIds.EventNotifier, Filter=chosen)
    assert result.StatusCode.name == status
    return watch


async def _events(watch, name=None):
    lists = [[field.Value for field in one.EventFields] for one in await watch.notifications()]
    events = [dict(zip([*FIELDS, "ConditionId"], fields, strict=True)) for fields in lists]
    return [event for event in events if name in (None, event["ConditionName"])]


def _states(events):
    return [(event["ActiveState.Id"], event["AckedState.Id"], event["Retain"]) for event in events]


async def _acknowledge(client, event, comment="seen", method=ACKNOWLEDGE):
    return await call(client, event["ConditionId"].Identifier, method, event["EventId"], ua.LocalizedText(comment))


@pytest.mark.parametrize("notifier", [Ids.Server, "Alarms"])
async def test_an_alarm_comes_is_acknowledged_and_goes(state, notifier):
    async with scada_server(state) as scada, connected(scada, "operator") as client:
        watch = await _watch(scada, client, notifier=notifier)
        scada.fault(FAULT, 1)
        (raised,) = await _events(watch, ALARM)
        assert (raised["EventType"], raised["Severity"]) == (node(Ids.AlarmConditionType), 400)
        assert await value_of(client, f"Alarms.{ALARM}") is True
        assert await value_of(client, f"Conditions.{ALARM}.EventId") == raised["EventId"]
        assert await _acknowledge(client, raised) == "Good"
        assert await _acknowledge(client, raised) == "BadConditionBranchAlreadyAcked"
        scada.fault(FAULT, 0, then=3)
        assert _states([raised, *await _events(watch, ALARM)]) == [(1, 0, 1), (1, 1, 1), (0, 1, 0)]
        actor = "operator (OPC UA, 127.0.0.1)"
        assert scada.audit() == [(actor, f"Alarms.{ALARM}", "unacknowledged", "acknowledged", "seen")]


async def test_a_late_subscriber_refreshes_and_acknowledges(state):
    async with scada_server(state) as scada, connected(scada) as client, connected(scada) as other:
        scada.fault(FAULT, 1)
        scada.fault(FAULT, 0, then=3)
        only_alarms = (Operator.OfType, _literal(node(Ids.ConditionType)))
        watch, bystander = await _watch(scada, client, only_alarms), await _watch(scada, other)
        assert await _events(watch) == []
        refresh = (Ids.ConditionType, Ids.ConditionType_ConditionRefresh, ua.Variant(watch.id, ua.VariantType.UInt32))
        assert await call(other, *refresh) == "BadUserAccessDenied"
        assert await call(client, *refresh) == "Good"
        start, *retained, end = await _events(watch)
        assert [start["EventType"], end["EventType"]] == [
            node(Ids.RefreshStartEventType),
            node(Ids.RefreshEndEventType),
        ]
        assert {event["ConditionName"] for event in retained} == {ALARM, "degraded"}
        assert _states(retained) == [(0, 0, 1)] * 2
        assert await _events(bystander) == []
        assert [await _acknowledge(client, event) for event in retained] == ["Good"] * 2
        assert _states(await _events(watch)) == [(0, 1, 0)] * 2
        await call(client, *refresh)
        assert len(await _events(watch)) == 2


async def test_an_old_event_does_not_acknowledge_a_new_occurrence(state):
    async with scada_server(state) as scada, connected(scada) as client:
        watch = await _watch(scada, client)
        for value in (1, 0, 1):
            scada.fault(FAULT, value, then=3)
        first, _, again = await _events(watch, ALARM)
        assert await _acknowledge(client, first) == "BadEventIdUnknown"
        assert await call(client, f"Conditions.{ALARM}", ACKNOWLEDGE, "text", None) == "BadInvalidArgument"
        assert await call(client, f"Conditions.{ALARM}", Ids.ConditionType_Disable) == "BadNotSupported"
        assert await _acknowledge(client, again, "cable?", Ids.ConditionType_AddComment) == "Good"
        assert [(e["Comment"].Text, e["AckedState.Id"]) for e in await _events(watch)] == [("cable?", False)]
        assert await call(client, f"Conditions.{ALARM}", ACKNOWLEDGE, again["EventId"], None) == "Good"


async def test_a_viewer_cannot_acknowledge_but_sees_the_page_do_it(state):
    async with scada_server(state, SECURE) as scada, connected(scada, "viewer", identity="friend") as client:
        watch = await _watch(scada, client)
        scada.fault(FAULT, 1)
        assert await _acknowledge(client, *await _events(watch, ALARM)) == "BadUserAccessDenied"
        scada.hub.acknowledge(f"Alarms.{ALARM}", "anna (HTTP, 127.0.0.1)")
        assert _states(await _events(watch)) == [(1, 1, 1)]
        assert await value_of(client, f"Conditions.{ALARM}.ClientUserId") == "anna (HTTP, 127.0.0.1)"


async def test_where_clauses_pick_events(state):
    severe = (Operator.GreaterThanOrEqual, _field("Severity"), _literal(700))
    named = (Operator.InList, _field("ConditionName"), _literal("degraded"), _literal("safe_mode"))
    first, second = ua.ElementOperand(1), ua.ElementOperand(2)
    cases = [
        ([severe], {"speed_bad", "safe_mode"}),
        ([(Operator.And, first, second), severe, named], {"safe_mode"}),
        ([(Operator.Or, first, second), severe, named], {"speed_bad", "safe_mode", "degraded"}),
        ([(Operator.Not, first), severe], {ALARM, "degraded"}),
        ([(Operator.Between, _field("Severity"), _literal(800), _literal(1000))], {"speed_bad"}),
        ([(Operator.LessThan, _field("NoSuchField"), _literal(1))], set()),
        ([(Operator.OfType, _literal(node(Ids.AuditEventType)))], set()),
    ]
    async with scada_server(state, {"sensors.speed.required": True}) as scada:
        for name in (FAULT, "Faults.speed.bad_status"):
            scada.fault(name, 1)
        for where, wanted in cases:
            async with connected(scada) as client:
                watch = await _watch(scada, client, *where)
                await call(client, Ids.ConditionType, Ids.ConditionType_ConditionRefresh, watch.id)
                assert {event["ConditionName"] for event in (await _events(watch))[1:-1]} == wanted
        async with connected(scada) as client:
            for where in [(Operator.Not, ua.ElementOperand(0)), (Operator.Equals, first), (Operator.InView, first)]:
                await _watch(scada, client, where, status="BadEventFilterInvalid")
