"""Valve flow against IEC 60534-2-1 worked by hand, alone and inside each plant."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from surgeline_core.physics.valves import Gas, TrimCurve, capacity_share, standard_flow
from surgeline_core.schema.hardware import Valve
from surgeline_core.schema.section import validate
from tests.support.examples import seeded
from tests.support.hardware import PRESETS, configured

# The standard's form with the molar mass, for kg/h and kPa. The code uses the form with the density, and N6.
N8 = {"kvs": 1.10, "cv": 0.948}
N8_ROUNDING = 0.005
AIR = 28.97
TRIMS = ["linear", "equal_percentage", "quick_opening", "butterfly", [[0.2, 0.1], [0.5, 0.1], ["80 %", "70 %"]]]


def by_hand(size, before, behind, kelvin, *, kind="kvs", xt=0.7, molar_mass=AIR, kappa=1.4):
    """W = N8·C·p1·Y·√(x·M/T1), from pressures in Pa to kg/s."""
    choked = kappa / 1.4 * xt
    x = min(1 - behind / before, choked)
    return N8[kind] * size * before / 1000 * (1 - x / (3 * choked)) * math.sqrt(x * molar_mass / kelvin) / 3600


def flow(table, travel, before, behind, kelvin=300.0, molar_mass=AIR, kappa=1.4):
    valve, density = validate(Valve, table), before * molar_mass / (8314.46 * kelvin)
    gas = Gas(before, behind, density, kappa)
    return float(standard_flow(valve.capacity * capacity_share(valve, travel), valve.xt, gas))


@pytest.mark.parametrize("kind", N8)
@pytest.mark.parametrize("behind", [4.9e5, 4e5, 2.6e5, 1e5])
@pytest.mark.parametrize(("xt", "molar_mass", "kappa"), [(0.7, AIR, 1.4), (0.3, AIR, 1.4), (0.6, 44.01, 1.3)])
def test_flow_is_that_of_the_standard(kind, behind, xt, molar_mass, kappa):
    expected = by_hand(25, 5e5, behind, 300, kind=kind, xt=xt, molar_mass=molar_mass, kappa=kappa)
    assert flow({kind: 25, "xt": xt}, 1, 5e5, behind, 300, molar_mass, kappa) == pytest.approx(expected, N8_ROUNDING)


def test_a_kvs_of_1_passes_a_cubic_metre_of_water_in_an_hour_at_1_bar():
    water = Gas(1000e5, 999e5, 1000.0)  # at this pressure a drop of 1 bar expands nothing
    assert float(standard_flow(1.0, 0.7, water)) == pytest.approx(1000 / 3600, rel=0.002)


def test_flow_chokes_at_xt_and_reverses_with_the_pressures():
    table = {"kvs": 10, "xt": 0.5}
    assert flow(table, 1, 4e5, 2.4e5) < flow(table, 1, 4e5, 2e5) == flow(table, 1, 4e5, 0.1e5)
    for low in (3e5, 1e5):
        assert flow(table, 1, low, 4e5) == pytest.approx(-flow(table, 1, 4e5, low))
    assert flow(table, 1, 4e5, 4e5) == 0


@pytest.mark.parametrize(
    ("table", "shares"),
    [
        ({}, {0.1: 0.1, 0.5: 0.5}),
        ({"trim": "equal_percentage"}, {0.5: 1 / math.sqrt(50), 0.75: 0.37606}),
        ({"trim": "Equal percentage", "rangeability": 16}, {0.25: 1 / 8, 0.5: 1 / 4, 0.75: 1 / 2}),
        ({"trim": "quick_opening"}, {0.1: 0.25, 0.5: 0.75, 0.85: 0.935}),
        ({"trim": "butterfly"}, {0.2: 0.04, 0.5: 0.265, 0.8: 0.72}),
        ({"trim": TRIMS[-1]}, {0.1: 0.05, 0.35: 0.1, 0.65: 0.4, 0.9: 0.85}),
    ],
)
def test_each_trim_passes_its_share_of_the_full_flow(table, shares):
    full = by_hand(40, 3e5, 2e5, 300)
    for travel, share in {0: 0, **shares, 1: 1}.items():
        assert flow({"kvs": 40, **table}, travel, 3e5, 2e5) == pytest.approx(share * full, N8_ROUNDING, 1e-12)


@seeded(150)
@given(st.sampled_from(TRIMS), st.floats(0.05, 1), st.floats(0, 1), st.floats(0, 1), st.floats(0.1e5, 9e5), st.data())
def test_flow_never_falls_with_more_travel_or_more_drop(trim, xt, travel, other_travel, behind, data):
    table, (less, more) = {"kvs": 10, "trim": trim, "xt": xt}, sorted((travel, other_travel))
    lower = data.draw(st.floats(0.1e5, behind))
    assert flow(table, more, 3e5, lower) >= flow(table, more, 3e5, behind) - 1e-9
    assert abs(flow(table, more, 3e5, behind)) >= abs(flow(table, less, 3e5, behind)) - 1e-12


@pytest.mark.parametrize("trim", TRIMS)
def test_the_quick_curve_and_its_inverse_agree_with_the_trim(trim):
    valve = validate(Valve, {"trim": trim})
    curve = TrimCurve(valve)
    for travel in np.linspace(0, 1, 38).tolist():
        share = float(capacity_share(valve, travel))
        assert curve.share(travel) == pytest.approx(share, abs=3e-4)
        assert float(capacity_share(valve, curve.travel(share))) == pytest.approx(share, abs=3e-4)


def evaluated(model, signals):
    derivatives, outputs = model.equipped_equations(signals)
    return {name: float(value) for name, value in outputs.items()}, np.array([*map(float, derivatives.values())])


@pytest.fixture(scope="module", params=PRESETS)
def plant(request):
    """A preset, and the inputs of its equations at its operating point, with each valve at 60 %."""
    config = load_config(request.param)
    model, point = config.model, operating_point(config, config.dynamics).signals
    inputs = {signal.name: point[signal.name] for signal in (*model.states, *model.actuators, *model.disturbances)}
    return request.param, model, inputs | dict.fromkeys(model.valves, 0.6)


def test_every_valve_of_every_plant_goes_by_its_data_sheet(plant):
    preset, own, signals = plant
    for valve, constant in own.valves.items():

        def rates(table, travel=0.6, valve=valve):
            return evaluated(configured(preset, {f"valves.{valve}": table}).model, signals | {valve: travel})[1]

        shut = rates({"kvs": 20}, 0.0)
        effect = rates({"kvs": 20}) - shut
        assert effect.any(), constant
        close = {"rtol": 1e-3, "atol": 1e-9 * np.abs(effect).max()}
        np.testing.assert_allclose(rates({"cv": 40}) - shut, 2 * 0.865 * effect, **close)
        np.testing.assert_allclose(rates({"kvs": 20, "trim": [[0.6, 0.3]]}) - shut, effect / 2, **close)
        assert np.abs(rates({"kvs": 20, "xt": 0.05}) - shut).sum() < 0.99 * np.abs(effect).sum(), valve
        # Without a size, the trim shapes the model's own law.
        np.testing.assert_allclose(rates({"trim": [[0.6, 0.3]]}), rates({}, 0.3), rtol=1e-9, atol=1e-6)


def test_each_plant_gives_the_valve_the_right_gas(plant):
    preset, own, signals = plant
    machine = own.machines[0]
    model = configured(preset, {f"valves.{machine.recycle or 'throttle_opening'}.kvs": 20}).model
    outputs = evaluated(model, signals)[0]
    known = signals | outputs
    before, behind = (known[machine.signal(name)] for name in ("discharge_pressure", "suction_pressure"))
    found, tolerance = outputs[machine.signal("recycle_flow")], N8_ROUNDING
    if preset == "wet_gas":
        found = float(model.throttle_flow(signals, 1.0))
        expected = by_hand(12, before, signals["back_pressure"], 2685 / 8.31446)
    elif preset == "co2_injection":
        from CoolProp.CoolProp import PropsSI

        state = ("P", before, "T", known["discharge_temperature"], "CO2")
        molar_mass, kappa = 44.01 / PropsSI("Z", *state), PropsSI("isentropic_expansion_coefficient", *state)
        expected, tolerance = by_hand(12, before, behind, state[3], molar_mass=molar_mass, kappa=kappa), 0.05
    else:
        kelvin = own.parameters.sound_speed**2 / (1.4 * 287.0)
        if preset == "gt2252":  # the only one of these whose gas is heated by the compression
            kelvin *= 1 + ((before / behind) ** (1 / 3.5) - 1) / 0.72
        expected = by_hand(12, before, behind, kelvin)
    assert found == pytest.approx(expected, rel=tolerance)


def test_the_emulators_valve_may_differ_from_the_controllers():
    table = {"kvs": 20, "trim": "butterfly"}
    config = configured("gt2252", {"valves.recycle_opening": table, "plant.valves.recycle_opening.cv": 10})
    believed, real = (model.hardware.valves["recycle_opening"] for model in (config.model, config.true_model))
    assert (believed.capacity, real.capacity, real.trim) == (20, pytest.approx(8.65), "butterfly")
