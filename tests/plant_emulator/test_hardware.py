"""Actuators, transmitters, the flow element and the PLC's cycle, on each emulated plant with no controller."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant_emulator.rig import Rig
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from tests.support.examples import seeded
from tests.support.hardware import PRESETS, configured
from tests.support.running import run

STEP = 0.002
ACTUATORS = [(preset, name) for preset in PRESETS for name in load_config(preset).actuators]


@cache
def plain(preset):
    return load_config(preset)


def rig_with(preset, hardware):
    config = configured(preset, hardware)
    return Rig(config, operating_point(config, config.true_dynamics), STEP, seed=1)


def play(rig, tag, values, *watched):
    """Write one value before each step. Returns each watched tag before the first step and after every one."""
    rows = [[rig[name] for name in watched]]
    for value in values:
        rig.write(rig.index[tag], value)
        rig.step()
        rows.append([rig[name] for name in watched])
    return np.array(rows).T


def share_of_span(preset, actuator, share, per=""):
    config = plain(preset)
    dimension = config.model.signals[actuator].dimension
    return f"{share * config.actuators[actuator].span / dimension.scale!r} {dimension.display}{per}"


def moved(preset, name, table, shares, **hardware):
    """The actuator's position under these commands, both as shares of its span from where it starts."""
    rig, span = rig_with(preset, {f"plant.actuators.{name}": table} | hardware), plain(preset).actuators[name].span
    start = rig[f"Commands.{name}"]
    (position,) = play(rig, f"Commands.{name}", [start + span * share for share in shares], f"Truth.{name}")
    return (position - start) / span


@pytest.mark.parametrize(("preset", "name"), ACTUATORS)
class TestEveryActuator:
    def test_dead_time_shifts_its_response(self, preset, name):
        prompt, late = (moved(preset, name, {"dead_time": time}, [0.05] * 20) for time in ("0 s", "14 ms"))
        assert prompt[1] > 1e-5
        np.testing.assert_allclose(late, np.r_[[0] * 7, prompt[:-7]], atol=1e-9)

    def test_dead_band_swallows_half_its_width(self, preset, name):
        commands = [0.015] * 5 + [0.05] * 10
        loose = moved(preset, name, {"deadband": share_of_span(preset, name, 0.04)}, commands)
        assert loose[-1] > 1e-4
        np.testing.assert_allclose(loose, moved(preset, name, {}, [0] * 5 + [0.03] * 10), atol=1e-9)

    def test_it_rises_and_falls_at_separate_rates(self, preset, name):
        rates = {key: share_of_span(preset, name, x, "/s") for key, x in (("rate", 0.06), ("fall_rate", 0.02))}
        speeds = np.diff(moved(preset, name, rates, [0.1] * 20 + [-0.1] * 20)) / STEP
        np.testing.assert_allclose(speeds, [0.06] * 20 + [-0.02] * 20, rtol=1e-6)


@seeded(25)
@given(st.sampled_from(["0 s", "0.1 s"]), st.integers(0, 30), st.lists(st.floats(0, 0.8), min_size=5, max_size=30))
def test_no_commands_move_a_valve_beyond_its_rates(lag, milliseconds, commands):
    table = {"lag": lag, "rate": "200 %/s", "fall_rate": "50 %/s", "dead_time": f"{milliseconds} ms", "deadband": "2 %"}
    speeds = np.diff(moved("recycle_loop", "recycle_opening", table, np.repeat(commands, 4).tolist())) / STEP
    assert -0.5 - 1e-9 <= speeds.min() <= speeds.max() <= 2 + 1e-9


def driven(preset, hardware, *watched):
    """A tenth more drive for 100 steps, which moves pressure and flow."""
    rig = rig_with(preset, hardware)
    drive = f"Commands.{rig.config.model.machines[0].drive}"
    return play(rig, drive, [1.1 * rig[drive]] * 100, *watched)


def pressure_of(preset):
    return plain(preset).model.machines[0].signal("discharge_pressure")


def element_for(preset):
    """A flow element on the last machine. Its data sheet point is far from the plant's inlet."""
    machine = plain(preset).model.machines[-1]
    point = {"flow": "2 kg/s", "differential_pressure": "0.1 bar", "pressure": "3 bar", "temperature": "350 K"}
    return machine, {
        "flow_element": point,
        f"sensors.{machine.signal('flow_dp')}": {"min": "0 bar", "max": "50 bar"},
        f"sensors.{machine.signal('suction_temperature')}": {"min": "200 K", "max": "500 K", "noise": "0 K"},
    }


@pytest.mark.parametrize("preset", PRESETS)
class TestEveryPlant:
    def test_a_lagging_transmitter_obeys_its_equation(self, preset):
        name, lag = pressure_of(preset), 0.05
        hardware = {f"plant.sensors.{name}": {"lag": f"{lag} s", "noise": "0 Pa"}}
        read, true = driven(preset, hardware, f"Sensors.{name}", f"Truth.{name}")
        behind = true - read
        assert np.abs(behind).max() > 0.1 * np.ptp(true) > 0
        slope = np.diff(read) / STEP
        np.testing.assert_allclose(lag * slope, (behind[1:] + behind[:-1]) / 2, atol=0.005 * np.abs(behind).max())

    def test_a_reading_is_rounded_to_its_resolution(self, preset):
        name = pressure_of(preset)
        hardware = {f"sensors.{name}": {"resolution": "0.25 Pa", "noise": "0 Pa"}}
        read, true = driven(preset, hardware, f"Sensors.{name}", f"Truth.{name}")
        assert not (read % 0.25).any()
        assert 0.1 < np.abs(read - true).max() <= 0.125

    def test_the_plc_holds_its_inputs_and_outputs_through_a_cycle(self, preset):
        name, drive = pressure_of(preset), plain(preset).model.machines[0].drive
        hardware = {"io.cycle": "10 ms", f"sensors.{name}.noise": "0 Pa"}
        read, true = driven(preset, hardware, f"Sensors.{name}", f"Truth.{name}")
        assert len(set(read)) > 10
        np.testing.assert_array_equal(read, np.repeat(true[::5], 5)[: len(read)])
        ramp = np.linspace(0, 0.02, 20)
        held = moved(preset, drive, {}, ramp.tolist(), **{"io.cycle": "10 ms"})
        np.testing.assert_allclose(held, moved(preset, drive, {}, np.repeat(ramp[::5], 5).tolist()), atol=1e-12)

    def test_the_flow_element_goes_with_the_square_of_flow_over_density(self, preset):
        machine, hardware = element_for(preset)
        names = ("Sensors.flow_dp", "Truth.mass_flow", "Truth.suction_pressure", "Sensors.suction_temperature")
        drop, flow, pressure, kelvin = driven(preset, hardware, *map(machine.signal, names))
        np.testing.assert_allclose(drop, 0.1e5 * (flow / 2) ** 2 * (3e5 / pressure) * (kelvin / 350), rtol=1e-9)

    def test_a_hot_inlet_lowers_the_flow(self, preset):
        machine, hardware = element_for(preset)
        rig = rig_with(preset, hardware)
        heated = "feed_temperature" if preset == "co2_injection" else machine.signal("suction_temperature")
        tag, watched = f"Disturbances.{heated}", map(machine.signal, ("Truth.mass_flow", "Sensors.suction_temperature"))
        flow, kelvin = play(rig, tag, [rig[tag] + 20] * (500 if preset == "co2_injection" else 3), *watched)
        assert kelvin[-1] > kelvin[0] + 0.5
        assert flow[-1] < (1 - 1e-4) * flow[0]

    def test_the_controller_gets_the_true_margin_from_the_flow_element(self, preset):
        machine, hardware = element_for(preset)
        config, sensor = plain(preset), machine.signal("sensors.mass_flow")
        hardware[machine.signal("sensors.flow_dp")]["lag"] = "20 ms"
        if machine.signal("mass_flow") in config.sensors:
            hardware[sensor] = {"required": False, "fitted": False}
        trace = run(config.demo, hardware, duration=20 * config.control.period, events=[]).trace
        measured, true = (trace[machine.signal(n)][-1] for n in ("Protection.measured_margin", "Truth.surge_margin"))
        assert measured == pytest.approx(true, abs=0.01)


def test_a_differential_pressure_saturates_at_its_range():
    hardware = element_for("gt2252")[1] | {"sensors.flow_dp": {"min": "0 mbar", "max": "1 mbar"}}
    read, true = driven("gt2252", hardware, "Sensors.flow_dp", "Truth.flow_dp")
    assert true.max() > 100
    np.testing.assert_allclose(read, np.minimum(true, 100))


def test_a_cycle_that_is_no_whole_number_of_steps_keeps_its_mean():
    (read,) = driven("gt2252", {"io.cycle": "5 ms"}, "Sensors.discharge_pressure")
    assert np.count_nonzero(np.diff(read)) == 100 * STEP / 0.005


def test_a_transmitter_reaches_63_per_cent_of_a_step_after_its_lag():
    rig = rig_with("gt2252", {"sensors.back_pressure": {"lag": "0.1 s", "noise": "0 Pa"}})
    start = rig["Sensors.back_pressure"]
    (read,) = play(rig, "Disturbances.back_pressure", [start + 1000] * 50, "Sensors.back_pressure")
    assert read[-1] - start == pytest.approx(1000 * (1 - 1 / math.e), rel=0.01)
