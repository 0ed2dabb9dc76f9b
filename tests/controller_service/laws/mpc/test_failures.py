"""What the predictive laws do when a solve fails or is late, and with bad settings or wild estimates."""

import math
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller_service.laws.base import Situation, SolveError
from controller_service.laws.catalog import law_catalog
from controller_service.laws.command_limits import command_limits
from surgeline.scenarios.simulation import Simulation
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from tests.support.examples import seeded
from tests.support.running import cached_run, scenario


def mid_step():
    """nmpc on its way to a new set point, so that its plan is not flat."""
    simulation = Simulation(scenario("gt2252/demo", {"control.law": "nmpc"}))
    scan(simulation, 40)
    simulation.write("Setpoints.discharge_pressure", 2.3e5)
    scan(simulation, 3)
    return simulation


def scan(simulation, count, late=False):
    commands = []
    for _ in range(count):
        simulation.advance(is_late=lambda: late)
        commands.append(simulation.controller.applied)
    return commands


def refuse():
    raise SolveError("no solution")


@pytest.mark.parametrize("cause", ["solver_late", "solver_failed"])
def test_first_the_previous_plan_and_then_the_fallback(cause):
    simulation = mid_step()
    controller, late = simulation.controller, cause == "solver_late"
    plan = controller.laws.law.plan()
    if not late:
        controller.laws.law._qp.solve = refuse
    used = scan(simulation, controller.config.supervision.max_failed_solves, late)
    assert used[0] == pytest.approx(plan.commands[1])
    assert controller.alarms.active == {cause}

    scan(simulation, 200, late)
    assert controller.laws.name == "gain_scheduling"
    assert "law_fallback" in controller.alarms.active
    assert simulation.value("Truth.discharge_pressure") == pytest.approx(2.3e5, abs=1500)


def test_solvers_that_run_out_of_iterations_hand_over_and_at_last_trip():
    starved = {f"laws.{law}.max_iterations": 1 for law in ("nmpc", "l1_mpc")}
    result = cached_run("series_train/valve_closures", starved, law="nmpc", duration=12)
    order = ("solver_failed", "law_fallback", "law_failed", "safe_mode")
    assert set(order) <= set(result.alarms)
    first = [result.trace[f"Alarms.{name}"].argmax() for name in order]
    assert first[0] < first[1] < first[2] <= first[3]
    assert result.trace["Commands.recycle_opening_1"][-1] == 1


def test_nmpc_carries_on_after_a_few_late_solves():
    simulation = mid_step()
    scan(simulation, 3, late=True)
    scan(simulation, 250)
    assert simulation.controller.laws.name == "nmpc"
    assert not simulation.controller.alarms.active
    assert simulation.value("Truth.discharge_pressure") == pytest.approx(2.3e5, abs=1000)


def test_a_run_repeats_exactly_and_a_new_tuning_changes_it():
    first, second, retuned = mid_step(), mid_step(), mid_step()
    assert retuned.write("Tuning.nmpc.drive_rate_scale", 0.002) is None
    commands = scan(first, 50)
    assert commands == scan(second, 50)
    speeds, gentler = (np.array(run)[:, 0] for run in (commands, scan(retuned, 50)))
    assert (gentler[:15] < speeds[:15]).all()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("limits.sped.max", "1 rpm", r"limits\.sped.*'speed'"),
        ("limits.speed.max", "3 bar", r"limits\.speed\.max.*wrong kind of unit"),
        ("limits.speed", {"min": "2 rpm", "max": "1 rpm"}, r"limits\.speed\.min.*below max"),
        ("limits.speed", {}, "give min or max"),
        ("error_scale", "0 %", "error_scale"),
        ("intervals", 1, "intervals"),
    ],
)
def test_a_bad_setting_is_named(key, value, message):
    config = load_config("gt2252").with_settings({f"laws.nmpc.{key}": value})
    with pytest.raises(BadInputError, match=message):
        law_catalog(config)["nmpc"].build(config)


def test_l1_mpc_refuses_a_plant_without_torque_drives():
    config = load_config("gt2252").with_settings({"laws.l1_mpc": load_config("series_train").laws["l1_mpc"]})
    with pytest.raises(BadInputError, match="held by torque"):
        law_catalog(config)["l1_mpc"].build(config)


@cache
def built(preset, name):
    config = load_config(preset)
    return config, law_catalog(config)[name].build(config), operating_point(config, config.dynamics)


@pytest.mark.parametrize(
    ("preset", "name"),
    [("gt2252", "nmpc"), ("co2_injection", "nmpc"), ("series_train", "nmpc"), ("series_train", "l1_mpc")],
)
@seeded(25)
@given(seed=st.integers(0, 2**32 - 1), wildness=st.sampled_from([0.01, 0.1, 1.0]), poison=st.booleans())
def test_wild_estimates_give_a_plan_within_limits_or_none_and_leave_no_damage(preset, name, seed, wildness, poison):
    config, law, point = built(preset, name)
    dynamics, limits, random = config.dynamics, command_limits(config), np.random.default_rng(seed)
    low, high, rise, fall = np.array([(c.low, c.high, c.rise_rate, c.fall_rate) for c in limits]).T
    setpoints = [setpoint.initial for setpoint in config.setpoints.values()]
    lines, slack = [config.protection.control_line] * len(config.model.machines), 1e-5 * (high - low)
    calm = Situation(list(point.signals.values()), setpoints, setpoints, point.commands.tolist(), lines)
    law.engage(calm)
    for _ in range(3):
        state = point.state + wildness * (random.uniform(dynamics.low, dynamics.high) - point.state)
        state[0] = math.nan if poison else state[0]
        applied = random.uniform(low, high)
        signals = dynamics.signals(state, applied, point.disturbances).full().ravel().tolist()
        with suppress(SolveError):
            law.command(Situation(signals, setpoints, setpoints, applied.tolist(), lines))
            plan = law.plan()
            commands = np.array(plan.commands)
            gaps = np.diff([-config.control.period, 0, *plan.times[:-1]])[:, None]
            moves = np.diff(commands, axis=0, prepend=[applied])
            assert ((low <= commands) & (commands <= high)).all()
            assert ((-fall * gaps - slack <= moves) & (moves <= rise * gaps + slack)).all()
    law.engage(calm)
    assert (np.abs(law.command(calm) - point.commands) < 1e-3 * (high - low)).all()


@pytest.mark.parametrize("preset", ["gt2252", "co2_injection", "series_train"])
@pytest.mark.parametrize("field", ["signals", "setpoints", "references", "applied", "control_lines"])
@pytest.mark.parametrize("reach", [1.0, 4.0])
def test_nmpc_fails_on_any_input_that_is_not_a_number(preset, field, reach):
    config, law, point = built(preset, "nmpc")
    references = [setpoint.initial for setpoint in config.setpoints.values()]
    lines = [config.protection.control_line] * len(config.model.machines)
    setpoints = [reach * value for value in references]
    situation = Situation(list(point.signals.values()), setpoints, references, point.commands.tolist(), lines)
    law.engage(situation)
    law.command(situation)
    getattr(situation, field)[0] = math.nan
    with pytest.raises(SolveError):
        law.command(situation)
