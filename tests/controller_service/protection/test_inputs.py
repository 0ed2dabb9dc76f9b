"""Inputs, the interlocks on them, and the discrete outputs."""

import pytest

from controller_service.protection.modes import Refusal
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import plant_tags
from tests.support.inputs import BEARING, INPUTS
from tests.support.loop import Loop
from tests.support.running import run, unmet

INTERLOCKED = INPUTS | BEARING | {"interlocks.hot_bearing": {"signal": "bearing", "max": "110 degC", "action": "warn"}}


@pytest.mark.parametrize("preset", ["gt2252", "wet_gas", "series_train"])
def test_a_stop_that_is_pressed_briefly_trips_and_stays_latched(preset):
    loop = Loop(preset, INTERLOCKED).run(0.1)
    assert (loop["Outputs.run"], loop["Outputs.fault"], loop.text("Control.first_trip")) == (1, 0, "none")
    loop.put("Inputs.estop_ok", False)
    assert (loop.run(0).text("Control.mode"), loop["Outputs.fault"]) == ("safe", 1)
    assert loop.put("Control.reset") == Refusal.CAUSE_PRESENT.reason
    loop.put("Inputs.oil_pressure", "1 bar")
    loop.run(0.1).put("Inputs.estop_ok", True)
    loop.until("Control.sequence", "stopped", 15)
    assert (loop["Outputs.run"], loop["Outputs.fault"], {"estop", "low_oil"} <= loop.alarms) == (0, 1, True)
    assert (loop.text("Control.first_trip"), loop.text("Control.start_blocked_by")) == ("estop", "low_oil")
    loop.put("Inputs.oil_pressure", "3 bar")
    assert loop.run(0).text("Control.start_blocked_by") == "safe_mode"
    assert loop.put("Control.reset") is None
    assert (loop.run(0.2)["Outputs.run"], loop["Outputs.fault"], loop.text("Control.first_trip")) == (0, 0, "none")
    assert (loop.put("Control.start"), loop.run(0)["Outputs.run"]) == (None, 1)


def test_a_delay_lets_a_short_dip_pass_and_a_warning_stops_nothing():
    loop = Loop(settings=INTERLOCKED).run(0.05)
    loop.put("Inputs.bearing", "400 K")
    loop.put("Inputs.oil_pressure", "1.9 bar")
    loop.run(0.9).put("Inputs.oil_pressure", "2.1 bar")
    assert (loop.run(0.2).text("Control.mode"), loop.alarms) == ("auto", {"hot_bearing"})
    loop.put("Inputs.oil_pressure", "1.9 bar")
    assert loop.until("Control.first_trip", "low_oil", 2) == pytest.approx(1.0)


def test_a_bad_input_is_unhealthy_but_a_lost_message_is_not():
    loop = Loop(settings=INTERLOCKED).run(0.05)
    loop.put("Faults.link.loss", "100 %")
    loop.run(0.05).put("Faults.link.loss", "0 %")
    assert loop.run(0.05).text("Control.mode") == "auto"
    loop.put("Faults.estop_ok.bad_status")
    assert loop.run(0).alarms >= {"estop", "estop_ok_invalid", "safe_mode"}


@pytest.mark.parametrize(
    ("tag", "bad", "good", "cause"),
    [("Inputs.drive_ready", False, True, "drive_not_ready"), ("Inputs.oil_pressure", "1 bar", "3 bar", "low_oil")],
)
def test_a_start_is_blocked_at_once_and_is_not_made_up_for_later(tag, bad, good, cause):
    loop = Loop(settings=INTERLOCKED).run(0.05)
    loop.put(tag, bad)
    assert loop.run(0.1).text("Control.sequence") == "running"
    loop.put("Control.stop")
    assert loop.run(0.1).put("Control.start") == Refusal.START_BLOCKED.reason
    assert loop.text("Control.start_blocked_by") == cause
    loop.put(tag, good)
    assert (loop.run(0.1).text("Control.sequence"), loop.put("Control.start")) == ("stopping", None)


@pytest.mark.parametrize("pressed", [None, "Inputs.estop_ok", "Inputs.drive_ready"])
def test_a_controller_that_is_launched_in_auto_does_not_start_when_a_stop_is_released(pressed):
    loop = Loop(settings=INTERLOCKED, initial={pressed: False} if pressed else {})
    loop.rig.write_commands([0.0, 1.0], 0)
    for _ in range(300):
        loop.rig.step()
    loop.run(0.2)
    if pressed:
        loop.put(pressed, True)
    assert (loop.run(0.6)["Commands.speed"] > 0) == (pressed is None)
    assert loop.text("Control.mode") == "auto"


def test_inputs_are_healthy_at_the_start_and_keep_their_own_units():
    config = load_config().with_settings(
        {
            "inputs": {"door_open": {}, "oil": {"unit": "barg"}, "shake": {"unit": "mm/s", "label": "VT1"}},
            "interlocks.door": {"signal": "door_open", "require": False},
            "interlocks.oil": {"signal": "oil", "min": "301.325 kPa", "max": "6 barg"},
            "interlocks.shake": {"signal": "shake", "max": "0.01 m/s"},
            "sensors.speed.label": "ST101",
        }
    )
    shown = [config.inputs[name].text(value) for name, value in config.nominal_inputs.items()]
    assert shown == ["false", "4 barg", "9 mm/s"]
    described = {tag.name: tag.description for tag in plant_tags(config)}
    assert (described["Inputs.shake"], described["Sensors.speed"][-7:]) == ("Shake (VT1)", "(ST101)")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"interlocks.x": {"signal": "estop"}}, "interlocks.x.signal: .*estop_ok"),
        ({"interlocks.x": {"signal": "estop_ok"}}, "give require = true or false"),
        ({"interlocks.x": {"signal": "estop_ok", "require": "yes"}}, "interlocks.x.require"),
        ({"interlocks.x": {"signal": "speed", "require": True}}, "is for a Boolean input"),
        ({"interlocks.x": {"signal": "oil_pressure"}}, "give min or max"),
        ({"interlocks.low_oil.min": "2 K"}, "wrong kind of unit"),
        ({"interlocks.low_oil.action": "stop"}, "interlocks.low_oil.action"),
        ({"inputs.speed": {}}, "a signal of the plant already has this name"),
        ({"inputs": {"oil level": {}}}, "only letters, digits and _"),
        ({"inputs.x": {"unit": "bananas"}}, "inputs.x.unit: 'bananas' is not a known unit"),
        ({"inputs.x": {"nominal": "3 bar"}}, "or add its unit"),
        ({"io.tags": {"Inputs.estop_ok": {"node": "i=1", "unit": "%"}}}, "is a Boolean, and is not scaled"),
        ({"io.tags": {"Sensors.discharge_pressure": {"node": "i=1"}}}, '"Inputs.estop_ok" is required'),
    ],
)
def test_a_wrong_input_or_interlock_is_named(settings, words):
    with pytest.raises(BadInputError, match=words):
        load_config().with_settings(INTERLOCKED).with_settings(settings)


def test_an_interlock_keeps_a_name_that_a_newer_alarm_has_too():
    loop = Loop(
        settings={"interlocks.stalled": {"signal": "speed", "min": "180000 rpm"}}, initial={"Control.mode": "shadow"}
    )
    assert loop.run(0.05).alarms == {"stalled"}
    assert "protection_stalled" in loop.controller.alarms.catalog


def test_the_shipped_scenario_presses_the_stop():
    assert not unmet(run("gt2252/emergency_stop"))
