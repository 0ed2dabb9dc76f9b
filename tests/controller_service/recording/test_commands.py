import json

import numpy as np
import pytest
from scipy.io import loadmat

from controller_service.exchange.events import Event
from controller_service.recording.audit import append_audit
from controller_service.recording.reader import open_recording
from surgeline_core.errors import BadInputError
from surgeline_core.units import RPM
from tests.controller_service.recording.files import execute, read_csv
from tests.support.running import invoke, invoke_json


def test_replay_is_exact_through_requests_faults_and_a_trip(eventful):
    status, found = invoke_json("replay", eventful)
    assert (status, found["reproduced"], found["max_difference"]) == (0, True, 0.0)
    assert (found["stretches"][0]["scans"], found["stretches"][0]["requests"]) == (2401, 7)


def test_replay_fails_if_the_controller_is_not_the_one_that_ran(own_copy):
    execute(own_copy, "UPDATE run SET config = replace(config, '0.045 s', '0.0450001 s')")
    result = invoke("replay", own_copy)
    assert result.exit_code == 1
    assert "NOT reproduced" in result.stdout
    assert "first at 1.0" in result.stdout  # pi takes over at 1 s


def test_replay_with_another_law_leaves_the_recorded_one_only_where_that_ran(eventful, tmp_path):
    out, report = tmp_path / "replay.csv", tmp_path / "replay.html"
    status, found = invoke_json("replay", eventful, "--law", "gain_scheduling", "--out", out, "--report", report)
    assert (status, found["reproduced"]) == (0, None)
    columns = ("time [s]", "Commands.speed [rpm]", "Replayed.speed [rpm]")
    time, recorded, again = np.array([[float(row[name]) for name in columns] for row in read_csv(out)]).T
    difference = np.abs(again - recorded)
    assert difference[time < 1].max() == 0  # gain_scheduling was in control
    assert difference[(time > 2.05) & (time < 2.5)].max() == 0  # the operator was
    assert difference[(time > 9) & (time < 10)].max() > 1000
    assert again[time < 11].min() > 100_000  # the plant's failure to follow it is no trip
    assert "did not answer to the replayed commands" in report.read_text(encoding="utf-8")


def test_replay_after_a_gap_rebuilds_the_state_and_claims_no_more(own_copy):
    execute(own_copy, "DELETE FROM blocks WHERE start < 6")
    status, found = invoke_json("replay", own_copy)
    (stretch,) = found["stretches"]
    assert (status, found["reproduced"], stretch["from_start"], stretch["compared_from_s"]) == (0, None, False, 8.0)
    assert 0 < stretch["commands"]["Commands.speed"]["max"] < 20  # rpm, through a step and a trip


def test_export_gives_the_same_values_as_csv_and_mat(eventful, tmp_path):
    for name in ("run.csv", "run.mat"):
        assert invoke("export", eventful, "--out", tmp_path / name, "--after", "-2s").exit_code == 0
    with open_recording(eventful) as recording:
        speed = recording.trace(after=10)["Commands.speed"] / RPM
    rows, mat = read_csv(tmp_path / "run.csv"), loadmat(tmp_path / "run.mat", simplify_cells=True)
    assert (next(iter(rows[0].items())), rows[-1]["Control.mode"]) == (("time [s]", "10"), "safe")
    np.testing.assert_allclose([float(row["Commands.speed [rpm]"]) for row in rows], speed, rtol=1e-11)
    np.testing.assert_array_equal(mat["Commands"]["speed"], speed)
    assert (mat["time"][0], mat["units"]["Commands"]["speed"]) == (10, "rpm")
    assert mat["Tuning"]["pi"]["gain"][0] == pytest.approx(30_000)
    assert mat["choices"]["Control"]["mode"][int(mat["Control"]["mode"][-1])] == "safe"


def test_export_picks_tags_by_pattern(eventful, tmp_path):
    invoke("export", eventful, "--out", tmp_path / "a.csv", "--tag", "setpoints.*", "--before", "0s")
    assert read_csv(tmp_path / "a.csv") == [{"time [s]": "0", "Setpoints.discharge_pressure [bar]": "2"}]


def test_the_report_names_trips_gaps_and_events(own_copy, tmp_path):
    execute(own_copy, "DELETE FROM blocks WHERE start >= 5 AND start < 6")
    for time in (1800000001.1, 1800000001.2):
        execute(own_copy, f"INSERT INTO events VALUES ({time}, 'change', 'x', 'no', '', '', '<script>eve', 100)")
    assert invoke("report", own_copy, "--report", tmp_path / "a.html").exit_code == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8").partition("<main>")[2]
    for text in (
        "1 trip: 11.",
        "0 to 4.995 s, 6 to 12 s",
        "<th>2.5 to 4.995 s",
        "is not a number",
        "&lt;script&gt;eve",
        "no (2 times)",
    ):
        assert text in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["export", "--out", "a.xlsx"], "must end in .csv or .mat"),
        (["export", "--tag", "Sensors.sped"], "nearest is 'Sensors.speed'"),
        (["report", "--after", "1 h"], "it holds 0 s to 12 s"),
        (["report", "--before", "3"], "--before: the unit is missing"),
        (["replay", "--law", "pid"], "--law: control.law: unknown law"),
        (["replay", "--set", "control.period=10ms"], "at the period of its recording"),
    ],
)
def test_bad_flags_are_refused_by_name(eventful, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(BadInputError, match=message):
        invoke(*arguments, eventful)
    assert not list(tmp_path.iterdir())


def test_a_recording_is_never_overwritten_by_its_own_report(own_copy):
    with pytest.raises(BadInputError, match="will not be overwritten"):
        invoke("report", own_copy, "--report", own_copy)


def test_audit_shows_one_line_for_each_entry_whatever_is_in_it(tmp_path):
    events = [Event(0, "change", "Control.mode", "accepted", "auto", "manual", who) for who in ("anna", "b\n\x1b[2J")]
    append_audit(tmp_path, events)
    assert invoke("audit", "--state-dir", tmp_path).stdout.splitlines() == [
        "1970-01-01T00:00:00.000+00:00  anna  Control.mode  auto -> manual  accepted",
        "1970-01-01T00:00:00.000+00:00  b\\n\\x1b[2J  Control.mode  auto -> manual  accepted",
    ]
    (entry,) = json.loads(invoke("audit", "--state-dir", tmp_path, "--last", 1, "--json").stdout)["entries"]
    assert entry["who"] == events[1].actor
