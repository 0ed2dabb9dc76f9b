"""The machine moves only when asked: dead drives, stops, saturated and missing readings, and late commands."""

import math

import numpy as np
import pytest

from controller_service.protection.modes import Refusal
from controller_service.scan.layout import SHUT_DOWN
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.tags import Quality
from surgeline_core.units import RPM
from tests.support.lab_rig import SHARED
from tests.support.loop import Loop
from tests.support.running import unmet

NO_SPEED_SENSOR = {"sensors.speed.fitted": False}
NO_POSITION_SENSORS = NO_SPEED_SENSOR | {"sensors.recycle_opening.fitted": False}
HEAVIER_SHAFT = {"plant.parameters.inertia": "3 kg*m^2", "plant.parameters.slip_radius_squared": "0.033 m^2"}
SLOW_VALVE = {"actuators.recycle_opening.rate": "200 %/s", "protection.trip_hold": "1 s"}


@pytest.mark.parametrize("path", sorted(SHARED.glob("cases/safety/*.toml")), ids=lambda path: path.stem)
def test_the_shared_cases(path):
    assert not unmet(simulate(load_scenario(str(path))))


@pytest.mark.parametrize(
    ("preset", "settings", "pressed_for"),
    [
        ("co2_injection", {}, 1.3),
        ("co2_injection", HEAVIER_SHAFT, 2.0),
        ("series_train", {}, 1.5),
        ("recycle_loop", {}, 1.0),
        ("gt2252", {}, 0.7),
        ("gt2252_lab", {}, 3.0),
        ("gt2252", NO_POSITION_SENSORS, 1.3),
        ("wet_gas", NO_SPEED_SENSOR | {"interlocks.low_flow.action": "warn"}, 2.5),
    ],
)
def test_a_stop_in_the_plc_trips_and_its_release_restarts_nothing(preset, settings, pressed_for):
    loop = Loop(preset, settings).run(0.2)
    loop.link.stop_pressed = True
    loop.run(pressed_for)
    assert loop.text("Control.mode") == "safe"
    assert loop.text("Control.first_trip").endswith(("_not_following", "stalled"))
    loop.link.stop_pressed, speed = False, loop[loop.speeds[0]]
    assert max(loop.trend(loop.speeds[0], pressed_for)) <= speed + 1 * RPM
    assert loop.put("Control.start") == Refusal.LATCHED.reason
    assert loop.put("Control.reset") is None
    assert max(loop.trend(loop.speeds[0], 0.2)) <= speed + 1 * RPM


@pytest.mark.parametrize(("inertia", "load"), [(1.0, 0.024), (4.0, 0.036)])
def test_a_wrong_inertia_and_load_are_not_taken_for_a_dead_drive(inertia, load):
    wrong = {"plant.parameters.inertia": f"{inertia} kg*m^2", "plant.parameters.slip_radius_squared": f"{load} m^2"}
    loop = Loop("co2_injection", wrong | {"interlocks.overtemperature.action": "warn"}).run(2)
    loop.put("Control.stop")
    loop.run(25).put("Control.start")
    assert not any(loop.trend("Alarms.torque_not_following", 6))


def test_a_shaft_that_runs_down_in_manual_does_not_start_again_in_auto():
    loop = Loop("series_train", initial={"Control.mode": "manual"}).run(0.2)
    for name in ("Manual.torque_1", "Manual.torque_2"):
        loop.put(name, "0 N*m")
    loop.until("Control.first_trip", "stalled", 40)
    assert loop.put("Control.mode", "auto") == Refusal.LATCHED.reason


@pytest.mark.parametrize("end", ["Control.stop", "Faults.link.loss"])
@pytest.mark.parametrize("settings", [{}, HEAVIER_SHAFT], ids=["exact model", "wrong model"])
def test_a_stop_takes_off_the_torque_that_accelerates_the_shaft(end, settings):
    loop = Loop("co2_injection", settings, {"Control.mode": "manual"}).run(0.5)
    loop.put("Manual.torque", "1800 N*m")
    loop.run(0.45).write(end, 1.0)
    if end == "Faults.link.loss":
        while not loop["Emulator.watchdog_tripped"]:
            loop.run(0)
    torques, speeds = np.array([(loop.run(0)["Commands.torque"], loop["Truth.speed"]) for _ in range(60)]).T
    assert (np.diff(torques) <= 0).all()
    # At its full rate the torque is off within 0.45 s, and it lags by 0.1 s. safe_delay alone lasts 1.5 s.
    assert speeds.argmax() * 0.05 <= 0.6


def test_a_drive_that_comes_unstuck_during_the_trip_adds_no_speed():
    loop = Loop(settings={"actuators.speed.safe_delay": "1 s"}).run(0.1)
    loop.put("Faults.speed.stuck")
    loop.put("Setpoints.discharge_pressure", "2.6 bar")
    loop.until("Control.first_trip", "speed_not_following", 1)
    speed = loop.run(0.25)["Truth.speed"]
    loop.put("Faults.speed.stuck", False)
    assert max(loop.trend("Truth.speed", 0.5)) < 1.002 * speed


def test_a_speed_reading_that_drops_does_not_hurry_the_stop_into_surge():
    loop = Loop().run(0.1)
    loop.link.readings["speed"] = lambda value: (value / 2, Quality.GOOD)
    loop.until("Control.sequence", "stopping", 1)
    assert max(loop.trend("Truth.surge_cycles", 2)) == 0


def test_safe_does_not_raise_a_drive_to_its_idle_speed():
    loop = Loop("gt2252_paper", initial={"Control.mode": "manual", "Manual.speed": "116000 rpm"}).run(0.1)
    loop.put("Control.mode", "safe")
    assert max(loop.trend("Commands.speed", 0.3)) == pytest.approx(116_000 * RPM)


@pytest.mark.parametrize("every", [1, 2, 5])
def test_the_safe_ramp_follows_the_clock_when_scans_are_missed(every):
    loop = Loop(settings={"supervision.overrun_share": "99 %"}).run(0.1)
    command = loop["Commands.speed"]
    loop.put("Control.mode", "safe")
    # 0.3 s of delay, then 100 000 rpm/s
    assert (command - loop.trend("Commands.speed", 1.0, every)[-1]) / RPM == pytest.approx(70_000, abs=3000)


def test_the_safe_ramp_follows_the_clock_when_messages_are_lost():
    loop = Loop().run(0.1)
    command = loop["Commands.speed"]
    loop.put("Faults.link.loss", "25 %")
    loop.put("Control.mode", "safe")
    assert (command - loop.run(1.0)["Commands.speed"]) / RPM == pytest.approx(70_000, abs=3000)


@pytest.mark.parametrize("link_timeout", [0.15, 0.16])
def test_a_valve_makes_up_for_no_more_than_the_link_timeout(link_timeout):
    loop = Loop("gt2252_lab", {"supervision.link_timeout": f"{link_timeout} s"}).run(0.2)
    loop.put("Control.mode", "safe")
    before = loop.run(0.1)["Commands.recycle_opening"]
    loop.simulation.advance(8)  # 0.16 s
    rate = loop.config.actuators["recycle_opening"].rate
    assert loop["Commands.recycle_opening"] - before == pytest.approx(rate * link_timeout)


@pytest.mark.parametrize(("preset", "settings"), [("series_train", {}), ("gt2252_lab", NO_SPEED_SENSOR)])
def test_stopped_means_that_the_shaft_stands(preset, settings):
    loop = Loop(preset, settings | {"supervision.standstill_speed": "300 rpm"}).run(0.2)
    loop.put("Control.stop")
    while loop.run(0).text("Control.sequence") == "stopping":
        assert (loop["Outputs.run"], loop.rig.time < 20) == (1, True)
    assert 250 < max(loop[speed] for speed in loop.speeds) / RPM < 310
    assert loop["Outputs.run"] == 0


def test_a_shutdown_does_not_wait_for_the_shaft_and_leaves_no_fault():
    loop = Loop("co2_injection").run(0.2)
    loop.controller.request(SHUT_DOWN.name)
    while not loop.run(0).controller.commands_are_safe:
        assert loop.rig.time < 8
    assert (loop["Outputs.run"], loop["Outputs.fault"], loop.text("Control.sequence")) == (0, 0, "stopping")


@pytest.mark.parametrize("preset", ["gt2252", "co2_injection"])
def test_a_command_that_is_lost_with_the_link_is_not_guessed(preset):
    """The watchdog has ramped the drive down meanwhile, so the last value that we wrote would raise it."""
    loop = Loop(preset, NO_POSITION_SENSORS if preset == "gt2252" else {}).run(0.2)
    loop.link.unreadable = set(loop.config.actuators)
    loop.put("Faults.link.loss", "100 %")
    loop.run(2.5 if preset == "co2_injection" else 1).link.sent.clear()
    loop.put("Faults.link.loss", "0 %")
    drive = [sent[0] for sent in loop.run(2).link.sent if not math.isnan(sent[0])]
    assert set(drive) == {0}


def test_a_stop_after_shadow_ramps_from_what_the_panel_has_set_since():
    loop = Loop().run(0.1)
    loop.put("Control.mode", "shadow")
    loop.run(0.05).rig.write_commands([150_000 * RPM, 0.0], 0)
    loop.run(0.2).put("Control.mode", "safe")
    assert loop.run(0.05)["Commands.speed"] == pytest.approx(150_000 * RPM)


def test_a_measured_position_stands_in_for_a_command_unless_it_is_forced():
    loop = Loop(initial={"Control.mode": "shadow"})
    loop.link.unreadable = {"speed"}
    loop.link.readings["speed"] = lambda value: (value, Quality.FORCED)
    assert loop.run(0.05).put("Control.mode", "manual") == Refusal.COMMAND_UNKNOWN.reason
    loop.link.readings.clear()
    speed = loop.run(0.2)["Truth.speed"]
    assert loop.put("Control.mode", "manual") is None
    assert loop.run(0.1)["Commands.speed"] == pytest.approx(speed, abs=250 * RPM)


@pytest.mark.parametrize(
    ("preset", "law", "top", "wanted", "seconds"),
    [
        ("gt2252", "nmpc", 2.1e5, "2.6 bar", 1.5),
        ("gt2252_lab", "pi", 2.1e5, "2.6 bar", 10),
        ("wet_gas", "backstepping", 1.37e5, "1.45 bar", 1.5),
        ("co2_injection", "cascade_pi", 129e5, "138 bar", 20),
    ],
)
def test_no_law_accelerates_on_a_saturated_pressure(preset, law, top, wanted, seconds):
    loop = Loop(preset, {"control.law": law}).run(0.2)
    start, tag = loop["Truth.discharge_pressure"], "Setpoints.discharge_pressure"
    loop.link.readings["discharge_pressure"] = lambda value: (min(value, top), Quality.HIGH_LIMIT * (value >= top))
    loop.put(tag, wanted)
    loop.until("Alarms.discharge_pressure_saturated", "true", seconds)
    speed, command = loop["Truth.speed"], loop.link.sent[-2][0]
    if "speed" in loop.config.actuators:
        assert max(loop.trend("Commands.speed", 0.9)) <= command
    assert max(loop.trend("Truth.speed", seconds)) < 1.02 * speed
    assert (loop.text("Control.mode"), "discharge_pressure_saturated" in loop.alarms) == ("auto", True)
    loop.write(tag, start)
    assert loop.run(2 * seconds)["Truth.discharge_pressure"] == pytest.approx(start, abs=0.2 * (top - start))
    assert "discharge_pressure_saturated" not in loop.alarms


def test_low_limits_at_standstill_and_a_shut_valve_raise_no_alarm():
    loop = Loop("gt2252", {"disturbances.back_pressure.nominal": "101325 Pa"})
    for name, bottom in (("discharge_pressure", 101_500.0), ("speed", 0.0), ("recycle_opening", 0.0)):
        loop.link.readings[name] = lambda value, b=bottom: (max(value, b), Quality.LOW_LIMIT * (value <= b))
    loop.run(0.3).put("Control.stop")
    loop.until("Control.sequence", "stopped", 3)
    assert loop.run(0.5).put("Control.start") is None
    assert not loop.run(2.5).alarms


@pytest.mark.parametrize(("beyond", "trips"), [(0.01, False), (0.02, True)])
def test_a_reading_may_lie_a_little_beyond_its_range(beyond, trips):
    loop = Loop(settings={"sensors.back_pressure.min": "1.23 bar", "sensors.back_pressure.max": "2.23 bar"})
    loop.link.readings["back_pressure"] = lambda value: (1.23e5 - beyond * 1e5, Quality.GOOD)
    assert ("back_pressure_out_of_range" in loop.run(0.2).alarms) == trips


@pytest.mark.parametrize("gap", ["bad sample", "lost message"])
@pytest.mark.parametrize("fault", ["stuck valve", "overspeed"])
def test_a_missing_sample_does_not_restart_a_trip_time(fault, gap):
    loop = Loop(settings={"interlocks.overspeed": {"max": "150000 rpm", "delay": "1 s"}, "estimator.gate_time": "9 s"})
    loop.run(0.1).put("Control.mode", "manual")
    if fault == "stuck valve":
        sensor, alarm = "recycle_opening", "recycle_opening_not_following"
        loop.put("Faults.recycle_opening.stuck")
        loop.put("Manual.recycle_opening", "60 %")
    else:  # the filter rejects this reading, so the estimate stays below the limit
        sensor, alarm = "speed", "overspeed"
        loop.put("Manual.speed", "148000 rpm")
        loop.run(0.3).put("Faults.speed.bias", "4000 rpm")
    tag = f"Faults.{sensor}.bad_status" if gap == "bad sample" else "Faults.link.loss"
    for _ in range(11):
        loop.run(0.095).write(tag, 1.0)
        loop.run(0).write(tag, 0.0)
    assert loop.text("Control.first_trip") == alarm


@pytest.mark.parametrize(
    "requests",
    [
        [("Control.law", "pi")],
        [("Control.law", "nmpc")],
        [("Tuning.gain_scheduling.slow_pole", "15 1/s")],
        [("Control.mode", "manual"), ("Manual.recycle_opening", "0 %")],
        [("Control.stop", True), ("Control.start", True)],
        [("Control.reset", True)],
        [("Control.mode", "shadow")],
    ],
    ids=lambda requests: requests[0][0] + "=" + str(requests[0][1]),
)
def test_no_request_weakens_a_surge_response(requests):
    loop = Loop(settings=SLOW_VALVE | {"actuators.recycle_opening.start": "0 %"}, every_law=True).run(0.1)
    loop.put("Disturbances.throttle_opening", "0 %")
    loop.run(0.06).put("Disturbances.throttle_opening", "100 %")
    loop.until("Alarms.surge", "true", 0.1)
    line = loop["Protection.control_line"]
    for tag, value in requests:
        assert loop.put(tag, value) in (None, Refusal.SURGE_RESPONSE.reason)
    openings = loop.trend("Commands.recycle_opening", 0.9)
    assert (min(np.diff(openings)), openings[-1]) == (0, 1)
    assert loop["Protection.control_line"] > 0.12 < line


@pytest.mark.parametrize(
    ("preset", "borne", "too_long", "ends_in"),
    [("gt2252", 0.03, 0.1, "manual"), ("series_train", 0.05, 0.3, "manual"), ("recycle_loop", 0.002, 0.02, "safe")],
)
def test_auto_ends_when_commands_act_too_late(preset, borne, too_long, ends_in):
    loop = Loop(preset).run(0.1)
    loop.write("Faults.link.delay", borne)
    assert (loop.run(20 * borne).text("Control.mode"), loop["Timing.command_delay"]) == ("auto", pytest.approx(borne))
    loop.write("Faults.link.delay", too_long)
    loop.until("Control.mode", ends_in, too_long + 11 * loop.config.control.period)
    assert "link_too_slow" in loop.alarms
    assert loop.put("Control.mode", "auto")
    loop.write("Faults.link.delay", 0.0)
    assert loop.run(1.1).text("Control.mode") == ends_in
    assert (loop.put("Control.reset"), loop.put("Control.mode", "auto")) == (None, None)


def test_auto_is_refused_while_the_estimate_is_lost():
    loop = Loop(initial={"Control.mode": "manual"}).run(0.1)
    loop.put("Faults.discharge_pressure.bias", "1 bar")
    loop.until("Alarms.estimator_reset", "true", 1)
    for _ in range(10):
        assert loop.run(0.07).put("Control.mode", "auto") == Refusal.ESTIMATE_LOST.reason
    loop.put("Faults.discharge_pressure.bias", "0 bar")
    assert loop.run(2).put("Control.mode", "auto") is None


def test_a_law_that_bears_less_delay_than_the_link_has_hands_over_to_its_fallback():
    loop = Loop(settings={"control.law": "nmpc"}).run(0.05)
    loop.put("Faults.link.delay", "30 ms")
    loop.put("Setpoints.discharge_pressure", "2.2 bar")
    assert max(loop.trend("Truth.speed", 1.5)) < 160_000 * RPM
    assert (loop.text("Control.mode"), loop.text("Control.law")) == ("auto", "gain_scheduling")
    assert "law_fallback" in loop.alarms


def test_such_a_law_without_a_fallback_ends_auto():
    loop = Loop(settings={"control.law": "pi", "laws.pi.max_command_delay": "10 ms"}).run(0.05)
    loop.put("Faults.link.delay", "20 ms")
    assert loop.run(0.1).text("Control.mode") == "manual"


def test_a_stuck_drive_trips_although_its_transmitter_is_lost_again_and_again():
    loop = Loop().run(0.1)
    loop.put("Faults.speed.stuck")
    loop.put("Setpoints.discharge_pressure", "2.4 bar")
    for _ in range(2):
        loop.run(0.29).put("Faults.speed.bad_status")
        loop.run(0.11).put("Faults.speed.bad_status", False)
    assert loop.text("Control.first_trip") == "speed_not_following"


def test_a_saturated_pressure_does_not_wind_the_other_machine_down():
    loop, top = Loop("series_train").run(0.5), 1.035e5
    speed = loop["Truth.speed_2"]
    loop.link.readings["discharge_pressure_1"] = lambda value: (min(value, top), Quality.HIGH_LIMIT * (value >= top))
    loop.put("Setpoints.discharge_pressure_1", "1.06 bar")
    assert min(loop.trend("Truth.speed_2", 15)) > 0.9 * speed


@pytest.mark.parametrize(
    ("preset", "settings", "disturbances"),
    [
        ("series_train", {"plant.parameters.inertia": "0.6 kg*m^2"}, {}),
        ("co2_injection", {}, {"load_torque": "250 N*m"}),
        (
            "gt2252",
            NO_SPEED_SENSOR | {"plant.parameters.recycle_constant": "9e-4 kg/s/Pa^0.5"},
            {"back_pressure": "1.013 bar"},
        ),
        (
            "gt2252_lab",
            NO_SPEED_SENSOR | {"sensors.suction_pressure.fitted": False},
            {"suction_pressure": "0.9 bar", "back_pressure": "0.9 bar"},
        ),
    ],
    ids=["heavy shaft", "friction", "large valve", "altitude"],
)
def test_a_healthy_machine_that_differs_from_its_model_stops_without_a_trip(preset, settings, disturbances):
    loop = Loop(preset, settings, {f"Disturbances.{name}": value for name, value in disturbances.items()}).run(0.5)
    loop.put("Control.stop")
    assert loop.run(3 if preset == "gt2252" else 10).text("Control.first_trip") == "none"


def test_a_reading_that_the_plc_clamps_at_zero_is_not_frozen_at_standstill():
    loop = Loop(settings={"sensors.discharge_pressure.min": "0 barg", "disturbances.back_pressure.nominal": "0 barg"})
    loop.link.readings["discharge_pressure"] = lambda value: (max(value - 4000, 101_325), Quality.GOOD)
    loop.run(0.3).put("Control.stop")
    assert (loop.run(2.5).text("Control.mode"), loop.put("Control.start")) == ("auto", None)


def test_a_stop_that_does_not_end_is_named():
    loop = Loop(settings={"supervision.start_timeout": "0.5 s"}).run(0.05)
    loop.put("Faults.speed.bias", "5000 rpm")
    loop.put("Control.stop")
    loop.until("Alarms.still_turning", "true", 3)
    assert (loop.text("Control.sequence"), loop["Outputs.run"]) == ("stopping", 1)
