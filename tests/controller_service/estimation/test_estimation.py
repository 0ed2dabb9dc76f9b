"""The filter, against the textbook's matrix form and against the paper's errors."""

import numpy as np
import pytest
from scipy.linalg import expm

from controller_service.estimation.ekf import FORCE, Ekf
from controller_service.estimation.first_estimate import FirstEstimate
from surgeline.scenarios.simulation import Simulation
from surgeline_core.config.load import load_config
from tests.support.running import play, run, scenario, unmet


def rms(result, signal, against="Truth"):
    return np.sqrt(np.mean((result.trace[f"Estimates.{signal}"] - result.trace[f"{against}.{signal}"]) ** 2))


def slopes(function, point, steps):
    shifts = np.diag(steps)
    return np.column_stack([function(point + h) - function(point - h) for h in shifts]) / (2 * steps)


def test_one_step_equals_the_textbook_filter():
    config = load_config("gt2252")
    ekf = Ekf(config)
    first = FirstEstimate(config, ekf)
    ekf.commands[:] = commands = first.nominal_commands
    state = first.guess([0.0] * 6, [False] * 6, commands)
    state[ekf.names.index("throttle_opening")] = 0.9
    ekf.restart(state)
    size, steps, before = ekf.size, 1e-6 * (ekf.high - ekf.low), ekf.prior_covariance().copy()

    def measure(z):
        return ekf.measured(z, commands).full().ravel()

    noise = np.diag(ekf.measurement_variance)
    ekf.measurements[:], ekf.gates[:] = measure(state) + 2 * np.sqrt(np.diag(noise)), FORCE
    ekf.correct()
    c = slopes(measure, state, steps)
    gain = before @ c.T @ np.linalg.inv(c @ before @ c.T + noise)
    state, keep = state + gain @ (ekf.measurements - measure(state)), np.eye(size) - gain @ c
    after = keep @ before @ keep.T + gain @ noise @ gain.T
    scale = np.outer(*[np.sqrt(np.diag(after))] * 2)
    assert ekf.posterior[:size] == pytest.approx(state, rel=1e-7, abs=1e-10)
    assert np.abs((ekf.posterior[size:].reshape(size, size) - after) / scale).max() < 1e-5

    ekf.predict()
    transition = expm(slopes(lambda z: ekf.derivative(z, commands).full().ravel(), state, steps) * 0.005)
    spread = transition @ after @ transition.T + np.diag(ekf.process_variance)
    assert np.abs((ekf.prior_covariance() - spread) / np.outer(*[np.sqrt(np.diag(spread))] * 2)).max() < 1e-3


def test_the_printed_estimator_errors_are_beaten():
    first, second = run("gt2252_paper/scenario_1"), run("gt2252_paper/scenario_2")
    assert rms(first, "discharge_pressure") < 110
    assert rms(first, "mass_flow") < 2.7e-4
    assert rms(second, "mass_flow") < 0.0034
    assert rms(run("gt2252/scenario_2"), "discharge_pressure") < 170
    assert not unmet(first) + unmet(second)


def test_the_head_error_state_removes_offset_and_bias():
    trace = play(5, [(0.5, "Disturbances.head_error", -0.05)]).trace.between(3, 5)
    assert abs(trace["Truth.discharge_pressure"].mean() - 2e5) < 300
    assert abs((trace["Estimates.mass_flow"] - trace["Truth.mass_flow"]).mean()) < 3e-4
    assert trace["Estimates.head_error"].mean() == pytest.approx(-0.05, abs=0.003)


def test_the_filter_survives_deep_surge_and_finds_the_plant_again():
    throttle = "Disturbances.throttle_opening"
    result = play(6, [(0.5, throttle, "30 %"), (3, throttle, "100 %")], {"protection.enabled": False})
    trace = result.trace
    assert trace["Truth.surge_cycles"][-1] > 20
    assert all(np.isfinite(trace[name]).all() for name in trace.columns if name.startswith("Estimates."))
    assert np.abs(trace["Estimates.mass_flow"] - trace["Truth.mass_flow"])[-100:].max() < 0.002


def test_a_short_gap_is_coasted_through_without_an_alarm():
    fault = "Faults.discharge_pressure.bad_status"
    result = play(1.5, [(0.5, fault, True), (0.55, fault, False)])
    assert result.alarms == []
    assert np.abs(result.trace["Truth.discharge_pressure"] - 2e5).max() < 1000


def test_a_step_in_a_reading_is_refused_and_then_believed():
    trace = play(3, [(0.5, "Faults.discharge_pressure.bias", "0.2 bar")], {"protection.enabled": False}).trace
    first = np.argmax(trace["TestRatios.discharge_pressure"] > 1)
    assert trace.time[first] == pytest.approx(0.505)
    assert trace["Estimates.discharge_pressure"][first] == pytest.approx(2e5, abs=500)
    assert trace["Sensors.discharge_pressure"][-50:].mean() == pytest.approx(2e5, abs=2000)


def test_discharge_pressure_alone_is_enough():
    absent = ("suction_pressure", "back_pressure", "speed", "throttle_opening", "recycle_opening")
    settings = {f"sensors.{name}.fitted": False for name in absent}
    trace = play(4, [(0.5, "Setpoints.discharge_pressure", "2.3 bar")], settings).trace
    assert trace["Truth.discharge_pressure"][-200:].mean() == pytest.approx(2.3e5, abs=300)


def test_a_filter_that_has_lost_the_plant_resets_itself():
    simulation = Simulation(scenario("gt2252/acceptance/throttle_closure", initial={"Control.mode": "shadow"}))
    ekf = simulation.controller.estimator.ekf
    for scan in range(120):
        if scan == 50:
            ekf.prior[ekf.names.index("head_error")] = -0.39
        simulation.advance()
    assert simulation.value("Alarms.estimator_reset")
    assert simulation.value("Estimates.mass_flow") == pytest.approx(simulation.value("Truth.mass_flow"), abs=0.002)
