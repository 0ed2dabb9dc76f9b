"""The recycle loop against independently computed values, and active surge control on it."""

import casadi as ca
import numpy as np
import pytest
from scipy import signal

from controller_service.laws.base import Situation
from controller_service.laws.catalog import law_catalog
from controller_service.laws.feedback_linearization import lie_derivatives
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.units import RPM
from tests.support.running import cached_run, unmet

LAW = "laws.feedback_linearization"
PRINTED = {
    f"{LAW}.decay_rate": "8 1/s",
    f"{LAW}.frequency": "8.39 1/s",
    f"{LAW}.third_pole": "20 1/s",
    f"{LAW}.fourth_pole": "20 1/s",
    f"{LAW}.delay": "0 s",
}
SPEED = 30000 * RPM


@pytest.fixture(scope="module")
def config():
    return load_config("recycle_loop")


def choked(config, flow=0.27):
    return operating_point(config, config.dynamics, {"mass_flow": flow}, {"feed_opening": 0.2})


def test_with_the_feed_open_the_valve_rests_shut(config):
    signals = operating_point(config, config.dynamics).signals
    assert signals["recycle_opening"] == 0
    assert signals["suction_pressure"] == pytest.approx(0.9885e5, abs=5)
    assert signals["discharge_pressure"] == pytest.approx(1.3401e5, abs=5)
    assert signals["mass_flow"] == pytest.approx(0.3977, abs=5e-5)


def test_the_map_follows_the_fan_laws(config):
    ratio = config.model.map_pressure_ratio
    assert ratio(0.3, SPEED) == pytest.approx(1.3866)
    assert ratio(0.8 * 0.35, 0.8 * SPEED) - 1 == pytest.approx(0.8**2 * (ratio(0.35, SPEED) - 1))


def test_the_set_point_is_unstable_without_control(config, eigenvalues):
    # The Jacobian at constant speed, by hand.
    point = choked(config)
    p1, p2, opening = (point.signals[name] for name in ("suction_pressure", "discharge_pressure", "recycle_opening"))
    feed, throttle = 0.2 * 0.008 / 2 / np.sqrt(101325 - p1), 0.0022 / 2 / np.sqrt(p2 - 101325)
    recycle, slope = opening * 0.003 / 2 / np.sqrt(p2 - p1), 0.04 * 1.5 * (1 - 0.8**2) / 0.15
    rows = [[-feed - recycle, recycle, -1], [recycle, -recycle - throttle, 1], [p2 / p1, -1, slope * p1]]
    growth = np.linalg.eigvals(np.diag([343**2 / 0.07, 343**2 / 0.12, 0.08 / 2.93]) @ rows).real.max()
    assert growth == pytest.approx(153.5, abs=0.5)
    assert eigenvalues(config, point).real.max() == pytest.approx(growth, abs=0.5)


def test_at_20_percent_feed_and_constant_speed_the_flow_reverses():
    trace = cached_run("recycle_loop/uncontrolled", {"parameters.inertia": "1e6 kg*m^2"}).trace.between(1.6, 2.0)
    assert not trace["Truth.recycle_opening"].any()
    assert (trace["Truth.mass_flow"].min(), trace["Truth.mass_flow"].max()) == pytest.approx((-0.14, 0.46), abs=0.006)


def test_the_valve_lag_makes_the_relative_degree_three(config):
    dynamics, point = config.dynamics, choked(config)
    chain, gain = lie_derivatives(dynamics, "mass_flow", "recycle_opening")
    value = ca.Function("gain", [dynamics.x, dynamics.u, dynamics.d], [gain])
    p1, p2 = point.signals["suction_pressure"], point.signals["discharge_pressure"]
    by_hand = 0.08 / 2.93 * 343**2 * (p2 / p1 / 0.07 + 1 / 0.12) * 0.003 * np.sqrt(p2 - p1) / 0.02
    assert len(chain) == 3
    assert float(value(point.state, point.commands, point.disturbances)) == pytest.approx(by_hand)

    instant = config.with_settings({"actuators.recycle_opening.lag": "0 s"})
    with pytest.raises(BadInputError, match="relative degree 3, not 2"):
        law_catalog(instant)["feedback_linearization"].build(instant)


@pytest.mark.parametrize(
    ("start", "end", "period", "tolerance"),
    [(0.27, 0.28, 1e-3, 0.01), (0.28, 0.27, 1e-3, 0.01), (0.27, 0.28, 2.5e-4, 1e-3)],
)
def test_the_printed_gains_give_the_printed_step_response_on_exact_states(
    config, on_exact_states, start, end, period, tolerance
):
    printed = config.with_settings(PRINTED | {"control.period": f"{period} s"})
    flow = on_exact_states(printed, choked(printed, start), [end, SPEED], 1.0)["mass_flow"]
    response, time = (flow - start) / (end - start), np.arange(len(flow)) * period
    _, expected = signal.step(([53750], [1, 56, 1174, 11780, 53750]), T=time)
    assert response == pytest.approx(expected, abs=tolerance)
    assert response.max() - 1 == pytest.approx(0.029, abs=tolerance)
    assert np.abs(response[time > 0.61] - 1).max() < 0.02


def test_where_no_pressure_drives_the_recycle_the_valve_opens(config):
    law, point = law_catalog(config)["feedback_linearization"].build(config), choked(config)
    signals = point.signals | {"discharge_pressure": point.signals["suction_pressure"]}
    situation = Situation(list(signals.values()), [0.27, SPEED], [0.27, SPEED], point.commands.tolist(), [0.1])
    law.engage(situation)
    assert law.command(situation) == pytest.approx([point.commands[0], 1.0])


@pytest.mark.parametrize(
    "name",
    [
        "feed_closure",
        "uncontrolled",
        "printed_poles",
        "setpoint_steps",
        "link_gaps",
        "model_error",
        "stop_and_start",
        "demo",
    ],
)
def test_scenarios(name):
    assert unmet(cached_run(f"recycle_loop/{name}")) == []


def test_switching_modes_makes_no_bump(with_requests):
    # Right of the peak, as no operator can hold the flow left of it.
    requests = {0: ("Setpoints.mass_flow", "0.35 kg/s"), 600: ("Control.mode", "manual"), 800: ("Control.mode", "auto")}
    tags = "Commands.torque", "Commands.recycle_opening", "Truth.mass_flow"
    torque, opening, flow = with_requests("recycle_loop/link_gaps", requests, 1100, *tags)
    assert np.ptp(opening[599:800]) == np.ptp(torque[599:800]) == 0
    assert torque[800] == pytest.approx(torque[799])
    assert np.abs(np.diff(opening[799:])).max() < 1.5 * np.abs(np.diff(opening[400:600])).max()
    assert flow[800:] == pytest.approx(flow[799], abs=abs(flow[799] - 0.35) + 0.003)


def test_the_flow_loop_does_not_wind_up_at_an_open_valve(with_requests):
    requests = {
        0: ("Setpoints.mass_flow", "0.45 kg/s"),
        1: ("Setpoints.speed", "22000 rpm"),
        3000: ("Setpoints.mass_flow", "0.28 kg/s"),
    }
    opening, flow = with_requests(
        "recycle_loop/link_gaps", requests, 3400, "Commands.recycle_opening", "Truth.mass_flow"
    )
    assert opening[2500:3000].mean() > 0.95
    assert flow[3300:] == pytest.approx(0.28, abs=0.01)


def stalled(stalls, scans, delay=0.0, mode="AUTO"):
    """The flow from each stall's start to the next. The plant runs on under the held commands."""
    simulation = Simulation(load_scenario("recycle_loop/link_gaps"))
    simulation.write("Faults.link.delay", delay)
    rig, flows = simulation.rig, []
    for missed in stalls:
        flow = []
        for step in range(missed + scans):
            if step >= missed:
                simulation.scan(missed + 1 if step == missed else 1)
            rig.step()
            flow.append(rig["Truth.mass_flow"])
        flows.append(np.array(flow))
    assert simulation.controller.modes.mode.name == mode
    return flows


def test_after_a_stall_the_flow_is_back_left_of_the_peak_within_200_ms():
    flows = stalled([0, *[5, 10, 20, 50] * 3, 100, 140], 500)
    assert min(flow.min() for flow in flows) < 0  # the long ones do end in surge
    for flow in flows:
        assert np.abs(flow[-300:] - 0.27).max() < 0.03
        assert flow[-200:].mean() == pytest.approx(0.27, abs=0.005)


def test_it_holds_when_every_fifth_scan_is_missed():
    flow = np.concatenate(stalled([0] * 100 + [1] * 400, 4))[400:]
    assert flow == pytest.approx(0.27, abs=0.03)


def test_a_stall_as_long_as_the_link_timeout_ends_in_the_safe_action():
    assert stalled([0, 170], 400, mode="SAFE")[-1][-100:].min() > 0.35


def test_it_recovers_from_stalls_with_a_scan_of_delay_that_it_does_not_know_of():
    settled = np.array([flow[-300:] for flow in stalled([0, *[5, 10, 20, 50] * 2], 500, delay=1e-3)])
    assert settled[:, -200:].mean(axis=1) == pytest.approx(0.27, abs=0.01)
    assert np.mean(np.abs(settled - 0.27) > 0.03) < 0.005
    assert settled.min() > 0.24
