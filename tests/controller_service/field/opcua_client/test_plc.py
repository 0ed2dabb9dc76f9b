"""The client against the ways in which real PLCs and networks behave."""

import math
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua
from asyncua.common.utils import ServiceError
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import struct_from_binary

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.opcua_client.lookup import node_id
from controller_service.field.polling import polling_link
from surgeline_core.points.node_address import NodeAddress
from surgeline_core.tags import Quality
from surgeline_core.units import RPM
from tests.controller_service.field.plc import (
    ALIVE,
    BACK_PRESSURE,
    BEAT,
    BYTE,
    FIRST_NUMBER,
    PRESSURE,
    RAW_PRESSURE,
    SPEED,
    TEXT,
    VALVE,
    Codes,
    Types,
    node,
)
from tests.controller_service.field.station import COMMANDS, exchange
from tests.support.patience import wait

BACK = {"Sensors.back_pressure": {"node": node(BACK_PRESSURE) + " ", "unit": "kPa"}}


def test_pressure_is_held_by_config_alone(station, plc):
    controller = station()
    speed = plc.rig["Commands.speed"]
    controller.in_control()
    assert next(value for name, value in plc.writes if name == SPEED) == pytest.approx(speed / RPM / 7.2338, abs=30)
    controller.controller.request("Setpoints.discharge_pressure", 2.3e5)
    plc.rig.write(plc.rig.index["Disturbances.throttle_opening"], 0.9)
    controller.scan(1.5)
    assert plc.rig["Truth.discharge_pressure"] == pytest.approx(2.3e5, abs=0.02e5)
    assert (controller.mode, controller.alarms, plc.rig["Truth.surge_cycles"]) == ("auto", set(), 0)
    beats = [value for name, value in plc.writes if name == BEAT]
    assert beats[beats.index(32767) + 1] == 1


def test_shadow_writes_nothing(station, plc):
    controller = station(settings={"control.mode": "shadow"}).connected().scan(0.3)
    assert controller.controller.estimator.ready
    assert plc.writes == []


def test_only_bare_values_of_the_nodes_own_type_are_taken(station, plc):
    async def write_as_asyncua_does():
        async with Client(plc.endpoint) as client:
            await client.get_node(ua.NodeId(VALVE, 2)).write_value(25.0, Types.Float)

    with pytest.raises(ua.uaerrors.BadWriteNotSupported):
        plc.run(write_as_asyncua_does())
    assert exchange(station().connected()) == 0
    assert plc.writes == [(BEAT, 7), (SPEED, 19354), (VALVE, 25.0)]


@pytest.mark.parametrize("needed", [True, False])
def test_a_wrong_choice_of_timestamps_names_its_key(station, plc, needed):
    plc.quirks.needs_timestamps = needed
    wrong = station(write_timestamps=not needed).connected()
    wrong.says(f"set io.write_timestamps = {str(needed).lower()}", lambda: exchange(wrong))
    assert exchange(station(write_timestamps=needed).connected()) == 0
    assert plc.writes == [(BEAT, 7), (SPEED, 19354), (VALVE, 25.0)]


@pytest.mark.parametrize("aliases", ["work", "are refused", "lead nowhere"])
def test_string_ids_are_registered_where_that_works(station, plc, proxy, monkeypatch, aliases):
    plc.download([] if aliases == "lead nowhere" else [PRESSURE, SPEED, VALVE, BEAT])
    given_back, serve = [], UaProcessor._process_message

    async def with_aliases(self, type_id, header, sequence, body):
        if type_id == ua.NodeId(ua.ObjectIds.UnregisterNodesRequest_Encoding_DefaultBinary):
            given_back.extend(struct_from_binary(ua.UnregisterNodesParameters, body.copy()).NodesToUnregister)
        if type_id != ua.NodeId(ua.ObjectIds.RegisterNodesRequest_Encoding_DefaultBinary):
            return await serve(self, type_id, header, sequence, body)
        if aliases == "are refused":
            raise ServiceError(Codes.BadServiceUnsupported)
        response = ua.RegisterNodesResponse()
        response.Parameters.RegisteredNodeIds = [ua.NodeId(FIRST_NUMBER + i, 2) for i in range(4)]
        self.send_response(header.RequestHandle, sequence, response)
        return True

    monkeypatch.setattr(UaProcessor, "_process_message", with_aliases)
    plc.quirks.read_statuses = {2: ua.DataValue(None, ua.StatusCode(Codes.BadNodeIdUnknown))}
    controller = station().connected()
    proxy.drop()
    assert not controller.read().link_ok
    controller.connected()
    proxy.seen["requests"] = b""
    assert exchange(controller) == 0
    assert (b'"Rig"' not in proxy.seen["requests"], len(given_back)) == ((True, 4) if aliases == "work" else (False, 0))
    assert plc.writes == [(BEAT, 7), (SPEED, 19354), (VALVE, 25.0)]


@pytest.mark.parametrize(
    ("mapping", "rpm", "written"),
    [
        ({"raw": [0, 27648], "range": ["0 rpm", "100000 rpm"]}, 140_000, 27648),
        ({"raw": [0, 27648], "range": ["100000 rpm", "200000 rpm"]}, 0, 0),
        ({"raw": [27648, 0], "range": ["0 rpm", "200000 rpm"]}, 50_000, 20736),
        ({"unit": "rpm"}, 140_000, 32767),
        ({"unit": "Hz"}, 140_020, 2334),
    ],
)
def test_whole_numbers_are_rounded_and_clamped(station, plc, mapping, rpm, written):
    exchange(station({"Commands.speed": {"node": node(SPEED), **mapping}}).connected(), [rpm * RPM, 0.0])
    assert dict(plc.writes)[SPEED] == written


def test_an_id_with_bars_a_semicolon_and_a_trailing_space(station, plc):
    values = station(BACK).connected().read().values
    assert values == pytest.approx([plc.rig["Sensors.discharge_pressure"], plc.rig["Sensors.back_pressure"]])


@pytest.mark.parametrize(
    "text",
    [
        "ns=3;i=12",
        "i=2258",
        "ns=1;s=a=b",
        "ns=1;b=YWJj",
        "ns=1;b=0x0a0b",
        "ns=1;b=abcde",
        "ns=2;g=09087e75-8e5e-499b-954f-f2a9603db28a",
    ],
)
def test_other_kinds_of_id(text):
    assert node_id(NodeAddress.parse(text), []) == ua.NodeId.from_string(text)


@pytest.mark.parametrize("text", ["", "PT102", "ns=70000;i=1", "ns=1;i=x", "i=-1", "ns=1;g=12", "nsu=urn:a"])
def test_what_is_no_id(text):
    with pytest.raises(ValueError, match="is not a node id"):
        NodeAddress.parse(text)


def test_the_namespace_is_looked_up_on_every_connection(station, plc):
    controller = station().connected()
    plc.quirks.index = 3
    plc.run(plc.forget_sessions())
    assert not controller.read().link_ok
    assert controller.connected().read().values == pytest.approx([plc.rig["Sensors.discharge_pressure"]])
    assert exchange(controller) == 0


def test_a_program_that_is_loaded_under_an_open_session_is_found_again(station, plc):
    controller = station().connected()
    plc.quirks.index, plc.quirks.read_statuses = 3, {2: ua.DataValue(None, ua.StatusCode(Codes.BadNodeIdUnknown))}
    assert not controller.read().link_ok
    assert controller.connected().read().qualities == [0]


def test_repeated_drops_never_use_up_the_sessions(station, plc, proxy):
    plc.quirks.most_sessions = 2
    controller = station().connected()
    for _ in range(4):
        proxy.drop()
        assert not controller.read().link_ok
        assert exchange(controller.connected()) == 0
        assert len(plc.sessions) == 1
    controller.link.close()
    assert not plc.sessions


def test_a_full_server_is_named_and_tried_again(station, plc):
    plc.quirks.most_sessions = 0
    controller = station()
    assert "close another client" in controller.says("BadTooManySessions")
    plc.quirks.most_sessions = 1
    assert controller.connected().link.problem is None


def test_requests_are_split_by_the_operation_limits(station, plc):
    plc.quirks.most_nodes = 2
    controller = station(BACK).connected()
    plc.quirks.write_statuses = {VALVE: Codes.BadOutOfRange}
    assert exchange(controller) == 0b10
    reading = controller.read()
    assert (reading.values[1], reading.heartbeat) == pytest.approx((plc.rig["Sensors.back_pressure"], 7))
    assert reading.present_commands[0] == pytest.approx(COMMANDS[0], rel=1e-4)


def test_the_advertised_address_is_not_used(station, plc, proxy):
    station().connected()
    assert plc.server.endpoint.geturl().encode() in proxy.seen["replies"]
    assert plc.server.endpoint.geturl() not in (plc.endpoint, proxy.endpoint)


@pytest.mark.parametrize("status", ["BadSensorFailure", "UncertainLastUsableValue"])
def test_a_bad_tag_alone_is_flagged_by_name(station, plc, status):
    controller = station(BACK).in_control()
    plc.quirks.read_statuses = {BACK_PRESSURE: getattr(Codes, status), PRESSURE: Codes.GoodClamped}
    assert controller.scan(0.15).alarms == {"back_pressure_bad", "degraded"}
    assert (controller.mode, controller.link.problem) == ("auto", f"Sensors.back_pressure reads {status}")
    plc.quirks.read_statuses = {}
    assert (controller.scan(0.15).alarms, controller.link.problem) == (set(), None)


def test_a_value_that_is_no_number_is_bad(station, plc):
    controller = station(BACK).connected()
    for odd in (ua.Variant("2.0"), ua.Variant([2.0], Types.Float)):
        plc.quirks.values = {PRESSURE: odd}
        assert controller.read().qualities == [Quality.BAD, 0]
    assert controller.link.problem == "Sensors.discharge_pressure reads BadTypeMismatch"


def test_an_analog_cards_fault_code_is_no_pressure(station, plc):
    """Scaled, 32767 would be a believable 2.96 bar."""
    raw = {"node": node(RAW_PRESSURE), "raw": [0, 27648], "range": ["0 bar", "2.5 bar"]}
    controller = station({"Sensors.discharge_pressure": raw}).connected()
    for number, quality in ((28000, 0), (32767, Quality.BAD), (-32768, Quality.BAD), (0, 0)):
        plc.quirks.values = {RAW_PRESSURE: ua.Variant(number, Types.Int16)}
        assert controller.read().qualities == [quality]


def test_a_refused_command_trips_by_name(station, plc):
    controller = station().in_control()
    plc.quirks.write_statuses = {VALVE: Codes.BadUserAccessDenied}
    assert controller.scan(0.2).alarms == {"recycle_opening_refused", "safe_mode"}
    assert controller.link.problem == "Commands.recycle_opening is refused with BadUserAccessDenied"


def test_a_refused_heartbeat_is_a_lost_link(station, plc):
    controller = station().in_control()
    plc.quirks.write_statuses = {BEAT: Codes.BadNotWritable}
    assert controller.scan(0.2).alarms >= {"link_lost", "safe_mode"}
    assert controller.link.problem == "Commands.heartbeat is refused with BadNotWritable"


def test_a_write_that_is_refused_as_a_whole_says_why(station, plc):
    controller = station().connected()
    plc.quirks.write_fault = Codes.BadUserAccessDenied
    assert exchange(controller) == UNDELIVERED
    controller.says("writing fails: BadUserAccessDenied", lambda: exchange(controller))
    plc.quirks.write_fault = 0
    assert exchange(controller) == 0
    controller.read()
    assert controller.link.problem is None


def test_a_gateway_without_its_device_is_a_lost_link(station, plc):
    controller = station(BACK).in_control()
    plc.quirks.read_statuses = dict.fromkeys((PRESSURE, BACK_PRESSURE), Codes.BadNoCommunication)
    assert controller.scan(0.2).alarms == {"link_lost", "safe_mode"}


@pytest.mark.parametrize(
    ("tag", "name", "words"),
    [
        ("Commands.speed", "nothing", "BadNodeIdUnknown"),
        ("Commands.speed", TEXT, "it is String, not a number"),
        ("Commands.heartbeat", BYTE, "it is Byte, and needs 16 bits or more"),
    ],
)
def test_a_node_that_cannot_carry_a_command_is_never_used(station, plc, tag, name, words):
    controller = station({tag: {"node": node(name)}})
    assert controller.says(words).startswith(f"{tag} cannot be written at {node(name)}")
    assert controller.link.write(COMMANDS, 7) == UNDELIVERED
    assert plc.writes == []


def test_a_heartbeat_that_cannot_be_read_still_clears_the_watchdog(station, plc):
    plc.quirks.read_statuses = {BEAT: Codes.BadNotReadable}
    plc.rig.watchdog.tripped_at = 0.0
    assert math.isnan(station().in_control().read().heartbeat)
    assert not plc.rig["Emulator.watchdog_tripped"]


def test_timestamps_that_stand_still_are_stale(station, plc):
    controller = station(stale_after="50 ms").connected()
    plc.quirks.stopped_at = datetime.now(UTC)
    wait(lambda: controller.read().qualities == [Quality.STALE])
    plc.quirks.stopped_at = None
    assert controller.read().qualities == [0]


def test_a_plant_heartbeat_that_stands_still_is_stale_though_timestamps_run(station, plc):
    controller = station({"Plant.heartbeat": {"node": node(ALIVE)}}, stale_after="50 ms").connected()
    wait(lambda: controller.read().qualities == [Quality.STALE])
    plc.rig.step()
    assert controller.read().qualities == [0]


@pytest.mark.parametrize("clock", [timedelta(hours=-9), timedelta(hours=9), None])
def test_a_wrong_or_absent_clock_is_not_stale(station, plc, clock):
    plc.quirks.clock = clock
    controller = station(stale_after="10 ms").connected()
    for _ in range(3):
        time.sleep(0.02)
        assert controller.read().qualities == [0]


def test_a_late_reply_is_never_taken_for_a_later_one(station, plc, proxy, monkeypatch):
    monkeypatch.setattr(polling_link, "GIVE_UP_AFTER", 60.0)
    controller = station(timeout="50 ms").connected()
    connections, asked = proxy.connections, []
    plc.quirks.values, plc.before_request = {PRESSURE: ua.Variant(3.0, Types.Float)}, lambda: asked.append(1)
    proxy.holding = {"replies"}
    assert not controller.read().link_ok
    assert not controller.read().link_ok
    wait(lambda: len(asked) >= 2)
    plc.run(plc.server.nodes.server_state.read_value())  # the second has been answered by now
    plc.quirks.values, proxy.holding = {}, set()
    reading = wait(lambda: (reading := controller.read()).link_ok and reading)
    assert reading.values == pytest.approx([plc.rig["Sensors.discharge_pressure"]])
    assert proxy.connections == connections


def test_a_silent_connection_is_replaced(station, proxy, monkeypatch):
    controller = station(timeout="50 ms").connected()
    monkeypatch.setattr(polling_link, "GIVE_UP_AFTER", 0.0)
    proxy.holding = {"replies"}
    controller.says("is lost: no answer within io.timeout, 50 ms")
    proxy.holding = set()
    controller.connected()


def test_an_unanswered_write_ends_the_connection_within_the_link_timeout(station, proxy, monkeypatch):
    """So that TCP stops trying to deliver it."""
    monkeypatch.setattr(polling_link, "GIVE_UP_AFTER", 600.0)
    controller = station(timeout="50 ms").connected()
    proxy.holding = {"requests"}
    assert controller.link.write(COMMANDS, 7) == UNDELIVERED
    for _ in range(2):
        controller.read()
    assert "is lost" in controller.link.problem


def test_an_old_command_is_not_sent(station, plc):
    controller = station(max_command_age="5 ms").connected()
    plc.before_request = lambda: time.sleep(0.006)
    controller.says("longer than io.max_command_age, 5 ms", lambda: exchange(controller))
    assert plc.writes == []


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"HTTP/1.1 400 Bad Request\r\n\r\n",
        lambda data: data[:16] + bytes(4) + data[20:],  # the sequence number
        lambda data: data[:4] + (30).to_bytes(4, "little") + data[8:30],
        lambda data: data[:52] + b"\xff\xff\xff\x7f" + data[56:],  # the number of results
        lambda data: b"ERRF\x10\0\0\0" + Codes.BadTcpInternalError.to_bytes(4, "little") + b"\xff" * 4,
    ],
)
def test_a_damaged_reply_costs_the_connection_and_no_more(station, proxy, damage):
    controller = station().connected()
    proxy.alter = lambda direction, data: damage(data) if direction == "replies" else data
    assert not controller.read().link_ok
    proxy.alter = lambda direction, data: data
    assert controller.connected().read().qualities == [0]
