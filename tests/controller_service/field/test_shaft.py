"""What the shaft does when the PLC saturates, forces, hides or delays a value, and when its stop is pressed."""

import os
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from asyncua import ua

from controller_service.exchange.shared_memory import SharedMemory, new_handle
from controller_service.protection.modes import Mode, Refusal, Sequence
from controller_service.runtime.scan_loop import ScanLoop
from surgeline.hil.wiring import inspect_wiring
from surgeline_core.tags import OUTPUTS, Quality
from surgeline_core.units import ATMOSPHERE, RPM
from tests.controller_service.field.plc import (
    ECHO,
    ENABLE,
    ESTOP,
    HIGH,
    PRESSURE,
    SPEED,
    THROTTLE,
    VALVE,
    Codes,
    Types,
    node,
)
from tests.controller_service.field.station import DISCRETE
from tests.support.patience import wait

STANDSTILL = 4000 * RPM
# So that a stop takes few scans.
QUICK_STOP = {"actuators.speed.safe_rate": "300000 rpm/s"}


def trend(controller, tag, seconds):
    """A tag of the rig after each scan."""
    period = controller.config.control.period
    return [controller.scan(period).plc.rig[tag] for _ in range(round(seconds / period))]


def put(plc, tag, value):
    plc.rig.write(plc.rig.index[tag], value)


def written(plc, name):
    return [value for target, value in plc.writes if target == name]


def test_a_transmitter_at_the_top_of_its_range_below_the_set_point_adds_no_speed(station, plc):
    controller = station().in_control()
    plc.quirks.values = {PRESSURE: ua.Variant((2e5 - ATMOSPHERE) / 1e5, Types.Float)}
    plc.quirks.read_statuses = {PRESSURE: HIGH}
    command, speed = plc.rig["Commands.speed"], plc.rig["Truth.speed"]
    controller.controller.request("Setpoints.discharge_pressure", 2.3e5)
    assert max(trend(controller, "Commands.speed", 1.0)) <= command + 10 * RPM
    assert "discharge_pressure_saturated" in controller.alarms
    assert plc.rig["Truth.speed"] < 1.005 * speed


def test_a_closure_behind_a_forced_position_does_not_surge(station, plc, client_state):
    controller = station({"Sensors.throttle_opening": {"node": node(THROTTLE), "unit": "%"}}).in_control()
    plc.quirks.values = {THROTTLE: ua.Variant(100.0, Types.Float)}
    plc.quirks.read_statuses = {THROTTLE: Codes.GoodLocalOverride}
    assert "throttle_opening_forced" in controller.scan(0.005).alarms
    controller.scan(0.1)  # for the valve to open
    put(plc, "Disturbances.throttle_opening", 0.2)
    assert min(trend(controller, "Truth.surge_margin", 1.0)) > 0
    assert plc.rig["Truth.surge_cycles"] == 0
    (wire,) = (wire for wire in inspect_wiring(controller.config, client_state) if wire.problem)
    assert (wire.tag, "is forced" in wire.problem) == ("Sensors.throttle_opening", True)


def test_a_forced_valve_command_stops_the_shaft(station, plc):
    controller = station(settings=QUICK_STOP).in_control()
    plc.quirks.write_statuses = {VALVE: Codes.GoodLocalOverride}
    assert {"recycle_opening_refused", "safe_mode"} <= controller.scan(1.1).alarms
    assert plc.rig["Truth.speed"] < STANDSTILL


def test_a_shutdown_without_a_watchdog_ends_although_a_command_is_forced(station, plc):
    settings = QUICK_STOP | {"supervision.shutdown_timeout": "0.2 s"}
    controller = station({"Commands.heartbeat": None}, settings).in_control()
    plc.quirks.write_statuses = {VALVE: Codes.GoodLocalOverride}
    give_up, handle = time.perf_counter() + 60, new_handle()

    def next_scan():
        assert time.perf_counter() < give_up, "the controller does not end"
        plc.rig.step()
        return time.perf_counter(), 1

    shared = SharedMemory(handle, len(controller.controller.row))
    os.close(handle)
    ScanLoop(controller.cycle, controller.link, shared, next_scan).run(SimpleNamespace(requested=True), None, [])
    assert (controller.mode, controller.controller.commands_are_safe) == ("safe", False)


@pytest.mark.parametrize(("standing", "hidden_as"), [(True, "write-only"), (False, "Bad")])
def test_a_command_that_cannot_be_read_is_never_guessed(station, plc, standing, hidden_as):
    rig = plc.rig
    put(plc, "Commands.recycle_opening", 0.6)
    put(plc, "Commands.speed", 0.0 if standing else 110_000 * RPM)
    for _ in range(200):
        rig.step()
    if hidden_as == "Bad":
        plc.quirks.read_statuses = dict.fromkeys((SPEED, VALVE), Codes.BadDeviceFailure)
    else:
        plc.quirks.write_only = {SPEED, VALVE}
    controller = station(settings={"control.mode": "shadow"}).connected().scan(0.3)
    request, speed = controller.controller.request, rig["Truth.speed"]
    assert {"speed_unknown", "recycle_opening_unknown"} <= controller.alarms
    assert [request("Control.mode", mode) for mode in (Mode.MANUAL, Mode.AUTO)] == [Refusal.COMMAND_UNKNOWN] * 2
    assert controller.scan(0.05).plc.writes == []

    assert request("Control.mode", Mode.SAFE) == Refusal.NONE
    speeds = trend(controller, "Truth.speed", 0.8)
    assert (set(written(plc, SPEED)), set(written(plc, VALVE))) == ({0}, {100})
    assert max(speeds) <= speed + 1 * RPM
    assert speeds[-1] < STANDSTILL


@pytest.mark.parametrize("shown_at_once", [False, True])
def test_writes_that_act_late_end_auto_before_the_shaft_runs_up(station, plc, shown_at_once):
    plc.quirks.shows_beat_at_once = shown_at_once
    controller = station({"Plant.heartbeat_echo": {"node": node(ECHO)}} if shown_at_once else {}).in_control()
    put(plc, "Faults.link.delay", 0.1)
    speed = plc.rig["Truth.speed"]
    controller.controller.request("Setpoints.discharge_pressure", 2.2e5)
    fastest = max(trend(controller, "Truth.speed", 1.5))
    assert (controller.mode, "link_too_slow" in controller.alarms) == ("manual", True)
    assert controller.controller.request("Control.mode", Mode.AUTO) == Refusal.LINK_TOO_SLOW
    assert fastest < speed + 20_000 * RPM  # the new set point takes 13 000 rpm more
    assert plc.rig["Truth.surge_cycles"] == 0


def test_a_stop_that_is_pressed_briefly_trips_and_stays_latched(station, plc):
    controller, rig = station(DISCRETE, QUICK_STOP).in_control(), plc.rig
    assert [rig[name] for name in OUTPUTS] == [1, 0]
    put(plc, "Inputs.estop_ok", 0.0)
    assert (controller.scan(0.01).mode, rig["Outputs.fault"]) == ("safe", 1)
    plc.writes.clear()
    controller.scan(0.09)
    put(plc, "Inputs.estop_ok", 1.0)
    for _ in range(300):
        if not controller.scan(0.005).plc.rig["Outputs.run"]:
            break
    assert rig["Truth.speed"] < STANDSTILL
    assert max(trend(controller, "Truth.speed", 0.2)) < STANDSTILL
    assert (controller.mode, controller.controller.modes.sequence) == ("safe", Sequence.STOPPED)
    assert ("estop" in controller.alarms, set(written(plc, ENABLE)), rig["Outputs.fault"]) == (True, {False}, 1)

    assert controller.controller.request("Control.reset") == Refusal.NONE
    assert max(trend(controller, "Truth.speed", 0.1)) < STANDSTILL
    assert [rig[name] for name in OUTPUTS] == [0, 0]


@pytest.mark.parametrize(
    "status", [Codes.BadSensorFailure, Codes.GoodLocalOverride, None], ids=["Bad", "forced", "stale"]
)
def test_a_stop_circuit_that_cannot_be_believed_trips(station, plc, monkeypatch, status):
    controller = station(DISCRETE, QUICK_STOP).in_control()
    speed = plc.rig["Truth.speed"]
    if status:
        plc.quirks.read_statuses = {ESTOP: status}
    else:
        plc.quirks.stopped_at, plc.quirks.values = datetime.now(UTC), {PRESSURE: ua.Variant(0.99, Types.Float)}
        monkeypatch.setattr(controller.link, "_io", controller.config.io.model_copy(update={"stale_after": 0.0}))
        wait(lambda: controller.read().input_qualities[0] == Quality.STALE)
    assert {"estop", "safe_mode"} <= controller.scan(0.6).alarms
    assert plc.rig["Truth.speed"] < 0.7 * speed
    assert plc.rig["Outputs.fault"] == 1
