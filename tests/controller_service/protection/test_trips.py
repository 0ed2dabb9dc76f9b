"""Trips, the safe action, resets and sequences, and every shipped GT2252 scenario."""

import re

import numpy as np
import pytest

from surgeline.scenarios.simulation import Simulation
from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config
from surgeline_core.plant_tags import fault_tags
from surgeline_core.units import RPM
from tests.support.paths import ROOT
from tests.support.running import play, run, scenario, unmet

SCENARIOS = [name for name in shipped("scenarios") if name.startswith("gt2252/")]
FAULTS = [name for name in SCENARIOS if "/faults/" in name]


def mode_at(result, time):
    return result.trace.tags["Control.mode"].text(result.trace.between(time, time + 0.01)["Control.mode"][0])


@pytest.mark.parametrize("name", sorted(set(SCENARIOS) - set(FAULTS)))
def test_shipped_scenarios_pass(name):
    assert not unmet(run(name))


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_ends_as_the_manual_says(name):
    manual = (ROOT / "docs/reference/scenarios.md").read_text()
    alarm, mode = re.search(rf"(?m)^\| `{name.rpartition('/')[2]}` \|.*\| `(\w+)` \| (\w+) \|$", manual).groups()
    result = run(name)
    assert not unmet(result)
    assert alarm in result.alarms
    assert mode_at(result, result.scenario.duration) == mode


def test_every_kind_of_fault_has_a_scenario():
    used = {event.tag.name.rpartition(".")[2] for name in FAULTS for event in scenario(name).events}
    assert {tag.name.rpartition(".")[2] for tag in fault_tags(load_config())} <= used


def test_the_safe_action_opens_the_valve_before_the_shaft_slows():
    result = play(3, [(0.5, "Control.mode", "safe")])
    trace = result.trace
    speed = trace["Commands.speed"][100:]
    assert trace.time[np.argmax(trace["Commands.recycle_opening"] == 1)] < 0.61
    assert np.ptp(speed[:59]) == 0
    assert np.diff(speed).min() == pytest.approx(-100_000 * RPM * 0.005)
    assert speed[-1] == trace["Truth.surge_cycles"][-1] == 0
    assert result.alarms == ["safe_mode"]


@pytest.mark.parametrize(("lock", "limit"), [("overspeed", "145000 rpm"), ("overpressure", "2.2 bar")])
def test_interlocks_trip_and_latch(lock, limit):
    result = play(4, [(0.2, "Setpoints.discharge_pressure", "2.4 bar")], {f"interlocks.{lock}.max": limit})
    assert mode_at(result, 0.6) == mode_at(result, 4) == "safe"
    assert result.trace[f"Alarms.{lock}"][-1]


def test_leaving_safe_takes_a_reset_once_the_cause_has_gone():
    fault = "Faults.discharge_pressure.dropout"
    events = [(0.2, fault, True), (1, "Control.reset", True), (1.5, fault, False), (2.5, "Control.mode", "auto")]
    events += [(3, "Control.reset", True), (3.1, "Control.mode", "auto"), (3.2, "Control.start", True)]
    result = play(13, events)
    assert [verdict.found[:21] for verdict in result.verdicts] == ["the cause of a trip i", "safe mode is latched;"]
    assert [mode_at(result, time) for time in (2.9, 3.05, 11)] == ["safe", "manual", "auto"]
    assert result.trace.between(2.5, 3.19)["Commands.speed"].max() == 0
    assert result.trace["Truth.discharge_pressure"][-1] == pytest.approx(2e5, abs=1000)
    assert not result.trace["Alarms.discharge_pressure_not_finite"][-1]


def test_a_normal_stop_and_start_raises_no_alarm():
    result = run("gt2252/stop_and_start")
    assert result.alarms == []
    assert result.trace["Truth.speed"].max() < 160_000 * RPM


def test_a_reset_does_not_cancel_the_ramp_down():
    result = play(3, [(0.2, "Control.mode", "safe"), (0.6, "Control.reset", True)])
    assert mode_at(result, 0.7) == "manual"
    assert result.trace["Commands.speed"][-1] == 0


LOSS, BAD = "Faults.link.loss", "Faults.discharge_pressure.bad_status"
OUTAGE = [(0.5, LOSS, "100 %"), (0.8, LOSS, "0 %")]


@pytest.mark.parametrize(
    ("events", "mode", "runs"),
    [
        ([], "auto", True),
        ([(0.4, "Control.stop", True)], "auto", False),
        ([(0.75, "Control.stop", True)], "auto", False),
        ([(0.7, BAD, True), (2.5, BAD, False)], "safe", False),
    ],
    ids=["undisturbed", "stopping", "stopped meanwhile", "tripped meanwhile"],
)
def test_resuming_never_undoes_a_stop_or_a_trip(events, mode, runs):
    result = play(4, sorted(OUTAGE + events), {"supervision.on_reconnect": "resume"})
    assert not unmet(result)
    assert (mode_at(result, 4), result.trace["Commands.speed"][-1] > 0) == (mode, runs)


@pytest.mark.parametrize(("every", "trips"), [(10, False), (1, True)])
def test_repeated_overruns_trip(every, trips):
    simulation = Simulation(scenario("gt2252/acceptance/throttle_closure"))
    for scan in range(600):
        simulation.advance(4 if scan % every == 0 else 1)
    assert simulation.value("Alarms.overruns") == simulation.value("Alarms.safe_mode") == trips


@pytest.mark.parametrize("method", ["correct", "check_health"], ids=["before the commands", "after them"])
def test_an_error_in_the_scan_ends_in_the_safe_action(method):
    simulation = Simulation(scenario("gt2252/acceptance/throttle_closure"))
    for scan in range(500):
        if scan == 10:
            setattr(simulation.controller.estimator, method, lambda *_, **__: 1 / 0)
        simulation.advance()
    assert simulation.value("Alarms.internal_error")
    assert (simulation.rig["Commands.speed"], simulation.rig["Commands.recycle_opening"]) == (0, 1)
