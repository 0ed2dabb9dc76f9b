"""What may be written to a rig, and what cannot be put back on one."""

from pathlib import Path

import pytest

from controller_service.field.transports import plant_connector
from surgeline import BadInputError, Bench
from surgeline.hil import preflight, restoring
from surgeline.hil.real_time_run import SetUp
from surgeline.hil.restoring import Restorer
from surgeline.hil.stand import Stand
from surgeline.scenarios.scenario import load_scenario
from surgeline_core.config.load import load_config
from tests.support.running import PATIENT, free_endpoint
from tests.surgeline.hil.rigs import rig_config

pytestmark = pytest.mark.live
THROTTLE, BACK_PRESSURE = "Disturbances.throttle_opening", "Disturbances.back_pressure"


@pytest.fixture(scope="module")
def rig():
    """It runs on, as nothing stops it."""
    with Bench(mode=None, settings=PATIENT, initial={THROTTLE: 90}) as bench:
        yield bench


@pytest.fixture
def config_file(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(restoring, "RAMP_TIME", 0.2)
    monkeypatch.setattr(restoring, "RESPONSE_TIMEOUT", 0.0)
    return str(rig_config(tmp_path, rig, "Sensors.speed", THROTTLE, BACK_PRESSURE))


def test_no_valve_is_closed_on_a_turning_shaft_and_the_rest_goes_back(rig, config_file):
    before = rig.read(BACK_PRESSURE)
    with Stand(load_config(config_file)) as stand:
        stand.connect()
        restorer = Restorer(stand, [THROTTLE, BACK_PRESSURE], under_our_control=False)
        stand.plant.write(THROTTLE, 1.0)
        stand.plant.write(BACK_PRESSURE, 1.1e5)
        rig.wait_for(BACK_PRESSURE, 1.1, within=1e-6, timeout=90)
        left = restorer.stop_and_restore()
    assert (left[0].expectation, left[0].passed) == (f"{THROTTLE} is put back to 90 %", False)
    assert "the shaft still turns" in left[0].found
    rig.wait_for(BACK_PRESSURE, before, within=1e-6, timeout=90)
    assert rig.read(THROTTLE) == 100


def test_a_tag_on_a_plant_that_has_gone_is_named(config_file):
    with Stand(config := load_config(config_file)) as stand:
        stand.connect()
        stand.plant.connector = plant_connector(config.with_settings({"io.endpoint": free_endpoint()}), stand.state_dir)
        restorer = Restorer(stand, [THROTTLE, BACK_PRESSURE], under_our_control=True)
        stand.plant.write(BACK_PRESSURE, stand.plant.value(BACK_PRESSURE))
        (left,) = restorer.stop_and_restore()
    assert left.expectation.startswith(f"{BACK_PRESSURE} is put back")
    assert "cannot be reached" in left.found


@pytest.mark.parametrize(
    "text", ['event = [{ at = "0 s", tag = "Inputs.estop_ok", to = false }]', 'initial."Inputs.estop_ok" = false']
)
def test_an_input_of_a_rig_cannot_be_pressed(config_file, tmp_path, text):
    with Path(config_file).open("a", encoding="utf-8") as file:
        file.write('\n"Inputs.estop_ok" = { node = "ns=2;s=XS100" }\n[inputs]\nestop_ok = { description = "Stop" }')
    (tmp_path / "press.toml").write_text(f'duration = "1 s"\n{text}')
    scenario = load_scenario(str(tmp_path / "press.toml"), config=config_file)
    with pytest.raises(BadInputError, match=r"writes Inputs\.estop_ok.*field signals"):
        preflight.check_scenarios([scenario], SetUp(on_rig=True), tmp_path)
