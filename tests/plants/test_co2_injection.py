"""The CO₂ plant against CoolProp, and the paper's scenarios under its two laws."""

import subprocess
import sys

import numpy as np
import pytest

from surgeline.bench.measures import summary
from surgeline.bench.scenario import load_scenario
from surgeline.bench.simulation import Simulation
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.physics.steady_state import operating_point
from surgeline_core.plants.co2_injection_gas import SHIPPED_DESIGN, SHIPPED_GAS, fit_gas

MPC = {"control.law": "linear_mpc"}
LAWS = {
    "cascade_pi": {"control.law": "cascade_pi"},
    "set_1": MPC,
    "set_2": MPC | {"laws.linear_mpc.flow_weight": 0.72},
    "set_3": MPC | {"laws.linear_mpc.valve_weight": 0.1},
}
PAPER = ("pulse", "setpoint_change", "inlet_closure", "outlet_closure")


@pytest.fixture(scope="module")
def config():
    return load_config("co2_injection")


@pytest.fixture(scope="module")
def co2():
    from CoolProp.CoolProp import PropsSI

    return lambda wanted, *state: PropsSI(wanted, *state, "CO2")


@pytest.fixture(scope="module")
def paper_run(run_scenario):
    # The pulse lasts 900 s, so it runs at the longest period that the preset allows.
    slow = {"control.period": "200 ms"}
    return lambda name, law: run_scenario(f"co2_injection/{name}", LAWS[law] | (slow if name == "pulse" else {}))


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
def test_no_law_surges_and_the_mpc_keeps_its_limits(paper_run, unmet, name, law):
    result = paper_run(name, law)
    assert unmet(result) == []
    assert not {"solver_failed", "surge_margin_low", "estimator_reset"} & set(result.alarms)
    if law != "cascade_pi":
        assert result.trace.shown("Truth.speed").max() <= 15100


@pytest.mark.parametrize("name", ["pulse", "setpoint_change", "outlet_closure"])
def test_the_orderings_of_the_tunings(config, paper_run, name):
    one, two, three = (summary(config, paper_run(name, f"set_{i}").trace) for i in (1, 2, 3))
    ise, recycled = "discharge_pressure.ise", "recycled_mass"
    assert three[ise].value < one[ise].value < two[ise].value
    assert three[recycled].value > 7.7 * one[recycled].value


@pytest.mark.parametrize("name", ["hot_recycle", "unprotected_closure", "blocked_outlet", "stop_and_start", "demo"])
def test_further_scenarios(run_scenario, unmet, name):
    assert unmet(run_scenario(f"co2_injection/{name}")) == []


def test_without_the_temperature_limit_hot_recycle_exceeds_it(run_scenario):
    result = run_scenario(
        "co2_injection/hot_recycle", {"laws.linear_mpc.limits.discharge_temperature.max": "500 K"}, 60
    )
    assert result.trace["Truth.discharge_temperature"].max() > 427


def test_the_cascade_does_not_wind_up_at_its_speed_limit(paper_run):
    trace = paper_run("inlet_closure", "cascade_pi").trace
    assert trace.between(30, 90).shown("Terms.cascade_pi.speed_reference").min() == pytest.approx(15100)
    simulation = Simulation(load_scenario("co2_injection/inlet_closure"))
    pressures = []
    for scan in range(1600):
        simulation.write("Disturbances.feed_opening", 0.35 if scan < 1000 else min(0.35 + (scan - 1000) / 1000, 0.7))
        simulation.cycle.run()
        simulation.rig.step()
        pressures.append(simulation.value("Truth.discharge_pressure"))
    assert pressures[1000] < 127e5
    assert max(pressures) < 128.25e5 + 0.6e5


def test_switching_laws_and_modes_makes_no_bump():
    simulation = Simulation(load_scenario("co2_injection/outlet_closure"))
    laws = list(simulation.controller.laws.laws)
    requests = {
        100: ("Control.law", laws.index("linear_mpc")),
        200: ("Control.mode", 1),
        250: ("Control.mode", 2),
        300: ("Control.law", laws.index("cascade_pi")),
    }
    torques = []
    for scan in range(400):
        if scan in requests:
            assert simulation.write(*requests[scan]) is None
        simulation.cycle.run()
        simulation.rig.step()
        torques.append(simulation.value("Commands.torque"))
    assert all(abs(torques[scan] - torques[scan - 1]) < 2 for scan in requests)
    assert np.ptp(torques[50:]) < 40
