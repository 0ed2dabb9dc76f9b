"""Nonlinear MPC in closed loop: protection, offset, limits, and the comparison with the published laws."""

import numpy as np
import pytest

from surgeline_core.units import RPM
from tests.support.running import cached_run, unmet

# laws/test_laws.py and protection/test_protection.py run the other two under every law.
ACCEPTANCE = ("head_error", "setpoint_step", "throttle_closure", "throttle_slam")
# The published laws with the least ISE that a search found, as docs/explanation/nmpc.md gives them.
BEST_PI = {
    "laws.pi.gain": "350 krpm/bar",
    "laws.pi.integral_time": "0.02 s",
    "protection.integral_time": "0.02 s",
    "protection.drive_per_opening": 0.13,
}
BEST_CASCADE = {
    "laws.cascade_pi.pressure_integral_time": "1.25 s",
    "laws.cascade_pi.speed_gain": "1.28 N*m/rpm",
    "protection.gain": 1.12,
    "protection.integral_time": "1.2 s",
    "protection.close_rate": "18 %/s",
}
PRINTED_L1_MPC = {"laws.l1_mpc.drift_correction": "0 1/s", "laws.l1_mpc.relinearise_every": "0 s"}


def figures(result):
    """ISE and recycled mass over all machines, and the least surge margin."""
    ise, recycled, margins = (
        [figure.value for name, figure in result.measures.items() if word in name]
        for word in (".ise", "recycled_mass", "least_surge_margin")
    )
    return sum(ise), sum(recycled), min(margins)


@pytest.mark.parametrize("name", ACCEPTANCE)
def test_acceptance_scenarios(name):
    result = cached_run(f"gt2252/acceptance/{name}", law="nmpc")
    assert unmet(result) == []
    assert not {"solver_failed", "law_fallback"} & set(result.alarms)


def test_protection_stays_out_while_nmpc_keeps_the_line():
    trace = cached_run("gt2252/acceptance/throttle_closure", law="nmpc").trace
    assert trace["Commands.recycle_opening"][-1] > 0.4
    assert trace["Protection.demand"].max() == 0


def test_nmpc_holds_pressure_while_protection_holds_the_valve_open():
    after_surge = cached_run("gt2252/acceptance/throttle_slam", law="nmpc").trace.between(1.8, 2.4)
    assert np.median(after_surge["Commands.recycle_opening"] - after_surge["Protection.demand"]) < 1e-4
    assert np.mean(after_surge["Truth.discharge_pressure"]) == pytest.approx(2e5, abs=400)


def test_no_offset_while_recycling_on_a_plant_that_differs_from_the_model():
    wrong = {"inertia": "0.3 kg*m^2", "torque_per_flow": "52 N*m*s/kg", "outlet_constant": "1.2e-3 kg/s/Pa^0.5"}
    settings = {f"plant.parameters.{key}": value for key, value in wrong.items()}
    end = cached_run("series_train/deep_closure", settings, law="nmpc", duration=24).trace.between(18, 24)
    for suffix in ("_1", "_2"):
        assert end[f"Truth.recycle_flow{suffix}"].min() > 0.005
        error = end[f"Truth.discharge_pressure{suffix}"] - end[f"Setpoints.discharge_pressure{suffix}"]
        assert abs(error.mean()) < 10


def test_a_speed_limit_outranks_the_set_point():
    result = cached_run("co2_injection/inlet_closure", law="nmpc", duration=25)
    assert 15000 < result.trace["Truth.speed"].max() / RPM < 15100
    assert result.trace["Truth.discharge_pressure"][-1] < result.trace["Setpoints.discharge_pressure"][-1] - 0.5e5


def test_a_temperature_limit_outranks_the_set_point():
    limit = {"laws.nmpc.limits.discharge_temperature.max": "417 K"}
    trace = cached_run("co2_injection/outlet_closure", limit, law="nmpc", duration=40).trace
    unlimited = cached_run("co2_injection/outlet_closure", law="nmpc").trace.between(0, 40)
    assert unlimited["Truth.discharge_temperature"].max() > 420
    assert trace["Truth.discharge_temperature"].max() < 417.5
    assert trace["Truth.surge_margin"].min() > 0.09


def test_surge_outranks_a_temperature_limit_that_cannot_be_kept():
    trace = cached_run("co2_injection/blocked_outlet", law="nmpc", duration=16).trace
    assert trace["Truth.discharge_temperature"].max() > 430
    assert trace["Truth.surge_margin"].min() > 0.05
    assert trace["Protection.demand"].max() == 0


def test_nmpc_takes_over_far_from_any_rest_point_and_ends_without_offset():
    result = cached_run("co2_injection/stop_and_start", law="nmpc", duration=115)
    assert result.alarms == []
    assert result.trace.between(110, 115)["Truth.discharge_pressure"] == pytest.approx(128.25e5, abs=0.1e5)


def test_nmpc_bears_a_link_delay_of_six_scans():
    assert unmet(cached_run("gt2252/faults/link_delay", law="nmpc")) == []


@pytest.mark.parametrize(
    ("name", "published", "settings"),
    [
        ("gt2252/load_swings", "pi", BEST_PI),
        ("co2_injection/outlet_closure", "cascade_pi", BEST_CASCADE),
        ("series_train/valve_closures", "l1_mpc", PRINTED_L1_MPC),
        ("series_train/deep_closure", "l1_mpc", PRINTED_L1_MPC),
    ],
)
def test_half_the_ise_with_no_more_recycle_and_inside_the_control_line(name, published, settings):
    ours, theirs = cached_run(name, law="nmpc"), cached_run(name, settings, law=published)
    assert unmet(ours) == unmet(theirs) == []
    (ise, recycled, margin), (their_ise, their_recycled, _) = figures(ours), figures(theirs)
    assert ise <= their_ise / 2
    assert recycled <= their_recycled
    assert margin >= ours.scenario.config.protection.control_line
