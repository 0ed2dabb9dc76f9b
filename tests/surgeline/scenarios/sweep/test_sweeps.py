import csv
import json
from itertools import product
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.measures import Figure
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.sweep import summary
from surgeline.scenarios.sweep.cases import Case, Finding, cases, run_case
from surgeline.scenarios.sweep.pool import run_cases
from surgeline.scenarios.sweep.ranges import read_ranges, shares
from surgeline_core.config.document import Layer
from surgeline_core.errors import BadInputError
from surgeline_core.units import FRACTION
from tests.support.examples import seeded
from tests.support.running import invoke_json, surgeline

CLOSURE = "gt2252/acceptance/throttle_closure"


@pytest.fixture(scope="module")
def closure():
    return load_scenario(CLOSURE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("plenum_volume=±20%", "plant.parameters.plenum_volume from 0.008 to 0.012 m^3"),
        ("Speed.Lag = +-50 %", "plant.actuators.speed.lag from 10 to 30 ms"),
        ("speed.lag=0.01s..30ms", "plant.actuators.speed.lag from 10 to 30 ms"),
        ("delay=0..10ms", "Faults.link.delay from 0 to 10 ms"),
        ("Disturbances.head_error=-0.05..0.05", "Disturbances.head_error from -0.05 to 0.05"),
        ("Setpoints.discharge_pressure=+/-10%", "Setpoints.discharge_pressure from 1.8 to 2.2 bar"),
        ("laws.pi.gain=+-10%", "laws.pi.gain from 36 to 44 krpm/bar"),
        ("seed=3..9", "seed from 3 to 9"),
    ],
)
def test_ranges_as_people_write_them(closure, text, expected):
    assert list(map(str, read_ranges([text], closure))) == [expected]


def test_the_hardware_is_varied_on_the_plant_alone():
    names = ("recycle_opening.kvs", "recycle_opening.dead_time", "recycle_opening.lag", "flow_dp.lag")
    ranges = read_ranges([f"{name}=+-25%" for name in names], load_scenario("gt2252_lab/closure"))
    assert list(map(str, ranges)) == [
        "plant.valves.recycle_opening.kvs from 24 to 40",
        "plant.actuators.recycle_opening.dead_time from 0.15 to 0.25 s",
        "plant.actuators.recycle_opening.lag from 0.075 to 0.125 s",
        "plant.sensors.flow_dp.lag from 0.075 to 0.125 s",
    ]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["plenum_volum=+-20%"], "nearest is 'plenum_volume'"),
        (["plenum_volume"], "expected NAME="),
        (["plenum_volume=+-100%"], "--vary: plant.parameters.plenum_volume: should be greater than 0"),
        (["plenum_volume=1..2 bar"], "wrong kind of unit"),
        (["delay=+-20%"], "no value to take a share of"),
        (["delay=5..1ms"], "lower end comes first"),
        (["delay=0..1min"], "outside the range"),
        (["seed=0.5..2"], "whole numbers"),
        (["delay=0..1ms", "Faults.link.delay=0..2ms"], "already varied"),
    ],
)
def test_a_bad_range_is_refused_before_anything_runs(closure, texts, message):
    with pytest.raises(BadInputError, match=message):
        read_ranges(texts, closure)


@seeded(60)
@given(st.sampled_from(["delay", "seed", "speed.lag", "model", "plant", ""]), st.text("0129.-+±%ems e,", max_size=9))
def test_no_range_ends_in_a_traceback(closure, name, span):
    try:
        (varied,) = read_ranges([f"{name}={span}"], closure)
    except BadInputError as error:
        assert "--vary" in str(error)
    else:
        assert varied.low <= varied.high


def test_the_points_visit_every_corner_and_fill_the_inside():
    points = np.array(list(shares(5, 200)))
    assert set(map(tuple, points[:32])) == set(product((0, 1), repeat=5))
    assert len(np.unique(points, axis=0)) == 200
    for column in points[32:].T:
        assert np.histogram(column, 8, (0, 1))[0].min() >= 19


def test_the_worst_case_file_reproduces_its_run_from_anywhere(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/rig.toml").write_text('extends = "gt2252"\nplant.parameters.plenum_volume = "0.02 m^3"')
    (tmp_path / "lab/step.toml").write_text("""
        config = "rig.toml"
        duration = "2 s"
        initial."Control.law" = "gain_scheduling"
        event = [{ at = "0.1 s", tag = "Setpoints.discharge_pressure", to = "2.2 bar" }]
        expect = [{ tag = "Truth.discharge_pressure", before = "0.22 s", min = "2.02 bar", ever = true }]
    """)
    monkeypatch.chdir(tmp_path)
    flags = "--law pi --duration 0.8s --set laws.pi.gain=45krpm/bar --runs 4 --jobs 1 --worst 1".split()  # noqa: SIM905
    files = ["--out", "runs.csv", "--junit", "runs.xml", "--report", "runs.html"]
    status, found = invoke_json("simulate", "lab/step.toml", "--vary", "delay=0..80ms", *flags, *files)
    (sweep,) = found["sweeps"]
    with (tmp_path / "runs.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["seed"], row["Faults.link.delay [ms]"]) for row in rows[:2]] == [("1", "0.0"), ("2", "80.0")]
    assert (status, rows[0]["outcome"], rows[1]["outcome"]) == (1, "passed", "failed")
    assert ElementTree.parse("runs.xml").getroot().get("failures") == "1"
    worst = sweep["worst"][0]
    assert worst["file"] in (tmp_path / "runs.html").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path / "lab")
    status, again = invoke_json("simulate", tmp_path / worst["file"])
    ise = float(rows[worst["run"] - 1]["discharge_pressure.ise [bar²·s]"])
    assert (status, again["runs"][0]["law"]) == (1, "pi")
    assert again["runs"][0]["measures"]["discharge_pressure.ise"]["value"] == ise


def test_two_jobs_find_what_one_does(tmp_path):
    (tmp_path / "rest.toml").write_text('config = "gt2252_paper"\nduration = "0.1 s"')
    scenario = load_scenario(str(tmp_path / "rest.toml"))
    chosen = list(cases(scenario, read_ranges(["plenum_volume=+-20%"], scenario), 3))
    one, two = ([f.measures["energy"].value for f in run_cases(chosen, jobs)] for jobs in (1, 2))
    assert one == two
    assert len(set(one)) == 3


def test_a_run_that_cannot_finish_is_a_finding():
    text = 'duration = "1 s"\nset."plant.parameters.duct_length" = "1 mm"'
    assert "ran away" in run_case(Case(7, 1, {}, text)).problem


def test_the_summary_ranks_failures_first_and_does_not_grow(closure, monkeypatch):
    monkeypatch.setattr(summary, "MOST_PLOTTED", 5)
    gathered, margins = summary.Summary(closure, [], keep=2), np.random.default_rng(1).random(300).tolist()
    for number, margin in enumerate(margins):
        verdicts, measures = [Verdict("holds", number != 40, "x")], {"least_surge_margin": Figure(margin, FRACTION)}
        gathered.add(Finding(Case(number, 1, {}, ""), verdicts, measures))
    assert [finding.case.number for finding, _ in gathered.worst] == [40, np.argmin(margins)]
    assert gathered.verdicts[1].found == "broken in 1 of 300 runs, first in run 40: x"
    assert gathered.spreads["least_surge_margin"].figures["mean"].value == pytest.approx(np.mean(margins))
    assert len(gathered.plotted) == 5


def test_a_run_without_a_verdict_is_not_hidden_by_those_that_pass(closure):
    gathered = summary.Summary(closure, [], keep=1)
    for number, passed in enumerate([True, None, True], 1):
        gathered.add(Finding(Case(number, 1, {}, ""), [Verdict("holds", passed, "x")]))
    assert gathered.verdicts[1] == Verdict("holds", None, "not judged in 1 of 3 runs, first in run 2: x")
    assert gathered.tally == "3 runs, 0 failed, 1 incomplete, 0 surged"


def test_a_sweep_that_cannot_judge_does_not_pass(tmp_path):
    expectation = '{ tag = "Commands.speed", measure = "travel", after = "0.05 s", max = "1 rpm" }'
    (tmp_path / "short.toml").write_text(f'duration = "0.05 s"\nexpect = [{expectation}]')
    status, found = invoke_json("simulate", tmp_path / "short.toml", "--runs", "1", "--worst", "0")
    assert (status, found["passed"], found["sweeps"][0]["incomplete"]) == (3, False, 1)


def test_small_valves_surge_if_the_control_line_may_not_move():
    rigid = load_scenario("gt2252/acceptance/throttle_closure", [Layer.assignment("protection.mismatch_by=0%")])
    ranges = read_ranges(["throttle_constant=+-20%", "recycle_constant=+-20%"], rigid)
    assert run_case(next(iter(cases(rigid, ranges, 8)))).surge_cycles


def test_no_corner_of_a_fifth_on_the_valves_surges(closure):
    ranges = read_ranges(["throttle_constant=+-20%", "recycle_constant=+-20%"], closure)
    for case in list(cases(closure, ranges, 8))[:3]:  # the fourth has both valves large, and is far from surge
        finding = run_case(case)
        assert (finding.problem, finding.surge_cycles) == (None, 0)


def test_a_workers_warning_stays_out_of_the_json(tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("SURGELINE_CACHE_DIR", str(tmp_path / "a file"))
    done = surgeline("simulate", CLOSURE, "--runs", 2, "--jobs", 2, "--json", cwd=tmp_path)
    assert "compiled code is not kept" in done.stderr
    assert json.loads(done.stdout)
