"""Surge protection and detection."""

import numpy as np
import pytest

from controller_service.protection.anti_surge import AntiSurge
from controller_service.protection.surge_detector import SurgeDetector
from controller_service.signals.alarms import AlarmBoard
from surgeline_core.config.load import load_config
from surgeline_core.units import RPM
from tests.support.running import play, run, unmet

LAWS = ("gain_scheduling", "pi", "nmpc")
CLOSURE = "gt2252/acceptance/throttle_closure"


@pytest.mark.parametrize("head_error", [0, -0.05, 0.05])
@pytest.mark.parametrize("law", LAWS)
def test_the_closure_does_not_surge(law, head_error):
    result = run(CLOSURE, {"control.law": law}, initial={"Disturbances.head_error": head_error})
    assert not unmet(result)
    assert result.trace["Truth.surge_margin"].min() > 0


@pytest.mark.parametrize("law", LAWS)
def test_the_large_step_down_does_not_surge(law):
    assert not unmet(run("gt2252/acceptance/large_step_down", {"control.law": law}))


def test_unprotected_the_closure_surges():
    assert run(CLOSURE, {"protection.enabled": False}).trace["Truth.surge_cycles"][-1] > 10


def test_protection_acts_in_manual_too():
    trace = run(CLOSURE, initial={"Control.mode": "manual"}).trace
    assert trace["Truth.surge_margin"].min() > 0
    assert trace["Manual.recycle_opening"][-1] == 0 < 0.3 < trace["Commands.recycle_opening"][-1]


@pytest.mark.parametrize("law", LAWS)
def test_surge_is_detected_ended_and_remembered(law):
    result = run("gt2252/acceptance/throttle_slam", {"control.law": law})
    trace = result.trace
    assert not unmet(result)
    assert trace["Protection.surge_cycles"][-1] >= 1
    assert np.ptp(trace.between(2, 4)["Truth.surge_cycles"]) == 0
    assert trace["Protection.control_line"][-1] >= 0.13
    assert np.diff(trace["Commands.recycle_opening"]).min() >= (-0.2 * 0.005 - 1e-9 if law != "nmpc" else -1)


def test_an_operator_cannot_slam_the_valve_shut():
    initial = {"Control.mode": "manual", "Disturbances.throttle_opening": "30 %", "Manual.recycle_opening": "90 %"}
    assert play(4, [(0.5, "Manual.recycle_opening", "0 %")], initial=initial).trace["Truth.surge_margin"].min() > 0


@pytest.mark.parametrize("dip", [0.1, 0.15, 0.25])
def test_a_commanded_dip_is_no_surge(dip):
    tag = "Setpoints.discharge_pressure"
    assert (
        "surge" not in play(1.5, [(0.5, tag, "1.7 bar"), (0.5 + dip, tag, "2.2 bar")], initial={tag: "2.2 bar"}).alarms
    )


def test_surge_that_goes_on_trips():
    events = [(0.2, "Faults.recycle_opening.stuck", True), (0.5, "Disturbances.throttle_opening", "30 %")]
    result = play(3, events)
    tripped = np.argmax(result.trace["Alarms.safe_mode"])
    assert "repeated_surge" in result.alarms
    assert result.trace["Protection.surge_cycles"][tripped] == 5


@pytest.mark.parametrize("how", ["a reset", "a short memory"])
def test_repeated_surge_ends_with_the_surge_however_the_cycles_are_forgotten(how):
    config = load_config().with_settings({"protection.cycle_memory": "60 ms"} if how == "a short memory" else {})
    config = config.with_settings({"protection.max_cycles": 1})
    alarms = AlarmBoard(config)
    anti_surge = AntiSurge(config, config.model.machines[0], alarms, None)
    for scan in range(200):
        anti_surge.detect_surge(2e5 + 0.3e5 * np.sin(2 * np.pi * 14 * scan * config.control.period), armed=True)
        if alarms.trip_causes:
            break
    assert alarms.trip_causes == ["repeated_surge"]
    if how == "a reset":
        anti_surge.reset()
    for _ in range(200):
        anti_surge.detect_surge(None, armed=True)
    assert alarms.trip_causes == []


def test_speed_and_reference_fall_no_faster_than_allowed():
    trace = run("gt2252/acceptance/large_step_down").trace
    assert np.diff(trace["Control.reference"]).min() == pytest.approx(-1e5 * 0.005)
    assert np.diff(trace["Commands.speed"]).min() >= -80_000 * RPM * 0.005 - 1e-6


def cycles(signal):
    detector = SurgeDetector(swing=0.08, window=10)
    return sum(detector.update(value) for value in signal.tolist())


def test_the_detector_counts_cycles_in_noise():
    time = np.arange(2000) * 0.005
    noise = np.random.default_rng(1).normal(0, 0.009, len(time))
    assert cycles(2 + 0.17 * np.sin(2 * np.pi * 14 * time) + noise) == pytest.approx(140, abs=2)


@pytest.mark.parametrize("spike", [0, 0.5, -0.5, 0.2, -0.2])
def test_the_detector_ignores_noise_spikes_and_valve_moves(spike):
    generator, time = np.random.default_rng(2), np.arange(12_000) * 0.005
    level = 2 - 0.5 * (np.sin(time) > 0) + generator.normal(0, 0.009, len(time))
    assert cycles(level + spike * (generator.random(len(time)) < 0.05) * (np.abs(np.sin(time)) > 0.2)) == 0
