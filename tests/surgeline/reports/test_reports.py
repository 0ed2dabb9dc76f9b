import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import typer

from surgeline.cli.run_scenarios import finish, load_runs
from surgeline.reports.trends import BUCKETS, PlottedRun, rows_to_draw, thinned
from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.measures import least_surge_margins
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.config.load import load_config
from surgeline_core.trace import Trace
from tests.support.tools import chromium

HOSTILE = "</script><img src=x onerror=alert(1)>"
SCENARIO = f"""
description = "{HOSTILE}"
duration = "1 s"
event = [{{ at = "0.2 s", tag = "Setpoints.discharge_pressure", to = "2.2 bar" }}]
expect = [{{ tag = "Truth.surge_margin", min = "0 %" }}, {{ tag = "Truth.discharge_pressure", max = "2.1 bar" }}]
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "step.toml"
    path.write_text(SCENARIO)
    return [simulate(scenario) for scenario in load_runs([str(path)], ["pi", "gain_scheduling"], None, None, None)]


def finished(results, **files):
    with pytest.raises(typer.Exit) as ending:
        finish(results, **files)
    return ending.value.exit_code


def test_junit_has_a_case_for_each_expectation(results, tmp_path):
    extra = replace(results[1], requests=[Verdict("odd \x01 <name>", None, "not available")])
    assert finished([results[0], extra], junit=tmp_path / "a.xml") == 1
    root = ElementTree.parse(tmp_path / "a.xml").getroot()
    assert [root.get(count) for count in ("tests", "failures", "errors", "skipped")] == ["5", "2", "1", "0"]
    assert [suite.get("name") for suite in root] == ["step with pi", "step with gain_scheduling"]
    failed = root.find(".//testcase[failure]")
    assert failed.get("name") == "Truth.discharge_pressure is at most 2.1 bar"
    assert failed.find("failure").get("message").startswith("found 2.2")


def test_a_spoiled_run_is_neither_a_pass_nor_a_failure(results, tmp_path):
    spoiled = replace(results[0], spoiled="the host missed 40 scans")
    assert finished([spoiled], junit=tmp_path / "a.xml", report=tmp_path / "a.html") == 3
    root = ElementTree.parse(tmp_path / "a.xml").getroot()
    assert [root.get(count) for count in ("tests", "failures", "errors")] == ["2", "0", "2"]
    page = (tmp_path / "a.html").read_text(encoding="utf-8").partition("<main>")[2]
    assert "the host missed 40 scans" in page
    assert "pass:" not in page
    assert "FAIL" not in page


def without_truth(result):
    trace = result.trace
    known = {name: column for name, column in trace.columns.items() if not name.startswith(("Truth.", "Disturbances."))}
    return replace(result, trace=Trace(trace.time, trace.tags, known))


def test_a_rig_without_truth_gets_its_report_and_each_output_names_the_stand_in(results, tmp_path, capsys):
    finished([without_truth(results[0])], report=tmp_path / "a.html", junit=tmp_path / "a.xml")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "pi (estimated)" in page
    for text in (page, (tmp_path / "a.xml").read_text(encoding="utf-8"), capsys.readouterr().out):
        assert "judged on Estimates.surge_margin" in text
        assert "judged on Sensors.discharge_pressure" in text


@pytest.mark.parametrize(
    ("allowed", "status", "outcome", "element"), [(False, 3, "incomplete", "error"), (True, 0, "passed", "skipped")]
)
def test_a_missing_verdict_is_no_pass_unless_waived(results, tmp_path, capsys, allowed, status, outcome, element):
    scenario, margin = results[0].scenario, results[0].scenario.expectations[0]
    blind = replace(margin, tag=replace(margin.tag, name="Truth.nothing"))
    result = replace(results[0], scenario=replace(scenario, expectations=[margin, blind]), allow_unjudged=allowed)
    assert finished([result], report=tmp_path / "a.html", junit=tmp_path / "a.xml", as_json=True) == status
    found = json.loads(capsys.readouterr().out)
    assert (found["passed"], found["runs"][0]["outcome"], found["runs"][0]["waived"]) == (allowed, outcome, allowed)
    cases = ElementTree.parse(tmp_path / "a.xml").findall(".//testcase")
    assert [[child.tag for child in case] for case in cases] == [["system-out"], [element, "system-out"]]
    page = (tmp_path / "a.html").read_text(encoding="utf-8").partition("<main>")[2]
    assert f">1 {outcome}<" in page
    assert "1 of 2 checks could not be judged" in page
    assert replace(result, scenario=replace(scenario, expectations=[blind])).outcome == "incomplete"


def test_the_report_draws_offline_and_keeps_text_as_text(results, tmp_path):
    finished([results[0], replace(results[1], law_name=HOSTILE)], report=tmp_path / "a.html")
    requests, problems = [], []
    with chromium() as browser:
        page = browser.new_page()
        page.set_default_timeout(120_000)
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: problems.append(error))
        page.goto((tmp_path / "a.html").as_uri())
        page.wait_for_function("[...document.querySelectorAll('.figure')].every(f => f.querySelector('.legend'))")
        figures = page.locator(".figure")
        assert figures.first.locator(".legendtext").all_text_contents() == ["pi", HOSTILE, "set point"]
        assert figures.last.locator(".legendtext").all_text_contents() == ["Surge line", "Control line", "pi", HOSTILE]
        assert figures.first.evaluate("f => f._fullData[0].y.at(-1)") == pytest.approx(2.2, abs=0.01)
        figures.first.evaluate("f => { Plotly.relayout(f, {'xaxis.range[0]': 0.2, 'xaxis.range[1]': 0.4}) }")
        page.wait_for_function("document.querySelectorAll('.figure')[1].layout.xaxis.range[1] === 0.4")
        assert page.locator("img").count() == 0
    assert (len(requests), problems) == (1, [])


def test_thinning_keeps_a_spike_of_one_scan_and_leaves_gaps_open():
    values = np.random.default_rng(1).random(200_003)
    values[[777, 123_456, 123_457]] = 9.0, -9.0, np.nan
    rows = rows_to_draw(values)
    assert len(rows) <= 2 * BUCKETS + 2
    assert {0, 777, 123_456, 200_002} <= set(rows.tolist())
    time = np.r_[np.arange(100_000), 500_000 + np.arange(100_003)].astype(float)
    drawn, _ = thinned(PlottedRun("", None, Trace(time, {}, {}), [500_000.0]), values)
    (gap,) = np.flatnonzero(np.isnan(drawn))
    assert (drawn[gap - 1], drawn[gap + 1]) == (99_999, 500_000)


def test_without_the_truth_the_least_surge_margin_is_the_measured_one_wherever_there_is_one():
    def least(measured):
        columns = {"Protection.measured_margin": np.array(measured), "Estimates.surge_margin": np.array([0.1, 0.15])}
        trace = Trace(np.arange(2.0), {}, columns)
        return least_surge_margins(load_config("gt2252_lab"), trace)["least_surge_margin"].value

    assert (least([0.2, 0.3]), least([0.2, np.nan])) == (0.2, 0.15)


def test_the_least_surge_margin_leaves_out_standstill():
    result = simulate(load_scenario("gt2252/stop_and_start", duration=3.0))
    assert result.trace["Truth.surge_margin"].min() < -1
    assert 0 < result.measures["least_surge_margin"].value < 0.3
