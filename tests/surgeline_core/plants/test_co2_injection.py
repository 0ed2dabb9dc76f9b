"""The CO₂ plant against CoolProp, and the paper's scenarios under its two laws."""

import re
import subprocess
import sys

import numpy as np
import pytest

from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.document import locate
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.plants.real_gas import SHIPPED_DESIGN, SHIPPED_GAS, fit_gas
from surgeline_core.units import RPM
from tests.support.running import cached_run, unmet

MPC = {"control.law": "linear_mpc"}
LAWS = {
    "cascade_pi": {"control.law": "cascade_pi"},
    "set_1": MPC,
    "set_2": MPC | {"laws.linear_mpc.flow_weight": 0.72},
    "set_3": MPC | {"laws.linear_mpc.valve_weight": 0.1},
}
# The paper's scenarios, and how many seconds each takes to settle.
PAPER = {"pulse": 85, "setpoint_change": 80, "inlet_closure": 65, "outlet_closure": 45}
SHORT_PULSE = {"100": 5, "300": 40, "800": 50, "860": 80, "900": 85}


@pytest.fixture(scope="module")
def config():
    return load_config("co2_injection")


@pytest.fixture(scope="module")
def co2():
    from CoolProp.CoolProp import PropsSI

    return lambda wanted, *state: PropsSI(wanted, *state, "CO2")


@pytest.fixture(scope="module")
def paper_run(tmp_path_factory):
    """The shipped scenarios, less the minutes in which nothing moves."""
    pulse = tmp_path_factory.mktemp("co2") / "pulse.toml"
    shipped = locate("scenarios", "co2_injection/pulse").read_text(encoding="utf-8")
    pulse.write_text(re.sub(r'"(\d+) s"', lambda time: f'"{SHORT_PULSE[time[1]]} s"', shipped), encoding="utf-8")
    return lambda name, law: cached_run(
        str(pulse) if name == "pulse" else f"co2_injection/{name}", LAWS[law], duration=PAPER[name]
    )


def test_the_stored_fit_is_what_coolprop_gives():
    for stored, fresh in zip(SHIPPED_GAS, fit_gas(SHIPPED_DESIGN), strict=True):
        assert (*stored.pressures, *stored.others) == pytest.approx((*fresh.pressures, *fresh.others), rel=1e-5)
        assert stored.coefficients == pytest.approx(fresh.coefficients, abs=1e-5 * fresh.coefficients[0])


def test_the_fit_holds_between_its_nodes(co2):
    gas, random = SHIPPED_GAS, np.random.default_rng(1)
    for _ in range(200):
        p, h = random.uniform(*gas.temperature.pressures), random.uniform(*gas.temperature.others)
        assert gas.density(p, h) == pytest.approx(co2("D", "P", p, "H", h), rel=1e-3)
        assert gas.sound_speed(p, h) == pytest.approx(co2("A", "P", p, "H", h), rel=2e-3)
        assert gas.temperature(p, h) == pytest.approx(co2("T", "P", p, "H", h), abs=0.6)


def test_the_preset_loads_without_importing_coolprop():
    code = "from surgeline_core.config.load import load_config; import sys; load_config('co2_injection').dynamics"
    subprocess.run([sys.executable, "-c", f"{code}; sys.exit('CoolProp' in sys.modules)"], check=True)


def test_the_design_point(config, co2):
    signals, gas = operating_point(config, config.dynamics).signals, config.model.gas
    suction, enthalpy = signals["suction_pressure"], signals["suction_enthalpy"]
    assert suction == pytest.approx(45e5, rel=1e-4)
    assert signals["suction_temperature"] == pytest.approx(313.15, abs=0.3)
    assert gas.density(suction, enthalpy) == pytest.approx(97.7, abs=0.1)
    assert gas.sound_speed(suction, enthalpy) == pytest.approx(242, abs=0.5)
    assert signals["pressure_ratio"] == pytest.approx(2.85, abs=1e-3)
    assert signals["speed"] == pytest.approx(1507, abs=0.5)
    assert signals["mass_flow"] == pytest.approx(30, abs=0.02)
    assert signals["surge_margin"] == pytest.approx(0.25, abs=1e-3)
    assert signals["discharge_temperature"] == pytest.approx(411.9, abs=0.4)
    head = co2("H", "P", signals["discharge_pressure"], "S", co2("S", "P", suction, "H", enthalpy)) - enthalpy
    assert head == pytest.approx(54.5e3, abs=50)
    assert head * signals["mass_flow"] / signals["power"] == pytest.approx(0.8, abs=2e-3)


def test_hot_recycle_keeps_the_enthalpy_balance_and_moves_the_surge_line(config, co2):
    signals = operating_point(config, config.dynamics, {}, {"throttle_opening": 0.45}).signals
    flow, recycle, suction = signals["mass_flow"], signals["recycle_flow"], signals["suction_pressure"]
    hot = co2("H", "P", signals["discharge_pressure"], "T", signals["discharge_temperature"])
    mixed = ((flow - recycle) * co2("H", "P", 47e5, "T", 315.07) + recycle * hot) / flow
    assert recycle > 5
    assert signals["suction_temperature"] == pytest.approx(co2("T", "P", suction, "H", mixed), abs=0.5)
    # Surge lies at one flow coefficient, m/(ρ·ω), whatever the suction state.
    surge_flow = flow / (1 + signals["surge_margin"])
    coefficient = surge_flow / co2("D", "P", suction, "H", mixed) / signals["speed"]
    assert coefficient == pytest.approx(24 / 97.735 / 1507, rel=3e-3)


def test_another_design_point_is_fitted_at_start_up(config, co2):
    gas = config.with_settings({"parameters.map.suction_pressure": "16 bar"}).model.gas
    assert gas.density(16e5, gas.feed_enthalpy(16e5, 313.15)) == pytest.approx(co2("D", "P", 16e5, "T", 313.15), 1e-3)


@pytest.mark.parametrize("setting", [{"parameters.fluid": "C02"}, {"parameters.map.suction_temperature": "285 K"}])
def test_a_design_point_that_is_no_gas_is_refused(config, setting):
    with pytest.raises(BadInputError, match="must be a CoolProp fluid that stays a gas"):
        config.with_settings(setting)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", PAPER)
def test_no_law_surges_and_the_mpc_keeps_its_limits(paper_run, name, law):
    result = paper_run(name, law)
    assert unmet(result) == []
    assert not {"solver_failed", "surge_margin_low", "estimator_reset"} & set(result.alarms)
    if law != "cascade_pi":
        assert result.trace.shown("Truth.speed").max() <= 15100


@pytest.mark.parametrize("name", ["pulse", "setpoint_change", "outlet_closure"])
def test_the_orderings_of_the_tunings(paper_run, name):
    one, two, three = (paper_run(name, f"set_{i}").measures for i in (1, 2, 3))
    ise, recycled = "discharge_pressure.ise", "recycled_mass"
    assert three[ise].value < one[ise].value < two[ise].value
    assert three[recycled].value > 7.7 * one[recycled].value


@pytest.mark.parametrize("name", ["hot_recycle", "unprotected_closure", "outlet_slam", "manual_closure", "demo"])
def test_scenarios_under_their_own_law(name):
    assert unmet(cached_run(f"co2_injection/{name}")) == []


@pytest.mark.parametrize("law", ["cascade_pi", "set_1"])
@pytest.mark.parametrize("name", ["blocked_outlet", "stop_and_start"])
def test_the_machine_stops_without_surge(name, law):
    assert unmet(cached_run(f"co2_injection/{name}", LAWS[law])) == []


def test_without_the_temperature_limit_hot_recycle_exceeds_it():
    result = cached_run(
        "co2_injection/hot_recycle", {"laws.linear_mpc.limits.discharge_temperature.max": "500 K"}, duration=60
    )
    assert result.trace["Truth.discharge_temperature"].max() > 427


def test_the_cascade_does_not_wind_up_at_its_speed_limit(with_requests):
    opening = {scan: 35 + max(scan - 800, 0) / 10 for scan in (0, *range(800, 1151))}
    requests = {scan: ("Disturbances.feed_opening", f"{percent} %") for scan, percent in opening.items()}
    tags = "Terms.cascade_pi.speed_reference", "Truth.discharge_pressure"
    speed, pressure = with_requests("co2_injection/inlet_closure", requests, 1300, *tags)
    assert speed[400:800] == pytest.approx(15100 * RPM)
    assert pressure[800] < 127e5
    assert pressure.max() < 128.25e5 + 0.6e5


def test_switching_laws_and_modes_makes_no_bump(with_requests):
    requests = {
        100: ("Control.law", "linear_mpc"),
        200: ("Control.mode", "manual"),
        250: ("Control.mode", "auto"),
        300: ("Control.law", "cascade_pi"),
    }
    (torque,) = with_requests("co2_injection/outlet_closure", requests, 400, "Commands.torque")
    assert all(abs(torque[scan] - torque[scan - 1]) < 2 for scan in requests)
    assert np.ptp(torque[50:]) < 40
