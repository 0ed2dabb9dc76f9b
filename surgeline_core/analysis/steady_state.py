"""Steady states: the one that some commands give, or the one that holds some targets."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surgeline_core.config.load import Config
from surgeline_core.physics.dynamics import Dynamics
from surgeline_core.trace import Array


@dataclass(frozen=True)
class OperatingPoint:
    state: Array
    commands: Array
    disturbances: Array
    signals: dict[str, float]


def _newton(residual: ca.Function, guess: Array) -> Array | None:
    """Damped Newton on scaled unknowns. Its progress test is the next step's length, which stiffness cannot skew."""
    point = guess
    for _ in range(100):
        value, jacobian = (matrix.full() for matrix in residual(point))
        if not np.isfinite(jacobian).all():
            return None
        rows = np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), 1e-300)
        inverse = np.linalg.pinv(jacobian / rows) / rows.T
        step = -(inverse @ value).ravel()
        length = float(np.linalg.norm(step))
        if length < 1e-10:
            return point + step if np.abs(value / rows).max() < 1e-8 else None
        damping = min(1.0, 0.3 / length)
        while damping > 1e-4 and not np.linalg.norm(inverse @ residual(point + damping * step)[0].full()) < length:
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
    """Solve for the states, and for each command that is not given; there is one target signal for each of those.

    Disturbances that are not given are nominal. Raises ValueError if there is no such state.
    """
    names, count = dynamics.command_names, len(dynamics.state_names)
    d = np.array([disturbances.get(name, signal.nominal) for name, signal in config.disturbances.items()])
    free = [name for name in names if name not in commands]
    start = {name: commands.get(name, a.min + 0.5 * a.span) for name, a in config.actuators.items()}
    scale = np.array([*np.abs(dynamics.typical), *(config.actuators[name].span for name in free)])
    states = [start.get(name, typical) for name, typical in zip(dynamics.state_names, dynamics.typical, strict=True)]
    guess = np.array([*states, *(start[name] for name in free)]) / scale

    unknowns = ca.SX.sym("unknowns", len(scale))
    x = unknowns[:count] * scale[:count]
    solved = {name: unknowns[count + i] * scale[count + i] for i, name in enumerate(free)}
    u = ca.vertcat(*(solved[name] if name in solved else commands[name] for name in names))
    signals = dynamics.signals(x, u, d)
    errors = ca.vertcat(dynamics.derivative(x, u, d), *(signals[dynamics.index[n]] - v for n, v in targets.items()))
    residual = ca.Function("residual", [unknowns], [errors, ca.jacobian(errors, unknowns)])
    result = ca.Function("result", [unknowns], [x, u, signals])

    # Newton can stall at the peak of a speed line, so it also starts from flows on either side.
    is_flow = np.array([name.startswith("mass_flow") for name in (*dynamics.state_names, *free)])
    for factor in (1.0, 1.5, 0.6, 0.25, -0.2):
        solution = _newton(residual, np.where(is_flow, guess * factor, guess))
        if solution is not None:
            solution[np.abs(solution) < 1e-14] = 0.0
            state, applied, values = (matrix.full().ravel() for matrix in result(solution))
            if ((dynamics.low <= state) & (state <= dynamics.high)).all():
                return OperatingPoint(state, applied, d, dict(zip(dynamics.index, values.tolist(), strict=True)))
    raise ValueError("the plant has no steady state at these set points, commands and disturbances")


def _recycling_point(
    config: Config,
    dynamics: Dynamics,
    disturbances: Mapping[str, float],
    fixed: Mapping[str, float],
    jobs: Mapping[str, tuple[str, float]],
) -> OperatingPoint | None:
    """The point at which each actuator of `jobs` holds its target, if that is within every actuator's range."""
    commands = {name: value for name, value in fixed.items() if name not in jobs}
    try:
        point = steady_state(config, dynamics, disturbances, commands, dict(jobs.values()))
    except ValueError:
        return None
    inside = all(config.actuators[name].min <= point.signals[name] <= config.actuators[name].max for name in jobs)
    return point if inside else None


def operating_point(
    config: Config,
    dynamics: Dynamics,
    setpoints: Mapping[str, float] | None = None,
    disturbances: Mapping[str, float] | None = None,
    commands: Mapping[str, float] | None = None,
) -> OperatingPoint:
    """Where the controlled plant comes to rest; whatever is not given is as the config has it.

    A recycle valve is shut unless the control line needs it, and an actuator that cannot reach its target rests at
    its limit.
    """
    given = dict(commands or {})
    wanted = {name: setpoint.initial for name, setpoint in config.setpoints.items()} | dict(setpoints or {})
    jobs = {s.actuator: (name, wanted[name]) for name, s in config.setpoints.items() if s.actuator not in given}
    fixed = {name: actuator.min for name, actuator in config.actuators.items() if name not in jobs} | given
    guards = {
        machine.recycle: (machine.signal("surge_margin"), config.protection.control_line)
        for machine in config.model.machines
        if config.protection.enabled and machine.recycle and machine.recycle not in (*given, *jobs)
    }
    tried_recycling = False
    while True:
        try:
            point = steady_state(config, dynamics, disturbances or {}, fixed, dict(jobs.values()))
        except ValueError:
            if guards and not tried_recycling:  # with the valves shut, the only rest point may be deep in surge
                tried_recycling = True
                if recycling := _recycling_point(config, dynamics, disturbances or {}, fixed, jobs | guards):
                    return recycling
            # A target can lie beyond what the map gives at any speed.
            drive = next((n for n, (s, v) in jobs.items() if s in wanted and v > config.setpoints[s].initial), None)
            if drive is None:
                raise
            fixed[drive] = config.actuators[drive].max
            del jobs[drive]
            continue
        applied = dict(zip(dynamics.command_names, point.commands.tolist(), strict=True))
        limited = {
            name: min(max(applied[name], config.actuators[name].min), config.actuators[name].max) for name in jobs
        }
        if valve := next((v for v, (margin, line) in guards.items() if point.signals[margin] < line), None):
            jobs[valve] = guards.pop(valve)
            del fixed[valve]
        elif saturated := next((name for name in jobs if limited[name] != applied[name]), None):
            fixed[saturated] = limited[saturated]
            del jobs[saturated]
        else:
            return point
