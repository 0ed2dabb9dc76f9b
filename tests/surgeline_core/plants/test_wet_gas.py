"""The wet gas plant against independently computed values, and its two laws."""

import numpy as np
import pytest
from scipy import signal

from controller_service.laws.catalog import law_catalog
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.units import RPM
from tests.support.running import cached_run, unmet

LAWS = ("backstepping", "pi")
# A drive that acts at once, with the gains that suffice for it.
IDEAL = {
    "actuators.speed.lag": "0 s",
    "actuators.speed.rate": "1e9 rpm/s",
    "laws.backstepping.pressure_rate": "20 1/s",
    "laws.backstepping.flow_rate": "40 1/s",
    "laws.backstepping.coupling": "80 1/s^2",
    "laws.backstepping.integral_time": "1e9 s",
}


@pytest.fixture(scope="module")
def config():
    return load_config("wet_gas")


def at_rest(config, pressure, gas):
    return operating_point(config, config.dynamics, {"discharge_pressure": pressure}, {"gas_mass_fraction": gas})


@pytest.mark.parametrize(
    ("pressure", "gas", "flow", "liquid_share", "rpm"),
    [(1.35e5, 1.0, 0.9030, 0.0, 9142), (1.40e5, 0.8, 1.0989, 3.77e-4, 10457), (1.35e5, 0.7, 1.0790, 6.24e-4, 10084)],
)
def test_steady_states(config, pressure, gas, flow, liquid_share, rpm):
    signals = at_rest(config, pressure, gas).signals
    assert signals["mass_flow"] == pytest.approx(flow, abs=5e-5)
    assert signals["liquid_volume"] / 0.18 == pytest.approx(liquid_share, abs=5e-7)
    assert signals["speed"] / RPM == pytest.approx(rpm, abs=0.5)
    assert signals["plenum_gas_fraction"] == pytest.approx(gas)


def test_liquid_fills_a_thousandth_of_the_plenum_at_60_percent_gas(config):
    assert at_rest(config, 1.35e5, 0.6).signals["liquid_volume"] / 0.18 == pytest.approx(1e-3, rel=0.05)


def test_the_printed_duct_constant_is_no_real_duct(config, eigenvalues):
    printed = config.with_settings({"parameters.area_over_length": "5.83 m"})
    assert eigenvalues(printed, at_rest(printed, 1.35e5, 1.0)).real.min() == pytest.approx(-1.2e5, rel=0.05)


@pytest.mark.parametrize(("flow", "gas", "ratio"), [(0.9, 1.0, 1.33), (1.1, 0.7, 1.40), (1.0, 0.8, 3.0)])
def test_speed_is_the_lower_root_or_its_real_part(config, flow, gas, ratio):
    line = config.model.parameters.map
    c = line.coefficients
    constant = c[0] + c[1] * flow + c[2] * gas + c[4] * flow**2 + c[5] * flow * gas + c[7] * gas**2 - ratio
    roots = np.roots([c[9], c[3] + c[6] * flow + c[8] * gas, constant])
    assert np.iscomplex(roots).all() == (ratio == 3.0)
    assert float(line.speed_for(ratio, flow, gas)) == pytest.approx(roots.real.min())


@pytest.mark.parametrize("period", ["2 ms", "5 ms", "10 ms"])
def test_backstepping_settles_within_a_pascal_on_exact_states(config, on_exact_states, period):
    ideal = config.with_settings(IDEAL | {"control.period": period})
    pressure = on_exact_states(ideal, at_rest(ideal, 1.35e5, 0.8), [1.40e5], 5.0)["discharge_pressure"]
    assert np.abs(pressure[-50:] - 1.40e5).max() < 1.0


def test_backstepping_gives_its_designed_poles(config, on_exact_states):
    ideal = config.with_settings(IDEAL | {"control.period": "0.1 ms"})
    pressure = on_exact_states(ideal, at_rest(ideal, 1.35e5, 1.0), [1.36e5], 0.3)["discharge_pressure"]
    _, designed = signal.step(([880], [1, 20 + 40, 20 * 40 + 80]), T=np.arange(len(pressure)) * 1e-4)
    assert (pressure - 1.35e5) / 1000 == pytest.approx(designed, abs=0.01)


def test_integral_action_removes_an_error_that_the_law_is_not_told_of(config, on_exact_states):
    wrong = config.with_settings({"plant.parameters.throttle_constant": "0.0042 m^2"})
    point = operating_point(wrong, wrong.true_dynamics)
    without = wrong.with_settings({"laws.backstepping.integral_time": "1e9 s"})
    errors = [
        abs(on_exact_states(c, point, [1.42e5], 4.0)["discharge_pressure"][-1] - 1.42e5) for c in (wrong, without)
    ]
    assert errors[0] < 1.0 < 10.0 < errors[1]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "name",
    [
        "scenario_1",
        "scenario_2",
        "scenario_3",
        "model_error",
        "unreachable_setpoint",
        "stop_and_start",
        "blocked_throttle",
    ],
)
def test_scenarios(name, law):
    assert unmet(cached_run(f"wet_gas/{name}", {"control.law": law})) == []


def test_the_demo_raises_no_alarm():
    result = cached_run("wet_gas/demo")
    assert unmet(result) == result.alarms == []


def test_switching_laws_and_modes_makes_no_bump(with_requests):
    requests = {
        100: ("Control.law", "pi"),
        200: ("Control.mode", "manual"),
        300: ("Control.mode", "auto"),
        400: ("Control.law", "backstepping"),
    }
    speed, pressure = with_requests("wet_gas/model_error", requests, 600, "Commands.speed", "Truth.discharge_pressure")
    assert all(abs(speed[scan] - speed[scan - 1]) < 0.1 * RPM for scan in requests)
    assert pressure[100:] == pytest.approx(1.35e5, abs=200)


def test_backstepping_refuses_another_plant(config):
    other = load_config("gt2252").with_settings({"laws.backstepping": config.laws["backstepping"]})
    with pytest.raises(BadInputError, match="needs the wet_gas model"):
        law_catalog(other)["backstepping"].build(other)
