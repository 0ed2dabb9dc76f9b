"""Elements of arrays and fields of structures."""

import math
import struct
from contextlib import closing
from dataclasses import make_dataclass

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary, variant_to_binary
from hypothesis import given
from hypothesis import strategies as st

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.opcua_client.value_layout import Field, Structure, ValueLayout
from surgeline.hil.stand import connect_to_plant
from surgeline.hil.wiring import inspect_wiring
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.schema.number_types import SCALARS
from surgeline_core.tags import Quality
from tests.controller_service.field.block_plc import BlockPlc
from tests.controller_service.field.plc import Codes, node
from tests.controller_service.field.station import COMMANDS, exchange, write_config
from tests.support.examples import seeded

PRESSURE, BACK = "Sensors.discharge_pressure", "Sensors.back_pressure"
WRITTEN = ("Commands.speed", "Commands.recycle_opening", "Commands.heartbeat")


@pytest.fixture(scope="module")
def _running_plc(keys):
    with closing(BlockPlc(keys[1])) as plc:
        yield plc


def elements(name, **more):
    return {tag: {"node": node(name), "index": index, **more} for index, tag in enumerate(WRITTEN)}


def fields(name, **more):
    pairs = zip(WRITTEN, ("Speed", "Valve", "Beat"), strict=True)
    return {tag: {"node": node(name), "field": field, **more} for tag, field in pairs}


IN_ARRAY = {
    PRESSURE: {"node": node("AI"), "index": 1, "unit": "barg"},
    BACK: {"node": node("AI"), "index": 2, "unit": "kPa"},
}
IN_STRUCTURE = {
    PRESSURE: {"node": node("Rig"), "field": "Outlet.Pressure", "unit": "barg"},
    BACK: {"node": node("Rig"), "field": "Channels[1].Raw", "raw": [0, 20000], "range": ["0 bar", "2 bar"]},
}


@pytest.mark.parametrize(
    ("tags", "ranges"),
    [
        (IN_ARRAY | elements("AO"), True),
        (IN_ARRAY | elements("OwnArray"), False),
        (IN_STRUCTURE | fields("Members"), False),
        (IN_STRUCTURE | fields("Own"), False),
    ],
    ids=["index ranges", "our own array", "member nodes", "our own structure"],
)
def test_a_set_point_is_held_by_config_alone_and_no_neighbour_changes(station, plc, tags, ranges):
    plc.ranges = ranges
    controller = station(tags).in_control()
    controller.controller.request("Setpoints.discharge_pressure", 2.2e5)
    controller.scan(0.8)
    assert plc.rig["Truth.discharge_pressure"] == pytest.approx(2.2e5, abs=0.02e5)
    assert (controller.mode, controller.alarms, controller.link.problem, plc.clobbered) == ("auto", set(), None, 0)


@pytest.mark.parametrize(
    ("tags", "words"),
    [(elements("AO"), "cannot write a single element"), (fields("Shared"), "has no node for this field")],
)
def test_what_would_overwrite_a_neighbour_is_refused(station, plc, client_state, tags, words):
    plc.ranges = False
    controller = station(tags)
    assert "exclusive = true" in controller.says(words)
    assert (controller.link.write(COMMANDS, 7), plc.writes) == (UNDELIVERED, [])
    assert [wire.tag for wire in inspect_wiring(controller.config, client_state) if wire.problem] == list(WRITTEN)


def test_an_exclusive_array_keeps_its_spare_elements_and_the_commands_that_are_left_out(station, plc):
    plc.ranges, plc.spare = False, [5.0, 6.0]
    controller = station(elements("OwnArray", exclusive=True)).connected()
    plc.spare = [7.0, 8.0]
    assert exchange(controller) == 0
    plc.quirks.read_statuses = {"OwnArray": Codes.BadInternalError}  # the safe action must not depend on the read-back
    assert exchange(controller, [math.nan, 1.0]) == 0
    assert [plc.rig[tag] for tag in WRITTEN] == pytest.approx([COMMANDS[0], 1.0, 7])
    assert plc.clobbered == 0


def test_an_array_that_grows_under_an_open_session_is_no_longer_written_whole(station, plc):
    plc.ranges = False
    controller = station(elements("OwnArray")).connected()
    plc.spare = [5.0]
    assert not controller.read().link_ok
    controller.says("cannot write a single element")


def test_a_part_of_a_whole_value_is_written_alone_only_with_its_neighbours_as_they_are_now(station, plc):
    controller = station(elements("OwnArray")).connected()
    plc.quirks.read_statuses = {"OwnArray": Codes.BadInternalError}
    assert (exchange(controller, [math.nan, 1.0]), exchange(controller, None)) == (UNDELIVERED, UNDELIVERED)
    assert plc.writes == []
    assert exchange(controller, [0.0, 1.0]) == 0


def test_the_drive_enable_is_not_sent_with_a_whole_value(station, plc):
    plc.ranges, plc.spare = False, [1.0]
    assert station(elements("OwnArray") | {"Outputs.run": {"node": node("OwnArray"), "index": 3}}).says("exclusive")


def test_a_structure_of_another_type_is_neither_read_nor_written_by_the_old_layout(station, plc, monkeypatch):
    controller = station(fields("Own")).connected()
    monkeypatch.setitem(plc._encodings, "Own", ua.NodeId("another type of the same length", 2))
    assert (controller.read().link_ok, controller.link.write(COMMANDS, 7)) == (False, UNDELIVERED)
    assert "a structure has another type" in controller.link.problem


def test_the_bench_writes_a_disturbance_only_where_that_is_safe(plc, tmp_path, client_state):
    mapped = {"Disturbances.throttle_opening": {"node": node("AO"), "index": 1}}
    config = load_config(str(write_config(tmp_path, plc.endpoint, mapped)))
    for plc.ranges in (True, False):
        with closing(connect_to_plant(config, client_state)) as plant:
            assert (plant.write(*mapped, 0.3) is None) == plc.ranges == (not plant.read_only)
    assert (plc.writes, plc.clobbered) == ([("Commands.recycle_opening", 30.0)], 0)


def test_a_structure_is_decoded_on_the_fast_path_until_its_layout_changes(station, plc, monkeypatch):
    controller, layouts, build = station(IN_STRUCTURE).connected(), [], ValueLayout._variant
    monkeypatch.setattr(ValueLayout, "_variant", lambda self: (layouts.append(self), build(self)))
    for plc.name, learned in (("rig 1", False), ("rig 2", False), ("another rig", True), ("another one", False)):
        layouts.clear()
        plc.rig.step()
        assert controller.read().values == pytest.approx([plc.rig[PRESSURE], plc.rig[BACK]], abs=6)
        assert bool(layouts) == learned


@pytest.mark.parametrize(
    ("mapping", "ranges", "asked"),
    [
        ({"node": node("Long"), "index": 700}, True, "700"),
        ({"node": node("Long"), "index": 700}, False, None),
        ({"node": node("Outlets"), "index": 1, "field": "Pressure"}, True, None),
    ],
)
def test_long_arrays_and_arrays_of_structures(station, plc, mapping, ranges, asked):
    plc.ranges = ranges
    reading = station({PRESSURE: mapping | {"unit": "barg"}}).connected().read()
    assert (reading.values, plc.items[0][1]) == (pytest.approx([plc.rig[PRESSURE]]), asked)


IN_OUTLETS = IN_ARRAY | {PRESSURE: {"node": node("Outlets"), "index": 1, "field": "Pressure", "unit": "barg"}}


@pytest.mark.parametrize("tags", [IN_ARRAY, IN_STRUCTURE, IN_OUTLETS])
def test_a_part_is_bad_while_its_node_is_even_from_the_start(station, plc, tags):
    plc.quirks.read_statuses = dict.fromkeys(("AI", "Rig", "Outlets"), Codes.BadWaitingForInitialData)
    controller = station(tags).connected()
    assert controller.read().qualities == [Quality.BAD] * 2
    plc.quirks.read_statuses = {}
    assert controller.connected().read().values == pytest.approx([plc.rig[PRESSURE], plc.rig[BACK]], abs=6)


def test_a_wrong_index_or_field_says_what_there_is(plc, tmp_path, client_state):
    wrong = {
        PRESSURE: ({"node": node("AI"), "index": 3}, "the array has 3 elements, which count from 0"),
        BACK: ({"node": node("Rig"), "field": "Outlet.Presure"}, "Outlet has no field Presure, only Ok, Pressure"),
        "Sensors.speed": ({"node": node("Rig"), "field": "Outlet"}, "name one of its fields"),
        "Sensors.suction_pressure": ({"node": node("Matrix"), "index": 0}, "not an array with one dimension"),
        "Sensors.throttle_opening": ({"node": node("Rig"), "field": "Absent"}, "the value has no Absent"),
        "Sensors.recycle_opening": ({"node": node("Rig"), "field": "Name"}, "is String, not a number"),
        "Plant.heartbeat": ({"node": node("Rig"), "field": "Channels.Raw"}, "Channels is an array, so it needs"),
        "Plant.heartbeat_echo": ({"node": node("Program"), "field": "Beat"}, "has no member Beat"),
    }
    path = write_config(tmp_path, plc.endpoint, {tag: mapping for tag, (mapping, _) in wrong.items()})
    problems = {wire.tag: wire.problem for wire in inspect_wiring(load_config(str(path)), client_state) if wire.problem}
    assert {tag: problem for tag, problem in problems.items() if wrong[tag][1] not in problem} == {}
    assert problems.keys() == wrong.keys()


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        ({PRESSURE: {"node": "i=1", "index": -1}}, "index"),
        ({PRESSURE: {"node": "i=1", "index": True}}, "index"),
        ({PRESSURE: {"node": "i=1", "field": "A..B"}}, "is not like"),
        ({PRESSURE: {"node": "i=1", "exclusive": True}}, "goes with index or field"),
        (
            elements("AO", exclusive=True) | {PRESSURE: {"node": node("AO"), "index": 3}},
            "Sensors.discharge_pressure is in the same node",
        ),
        (elements("AO") | {"Outputs.run": {"node": node("AO"), "index": 2}}, "same place as Commands.heartbeat"),
    ],
)
def test_a_bad_mapping_names_its_place(tmp_path, tags, words):
    with pytest.raises(BadInputError, match=rf"rig\.toml.*{words}"):
        load_config(str(write_config(tmp_path, "opc.tcp://127.0.0.1:1", tags)))


_SAMPLES = {
    "Int16": st.integers(-9, 9),
    "Double": st.floats(-9, 9),
    "Boolean": st.booleans(),
    "String": st.none() | st.text(max_size=3),
    "Guid": st.uuids(),
    "NodeId": st.builds(ua.NodeId, st.text(min_size=1, max_size=3), st.just(2)),
    "LocalizedText": st.builds(ua.LocalizedText, st.text(max_size=3)),
}
_field_values = st.one_of(st.tuples(st.just(name), v | st.lists(v, max_size=3)) for name, v in _SAMPLES.items())


@seeded(100)
@given(st.lists(_field_values, min_size=1, max_size=6))
def test_each_number_is_found_where_asyncua_has_encoded_it(members):
    types = [list[getattr(ua, kind)] if isinstance(value, list) else getattr(ua, kind) for kind, value in members]
    body = struct_to_binary(make_dataclass("S", [(f"f{i}", t) for i, t in enumerate(types)])(*(v for _, v in members)))
    data = variant_to_binary(ua.Variant(ua.ExtensionObject(ua.NodeId(9, 2), body)))
    definition = [Field(f"f{i}", ua.VariantType[k].value, int(isinstance(v, list))) for i, (k, v) in enumerate(members)]
    expected = {}
    for field, (kind, value) in zip(definition, members, strict=True):
        if kind in ("Int16", "Double", "Boolean"):
            expected |= {(field.name, i): v for i, v in enumerate(value)} if field.rank else {(field.name,): value}
    layout = ValueLayout(data, 0, [*expected, ("f0", 5)], Structure(tuple(definition)))
    found = {p: struct.unpack_from(f"<{SCALARS[kind]}", data, at)[0] for p, (at, kind) in layout.numbers.items()}
    assert (found, layout.end) == (expected, len(data))
    with pytest.raises(ValueError, match="does not fit"):
        ValueLayout(data[:-1], 0, expected, Structure(tuple(definition)))
