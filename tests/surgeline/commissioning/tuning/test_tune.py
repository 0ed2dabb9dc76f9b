"""What `tune` keeps, what it refuses, and whether its margins are true."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surgeline.commissioning.data_sheet_form import data_sheet_form
from surgeline.commissioning.tuning.derivation import Derivation
from surgeline.commissioning.tuning.loops import Loop, margins
from surgeline.commissioning.tuning.provenance import outdated_tuning
from surgeline.commissioning.tuning.report import assumed_hardware
from surgeline.commissioning.tuning.user_limits import UserLimits, overridden_limits
from surgeline_core.config.document import Layer, flattened, shipped
from surgeline_core.config.load import load_config
from tests.support.examples import seeded
from tests.support.running import play, surgeline


@pytest.fixture(scope="module")
def lab():
    return Derivation(load_config("gt2252_lab"))


def rig(tmp_path, text, base="gt2252_lab"):
    (path := tmp_path / "rig.toml").write_text(f'extends = "{base}"\n{text}')
    return str(path)


def test_the_lab_preset_holds_what_tune_derives(lab):
    preset, derived = flattened(load_config("gt2252_lab").document.table), flattened(lab.settings)
    assert lab.config.control.period == load_config("gt2252_lab").control.period
    del derived["control.period"]  # which the preset writes in ms

    def numbers(table):
        return [float(text) for key in derived for text in re.findall(r"\d[\d.]*", str(table[key]))]

    assert numbers(preset) == pytest.approx(numbers(derived), rel=0.05)


def test_a_tuning_uses_nothing_that_only_the_emulator_knows(lab):
    hidden = {"plant.parameters.plenum_volume": "10 l", "plant.actuators.recycle_opening.dead_time": "1 s"}
    assert Derivation(load_config("gt2252_lab").with_settings(hidden)).settings == lab.settings


def test_no_limit_of_the_user_is_widened(tmp_path, lab):
    tighter = {
        "actuators.speed.max": "170000 rpm",
        "actuators.speed.follow_tolerance": "3 krpm",
        "interlocks.overpressure.max": "2.6 bar",
        "interlocks.overspeed.delay": "20 ms",
        "setpoints.discharge_pressure.rate": "20 mbar/s",
        "protection.control_line": "30 %",
        "protection.mismatch_by": "40 %",
        "actuators.speed.safe_delay": "2 s",
    }
    lines = [f'{key} = "{value}"' for key, value in (tighter | {"supervision.start_timeout": "1 h"}).items()]
    derivation = Derivation(load_config(rig(tmp_path, "\n".join(lines))))
    tuned = flattened(derivation.config.document.table)
    assert {key: tuned[key] for key in tighter} == tighter
    assert derivation.config.supervision.start_timeout < 60
    assert "protection.control_line" in derivation.limits.kept


def test_a_derived_limit_is_not_the_user_s_until_it_is_changed(tmp_path):
    derived = {"supervision.start_timeout": "40 s", "protection.control_line": "21 %", "protection.trip_line": "8 %"}
    mark = "-".join(["hardware", *UserLimits([]).checksums(derived)])
    edited = derived | {"protection.trip_line": "10 %", "io.endpoint": "opc.tcp://127.0.0.1:1", "tuned_for": mark}
    (tuned := tmp_path / "tuned.toml").write_text(
        "".join(f'{key} = "{value}"\n' for key, value in (edited | {"extends": "rig.toml"}).items())
    )
    rig(tmp_path, 'protection.control_line = "40 %"')
    config = load_config(str(tuned))
    assert [key for key in derived if UserLimits(config.document.layers).is_set_by_user(key)] == list(derived)[1:]
    assert overridden_limits(config) == ["your protection.control_line = 40 % has no effect, as a tuning sets 21 %"]


@seeded(100)
@given(st.integers(1, 5000), st.integers(1, 5000))
def test_of_a_user_s_limit_and_a_derived_one_the_tighter_holds_in_any_unit(own, derived):
    delay, line = "interlocks.overspeed.delay", "protection.control_line"
    limits = UserLimits([Layer.setting(delay, f"{own} ms"), Layer.setting(line, f"{own / 100} %")])
    result = limits.keep_tighter({delay: f"{derived / 1000} s", line: f"{derived / 100} %"})
    value, unit = result[delay].split()
    assert float(value) * {"ms": 1, "s": 1000}[unit] == pytest.approx(min(own, derived))
    assert float(result[line].split()[0]) == max(own, derived) / 100


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("valves.recycle_opening.kvs = 4", "the recycle valve is too small"),
        ("valves.throttle_opening.kvs = 200", "the throttle's capacity"),
        ("sensors = { flow_dp.fitted = false, throttle_opening.fitted = false }", "no transmitter shows a closure"),
        ('sensors.discharge_pressure.lag = "5 s"', "transmitter lags by 5 s"),
        ('actuators.recycle_opening.rate = "0.2 %/s"', "valve needs 500 s to open"),
    ],
)
def test_without_a_safe_tuning_nothing_is_written(tmp_path, text, cause):
    done = surgeline("tune", rig(tmp_path, text), "--out", "tuned.toml", "--report", "tuned.html", cwd=tmp_path)
    assert done.returncode == 1
    assert cause in done.stderr.splitlines()[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["rig.toml"]


def test_margins_equal_the_textbook_ones():
    frequencies = np.geomspace(0.01, 100, 500)
    s = 1j * frequencies
    found = margins([Loop("", frequencies, 2 / (s * (s + 1) * (s + 2)))])
    assert (found.gain, found.phase_degrees, found.crossover) == pytest.approx((3, 32.6, 0.749), rel=0.005)


@pytest.mark.parametrize(("share", "is_stable"), [(0.8, True), (8, False)])
def test_the_gain_margin_holds_in_simulation(lab, share, is_stable):
    """The margin leaves out that the filter makes up for the transmitter's lag, so the true one is larger."""
    gain = share * lab.laws["pi"].margins.gain * float(lab.settings["laws.pi.gain"].split()[0])
    tuning = {"control.law": "pi", "laws.pi.gain": f"{gain:.3g} krpm/bar"}
    trace = play(12, [(1, "Setpoints.discharge_pressure", "2.05 bar")], tuning, config="gt2252_lab").trace
    at_rate_limit = np.abs(np.diff(trace.between(9, 12)["Commands.speed"])) > 0.99 * 0.02 * lab.envelope.drive.rate
    assert (at_rate_limit.mean() < 0.3) == is_stable


@pytest.mark.parametrize("preset", shipped("presets"))
def test_a_preset_suits_its_own_hardware_and_no_other(tmp_path, preset):
    config = load_config(preset)
    assert outdated_tuning(config) is None
    changed = load_config(rig(tmp_path, f'actuators.{config.model.machines[0].drive}.dead_time = "0.3 s"', preset))
    assert f"still that of the preset {preset}" in outdated_tuning(changed)


def test_a_caution_names_each_decisive_value_that_the_data_sheet_leaves_to_the_preset(tmp_path):
    def assumed(name):
        config = load_config(name)
        return assumed_hardware(config, UserLimits(config.document.layers))

    sheet = """
    parameters = { plenum_volume = "40 l", throttle_constant = "4e-4 kg/s/Pa^0.5" }
    valves.recycle_opening.cv = 37
    actuators.speed = { lag = "0.5 s", rate = "25000 rpm/s" }
    """
    (caution,) = assumed(rig(tmp_path, sheet, "gt2252"))
    assert caution.endswith(": actuators.recycle_opening.rate = 1000 %/s; actuators.recycle_opening.dead_time = none")
    valve = 'actuators.recycle_opening = { rate = "67 %/s", dead_time = "0.2 s" }'
    assert assumed(rig(tmp_path, sheet + valve, "gt2252")) == assumed("gt2252") == []


@pytest.mark.parametrize("preset", shipped("presets"))
def test_the_data_sheet_form_changes_nothing_and_each_line_of_it_can_be_used(tmp_path, preset):
    config = load_config(preset)
    (path := tmp_path / "sheet.toml").write_text(text := data_sheet_form(preset, config))
    assert load_config(str(path)).document.table == config.document.table
    path.write_text(re.sub(r"(?m)^# ", "", text))
    filled = load_config(str(path))
    assert filled.io.cycle > 0
    assert filled.interlocks["estop"].require
    assert all(map(filled.flow_sensors, filled.model.machines))
    assert all(valve.capacity for valve in filled.model.hardware.valves.values())
