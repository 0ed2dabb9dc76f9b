"""Control and protection with slow valves, wrong data sheets, and transmitters that fail."""

import numpy as np
import pytest

from controller_service.protection.surge_detector import SurgeDetector
from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config
from tests.support.lab_rig import SHARED
from tests.support.running import play, run, unmet

LAWS = ("gain_scheduling", "pi", "nmpc")
LAB, THROTTLE = "gt2252_lab", "Disturbances.throttle_opening"
CASES = sorted((SHARED / "cases/control").glob("*.toml"))
SMALL_VALVES = {"plant.valves.throttle_opening.kvs": 13, "plant.valves.recycle_opening.kvs": 26}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", [name for name in shipped("scenarios") if name.startswith(f"{LAB}/")])
def test_the_lab_preset_passes_its_scenarios_without_an_alarm(name, law):
    result = run(name, {"control.law": law})
    assert not unmet(result)
    assert not result.alarms


@pytest.mark.skipif(not CASES, reason="../shared/cases is absent")
@pytest.mark.parametrize("path", CASES or [None], ids=lambda path: path and path.stem)
def test_the_shared_control_cases_pass(path):
    assert not unmet(run(str(path)))


def test_a_flow_element_gives_the_true_margin_and_the_valves_capacities():
    trace = play(20, [(1, THROTTLE, "70 %", 6)], SMALL_VALVES, config=LAB).trace.between(17, 20)
    assert trace["Protection.measured_margin"].mean() == pytest.approx(trace["Truth.surge_margin"].mean(), abs=0.005)
    assert 0.21 < trace["Truth.surge_margin"].mean() < 0.28
    assert trace["Estimates.recycle_capacity"].mean() == pytest.approx(26 / 32, abs=0.06)
    assert trace["Estimates.throttle_capacity"].mean() == pytest.approx(13 / 16, abs=0.06)


def test_a_filter_that_ignores_the_flow_cannot_hide_a_closure():
    blind_filter = {"estimator.measurement_noise.flow_dp": "1 bar", "sensors.throttle_opening.fitted": False}
    blind_filter["estimator.states.throttle_opening"] = {"drift": "0.001 %", "uncertainty": "0.001 %"}
    trace = play(34, [(1, THROTTLE, "40 %", 30)], blind_filter, config=LAB).trace
    assert trace["Estimates.surge_margin"][-1] > trace["Truth.surge_margin"][-1] + 0.3
    assert trace["Truth.surge_margin"].min() > 0


@pytest.mark.parametrize("law", LAWS)
def test_no_law_leaves_an_offset_with_a_small_recycle_valve(law):
    settings = {"control.law": law, "plant.parameters.recycle_constant": f"{0.87 * 4.5537e-4:.5g} kg/s/Pa^0.5"}
    trace = play(8, [(0.5, THROTTLE, "30 %", 2)], settings).trace
    assert trace.between(6, 8)["Truth.discharge_pressure"].mean() == pytest.approx(2e5, abs=200)
    assert trace["Truth.surge_margin"].min() > 0


@pytest.mark.parametrize("preset", ["gt2252", LAB])
def test_a_valve_that_is_slower_than_believed_does_not_discredit_a_sensor(preset):
    slower = {"plant.actuators.recycle_opening": {"lag": "0.2 s", "dead_time": "0.25 s" if preset == LAB else "0.03 s"}}
    result = play(22, [(1, THROTTLE, "30 %", 10), (13, THROTTLE, "100 %", 8)], slower, config=preset)
    assert not [alarm for alarm in result.alarms if alarm.endswith("_implausible") or alarm == "estimator_reset"]


def test_nmpc_closes_a_slow_valve_no_faster_than_it_can():
    events = [(0.5, THROTTLE, "30 %", 3), (5, THROTTLE, "100 %", 0.5)]
    result = play(11, events, {"control.law": "nmpc", "actuators.recycle_opening.fall_rate": "15 %/s"})
    opening = result.trace["Commands.recycle_opening"]
    assert np.diff(opening).min() == pytest.approx(-0.15 * 0.005, rel=0.01)
    assert opening[-1] < 0.01
    assert "safe_mode" not in result.alarms


@pytest.mark.parametrize("law", LAWS)
def test_pressure_is_given_up_when_the_valve_cannot_keep_the_margin(law):
    settings = {"control.law": law, "plant.valves.recycle_opening.kvs": 9}
    start = {"Setpoints.discharge_pressure": "2.4 bar"}
    result = play(55, [(1, THROTTLE, "0 %", 40)], settings, config=LAB, initial=start)
    trace = result.trace
    assert trace["Truth.surge_margin"].min() > 0
    assert trace["Truth.discharge_pressure"][-1] < 2.3e5
    assert trace["Truth.speed"][-1] < trace["Truth.speed"][0]
    assert {"recycle_exhausted", "pressure_limited"} <= set(result.alarms)
    assert "safe_mode" not in result.alarms


def closure_with(preset, sensor, fault, at):
    """The throttle shuts from 2 s on; `at` is a share of that closure, or None for before the controller starts."""
    duration = 15 if preset == LAB else 6
    events = [
        (0 if at is None else 2 + at * duration, f"Faults.{sensor}.{fault}", True),
        (2, THROTTLE, "0 %", duration),
    ]
    return play(3 + duration, events, config=preset)


@pytest.mark.parametrize(("fault", "at"), [("freeze", None), ("dropout", -0.05), ("freeze", 0.2)])
@pytest.mark.parametrize(("preset", "sensor"), [(p, s) for p in ("gt2252", LAB) for s in load_config(p).sensors])
def test_no_single_transmitter_s_loss_ends_in_surge(preset, sensor, fault, at):
    result = closure_with(preset, sensor, fault, at)
    assert result.trace["Truth.surge_cycles"][-1] == 0
    assert result.measures["least_surge_margin"].value > 0
    if at is not None:
        assert f"{sensor}_{'frozen' if fault == 'freeze' else 'not_finite'}" in result.alarms


@pytest.mark.parametrize(
    ("preset", "sensor", "alarm"),
    [("gt2252", "throttle_opening", "margin_unknown"), (LAB, "flow_dp", "margin_from_valves")],
)
def test_an_alarm_says_what_the_margin_now_rests_on(preset, sensor, alarm):
    assert alarm in closure_with(preset, sensor, "freeze", None).alarms


def test_a_quiet_throttle_transmitter_is_not_frozen_when_the_map_is_wrong():
    quiet = {"plant.sensors.throttle_opening.noise": "0 %", "plant.parameters.map.head_scale": 1.08}
    steps = [(1, "Setpoints.discharge_pressure", "2.5 bar"), (4, "Setpoints.discharge_pressure", "1.6 bar")]
    assert "throttle_opening_frozen" not in play(7, steps, quiet).alarms


@pytest.mark.parametrize(("pressure", "cycles"), [(1.3, 1), (2.5, 0)])
def test_the_swing_that_counts_as_surge_grows_with_the_pressure_rise(pressure, cycles):
    detector = SurgeDetector(0.02, 20, rise_share=0.05, suction=1.0)
    dip = pressure - 0.05 * np.concatenate([np.zeros(5), np.hanning(21), np.zeros(5)])
    assert sum(map(detector.update, dip.tolist())) == cycles


def test_an_interlock_keeps_a_name_that_protection_uses_too():
    interlock = {"interlocks.pressure_limited": {"signal": "discharge_pressure", "max": "2.1 bar"}}
    result = play(2, [(0.2, "Setpoints.discharge_pressure", "2.2 bar")], interlock)
    assert {"pressure_limited", "safe_mode"} <= set(result.alarms)
    assert "Alarms.protection_pressure_limited" in result.trace


@pytest.mark.parametrize("has_throttle_sensor", [True, False])
def test_a_flow_transmitter_that_sticks_at_full_scale_is_lost(has_throttle_sensor):
    events = [(1, "Faults.flow_dp.bias", "70 mbar"), (3, THROTTLE, "0 %", 15)]
    settings = {"sensors.throttle_opening.fitted": has_throttle_sensor}
    result = play(20, [*events, (1.1, "Faults.flow_dp.freeze", True)], settings, config=LAB)
    assert ("margin_from_valves" if has_throttle_sensor else "margin_unknown") in result.alarms
    assert result.trace["Truth.surge_margin"].min() > 0


def test_a_flow_that_is_really_above_the_range_is_no_fault():
    result = play(20, [(5, THROTTLE, "30 %", 12)], {"sensors.flow_dp.max": "14 mbar"}, config=LAB)
    assert result.trace["Sensors.flow_dp"][100] == pytest.approx(1400)
    assert not result.alarms


@pytest.mark.parametrize("law", LAWS)
def test_a_throttle_with_no_transmitter_may_be_larger_than_believed(law):
    settings = {"control.law": law, "sensors.throttle_opening.fitted": False, "plant.valves.throttle_opening.kvs": 19.2}
    trace = play(10, [], settings, config=LAB).trace
    assert trace.between(7, 10)["Truth.discharge_pressure"].mean() == pytest.approx(2e5, abs=200)


def test_after_an_overspeed_trip_a_slow_drive_does_not_go_on_accelerating():
    step = [(0.5, "Setpoints.discharge_pressure", "2.5 bar")]
    trace = play(8, step, {"interlocks.overspeed.max": "150000 rpm"}, config=LAB).trace
    speed, command, tripped = trace["Truth.speed"], trace["Commands.speed"], np.argmax(trace["Alarms.overspeed"])
    lead = command[tripped - 1] - speed[tripped]
    assert lead > 0.01 * speed[tripped]
    assert speed.max() - speed[tripped] < 0.3 * lead
    assert trace["Truth.surge_cycles"][-1] == 0
