"""A tag that is left out of a rig's config is named wherever the user looks."""

import json

import pytest

from surgeline import Bench
from surgeline.commissioning.tag_form import tag_form
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from tests.support.patience import UNHURRIED
from tests.support.running import flags, free_addresses, invoke, invoke_json, surgeline

NO_VALVE = "Commands.recycle_opening is not mapped"


def rig_without(folder, preset, *tags):
    lines = tag_form(preset, load_config(preset)).splitlines()
    (path := folder / "rig.toml").write_text("\n".join(line for line in lines if not any(tag in line for tag in tags)))
    return path


def test_a_forgotten_sensor_is_named_before_the_advice_to_tune_again(tmp_path):
    (caution,) = invoke_json("check", rig_without(tmp_path, "gt2252_lab", "Sensors.flow_dp"), status=0)[1]["cautions"]
    assert "[io.tags] lacks Sensors.flow_dp, so map what the rig has; otherwise run: surgeline tune" in caution


@pytest.mark.live
def test_a_forgotten_valve_is_in_the_last_line_of_check_and_in_the_log_of_control(tmp_path):
    path = rig_without(tmp_path, "gt2252", "Commands.recycle_opening")
    with Bench(mode=None, settings=UNHURRIED) as rig:
        arguments = [path, "--state-dir", tmp_path, *flags(UNHURRIED), *free_addresses(), "--plant", rig.plant_endpoint]
        log = surgeline("control", *arguments, "--duration", "0.2s").stderr
        checked = invoke("check", path, "--connect", "--plant", rig.plant_endpoint, *flags(UNHURRIED), status=0).stdout
    assert any(json.loads(line)["event"].startswith(NO_VALVE) for line in log.splitlines())
    assert NO_VALVE in checked
    assert "no interlock watches an emergency stop" in checked
    assert checked.splitlines()[-1].startswith("passed with cautions")


def test_init_takes_one_form_at_a_time():
    with pytest.raises(BadInputError, match="--data-sheet or --tags"):
        invoke("init", "--data-sheet", "--tags")
