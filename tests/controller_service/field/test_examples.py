"""The manual's configs for common PLCs, each on a stand-in."""

import re
from contextlib import closing

import pytest

from surgeline.hil.wiring import inspect_wiring
from surgeline_core.access.certificates import TrustList, read_certificate
from tests.controller_service.field.block_plc import BlockPlc
from tests.controller_service.field.modbus.device import Device
from tests.controller_service.field.plc import ALIVE, PASSWORD, THROTTLE
from tests.controller_service.field.station import PlcStation
from tests.support.paths import ROOT
from tests.support.patience import PATIENT_IO

PAGE = (ROOT / "docs/how-to/plc-examples.md").read_text(encoding="utf-8")
SIEMENS, CODESYS, MODBUS = re.findall(r"(?s)```toml\n(.*?)```", PAGE)
IN_CODESYS = {"Readings": "Rig", "Commands": "Members", "Throttle": THROTTLE, "Alive": ALIVE}


@pytest.fixture(scope="module")
def _running_plc(keys):
    with closing(BlockPlc(keys[1])) as plc:
        yield plc


@pytest.fixture
def holds_a_set_point(tmp_path, client_state):
    def run(example, plant):
        (tmp_path / "tuned.toml").write_text('extends = "gt2252"')
        (path := tmp_path / "rig.toml").write_text(re.sub(r"192\.0\.2\.\d+:\d+", f"127.0.0.1:{plant.port}", example))
        station = PlcStation(plant, path, client_state, {f"io.{key}": value for key, value in PATIENT_IO.items()})
        with closing(station.link):
            assert [wire.problem for wire in inspect_wiring(station.config, client_state) if wire.problem] == []
            station.in_control().controller.request("Setpoints.discharge_pressure", 2.2e5)
            assert (station.scan(0.8).mode, station.alarms, station.link.problem) == ("auto", set(), None)
        assert plant.rig["Truth.discharge_pressure"] == pytest.approx(2.2e5, abs=0.02e5)

    return run


def test_siemens(holds_a_set_point, plc, keys, client_state, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    TrustList(client_state).trust(read_certificate(keys[1].certificate))
    plc.quirks.namespace, plc.quirks.needs_login = "http://www.siemens.com/simatic-s7-opcua", True
    plc.other_names = {'"Rig"."AI"': "AI"}
    holds_a_set_point(SIEMENS, plc)


def test_codesys(holds_a_set_point, plc):
    plc.quirks.namespace, plc.ranges = "CODESYSSPV3/3S/IecVarAccess", False
    plc.other_names = {f"|var|PFC200.Application.GVL.{name}": own for name, own in IN_CODESYS.items()}
    holds_a_set_point(CODESYS, plc)
    assert plc.clobbered == 0


def test_modbus(holds_a_set_point):
    with closing(Device()) as device:
        holds_a_set_point(MODBUS, device)
        assert {unit for unit, *_ in device.requests} == {1, 2}
