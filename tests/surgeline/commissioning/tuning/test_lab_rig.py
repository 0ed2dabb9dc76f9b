"""From the data sheet of a rig that is not our model to holding it, with `fit-map` and `tune` alone."""

import json

import pytest

from surgeline_core.config.load import load_config
from tests.support.lab_rig import LabTrial, data_sheet_in, needs_lab_rig
from tests.support.running import surgeline

pytestmark = needs_lab_rig
LAWS = ("gain_scheduling", "pi", "nmpc")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return data_sheet_in(tmp_path_factory.mktemp("lab")).parent


@pytest.fixture(scope="module")
def tuned(folder):
    done = surgeline("tune", "datasheet.toml", "--out", "tuned.toml", "--report", "tuned.html", "--json", cwd=folder)
    assert done.returncode == 0, done.stderr
    return done


def config_with(folder, law):
    return load_config(str(folder / "tuned.toml")).with_settings({"control.law": law})


def test_tune_gives_margins_the_fastest_closure_and_its_cause(folder, tuned):
    found = json.loads(tuned.stdout)
    assert set(found["margins"]) == {*LAWS, "anti-surge"}
    assert all(m["gain"] > 2.5 and m["phase_deg"] > 35 for m in found["margins"].values())
    assert 1 < found["fastest_closure_s"] < 20
    assert found["limited_by"][0] == "the valve needs 1 s to open"
    assert "Proving nmpc" in tuned.stderr
    assert "the valve needs 1 s to open" in (folder / "tuned.html").read_text()


@pytest.mark.parametrize("law", LAWS)
def test_each_law_holds_the_rig_through_a_slow_closure(folder, tuned, law):
    trial = LabTrial(config_with(folder, law))
    assert trial.margin.min() > 0, trial
    assert trial.closure_max <= 0.06, trial
    assert trial.end_rms <= 0.015, trial
    assert trial.top_speed <= 170_000, trial
    assert trial.blow_off_swing <= 5, trial
    assert not trial.alarms


@pytest.mark.parametrize("law", LAWS)
def test_a_closure_in_three_seconds_neither_surges_nor_trips(folder, tuned, law):
    trial = LabTrial(config_with(folder, law), closure=3)
    assert trial.surge_cycles == 0, trial
    assert "safe_mode" not in trial.alarms


def test_check_warns_until_the_tuning_is_made_for_the_hardware(folder, tuned):
    def cautions(*arguments):
        return json.loads(surgeline("check", *arguments, "--json", cwd=folder).stdout)["cautions"]

    (before,) = cautions("datasheet.toml")
    assert "still that of the preset gt2252; run: surgeline tune datasheet.toml" in before
    assert cautions("tuned.toml") == []
    sheet = folder / "datasheet.toml"
    original = sheet.read_text()
    try:
        sheet.write_text(original.replace('"30 l"', '"0.03 m^3"'))
        assert cautions("tuned.toml") == []
        sheet.write_text(original.replace('"30 l"', '"60 l"'))
        assert "still that of tuned.toml" in cautions("tuned.toml")[0]
    finally:
        sheet.write_text(original)
