"""A plant's declaration, assembled into vectors with its actuators."""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np

from surgeline_core.physics.model import Expression, PlantModel
from surgeline_core.schema.signals import Actuator


def substeps(duration: float, longest: float) -> int:
    return max(1, math.ceil(duration / longest - 1e-9))


def _within_rates(move: Expression, actuator: Actuator, time: float) -> Expression:
    """As much of a move as the actuator can make in this time."""
    if math.isfinite(actuator.fall_limit):
        move = ca.fmax(move, -actuator.fall_limit * time)
    return ca.fmin(move, actuator.rate * time) if math.isfinite(actuator.rate) else move


class Dynamics:
    """dx/dt = derivative(x, u, d), for states x, commands u and disturbances d.

    x holds the model's states, then the position of each actuator that has a lag. `signals(x, u, d)` lists every named
    value: x first, then d, then the rest; `index` gives a name's place in it.
    """

    def __init__(self, model: PlantModel, actuators: Mapping[str, Actuator], *, rate_limited: bool = False) -> None:
        self.model = model
        lagged = {name: actuator for name, actuator in actuators.items() if actuator.lag > 0}
        self.state_names = [*(state.name for state in model.states), *lagged]
        self.command_names = list(actuators)
        self.disturbance_names = [signal.name for signal in model.disturbances]
        self.typical = np.array([*(state.typical for state in model.states), *(a.max for a in lagged.values())])
        self.low = np.array([*(state.low for state in model.states), *(a.lowest - a.span for a in lagged.values())])
        self.high = np.array([*(state.high for state in model.states), *(a.max + a.span for a in lagged.values())])

        self.x = ca.SX.sym("x", len(self.state_names))
        self.u = ca.SX.sym("u", len(self.command_names))
        self.d = ca.SX.sym("d", len(self.disturbance_names))
        commands = {name: self.u[i] for i, name in enumerate(self.command_names)}
        named = {name: self.x[i] for i, name in enumerate(self.state_names)}
        named |= {name: self.d[i] for i, name in enumerate(self.disturbance_names)}
        named |= {name: command for name, command in commands.items() if name not in lagged}
        derivatives, outputs = model.equipped_equations(named)
        rates = [derivatives[state.name] for state in model.states]
        for name, actuator in lagged.items():
            rate = (commands[name] - named[name]) * (1 / actuator.lag)
            rates.append(_within_rates(rate, actuator, 1.0) if rate_limited else rate)

        self.expressions: dict[str, Expression] = named | {s.name: ca.SX(outputs[s.name]) for s in model.outputs}
        self.index = {name: place for place, name in enumerate(self.expressions)}
        self.rates = ca.vertcat(*rates)
        arguments = [self.x, self.u, self.d]
        self._lags = [(self.command_names.index(name), actuator) for name, actuator in lagged.items()]
        self._rate_limited = rate_limited
        self.derivative = ca.Function("derivative", arguments, [self.rates], {"cse": True})
        self.signals = ca.Function("signals", arguments, [ca.vertcat(*self.expressions.values())])

    def advance(self, x: Expression, u: Expression, d: Expression, duration: float, substep: float) -> Expression:
        """The state after `duration`, by classic Runge-Kutta in equal steps of at most `substep`.

        Actuators move in closed form. Stages at one time then share all that depends on them, such as the speed line.
        """
        count, own = substeps(duration, substep), len(self.model.states)
        step, state, positions = duration / count, self.x[:own, 0], self.x[own:, 0]
        given = ca.vertcat(positions, self.u, self.d)
        rest, symbols, parts = ca.extract_parametric(ca.cse(self.rates[:own]), given, {"extract_trivial": True})
        start = ca.vertcat(*symbols)
        shared = ca.Function("shared", [positions, self.u, self.d], [ca.vertcat(*parts)])
        rates = ca.Function("rates", [state, start], [rest])

        halfway = self._moved(positions, step / 2)
        moved = self._moved(halfway, step / 2)
        middle, end = (shared(at, self.u, self.d) if self._lags else start for at in (halfway, moved))
        k1 = rates(state, start)
        k2 = rates(state + step / 2 * k1, middle)
        k3 = rates(state + step / 2 * k2, middle)
        k4 = rates(state + step * k3, end)
        later = ca.vertcat(state + step / 6 * (k1 + k4) + step / 3 * (k2 + k3), moved)

        # Each function of 2ⁿ steps calls the one before it twice, so the equations stand only once in the code.
        arguments, options = [self.x, start, self.u, self.d], {"cse": True, "never_inline": True}
        steps, values = ca.Function("steps_1", arguments, [later, end], options), shared(x[own:, 0], u, d)
        for bit in range(count.bit_length()):
            if bit:
                twice = steps(*steps(*arguments), self.u, self.d)
                steps = ca.Function(f"steps_{2**bit}", arguments, [*twice], options)
            if count >> bit & 1:
                x, values = steps(x, values, u, d)
        return x

    def _moved(self, positions: Expression, time: float) -> Expression:
        moves = ca.SX(len(self._lags), 1)
        for i, (command, actuator) in enumerate(self._lags):
            move = (self.u[command] - positions[i]) * -math.expm1(-time / actuator.lag)
            moves[i] = _within_rates(move, actuator, time) if self._rate_limited else move
        return positions + moves
