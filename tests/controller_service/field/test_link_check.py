"""`check --connect` on slow links, slow PLCs and stopped ones, and what the controller does on them."""

import json
import math
import time
from dataclasses import replace
from itertools import count

import pytest
from asyncua import ua
from numpy.random import default_rng

from controller_service.protection.held_values import HeldValues
from surgeline.commissioning.tuning.link_verdict import judge_link
from surgeline.timing import link_survey
from surgeline.timing.link_survey import LinkSurvey
from surgeline_core.config.load import load_config
from tests.controller_service.field.plc import ALIVE, PRESSURE, Types, node
from tests.controller_service.field.station import write_config
from tests.support.running import invoke, play

SHIPPED_IO = {"timeout": "50 ms", "max_command_age": "20 ms", "stale_after": "0.5 s"}
QUICK = LinkSurvey(0.5e-3, 0.6e-3, 3e-3, read_requests=1, write_requests=1)
SLOW = LinkSurvey(0.07, 0.072, 0.075, read_requests=1, write_requests=1)


@pytest.fixture
def check(proxy, tmp_path, client_state, brief_survey):
    def check(*flags, tags=None, status=None, **io):
        path = write_config(tmp_path, proxy.endpoint, tags, **SHIPPED_IO | io)
        return invoke("check", path, "--connect", "--state-dir", client_state, *flags, status=status).stdout

    return check


def test_a_70_ms_link_fails_a_5_ms_scan_and_passes_with_the_printed_settings(check, plc, proxy, tmp_path, client_state):
    proxy.delay = lambda request: 0.07
    output = check("--out", tmp_path / "slow.toml", status=1)
    assert all(f"FAIL  link: {words}" in output for words in ("an answer takes", "reading takes", "a scan's read"))
    printed = [line.strip() for line in output.splitlines() if line.startswith("  ")]
    assert "Prefer a faster link" in output
    assert "a surge may go unseen" in check(*(f"--set={line}" for line in printed), status=0)
    written = load_config(str(tmp_path / "slow.toml"))
    assert written.control.period > 0.14
    assert (written.control.law, plc.writes) == ("pi", [])


def test_a_plc_that_exchanges_its_io_every_75_ms_fails(check, plc):
    began = time.perf_counter()

    def hold():
        plc.quirks.values = {
            PRESSURE: ua.Variant(1 + 0.01 * math.sin((time.perf_counter() - began) // 0.075), Types.Float)
        }

    plc.before_request = hold
    # A busy machine can make the updates look irregular.
    link = next(link for _ in range(5) if (link := json.loads(check("--json", "--period=10ms"))["link"])["cycle"])
    assert link["cycle"] == pytest.approx(0.075, rel=0.15)
    assert any("auto would be refused" in problem for problem in link["problems"])
    assert "io.cycle" in link["settings"]


def test_a_plc_in_stop_fails_and_one_that_runs_passes(check, plc, monkeypatch):
    monkeypatch.setattr(link_survey, "LONGEST_SURVEY", 0.3)
    alive, patient = (
        {"Plant.heartbeat": {"node": node(ALIVE)}},
        ("--period=20ms", "--set=supervision.overrun_share=99 %"),
    )
    output = check(*patient, tags=alive, status=1)
    assert "FAIL  link: Plant.heartbeat stands still" in output
    assert "These settings" not in output
    plc.before_request = plc.rig.step
    assert "stands still" not in check(*patient, tags=alive)


def test_a_server_that_stalls_as_a_whole_during_a_renewal_fails_by_that_name(check, proxy, monkeypatch):
    monkeypatch.setattr(link_survey, "_RENEWAL_TRIES", 1)
    proxy.stalls, proxy.delay = True, lambda request: 0.3 * request.startswith(b"OPN")
    output = check("--period=20ms", status=1)
    assert "during a renewal of the secure channel" in output
    assert "Set the PLC's own watchdog to" in output


@pytest.mark.parametrize(
    ("preset", "survey", "words"),
    [
        ("gt2252", replace(QUICK, read_time=4e-3, slow_read_time=5e-3), None),
        ("gt2252", replace(QUICK, read_time=6e-3, slow_read_time=7e-3), "58% of the scans"),
        ("gt2252", replace(QUICK, read_time=3e-3, slow_read_time=3e-3, write_requests=4), "67% of the scans"),
        ("gt2252", replace(QUICK, read_pause=0.2), "answers pause for 200 ms"),
        ("gt2252", replace(QUICK, renewal_pause=0.4), "renewal"),
        ("gt2252", replace(QUICK, longest_rest=1.0), "rests for 1 s"),
        ("gt2252", replace(QUICK, cycle=0.02), None),
        ("gt2252", replace(QUICK, cycle=0.12), "twice the PLC's cycle"),
        ("gt2252", LinkSurvey(0.02, 0.021, 0.022), "a sample comes every 20 ms"),
        ("co2_injection", SLOW, "of the scans of 50 ms"),
    ],
)
def test_the_suggested_settings_pass_the_same_survey(preset, survey, words):
    config = load_config(preset)
    verdict = judge_link(config, survey)
    if words is None:
        assert (verdict.problems, len(verdict.cautions), verdict.settings) == ([], 1, {})
        return
    assert any(words in problem for problem in verdict.problems)
    again = judge_link(config.with_settings(verdict.settings), survey)
    assert (again.problems, again.cautions) == ([], [])


def test_no_settings_are_offered_for_a_plant_that_needs_a_faster_scan():
    verdict = judge_link(load_config("recycle_loop"), SLOW)
    assert (verdict.settings, verdict.remarks) == (
        {},
        ["No setting can help: this plant needs a scan every 2 ms or sooner."],
    )


@pytest.mark.parametrize(("survey", "delay"), [(SLOW, "70 ms"), (replace(QUICK, cycle=0.075), "0 s")])
def test_the_suggested_settings_hold_and_stop_the_shaft_on_such_a_link(survey, delay):
    events = [
        (0, "Faults.link.delay", delay),
        (1, "Setpoints.discharge_pressure", "2.2 bar"),
        (12, "Disturbances.throttle_opening", "30 %", 15),
        (35, "Faults.link.delay", "0 s"),  # virtual time rounds it up to a whole period, which a real link does not
        (36, "Control.stop", True),
    ]
    trace = play(39, events, judge_link(load_config(), survey).settings).trace
    running = trace.time < 36
    assert trace.shown("Truth.discharge_pressure")[running][-1] == pytest.approx(2.2, abs=0.02)
    assert trace.shown("Truth.speed")[-1] < 4000
    assert trace.shown("Truth.speed").max() < 155_000
    assert trace["Truth.surge_margin"][running].min() > 0.1
    assert [name for name in trace.columns if name.startswith("Alarms.") and trace[name].any()] == []


def test_held_values_raise_an_alarm_and_end_auto_before_a_step_can_run_away(station, plc):
    controller, rig, scans = station().in_control(), plc.rig, count()

    def run(seconds, cycle_scans):
        for _ in range(round(seconds / 0.005)):
            if not next(scans) % cycle_scans:
                plc.quirks.values = {
                    PRESSURE: ua.Variant(rig["Sensors.discharge_pressure"] / 1e5 - 1.01325, Types.Float)
                }
            controller.scan()

    run(1.2, 15)
    assert (controller.alarms >= {"values_held", "link_too_slow"}, controller.mode) == (True, "manual")
    run(0.1, 1)
    assert "values_held" not in controller.alarms


@pytest.mark.parametrize(
    ("cycle", "signal", "hold"),
    [
        ("0 s", lambda scan, noise: noise[scan // 4], 0.02),
        ("20 ms", lambda scan, noise: noise[scan // 4], 0),
        ("20 ms", lambda scan, noise: noise[int(scan / 15.4)], 0.077),
        ("0 s", lambda scan, noise: noise[2 * (scan // 30) + (scan % 30 >= 10)], None),  # 50 and 100 ms in turn
        ("0 s", lambda scan, noise: scan // 20 * 100.0, 0),  # a coarse transmitter on a slow ramp
        ("0 s", lambda scan, noise: round(noise[scan] / 4), 0),  # a coarse one at rest
        ("0 s", lambda scan, noise: noise[scan] if scan % 500 < 3 else math.nan, 0),
    ],
)
def test_only_the_plcs_own_holds_count(cycle, signal, hold):
    held, noise = HeldValues(load_config().with_settings({"io.cycle": cycle})), default_rng(1).normal(size=20_000)
    holds = []
    for scan in range(len(noise)):
        held.update([signal(scan, noise)] * 6, 1)
        holds.append(held.hold)
    if hold is None:
        assert set(holds[1000:]) == {0.05, 0.1}
    else:
        assert (max(holds), holds[-1]) == pytest.approx((hold, hold), abs=0.004)
