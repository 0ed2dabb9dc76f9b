"""Verdicts where the truth or some samples are missing, and the surges and trips that fail a run on a rig."""

from dataclasses import replace

import numpy as np
import pytest

from controller_service.protection.modes import Mode
from surgeline.scenarios.incidents import unexpected_incidents
from surgeline.scenarios.result import Result, request_verdict
from surgeline.scenarios.scenario import load_scenario
from surgeline_core.trace import Trace
from tests.support.running import run

TIME = np.arange(401) * 0.01
NAN = np.nan
CLOSE = '{ at = "0.5 s", tag = "Disturbances.throttle_opening", to = "10 %" }'
SELECT_SAFE = '{ at = "1 s", tag = "Control.mode", to = "safe" }'
SAFE_AT_END = '{ tag = "Control.mode", after = "3 s", equals = "safe" }'
MARGIN = '{ tag = "Truth.surge_margin", min = "0 %" }'


@pytest.fixture
def written(tmp_path):
    def load(expectations="", events=CLOSE, **options):
        interlock = 'set.interlocks.my_limit = { signal = "speed", max = "180000 rpm" }'
        (tmp_path / "a.toml").write_text(
            f'duration = "4 s"\n{interlock}\nevent = [{events}]\nexpect = [{expectations}]'
        )
        return load_scenario(str(tmp_path / "a.toml"), **options)

    return load


def since(time, value=1.0, before=0.0):
    return np.where(time - 1e-9 < TIME, value, before)


def trace_of(columns, end=4.0):
    running = {"Control.mode": Mode.AUTO, "Control.sequence": 0.0, "Estimates.speed": 15000.0}
    return Trace(TIME, {}, {name: value + 0 * TIME for name, value in (running | columns).items()}).between(0, end)


def trip(alarm, time):
    return {"Control.mode": since(time, Mode.SAFE, Mode.AUTO), f"Alarms.{alarm}": since(time)}


def alarm(name, more=""):
    return f'{{ tag = "Alarms.{name}", equals = true, {more or "ever = true"} }}'


@pytest.mark.parametrize(
    ("expectations", "events", "columns", "found"),
    [
        (MARGIN, CLOSE, {"Alarms.surge": since(1)}, "Alarms.surge at 1 s"),
        (alarm("surge"), CLOSE, {"Alarms.surge": since(1)}, None),
        (alarm("surge"), CLOSE, {"Alarms.surge": 1}, "Alarms.surge before the scenario began"),
        (alarm("surge"), CLOSE, trip("repeated_surge", 2), "Alarms.repeated_surge at 2 s"),
        ('{ tag = "Truth.surge_cycles", max = 3 }', CLOSE, {"Alarms.surge": since(1)}, "Alarms.surge at 1 s"),
        (
            "",
            CLOSE,
            {"Alarms.surge": 0, "Protection.measured_margin": since(2, -0.8)},
            "Protection.measured_margin fell below -50 % at 2 s",
        ),
        ("", CLOSE, {"Protection.measured_margin": since(2.01) - since(2)}, None),
        ('{ tag = "Truth.surge_margin", max = "-50 %", ever = true }', CLOSE, {"Alarms.surge": since(1)}, None),
        ("", CLOSE, trip("my_limit", 1), "Alarms.my_limit at 1 s"),
        (alarm("my_limit"), CLOSE, trip("my_limit", 1), None),
        (alarm("my_limit", 'before = "1 s"'), CLOSE, trip("my_limit", 2), "Alarms.my_limit at 2 s"),
        (SAFE_AT_END, CLOSE, trip("my_limit", 1), None),
        (SAFE_AT_END, CLOSE, trip("my_limit", 0), "Alarms.my_limit before the scenario began"),
        (
            f"{SAFE_AT_END}, {alarm('overspeed')}",
            CLOSE,
            trip("my_limit", 1) | {"Alarms.overspeed": 0},
            "Alarms.my_limit at 1 s",
        ),
        ("", SELECT_SAFE, trip("safe_mode", 1), None),
        ("", CLOSE, trip("safe_mode", 1), "Alarms.safe_mode at 1 s"),
        (SAFE_AT_END, SELECT_SAFE, trip("my_limit", 0.5), "Alarms.my_limit at 0.5 s"),
        ("", CLOSE, {"Control.mode": Mode.SHADOW, "Alarms.link_lost": since(2)}, "Alarms.link_lost at 2 s"),
        ("", CLOSE, {"Control.mode": Mode.SHADOW, "Alarms.my_limit": 1, "Alarms.degraded": since(2)}, None),
    ],
)
def test_only_an_expected_surge_or_trip_is_let_through(written, expectations, events, columns, found):
    verdicts = unexpected_incidents(written(expectations, events), trace_of(columns))
    assert [(verdict.passed, verdict.found) for verdict in verdicts] == ([(False, found)] if found else [])


@pytest.mark.parametrize("name", ["gt2252/acceptance/throttle_slam", "gt2252/faults/sensor_freeze"])
def test_shipped_scenarios_expect_what_they_provoke(name):
    result = run(name)
    assert unexpected_incidents(result.scenario, result.trace) == []
    assert unexpected_incidents(replace(result.scenario, expectations=[]), result.trace)


ESTIMATE_ERROR = '{ tag = "Estimates.speed", measure = "rms_error", max = "10 rpm" }'
SETTLES = '{ tag = "Sensors.discharge_pressure", measure = "settling_time", max = "1 s" }'
MEASURED, ESTIMATED = "Protection.measured_margin", "Estimates.surge_margin"


@pytest.mark.parametrize(
    ("expectation", "columns", "passed", "judged_on"),
    [
        (MARGIN, {"Truth.surge_margin": 0.1, MEASURED: -0.1}, True, None),
        (MARGIN, {MEASURED: -0.1, ESTIMATED: 0.1}, False, MEASURED),
        (MARGIN, {ESTIMATED: 0.1}, True, ESTIMATED),
        (MARGIN, {MEASURED: since(2, NAN, -0.1), ESTIMATED: 0.1}, False, MEASURED),
        (MARGIN, {MEASURED: since(2, NAN, 0.1), ESTIMATED: -0.1}, False, ESTIMATED),
        (MARGIN, {MEASURED: NAN, ESTIMATED: since(2, NAN, 0.1)}, None, MEASURED),
        (MARGIN, {"Truth.surge_margin": NAN}, False, None),
        (
            '{ tag = "Truth.speed", max = "1000 rpm" }',
            {"Sensors.speed": 0, "Alarms.speed_frozen": since(1)},
            False,
            "Estimates.speed",
        ),
        (ESTIMATE_ERROR, {}, None, None),
        (ESTIMATE_ERROR, {"Sensors.speed": 14000}, False, "Sensors.speed"),
        (SETTLES, {"Sensors.discharge_pressure": 1e5, "Setpoints.discharge_pressure": NAN}, False, None),
        (SETTLES, {"Sensors.discharge_pressure": 1e5, "Setpoints.discharge_pressure": 2e5 + TIME}, None, None),
        ('{ tag = "Estimates.speed", measure = "travel", after = "4 s", max = "1 rpm" }', {}, None, None),
    ],
)
def test_what_an_expectation_is_judged_on(written, expectation, columns, passed, judged_on):
    verdict = written(expectation).expectations[0].judge(trace_of(columns))
    assert (verdict.passed, verdict.judged_on) == (passed, judged_on)


def test_a_run_that_was_cut_short_proves_only_what_it_saw(written):
    limits = ['min = "0 rpm"', 'max = "0 rpm"', 'min = "0 rpm", ever = true', 'min = "0 rpm", before = "1 s"']
    limits += ['min = "0 rpm", after = "3 s"', 'max = "0 rpm", ever = true', 'min = "0 rpm", measure = "mean"']
    scenario = written(", ".join(f'{{ tag = "Estimates.speed", {limit} }}' for limit in limits))
    result = Result(scenario, trace_of({}, end=2.0), 0.0, cut_short=True)
    assert [verdict.passed for verdict in result.verdicts] == [None, False, True, True, None, None, None]


def test_a_shorter_duration_leaves_later_events_and_windows_without_a_verdict(written):
    expectations = (
        '{ tag = "Control.mode", equals = "auto" }, { tag = "Control.mode", before = "3 s", equals = "auto" }'
    )
    result = Result(written(expectations, duration=0.3), trace_of({}, end=0.3), 0.0)
    assert [verdict.passed for verdict in result.verdicts] == [True, None, None]
    assert result.verdicts[2].expectation == "the event on Disturbances.throttle_opening at 0.5 s is played"
    assert result.outcome == "incomplete"


def test_no_answer_is_not_the_refusal_that_an_event_expects(written):
    event = replace(written().events[0], refused=True)
    assert request_verdict(event, 0.1, "safe mode is latched") is None
    assert request_verdict(event, 0.1, "BadTimeout").passed is False
