"""A download to the PLC that gives its numeric node ids to other variables."""

import pytest
from asyncua import ua

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.opcua_client.cyclic import NodesChangedError, without_name
from controller_service.field.polling import keeper
from surgeline_core.tags import Quality
from tests.controller_service.field.opcua_client.replies import response
from tests.controller_service.field.plc import (
    BEAT,
    LAMP,
    OIL,
    PRESSURE,
    RAW_PRESSURE,
    SPEED,
    THROTTLE,
    VALVE,
    Codes,
    Types,
    numbered,
)
from tests.controller_service.field.station import COMMANDS, TAGS, exchange

PROGRAM = [PRESSURE, SPEED, VALVE, BEAT, THROTTLE]
SWAPPED = [PRESSURE, BEAT, VALVE, SPEED, THROTTLE]  # both are Int16 and writable
MAPPED = TAGS | {"Sensors.throttle_opening": {}}
NUMBERED = {tag: mapping | {"node": numbered(i)} for i, (tag, mapping) in enumerate(MAPPED.items())}
VENDOR_TYPE = {THROTTLE: ua.NodeId(3001, 2)}
NULL = ua.Variant()


@pytest.fixture(autouse=True)
def _retry_soon(monkeypatch):
    monkeypatch.setattr(keeper, "LONGEST_RETRY_AFTER_REFUSAL", 0.02)
    monkeypatch.setattr(keeper, "FIRST_RETRY", 0.005)


def restart(plc, controller, names, **options):
    plc.download(names, **options)
    plc.run(plc.forget_sessions())
    assert not controller.read().link_ok
    plc.writes.clear()


def test_after_a_shift_nothing_is_written_and_the_watchdog_stops_the_shaft(station, plc):
    plc.download(PROGRAM)
    controller = station(NUMBERED).in_control()
    rig, speed = plc.rig, plc.rig["Truth.speed"]
    restart(plc, controller, [PRESSURE, LAMP, SPEED, VALVE, BEAT])
    problem = controller.says("nodes have changed")
    assert (
        f"Commands.recycle_opening at {numbered(2)} was Program.FV101 (Float) and is now Program.SC101 (Int16)"
        in problem
    )
    fastest = max(controller.scan(0.05).plc.rig["Truth.speed"] for _ in range(45))
    assert (plc.writes, controller.mode, rig["Truth.surge_cycles"]) == ([], "safe", 0)
    assert fastest < 1.01 * speed
    assert rig["Truth.speed"] < 0.01 * speed

    plc.download(PROGRAM)
    controller.connected().scan(0.5)
    assert (dict(plc.writes)[SPEED], controller.mode, controller.link.problem) == (0, "safe", None)


def test_a_sensor_that_shifts_stops_the_writing_too(station, plc):
    plc.download(PROGRAM)
    controller = station(NUMBERED).connected()
    restart(plc, controller, [THROTTLE, SPEED, VALVE, BEAT, PRESSURE])
    assert "Sensors.discharge_pressure at" in controller.says("was Program.PT102 (Float) and is now Program.ZT103")
    assert (controller.link.write(None, 0), controller.link.write(COMMANDS, 7)) == (UNDELIVERED, UNDELIVERED)


def test_members_of_structures_are_told_apart_by_their_parents(station, plc):
    plc.download(PROGRAM, structures=True)
    plc.quirks.most_nodes = 3
    controller = station(NUMBERED).connected()
    restart(plc, controller, SWAPPED, structures=True)
    controller.says("was Program.SC101.Value (Int16) and is now Program.Heartbeat.Value (Int16)")
    plc.quirks.browse_fault = Codes.BadInternalError
    controller.says("was Program.SC101.Value (Int16) and is now Value (Int16)")
    assert controller.link.write(COMMANDS, 7) == UNDELIVERED


def test_a_server_that_cannot_browse_is_still_used(station, plc):
    plc.download(PROGRAM)
    plc.quirks.browse_fault = Codes.BadServiceUnsupported
    controller = station(NUMBERED).connected()
    restart(plc, controller, PROGRAM)
    assert exchange(controller.connected()) == 0


@pytest.mark.parametrize("structures", [False, True])
def test_a_shift_under_an_open_session_is_found_by_the_names(station, plc, structures):
    plc.download(PROGRAM, structures=structures)
    controller = station(NUMBERED).connected()
    assert all(controller.read().link_ok for _ in range(12))
    plc.download(SWAPPED, structures=structures)
    assert not all(controller.read().link_ok for _ in range(12))
    assert "Commands.speed at" in controller.says("nodes have changed")


def test_a_node_may_be_missing_for_a_while_and_is_compared_when_it_turns_up(station, plc):
    plc.download(PROGRAM[:4])
    controller = station(NUMBERED).connected()
    for program, quality in ((PROGRAM, 0), (PROGRAM[:4], Quality.BAD), (PROGRAM, 0), (PROGRAM[:4], Quality.BAD)):
        plc.download(program)
        assert not controller.read().link_ok
        assert controller.connected().read().qualities == [0, quality]
    plc.download([*PROGRAM[:4], OIL])
    assert not controller.read().link_ok
    controller.says("was Program.ZT103 (Float) and is now Program.PT201 (Int16)")


def test_nodes_that_were_never_used_may_change(station, plc):
    plc.download([RAW_PRESSURE, None, VALVE, BEAT])
    controller = station(NUMBERED)
    controller.says("Commands.speed cannot be written")
    plc.download(PROGRAM)
    assert exchange(controller.connected()) == 0


def test_a_type_that_only_the_value_tells_is_compared_once_there_is_one(station, plc):
    plc.download(PROGRAM, types=VENDOR_TYPE)
    quirks = plc.quirks
    quirks.values, quirks.read_statuses = {THROTTLE: NULL}, {THROTTLE: Codes.BadWaitingForInitialData}
    controller = station(NUMBERED).connected()
    quirks.values, quirks.read_statuses = {}, {}
    assert controller.read().qualities == [0, 0]

    quirks.values, quirks.read_statuses = {THROTTLE: NULL}, {THROTTLE: Codes.BadWaitingForInitialData}
    restart(plc, controller, PROGRAM, types=VENDOR_TYPE)
    controller.connected()
    quirks.values, quirks.read_statuses = {THROTTLE: ua.Variant(27648, Types.Int16)}, {}
    assert not controller.read().link_ok
    controller.says("was Program.ZT103 (Float) and is now Program.ZT103 (Int16)")


@pytest.mark.parametrize(("declared", "reconnections"), [("BaseDataType", 0), ("Float", 1)])
def test_a_value_that_varies_in_type_under_one_declared_type_keeps_its_link(station, plc, declared, reconnections):
    plc.download(PROGRAM, types={THROTTLE: ua.NodeId(getattr(ua.ObjectIds, declared))})
    controller, failed = station(NUMBERED).connected(), 0
    for values in [{THROTTLE: ua.Variant(100, Types.Int64)}, {}] * 2:
        plc.quirks.values = values
        failed += not controller.read().link_ok
        controller.connected()
    assert failed == reconnections


def test_a_raw_sensor_that_had_no_value_at_first_still_has_its_fault_codes(station, plc):
    plc.download([RAW_PRESSURE], types={RAW_PRESSURE: ua.NodeId(3002, 2)})
    plc.quirks.values = {RAW_PRESSURE: NULL}
    raw = {"node": numbered(0), "raw": [0, 27648], "range": ["0 bar", "2.5 bar"]}
    controller = station({"Sensors.discharge_pressure": raw}).connected()
    plc.quirks.values = {RAW_PRESSURE: ua.Variant(32767, Types.Int16)}
    assert controller.read().qualities == [Quality.BAD]


@pytest.mark.parametrize("header", [{}, {"StringTable": ["x"]}])
@pytest.mark.parametrize("more", [{"StatusCode": None}, {"ServerPicoseconds": 1}, {}])
def test_a_name_is_taken_off_an_answer_of_any_shape(header, more):
    value = ua.DataValue(ua.Variant(1.5))
    body = response([ua.DataValue(ua.Variant(ua.QualifiedName("Düse", 7)), **more), value], **header)
    assert without_name(body, "Düse".encode())[16:] == response([value], **header)[16:]
    with pytest.raises(NodesChangedError):
        without_name(body, "Düs".encode())
