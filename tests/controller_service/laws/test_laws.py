"""Tracking, anti-windup and bumpless transfer on the GT2252, and what happens when a law fails."""

import numpy as np
import pytest
from scipy.signal import place_poles as scipy_place_poles

from controller_service.laws.gain_scheduling import place_poles
from surgeline.scenarios.simulation import Simulation
from surgeline_core.units import RPM
from tests.support.running import play, run, scenario, unmet

LAWS = ("gain_scheduling", "pi", "nmpc")
SPEED_SPAN = 115_000 * RPM


def test_pole_placement_agrees_with_scipy():
    generator, poles = np.random.default_rng(1), np.array([0.2, 0.5 + 0.1j, 0.5 - 0.1j, 0.9])
    a, b = generator.normal(size=(4, 4)), generator.normal(size=4)
    assert place_poles(a, b, poles) == pytest.approx(scipy_place_poles(a, b[:, None], poles).gain_matrix[0])


def test_gain_scheduling_settles_at_a_period_within_which_the_fast_modes_die_out():
    settings = {"control.period": "250 ms", "control.max_period": "250 ms", "protection.enabled": False}
    settings |= {"supervision.link_timeout": "1 s", "plant.watchdog": "2 s", "io.stale_after": "2 s"}
    settings |= {"laws.gain_scheduling.slow_pole": "0.5 1/s", "laws.gain_scheduling.fast_pole": "1 1/s"}
    trace = play(20, [(1, "Setpoints.discharge_pressure", "2.2 bar")], settings).trace
    assert trace.shown("Truth.discharge_pressure")[-1] == pytest.approx(2.2, abs=0.01)


def test_gain_scheduling_tracks_better_than_pi():
    def error(law):
        trace = run("gt2252_paper/scenario_1", {"control.law": law}).trace
        return np.sqrt(np.mean((trace["Truth.discharge_pressure"] - trace["Control.reference"]) ** 2))

    assert error("gain_scheduling") < 0.7 * error("pi") < 0.7 * 2000


@pytest.mark.parametrize("law", LAWS)
def test_nothing_winds_up_at_the_speed_limit(law):
    result = run("gt2252/acceptance/unreachable_setpoint", {"control.law": law})
    assert not unmet(result)


def test_switching_law_mode_or_tuning_moves_no_command():
    mode, law = "Control.mode", "Control.law"
    changes = [(law, "pi"), (law, "nmpc"), (law, "gain_scheduling"), (mode, "manual"), (mode, "auto")]
    changes += [(mode, "shadow"), (mode, "auto"), ("Tuning.gain_scheduling.slow_pole", "12 1/s"), (law, "nmpc")]
    changes += [(mode, "manual"), (mode, "auto"), (law, "pi"), ("Tuning.pi.gain", "20 krpm/bar")]
    result = play(8, [(1 + i / 2, *change) for i, change in enumerate(changes)])
    assert not unmet(result)
    for i in range(len(changes)):
        around = result.trace.between(0.99 + i / 2, 1.1 + i / 2)
        assert np.ptp(around["Commands.speed"]) < 0.01 * SPEED_SPAN, changes[i]
        assert np.ptp(around["Commands.recycle_opening"]) < 0.01, changes[i]


def test_taking_over_starts_from_the_plants_own_commands():
    initial = {"Control.mode": "shadow", "Commands.speed": "150000 rpm", "Commands.recycle_opening": "20 %"}
    trace = play(4, [(1, "Control.mode", "auto")], initial=initial).trace
    assert np.ptp(trace.between(0, 1.0)["Commands.speed"]) < 0.002 * SPEED_SPAN
    assert not trace.between(0, 0.99)["Commands.heartbeat"].any()
    assert np.abs(np.diff(trace["Commands.speed"])).max() < 0.01 * SPEED_SPAN
    assert trace["Truth.discharge_pressure"][-1] == pytest.approx(2e5, abs=500)


@pytest.mark.parametrize("answer", [lambda _: [float("nan"), 0.0], lambda _: 1 / 0], ids=["nan", "raises"])
def test_a_failing_law_gives_way_to_its_fallback_and_the_last_one_trips(answer):
    simulation = Simulation(scenario("gt2252/acceptance/throttle_closure", duration=0.5, events=[]))
    laws = simulation.controller.laws.laws
    laws["gain_scheduling"].command = answer
    result = simulation.run()
    assert result.alarms == ["solver_failed", "law_fallback"]
    assert simulation.controller.laws.name == "pi"
    assert np.abs(result.trace["Truth.discharge_pressure"] - 2e5).max() < 1000

    laws["pi"].command = answer
    assert {"law_failed", "safe_mode"} <= set(simulation.run().alarms)


def test_a_refused_tuning_leaves_the_old_one():
    result = play(0.2, [(0.1, "Tuning.pi.integral_time", "-1 s")])
    assert [verdict.found for verdict in result.verdicts] == ["the value is not valid here"]
    assert result.trace["Tuning.pi.integral_time"][-1] == pytest.approx(0.045)
