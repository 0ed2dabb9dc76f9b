"""The two-machine train against the rig's published values, and its scenarios under both laws."""

import casadi as ca
import numpy as np
import pytest

from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from tests.support.running import cached_run, unmet

PRESSURES = ("discharge_pressure_1", "discharge_pressure_2")
SCENARIOS = [name for name in shipped("scenarios") if name.startswith("series_train/")]
# The long ones take turns, to save time.
ONE_LAW = {
    "series_train/demo": "l1_mpc",
    "series_train/setpoint_steps": "l1_mpc",
    "series_train/stop_and_start": "nmpc",
}


@pytest.fixture(scope="module")
def config():
    return load_config("series_train")


@pytest.mark.parametrize(("speed", "flow", "ratio"), [(299.34, 0.160295, 1.09866), (377.19, 0.173064, 1.16953)])
def test_the_map_gives_the_published_points(config, speed, flow, ratio):
    assert float(config.model.map_pressure_ratio(flow, speed)) == pytest.approx(ratio, abs=1e-5)


def test_it_rests_where_the_published_simulation_does(config):
    signals = operating_point(config, config.dynamics).signals
    assert [signals["suction_pressure_1"], signals["suction_pressure_2"]] == pytest.approx([86734, 99892], abs=3)
    assert [signals["mass_flow_1"], signals["mass_flow_2"]] == pytest.approx([0.17648] * 2, abs=1e-5)
    assert [signals["speed_1"], signals["speed_2"]] == pytest.approx([395] * 2, abs=0.5)
    assert signals["torque_1"] == pytest.approx(11.5, abs=0.05)
    assert signals["surge_distance_2"] == pytest.approx(0.17648 - (1.18717 / 0.99892 - 0.66) / 5.55, abs=2e-5)


def test_speed_lines_keep_falling_where_the_fit_turns_upward(config):
    chart = config.model.parameters.map
    assert chart.polynomial(0.6, 300.0) > chart.polynomial(0.4, 300.0)
    for speed in (0.0, 30.0, 150.0, 300.0, 450.0, 600.0):
        flows = ca.DM(np.linspace(float(chart.peak_flow(speed)), 1.0, 200))
        assert (np.diff(chart.pressure_ratio(flows, speed).full().ravel()) < 0).all()
    assert float(chart.pressure_ratio(0.0, 0.0)) == 1


@pytest.mark.parametrize("speed", [250.0, 395.0, 500.0])
def test_the_drawn_surge_line_is_where_the_margin_is_zero(config, speed):
    model = config.model
    flow = float(model.map_surge_flow(speed))
    signals = dict.fromkeys(model.signals, 1e5) | {"mass_flow_1": flow, "speed_1": speed}
    signals["discharge_pressure_1"] *= float(model.map_pressure_ratio(flow, speed))
    assert float(model.equations(signals).outputs["surge_margin_1"]) == pytest.approx(0, abs=1e-4)


def test_a_map_without_a_peak_is_refused(config):
    with pytest.raises(BadInputError, match=r"coefficients.*must have a peak"):
        config.with_settings({"parameters.map.coefficients": [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, -1, 1.3]]})


@pytest.mark.parametrize(
    ("name", "law"),
    [(name, law) for name in SCENARIOS for law in ("l1_mpc", "nmpc") if ONE_LAW.get(name, law) == law],
)
def test_scenarios(name, law):
    result = cached_run(name, law=law)
    assert unmet(result) == []
    assert not {"solver_failed", "law_fallback", "estimator_reset"} & set(result.alarms)


def test_nmpc_brings_both_pressures_back_within_100_pa_after_each_closure():
    trace = cached_run("series_train/valve_closures", law="nmpc").trace
    for window in (trace.between(12, 40), trace.between(42, 120)):
        for name in PRESSURES:
            assert np.abs(window[f"Truth.{name}"] - window[f"Setpoints.{name}"]).max() < 100
    assert min(trace["Truth.surge_margin_1"].min(), trace["Truth.surge_margin_2"].min()) > 0.2


def test_l1_mpc_keeps_its_torque_step_and_rests_inside_its_band():
    trace = cached_run(
        "series_train/valve_closures", {"laws.l1_mpc.max_step": "1 N*m"}, law="l1_mpc", duration=15
    ).trace
    moves = np.abs(np.diff(trace["Commands.torque_1"]))
    assert moves.max() == pytest.approx(1.0)
    assert moves[:190].max() < 1e-9


def test_without_its_anti_surge_loops_the_printed_l1_mpc_surges():
    printed = {"laws.l1_mpc.drift_correction": "0 1/s", "laws.l1_mpc.relinearise_every": "0 s"}
    result = cached_run("series_train/deep_closure", printed | {"protection.enabled": False}, law="l1_mpc", duration=20)
    assert result.trace["Truth.surge_cycles_2"][-1] >= 3
