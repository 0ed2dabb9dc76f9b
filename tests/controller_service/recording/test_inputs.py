"""A run with inputs, an unknown command, a late link and a trip, in every command that reads a recording."""

import re
import shutil

import numpy as np
import pytest
from scipy.io import loadmat

from controller_service.recording.reader import open_recording
from surgeline.commissioning.identification.run_log import load_run
from surgeline.hil.terminal_view import DemoView
from surgeline.reports.scenarios import scenario_report
from surgeline.scenarios.simulation import RigLink, simulate
from surgeline.scenarios.virtual_recording import record
from surgeline_core.errors import BadInputError
from tests.controller_service.recording.files import VERSION_1, read_csv
from tests.support.inputs import DESCRIBED_INPUTS, ESTOP, MARKUP, OIL, READY, hide_recycle_valve
from tests.support.running import invoke, invoke_json, scenario

SCENARIO = "gt2252/acceptance/throttle_closure"
EVENTS = [
    (0.1, "Control.mode", "shadow"),  # the valve's command is unknown from 0.2 s to 0.5 s
    (0.9, "Control.mode", "auto"),
    (1.0, "Faults.oil_pressure.bad_status", True),
    (1.1, "Faults.oil_pressure.bad_status", False),
    (1.2, "Faults.link.loss", "100 %"),
    (1.21, "Faults.link.loss", "0 %"),
    (1.3, "Faults.link.delay", "0.06 s"),
    (2.0, ESTOP, False),
    (2.1, ESTOP, True),
]
FIRST_TRIP = "Tripped first: estop – Interlock: estop_ok (XS100) is not true"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    read = RigLink.read

    def altered(link):
        reading, rig = read(link), link._rig
        if 0.2 <= rig.steps * rig.step_size < 0.5:
            hide_recycle_valve(reading, rig.config)
        return reading

    settings = DESCRIBED_INPUTS | {"supervision.max_command_delay": "0.02 s"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RigLink, "read", altered)
        return record(scenario(SCENARIO, settings, duration=2.5, events=EVENTS), tmp_path_factory.mktemp("state"))


def shown(html):
    """The text of a report, and the titles of its figures."""
    body = html.partition("<main>")[2]
    return re.sub(r"(?s)<script.*?</script>", "", body), re.findall(r'"text":"\\u003cb>(.*?)\\u003c/b>', body)


def test_it_replays_exactly(recording):
    with open_recording(recording) as opened:
        raised = {event.name.removeprefix("Alarms.") for event in opened.events() if event.new == "true"}
    assert raised >= {"recycle_opening_unknown", "oil_pressure_invalid", "link_too_slow", "estop"}
    status, found = invoke_json("replay", recording)
    assert (status, found["reproduced"], found["max_difference"]) == (0, True, 0.0)


def test_a_replay_shows_when_another_interlock_would_have_tripped(recording):
    _, found = invoke_json("replay", recording, "--set", "interlocks.low_oil.delay=0s")
    assert found["stretches"][0]["commands"]["Commands.recycle_opening"]["max"] > 50


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("inputs.door.label=ZS1", "Inputs.door was not recorded"),
        ('inputs.bearing={unit="mm/s", nominal="1 mm/s"}', "Inputs.bearing was recorded in degC"),
    ],
)
def test_a_replay_refuses_an_input_that_it_does_not_have(recording, setting, message):
    with pytest.raises(BadInputError, match=message):
        invoke("replay", recording, "--set", setting)


def test_a_recording_of_the_first_release_still_replays_and_is_reported(tmp_path):
    state = shutil.copytree(VERSION_1, tmp_path / "state")
    assert invoke_json("replay", state)[1]["stretches"][0]["scans"] == 41
    assert invoke("report", state, "--report", tmp_path / "run.html").exit_code == 0


def test_exports_keep_a_missing_input_apart_from_false_and_a_fit_skips_a_guessed_command(recording, tmp_path):
    for name in ("run.csv", "run.mat"):
        invoke("export", recording, "--out", tmp_path / name)
    rows, mat = read_csv(tmp_path / "run.csv"), loadmat(tmp_path / "run.mat", simplify_cells=True)
    moments = [0, 241, 410]
    assert [rows[k][ESTOP] for k in moments] == ["1", "nan", "0"]
    np.testing.assert_array_equal(mat["Inputs"]["estop_ok"][moments], [1, np.nan, 0])
    assert (rows[210]["Quality.oil_pressure"], rows[0][f"{OIL} [bar]"], rows[-1]["Outputs.fault"]) == ("bad", "3", "1")
    assert (
        rows[-1]["Control.first_trip"] == mat["choices"]["Control"]["first_trip"][int(mat["Control"]["first_trip"][-1])]
    )
    assert rows[-1]["Control.first_trip"] == "estop"
    for path in (recording, tmp_path / "run.csv"):
        assert load_run(path, before=1).log.time[0] == pytest.approx(0.5, abs=0.011)


def test_the_report_shows_the_inputs_and_what_tripped_first(recording, tmp_path):
    invoke("report", recording, "--report", tmp_path / "run.html")
    text, titles = shown((tmp_path / "run.html").read_text("utf-8"))
    assert "1 trip: 2 s (estop)" in text
    assert f"At 2 s. {FIRST_TRIP}" in text
    assert f"<td>Control.first_trip</td><td>{FIRST_TRIP}" in text
    assert f"<td>{READY}</td><td>&lt;img" in text
    assert MARKUP not in text
    assert {f"{ESTOP}: Emergency stop circuit closed (XS100)", f"{OIL}: Bearing oil (PT201) [bar]"} < set(titles)


def test_a_scenarios_report_and_the_demos_terminal_name_the_first_trip(capsys):
    result = simulate(scenario(SCENARIO, DESCRIBED_INPUTS, duration=0.3, events=[(0.1, ESTOP, False)]))
    text, titles = shown(scenario_report([result]).html())
    assert f"At 0.1 s. {FIRST_TRIP}" in text
    assert {f"{ESTOP}: Emergency stop circuit closed (XS100)", "Outputs.fault"} < set(titles)

    view = DemoView(result.scenario.config, quiet=False)
    view.tags = result.scenario.tags
    timing = {f"Timing.{span}_{p}": 0.0 for span in ("lateness", "latency") for p in ("p50", "p99", "max")}
    last = {name: float(column[-1]) for name, column in result.trace.columns.items()}
    view.show({"Emulator.time": 0.3, "Timing.missed": 0.0} | last | timing, playing=False)
    assert "safe (first trip: estop)" in capsys.readouterr().out
