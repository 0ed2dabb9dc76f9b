"""The link over Modbus TCP, against a device that does not use pymodbus."""

import math
import re
import struct
import time
from contextlib import ExitStack, closing
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.modbus.blocks import MOST_WORDS, Entry, neighbours
from controller_service.field.polling import polling_link
from surgeline.hil.stand import connect_to_plant
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError, RunError
from surgeline_core.schema.number_types import NumberType
from surgeline_core.schema.registers import Register
from surgeline_core.tags import Quality
from tests.controller_service.field.modbus.device import RUN, STOP, Device
from tests.controller_service.field.station import COMMANDS, PlcStation, exchange, write_config
from tests.support.examples import seeded
from tests.support.patience import wait
from tests.support.running import invoke

PRESSURE, SPEED, VALVE = "Sensors.discharge_pressure", "Commands.speed", "Commands.recycle_opening"
TAGS = {
    PRESSURE: {"register": "input:0", "type": "Float", "unit": "barg"},
    "Sensors.back_pressure": {"register": "input:2", "type": "Int16", "raw": [0, 27648], "range": ["0 bar", "2.5 bar"]},
    "Sensors.speed": {"register": "Input: 0x4", "type": "UInt32"},
    SPEED: {"register": "holding:10", "type": "Int16", "raw": [0, 27648], "range": ["0 rpm", "200000 rpm"]},
    VALVE: {"register": "holding:11", "type": "Float"},
    "Commands.heartbeat": {"register": "holding:13"},
}
DISCRETE = {
    "Inputs.estop_ok": {"register": "discrete:3"},
    "Inputs.drive_ready": {"register": "input:8", "bit": 9},
    "Inputs.oil_pressure": {"register": "input:10", "type": "Int16", "raw": [0, 27648], "range": ["0 bar", "10 bar"]},
    "Outputs.run": {"register": "holding:20", "states": [STOP, RUN]},
    "Outputs.fault": {"register": "coil:5"},
}


@pytest.fixture(scope="module")
def _running_device():
    with closing(Device()) as device:
        yield device


@pytest.fixture
def device(_running_device):
    _running_device.reset()
    return _running_device


@pytest.fixture
def config_file(device, tmp_path):
    return lambda tags=None, endpoint=device.endpoint, **io: write_config(
        tmp_path, endpoint, TAGS | (tags or {}), **{"word_order": "little"} | io
    )


@pytest.fixture
def station(device, config_file, tmp_path, monkeypatch):
    monkeypatch.setattr(polling_link, "DESCRIBE_EVERY", 0.0)
    with ExitStack() as stack:

        def start(tags=None, settings=None, **io):
            started = PlcStation(device, config_file(tags, **io), tmp_path, settings or {})
            stack.callback(started.link.close)
            return started

        yield start


def test_a_set_point_is_held_with_swapped_words_and_raw_scaling_and_a_stop_acts(station, device):
    controller, rig = station(DISCRETE).in_control(), device.rig
    controller.controller.request("Setpoints.discharge_pressure", 2.3e5)
    controller.scan(1.0)
    assert rig["Truth.discharge_pressure"] == pytest.approx(2.3e5, abs=0.02e5)
    assert (controller.mode, controller.alarms, controller.link.problem) == ("auto", set(), None)
    reads = [(4, 0, 3), (4, 4, 2), (2, 3, 1), (4, 8, 1), (4, 10, 1), (3, 10, 4)]
    assert sorted(device.requests[-9:]) == sorted((7, *r) for r in [*reads, (16, 10, 4), (6, 20, 1), (5, 5, 1)])
    rig.write(rig.index["Inputs.estop_ok"], 0.0)
    controller.scan(2.5)
    assert [controller.mode, *(rig[tag] for tag in (SPEED, "Outputs.run", "Outputs.fault"))] == ["safe", 0, 0, 1]


def test_one_bit_of_a_status_word_counts(station, device):
    controller = station(DISCRETE).connected()
    for ready in (0.0, 1.0):
        device.rig.write(device.rig.index["Inputs.drive_ready"], ready)
        assert controller.read().inputs[1] == ready


def test_a_command_that_is_left_out_is_not_touched_and_the_heartbeat_goes_first(station, device):
    controller = station().connected()
    assert exchange(controller, [COMMANDS[0], math.nan]) == 0
    assert device.requests[-2:] == [(7, 6, 13, 1), (7, 6, 10, 1)]
    assert (controller.link.heartbeat_top, device.rig[VALVE]) == (65535, 0)


def test_an_exception_is_named_with_its_tag_and_costs_only_that_tag(station, device):
    controller = station().in_control()
    device.exceptions = {("input", 2): 4}
    assert controller.scan(0.15).alarms == {"back_pressure_bad", "degraded"}
    assert controller.link.problem == "Sensors.back_pressure reads exception 04 (server device failure)"
    device.exceptions = {}
    assert (controller.scan(0.15).alarms, controller.link.problem) == (set(), None)
    assert (7, 4, 0, 3) in device.requests[-5:]


def test_a_refused_command_trips_by_name_and_the_valve_still_opens(station, device):
    controller = station().in_control()
    device.exceptions = {("holding", 10): 3}
    assert controller.scan(0.4).alarms >= {"speed_refused", "safe_mode"}
    assert "Commands.speed is refused with exception 03 (illegal data value)" in controller.link.problem
    assert device.rig[VALVE] == 1


@pytest.mark.parametrize(("lacks", "most_words"), [({5, 6}, 125), (set(), 2)])
def test_a_device_that_lacks_a_function_or_refuses_joined_requests(station, device, lacks, most_words):
    device.lacks, device.most_words = lacks, most_words
    controller = station(DISCRETE).connected()
    for _ in range(2):
        device.requests.clear()
        assert exchange(controller, [*COMMANDS, 0.0, 1.0]) == 0
    assert [r for r in device.requests if r[1] in lacks or r[3] > most_words] == []
    assert [device.rig[tag] for tag in (VALVE, "Outputs.run", "Outputs.fault")] == [0.25, 0, 1]


def test_a_gateway_without_its_device_is_a_lost_link(station, device):
    controller = station().in_control()
    device.exceptions = {("input", 0): 0x0B}
    assert controller.scan(0.2).alarms == {"link_lost", "safe_mode"}
    assert PRESSURE in controller.says("exception 0B (gateway target device failed to respond)")


def test_a_late_reply_is_never_taken_for_a_later_one(station, device, monkeypatch):
    monkeypatch.setattr(polling_link, "GIVE_UP_AFTER", 60.0)
    controller, held = station(timeout="50 ms").connected(), []
    connections = device.connections
    device.alter = lambda frame: held.append(frame) or b""
    assert not controller.read().link_ok
    wait(lambda: held)
    device.rig.image[0] = 3e5
    device.alter = lambda frame: b"".join([*(held.pop() for _ in range(len(held))), frame])
    reading = wait(lambda: (reading := controller.read()).link_ok and reading)
    assert (reading.values[0], device.connections) == (pytest.approx(3e5), connections)


@pytest.mark.parametrize(
    "damage",
    [
        lambda frame: b"HTTP/1.1 400 Bad Request\r\n\r\n",
        lambda frame: frame[:6] + b"\x08" + frame[7:],  # the unit id
        lambda frame: frame[:7] + bytes([frame[7] ^ 7]) + frame[8:],  # the function
        lambda frame: frame[:4] + struct.pack(">H", len(frame) - 8) + frame[6:-2],
        lambda frame: frame[:4] + b"\x00\x03" + frame[6:7] + bytes([frame[7] | 0x80, 0]),
    ],
)
def test_a_damaged_reply_costs_the_connection_and_no_more(station, device, damage):
    controller = station().connected()
    for fails in (lambda: not controller.read().link_ok, lambda: controller.link.write(COMMANDS, 7) == UNDELIVERED):
        device.alter = damage
        assert fails()
        device.alter = lambda frame: frame
        assert controller.connected().read().qualities == [Quality.GOOD] * 3


def test_after_a_lost_link_the_controller_reconnects_and_finishes_the_stop(station, device):
    controller = station(timeout="1 s").in_control()
    device.silent_units = {7}
    device.run(device.drop())
    assert controller.scan(0.25).alarms == {"link_lost", "safe_mode"}
    assert device.rig["Emulator.watchdog_tripped"]
    device.silent_units = set()
    assert (controller.connected().scan(0.5).mode, device.rig["Emulator.watchdog_tripped"]) == ("safe", 0)


def test_while_one_device_is_silent_the_others_get_nothing_that_would_feed_their_watchdogs(
    station, device, monkeypatch
):
    monkeypatch.setattr(polling_link, "GIVE_UP_AFTER", 0.0)
    drive = {SPEED: TAGS[SPEED] | {"device": device.endpoint.replace("/7", "/9")}}
    controller = station(drive, timeout="50 ms").connected()
    wait(lambda: controller.read().link_ok and controller.link.write(COMMANDS, 7) == 0)
    assert (9, 6, 10, 1) in device.requests
    device.silent_units = {9}
    controller.says(f"no answer from modbus://127.0.0.1:{device.port}/9")
    device.requests.clear()
    wait(lambda: device.requests)
    assert {unit for unit, *_ in device.requests} == {9}
    device.silent_units = set()
    controller.connected()


def test_without_tags_nothing_is_written_to_a_device_that_is_not_the_emulator(device):
    with pytest.raises(RunError, match="is not this config's emulator"):
        invoke("check", "--connect", "--plant", device.endpoint)
    assert device.requests == [(7, 4, 0, 2)]


def test_the_bench_moves_a_disturbance(config_file, device, tmp_path):
    throttle = {"Disturbances.throttle_opening": {"register": "holding:30", "type": "Float"}}
    with closing(connect_to_plant(load_config(str(config_file(throttle))), tmp_path)) as plant:
        assert (plant.write(*throttle, 0.5), plant.value(*throttle)) == (None, 0.5)
        device.exceptions = {("holding", 30): 2}
        assert plant.write(*throttle, 0.4) == "exception 02 (illegal data address)"


def test_check_shows_each_register_and_writes_nothing(config_file, device, brief_survey):
    result = invoke("check", config_file(DISCRETE), "--connect", "--period", "20ms", status=0)
    rows = {line.split()[0]: line.split()[1:] for line in result.stdout.splitlines()}
    assert rows["Outputs.run"] == ["holding:20", "UInt16", "read/write", str(RUN), "1", "Good"]
    assert "Modbus has no security" in result.stdout
    assert "6 to read and 3 to write" in result.stdout
    wrong = {"Sensors.speed": {"register": "input:6"}, "Inputs.drive_ready": {"register": "input:8", "bit": 16}}
    output = invoke("check", config_file(DISCRETE | wrong), "--connect", status=1).stdout
    assert "FAIL  Sensors.speed: reads exception 02 (illegal data address)" in output
    assert "FAIL  Inputs.drive_ready: is UInt16, and has no bit 16" in output
    assert {function for _, function, *_ in device.requests} <= {1, 2, 3, 4}


def test_check_judges_the_timeout_by_the_slowest_device_and_names_one_without_a_heartbeat(
    config_file, device, brief_survey
):
    drive = {"device": device.endpoint.replace("/7", "/8")}
    path = config_file(DISCRETE | {tag: TAGS[tag] | drive for tag in ("Sensors.speed", SPEED)}, timeout="50 ms")
    device.alter = lambda frame: (time.sleep(0.06 * (frame[6:8] == b"\x08\x04")), frame)[1]
    output = invoke("check", path, "--connect", "--set=supervision.overrun_share=100 %", status=1).stdout
    assert "FAIL  link: an answer takes" in output
    assert float(re.search(r'io.timeout = "(\d+) ms"', output)[1]) >= 120
    assert f"caution: {drive['device']} gets no heartbeat" in output
    assert "caution: no value changes" in output


@pytest.mark.parametrize(
    ("tags", "io", "words"),
    [
        ({PRESSURE: {"register": "40001"}}, {}, 'a manual\'s 40001 is "holding:0"'),
        ({PRESSURE: {"register": "input:65535", "type": "Float"}}, {}, "beyond the last address"),
        ({PRESSURE: {"register": "input:1", "type": "Float"}}, {}, "overlaps Sensors.discharge_pressure, which takes"),
        ({PRESSURE: {"register": "coil:1"}}, {}, "holds single bits"),
        ({PRESSURE: {"register": "input:0", "type": "Byte"}}, {}, "has 16 bits"),
        ({PRESSURE: {"register": "input:0", "index": 1}}, {}, "does not go with register"),
        ({PRESSURE: {"register": "input:0", "bit": 1}}, {}, "only a Boolean input"),
        ({PRESSURE: {"node": "i=1"}}, {}, "give a register"),
        ({PRESSURE: {}}, {"endpoint": "opc.tcp://127.0.0.1:1"}, "give a node"),
        ({SPEED: {"register": "input:20"}}, {}, "cannot be written"),
        ({PRESSURE: {"register": "holding:10"}}, {}, "overlaps Sensors.discharge_pressure"),
        (DISCRETE | {"Inputs.estop_ok": {"register": "holding:20", "bit": 1}}, {}, "overlaps Inputs.estop_ok"),
        ({}, {"endpoint": "modbus://127.0.0..1:502/1"}, "neither a host name"),
        ({SPEED: {"register": "holding:13"}}, {}, "overlaps Commands.speed"),
        ({SPEED: {"register": "holding:10", "device": "modbus://plc/256"}}, {}, "unit id up to 255"),
        ({"Outputs.run": {"register": "holding:20", "bit": 0}}, {}, "a whole control word, with states"),
        ({}, {"security": {"mode": "Sign"}}, "Modbus has no security"),
        ({}, {"transport": "pubsub"}, "does not go with the transport pubsub"),
    ],
)
def test_a_bad_mapping_names_its_place(config_file, tags, io, words):
    with pytest.raises(BadInputError, match=rf"rig\.toml.*{words}"):
        load_config(str(config_file(tags, **io)))


@pytest.mark.parametrize(
    ("kind", "number", "words"),
    [
        ("Float", 1.5, [0x3FC0, 0x0000]),
        ("Double", -2.0, [0xC000, 0, 0, 0]),
        ("Int16", -2, [0xFFFE]),
        ("Int32", -65536, [0xFFFF, 0x0000]),
        ("UInt64", 0x0001_0002_0003_0004, [1, 2, 3, 4]),
    ],
)
def test_numbers_as_words_in_both_orders(kind, number, words):
    for low_first, ordered in ((False, words), (True, words[::-1])):
        register = Register("holding", 0, NumberType[kind], low_first)
        assert (list(register.to_words(number)), register.from_words(ordered)) == (ordered, number)


@seeded(100)
@given(st.dictionaries(st.tuples(st.sampled_from(["input", "holding"]), st.integers(0, 80)), st.sampled_from([4, 10])))
def test_blocks_cover_exactly_the_mapped_addresses_in_the_fewest_requests(kinds):
    kinds |= {("input", at): 10 for at in range(10, 75)} if len(kinds) % 2 else {}
    registers = [Register(table, 2 * at, kind) for (table, at), kind in kinds.items()]
    runs = [[e.register for e in run] for run in neighbours(Entry(i, "", r, None) for i, r in enumerate(registers))]
    covered = [(run[0].table, at) for run in runs for at in range(run[0].address, run[-1].end)]
    assert sorted(covered) == sorted((r.table, at) for r in registers for at in range(r.address, r.end))
    assert all(run[-1].end - run[0].address <= MOST_WORDS for run in runs)
    for one, other in pairwise(runs):
        touches = (one[0].table, one[-1].end) == (other[0].table, other[0].address)
        assert not touches or other[0].end - one[0].address > MOST_WORDS
