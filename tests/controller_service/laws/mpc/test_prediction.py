"""The grid and the predictions, against SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from controller_service.laws.base import Situation, SolveError
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.moves import Moves
from controller_service.laws.mpc.prediction import LinearModel
from controller_service.laws.mpc.propagation import Propagation
from controller_service.laws.mpc.target import SteadyTarget
from controller_service.laws.mpc.trajectory import Trajectory
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from surgeline_core.kernels.buffered import Buffer, BufferedFunction

PLANTS = [("gt2252", 0.3), ("co2_injection", 10.0), ("series_train", 3.0)]


def at_rest(config, point):
    setpoints = [setpoint.initial for setpoint in config.setpoints.values()]
    lines = [config.protection.control_line] * len(config.model.machines)
    return Situation(list(point.signals.values()), setpoints, setpoints, point.commands.tolist(), lines)


def outputs_of(config):
    return [*config.setpoints, *(machine.signal("surge_margin") for machine in config.model.machines)]


def integrated(config, horizon, point, offsets):
    """The outputs at the end of each interval, from an implicit solver."""
    dynamics, state, rows = config.dynamics, point.state, []
    spans = np.array([actuator.span for actuator in config.actuators.values()])
    for step, offset in zip(horizon.steps, offsets.reshape(horizon.count, -1), strict=True):
        held = (point.commands + offset * spans, point.disturbances)
        path = solve_ivp(
            lambda t, x, u, d: dynamics.derivative(x, u, d).full().ravel(),
            (0, step),
            state,
            "LSODA",
            args=held,
            rtol=1e-8,
        )
        state = path.y[:, -1]
        rows.append(dynamics.signals(state, *held).full().ravel()[[dynamics.index[n] for n in outputs_of(config)]])
    return np.array(rows)


def relative_error(predicted, exact):
    return (np.abs(predicted - exact).max(axis=0) / np.ptp(exact, axis=0)).max()


def test_the_grid_starts_with_one_scan_and_ends_at_the_horizon():
    horizon = Horizon(0.005, 0.3, 10)
    assert horizon.steps[0] == 0.005
    assert horizon.ends[-1] == pytest.approx(0.3)
    assert (horizon.shift @ horizon.ends)[:-1] == pytest.approx(horizon.ends[:-1] + 0.005)


def test_no_interval_is_shorter_than_a_scan():
    assert Horizon(0.1, 0.3, 10).steps == pytest.approx(0.1)


def states_after(rates, steps, start, offsets):
    """The states at the end of each interval, for a model with one command."""
    given = Buffer.of(rates)
    propagation = Propagation(steps, given.expression, given.expression[:1, :], [], [given])
    points, _ = propagation.response(ca.SX(start), ca.SX(offsets), ca.SX(0, 1))
    kernel = BufferedFunction(propagation.results, [points[: len(start), :].T])
    propagation.discretise()
    kernel.run()
    return kernel.outputs[0].reshape(len(steps), -1)


@pytest.mark.parametrize("steps", [[1e-4], [5e-3], [0.2], [1e-4, 5e-3, 0.2], [1e-4, 2e-4, 1e-3, 5e-3, 0.01, 0.2]])
@pytest.mark.parametrize("cause", np.eye(3).tolist())
def test_discretisation_is_the_matrix_exponential_of_a_stiff_system(steps, cause):
    rates = np.array([[-30.0, 900.0, 1.0], [-60.0, -2800.0, 50.0]])
    found = states_after(rates, np.array(steps), cause[:2], cause[2:] * len(steps))
    for time, state in zip(np.cumsum(steps), found, strict=True):
        assert state == pytest.approx((expm(np.vstack([rates, np.zeros(3)]) * time) @ cause)[:2], abs=1e-7)


def test_a_slope_that_is_not_finite_is_a_failed_solve():
    with pytest.raises(SolveError):
        states_after(np.full((1, 2), np.nan), np.ones(1), [0.0], [0.0])


@pytest.mark.parametrize(("preset", "length"), PLANTS)
def test_iterating_makes_the_prediction_follow_the_nonlinear_plant(preset, length):
    config = load_config(preset)
    horizon, point = Horizon(config.control.period, length, 12), operating_point(config, config.dynamics)
    wanted = np.tile([0.15, 0.2], horizon.count * len(config.model.machines))
    offsets = np.minimum(
        wanted, Moves(config, horizon).bounds(point.commands.tolist())[1]
    )  # as fast as the actuators go
    exact, situation = integrated(config, horizon, point, offsets), at_rest(config, point)
    trajectory, errors = Trajectory(config, horizon, outputs_of(config)), []
    trajectory.restart(situation)
    for _ in range(4):
        trajectory.predict(situation)
        errors.append(relative_error(trajectory.forecast.at(offsets), exact))
        trajectory.follow(offsets)
    assert errors[-1] < min(0.02, errors[0] / 4)


@pytest.mark.parametrize(("preset", "length"), PLANTS)
def test_the_linear_model_follows_small_moves(preset, length):
    config = load_config(preset)
    horizon, point = Horizon(config.control.period, length, 6), operating_point(config, config.dynamics)
    offsets = np.random.default_rng(1).uniform(0, 1e-3, horizon.count * len(config.actuators))
    forecast = LinearModel(config, horizon, outputs_of(config), point).predict(at_rest(config, point))
    assert relative_error(forecast.at(offsets), integrated(config, horizon, point, offsets)) < 0.02


@pytest.mark.parametrize(
    ("preset", "closed"), [("gt2252", {"throttle_opening": 0.3}), ("series_train", {"outlet_opening_2": 0.22})]
)
def test_the_target_is_the_steady_state_on_the_control_line(preset, closed):
    config = load_config(preset)
    start, end = (operating_point(config, config.dynamics, disturbances=given) for given in ({}, closed))
    situation, moves = at_rest(config, start), Moves(config, Horizon(0.05, 1.0, 2))
    lines = np.array(situation.control_lines)
    scales = np.array([*situation.setpoints, *np.ones_like(lines)])
    target = SteadyTarget(config, moves, outputs_of(config), scales, high=lines + np.inf)
    target.restart(situation)
    situation.signals[len(start.state) : len(start.state) + len(end.disturbances)] = end.disturbances
    for _ in range(15):
        target.update(situation, situation.control_lines)
    assert (end.commands[moves.valves] > 0.01).all()
    assert target.commands.array == pytest.approx(end.commands / moves.scale, abs=1e-3)
