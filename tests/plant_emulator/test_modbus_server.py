"""The emulator's Modbus server as a process, with mbpoll, which is built on libmodbus, and with the controller."""

import json
import re
import shutil
import socket
import subprocess

import pytest

from controller_service.protection.modes import Mode
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from tests.support.patience import UNHURRIED, wait
from tests.support.running import free_endpoint, invoke
from tests.support.tools import require

pytestmark = pytest.mark.live
MBPOLL_TABLES = {"coil": "0", "discrete": "1", "input": "3", "holding": "4"}
MBPOLL_TYPES = {"Float": ":float", "UInt32": ":int", "Boolean": ""}


@pytest.fixture(scope="module")
def stand():
    config = load_config().with_settings(UNHURRIED | {"io.transport": "modbus"})
    with Stand(on_the_emulator(on_free_ports(config, emulated=True))) as stand:
        stand.start_emulator()
        stand.connect()
        yield stand


@pytest.fixture(scope="module")
def mbpoll(stand):
    """Reads or writes a tag at the address that `surgeline tags` prints. Returns its value, or mbpoll's error."""
    program = require(shutil.which("mbpoll"), "mbpoll")
    rows = {row[2]: row[:2] for row in map(str.split, invoke("tags", "--modbus").stdout.splitlines()[1:])}

    def poll(tag, *values, shift=0):
        register, kind = rows[tag]
        table, address = register.split(":")
        port = stand.config.servers.modbus.rpartition(":")[2]
        flags = f"-1 -0 -B -o 10 -p {port} -t {MBPOLL_TABLES[table]}{MBPOLL_TYPES[kind]} -r {int(address) + shift}"
        command = [program, *flags.split(), "127.0.0.1", *map(str, values)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode or values:
            return done.stderr.strip()
        return float(re.search(r"\]:\s+(\S+)", done.stdout)[1])

    return poll


def test_mbpoll_reads_and_writes_each_table(mbpoll):
    assert mbpoll("Sensors.discharge_pressure") == pytest.approx(2.0, abs=0.02)
    assert mbpoll("Truth.speed") == pytest.approx(136_400, rel=0.01)
    assert [mbpoll(tag) for tag in ("Truth.surge_cycles", "Emulator.watchdog_tripped", "Outputs.fault")] == [0, 0, 0]
    assert [mbpoll("Commands.recycle_opening", 12.5), mbpoll("Outputs.fault", 1)] == ["", ""]
    assert [mbpoll("Commands.recycle_opening"), mbpoll("Outputs.fault")] == [12.5, 1]
    wait(lambda: mbpoll("Truth.recycle_opening") == pytest.approx(12.5, abs=0.1))
    assert mbpoll("Commands.recycle_opening", 0) == ""


def test_mbpoll_is_refused_what_is_not_mapped_or_out_of_range_and_nothing_changes(mbpoll):
    speed = mbpoll("Commands.speed")
    assert "Illegal data value" in mbpoll("Commands.speed", 1e6)
    assert "Illegal data value" in mbpoll("Commands.speed", 100_000, 101)  # the valve's follows it
    assert "Illegal data address" in mbpoll("Commands.speed", 1, shift=1)  # half of each of two values
    assert "Illegal data address" in mbpoll("Commands.speed", shift=50)
    assert mbpoll("Commands.speed") == speed


@pytest.mark.parametrize(
    ("request_bytes", "reply"),
    [
        ("0001 0000 0002 01 2b", "0001 0000 0003 01 ab 01"),  # a function that is not served
        ("0002 0000 0006 01 04 0064 0000", "0002 0000 0003 01 84 03"),  # no register at all
        ("0003 0000 0006 01 04 0064 007e", "0003 0000 0003 01 84 03"),  # more than fit into a reply
        ("0004 0000 0003 01 03 00", "0004 0000 0003 01 83 03"),  # cut short
        ("0005 0000 0009 01 10 0000 0002 04 47c3", "0005 0000 0003 01 90 03"),  # fewer bytes than it announces
        ("0006 0000 0006 01 05 0001 1234", "0006 0000 0003 01 85 03"),  # a coil takes only 0000 and FF00
        (b"GET / HTTP/1.1\r\n\r\n".hex(), ""),
    ],
)
def test_a_malformed_request_gets_its_exception(stand, request_bytes, reply):
    with socket.create_connection(("127.0.0.1", int(stand.config.servers.modbus.rpartition(":")[2])), 30) as client:
        client.sendall(bytes.fromhex(request_bytes))
        assert client.recv(300) == bytes.fromhex(reply)


def test_the_controller_holds_a_set_point_over_modbus_and_stops_the_shaft(stand):
    stand.replace_controller(stand.config)
    stand.take_over(Mode.AUTO)
    stand.controller.write("Setpoints.discharge_pressure", 2.2e5)
    wait(lambda: stand.plant.value("Truth.discharge_pressure") == pytest.approx(2.2e5, abs=0.01e5))
    assert stand.controller.value("Control.mode") == Mode.AUTO
    stand.stop_controller()
    assert stand.plant.read(("Commands.speed", "Commands.recycle_opening")) == pytest.approx([0, 1])


def test_a_controller_that_ends_without_its_plant_says_so(stand):
    stand.replace_controller(stand.config)
    stand.take_over(Mode.MANUAL)
    emulator = stand.children.pop("emulator")
    emulator.process.kill()
    emulator.stop(30)
    stand.stop_controller()
    assert sum("ends before its safe action has reached the plant" in line["event"] for line in stand.log) == 1


def test_it_stays_on_loopback_unless_it_is_told_otherwise(tmp_path):
    with pytest.raises(BadInputError, match="Modbus has no encryption"):
        invoke(
            "plant", "--modbus=0.0.0.0:5020", "--endpoint", free_endpoint(), "--duration=1s", "--state-dir", tmp_path
        )


def test_tags_lists_the_registers_as_json():
    tags = {tag["name"]: tag for tag in json.loads(invoke("tags", "--modbus", "--json").stdout)["tags"]}
    assert (tags["Commands.speed"]["register"], tags["Outputs.run"]["register"]) == ("holding:0", "coil:0")
