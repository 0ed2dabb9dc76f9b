"""Steady states of a plant: for given commands, or for given values of the controlled signals."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from surgeline_core.config.validated import Config
from surgeline_core.physics.dynamics import Dynamics
from surgeline_core.trace import Array


@dataclass(frozen=True)
class OperatingPoint:
    """A steady state, in SI: the vectors x, u and d of a `Dynamics`, and the value of every signal by name."""

    state: Array
    commands: Array
    disturbances: Array
    signals: dict[str, float]


class _Target(NamedTuple):
    """The signal that an actuator controls, and the SI value at which it holds that signal."""

    signal: str
    value: float


def _newton(residual: ca.Function, guess: Array) -> Array | None:
    """Solve f(z) = 0 by a damped Newton method. Return None if it does not converge.

    `residual` returns f and its Jacobian J, and the unknowns z are scaled to about 1. The damping λ is halved until
    |J⁻¹·f(z + λ·step)| < |step|. Unlike a test on |f|, this test is not misled by the large terms of a stiff plant.
    """
    point = guess
    for _ in range(100):
        value, jacobian = (matrix.full() for matrix in residual(point))
        if not np.isfinite(jacobian).all():
            return None
        # Scale each row to 1 before the inversion, because the equations differ by orders of magnitude.
        row_scales = np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), 1e-300)
        inverse = np.linalg.pinv(jacobian / row_scales) / row_scales.T
        step = -(inverse @ value).ravel()
        length = float(np.linalg.norm(step))
        if length < 1e-10:
            # With a singular Jacobian, the step can be zero at a point that is no solution.
            return point + step if np.abs(value / row_scales).max() < 1e-8 else None
        damping = min(1.0, 0.3 / length)
        while damping > 1e-4:
            next_value = residual(point + damping * step)[0].full()
            if np.linalg.norm(inverse @ next_value) < length:
                break
            damping /= 2
        point = point + damping * step
    return None


def steady_state(
    config: Config,
    dynamics: Dynamics,
    disturbances: Mapping[str, float],
    commands: Mapping[str, float],
    targets: Mapping[str, float],
) -> OperatingPoint:
    """Solve dx/dt = 0 for the states, and for each command that is not given. All values are in SI, by name.

    The commands that are solved for are not limited to their actuators' ranges. Raises ValueError if no steady state
    is found within the bounds of the states.

    Args:
        dynamics: `config.dynamics` or `config.true_dynamics`.
        disturbances: A disturbance that is not given has its nominal value.
        commands: The commands that are fixed.
        targets: The values that some signals must have. There must be one for each command that is not given.
    """
    names = dynamics.command_names
    state_count = len(dynamics.state_names)
    d = np.array([disturbances.get(name, signal.nominal) for name, signal in config.disturbances.items()])
    free = [name for name in names if name not in commands]

    # The unknowns are the states and then the free commands, each divided by its scale. The guess has each free command
    # in the middle of its range, each actuator at its command, and each other state at its typical value.
    start = {name: commands.get(name, a.min + 0.5 * a.span) for name, a in config.actuators.items()}
    scale = np.array([*np.abs(dynamics.typical), *(config.actuators[name].span for name in free)])
    states = [start.get(name, typical) for name, typical in zip(dynamics.state_names, dynamics.typical, strict=True)]
    guess = np.array([*states, *(start[name] for name in free)]) / scale

    unknowns = ca.SX.sym("unknowns", len(scale))
    x = unknowns[:state_count] * scale[:state_count]
    solved = {name: unknowns[state_count + i] * scale[state_count + i] for i, name in enumerate(free)}
    u = ca.vertcat(*(solved[name] if name in solved else commands[name] for name in names))
    signals = dynamics.signals(x, u, d)
    errors = ca.vertcat(
        dynamics.derivative(x, u, d), *(signals[dynamics.index[name]] - value for name, value in targets.items())
    )
    residual = ca.Function("residual", [unknowns], [errors, ca.jacobian(errors, unknowns)])
    result = ca.Function("result", [unknowns], [x, u, signals])

    # Newton's method can stall at the peak of a speed line. If it fails, start again from flows on either side.
    is_flow = np.array([name.startswith("mass_flow") for name in (*dynamics.state_names, *free)])
    for factor in (1.0, 1.5, 0.6, 0.25, -0.2):
        solution = _newton(residual, np.where(is_flow, guess * factor, guess))
        if solution is not None:
            solution[np.abs(solution) < 1e-14] = 0.0
            state, applied, values = (matrix.full().ravel() for matrix in result(solution))
            if ((dynamics.low <= state) & (state <= dynamics.high)).all():
                return OperatingPoint(state, applied, d, dict(zip(dynamics.index, values.tolist(), strict=True)))
    raise ValueError("the plant has no steady state at these set points, commands and disturbances")


def _point_within_ranges(
    config: Config,
    dynamics: Dynamics,
    disturbances: Mapping[str, float],
    fixed: Mapping[str, float],
    targets: Mapping[str, _Target],
) -> OperatingPoint | None:
    """Return the point at which each actuator in `targets` holds its target within its range, or else None."""
    commands = {name: value for name, value in fixed.items() if name not in targets}
    try:
        point = steady_state(config, dynamics, disturbances, commands, dict(targets.values()))
    except ValueError:
        return None
    inside = all(config.actuators[name].min <= point.signals[name] <= config.actuators[name].max for name in targets)
    return point if inside else None


def _actuator_of_raised_setpoint(config: Config, targets: Mapping[str, _Target]) -> str | None:
    """Return the first actuator whose target is a set point above its initial value."""
    for actuator, target in targets.items():
        if target.signal in config.setpoints and target.value > config.setpoints[target.signal].initial:
            return actuator
    return None


def _first_saturated(
    config: Config, dynamics: Dynamics, point: OperatingPoint, names: Iterable[str]
) -> tuple[str, float] | None:
    """Return the first of these actuators whose command is outside its range, and the limit that it exceeds."""
    commands = dict(zip(dynamics.command_names, point.commands.tolist(), strict=True))
    for name in names:
        limited = min(max(commands[name], config.actuators[name].min), config.actuators[name].max)
        if limited != commands[name]:
            return name, limited
    return None


def operating_point(
    config: Config,
    dynamics: Dynamics,
    setpoints: Mapping[str, float] | None = None,
    disturbances: Mapping[str, float] | None = None,
    commands: Mapping[str, float] | None = None,
) -> OperatingPoint:
    """Return the steady state of the plant under control. All values are in SI, by name. Raises ValueError.

    A recycle valve is shut unless it must open to keep the control line. An actuator that cannot reach its target
    rests at its limit.

    Args:
        dynamics: `config.dynamics` or `config.true_dynamics`.
        setpoints: A set point that is not given has its initial value.
        disturbances: A disturbance that is not given has its nominal value.
        commands: Commands that are held, as in manual. Their actuators control nothing.
    """
    disturbances = disturbances or {}
    given = dict(commands or {})
    references = {name: setpoint.initial for name, setpoint in config.setpoints.items()} | dict(setpoints or {})
    # Each actuator is either in `targets` or in `fixed`. The loop moves one at a time, until the solution is valid.
    targets = {
        setpoint.actuator: _Target(name, references[name])
        for name, setpoint in config.setpoints.items()
        if setpoint.actuator not in given
    }
    fixed = {name: actuator.min for name, actuator in config.actuators.items() if name not in targets} | given
    # The recycle valves that are still shut, each with the target that it gets if its margin is too low.
    shut_valves = {
        machine.recycle: _Target(machine.signal("surge_margin"), config.protection.control_line)
        for machine in config.model.machines
        if config.protection.enabled and machine.recycle and machine.recycle not in (*given, *targets)
    }
    tried_recycling = False
    while True:
        try:
            point = steady_state(config, dynamics, disturbances, fixed, dict(targets.values()))
        except ValueError:
            # With the valves shut, the only steady state may be deep in surge. Try once with them on the control line.
            if shut_valves and not tried_recycling:
                tried_recycling = True
                if recycling := _point_within_ranges(config, dynamics, disturbances, fixed, targets | shut_valves):
                    return recycling
            # A set point can be higher than the map gives at any speed. Its drive then rests at its maximum.
            drive = _actuator_of_raised_setpoint(config, targets)
            if drive is None:
                raise
            fixed[drive] = config.actuators[drive].max
            del targets[drive]
            continue
        must_open = [valve for valve, line in shut_valves.items() if point.signals[line.signal] < line.value]
        if must_open:
            valve = must_open[0]
            targets[valve] = shut_valves.pop(valve)
            del fixed[valve]
        elif saturated := _first_saturated(config, dynamics, point, targets):
            actuator, limit = saturated
            fixed[actuator] = limit
            del targets[actuator]
        else:
            return point
