"""A plant's equations and its actuators' lags, as one system of differential equations in vectors."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from surgeline_core.physics.model import Expression, PlantModel
from surgeline_core.schema.signals import Actuator


def substeps(duration: float, longest: float) -> int:
    """Return the least number of equal steps, of at most `longest`, that make up `duration`. Both are in s."""
    return max(1, math.ceil(duration / longest - 1e-9))


def _within_rates(move: Expression, actuator: Actuator, time: float) -> Expression:
    """Limit a move to what the actuator's rate limits allow in `time`, in s."""
    if math.isfinite(actuator.fall_limit):
        move = ca.fmax(move, -actuator.fall_limit * time)
    return ca.fmin(move, actuator.rate * time) if math.isfinite(actuator.rate) else move


class _Step(NamedTuple):
    """One Runge-Kutta step, as expressions. `Dynamics._runge_kutta_step` explains the input terms."""

    input_terms: ca.Function  # from the actuators' positions, u and d to the input terms
    start_terms: Expression  # the symbols for the input terms at the start of the step
    end_x: Expression
    end_terms: Expression


class Dynamics:
    """The system dx/dt = derivative(x, u, d), for states x, commands u and disturbances d. All values are in SI.

    x holds the model's states, and then the position of each actuator that has a lag. The position of any other
    actuator is its command. Dead time and dead band are not included; see `CommandPaths`.

    Args:
        model: The plant's equations.
        actuators: The actuators by name, in the order of u.
        rate_limited: Whether the actuators that have a lag also keep to their rate limits.

    Attributes:
        x, u, d: The CasADi symbols of the three vectors.
        state_names, command_names, disturbance_names: The names of their entries.
        typical, low, high: The usual value and the bounds of each entry of x.
        rates: dx/dt, as an expression in x, u and d.
        expressions: Each signal by name, as an expression in x, u and d.
        derivative: The CasADi function from (x, u, d) to dx/dt.
        signals: The CasADi function from (x, u, d) to a vector of every signal: x first, then d, then the rest.
        index: The place of each signal in that vector, by name.
    """

    def __init__(self, model: PlantModel, actuators: Mapping[str, Actuator], *, rate_limited: bool = False) -> None:
        self.model = model
        self._rate_limited = rate_limited
        lagged = {name: actuator for name, actuator in actuators.items() if actuator.lag > 0}
        self.state_names = [*(state.name for state in model.states), *lagged]
        self.command_names = list(actuators)
        self.disturbance_names = [signal.name for signal in model.disturbances]
        # Each actuator that has a lag, with the place of its command in u.
        self._lags = [(self.command_names.index(name), actuator) for name, actuator in lagged.items()]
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
            # d(position)/dt = (command − position)/lag
            rate = (commands[name] - named[name]) * (1 / actuator.lag)
            rates.append(_within_rates(rate, actuator, 1.0) if rate_limited else rate)

        self.expressions: dict[str, Expression] = named | {s.name: ca.SX(outputs[s.name]) for s in model.outputs}
        self.index = {name: place for place, name in enumerate(self.expressions)}
        self.rates = ca.vertcat(*rates)
        arguments = [self.x, self.u, self.d]
        self.derivative = ca.Function("derivative", arguments, [self.rates], {"cse": True})
        self.signals = ca.Function("signals", arguments, [ca.vertcat(*self.expressions.values())])

    def advance(self, x: Expression, u: Expression, d: Expression, duration: float, substep: float) -> Expression:
        """Return the expression for x after `duration`, while u and d stay constant.

        It takes equal steps of the classic Runge-Kutta method, each at most `substep` long. Both times are in s.
        """
        count = substeps(duration, substep)
        step = self._runge_kutta_step(duration / count)

        # The function for 2ⁿ steps calls that for 2ⁿ⁻¹ steps twice, and the bits of `count` say which ones to apply.
        # So the compiled code holds the equations of only one step, however many steps there are.
        arguments = [self.x, step.start_terms, self.u, self.d]
        options = {"cse": True, "never_inline": True}
        steps = ca.Function("steps_1", arguments, [step.end_x, step.end_terms], options)
        term_values = step.input_terms(x[len(self.model.states) :, 0], u, d)
        for bit in range(count.bit_length()):
            if bit:
                twice = steps(*steps(*arguments), self.u, self.d)
                steps = ca.Function(f"steps_{2**bit}", arguments, [*twice], options)
            if count >> bit & 1:
                x, term_values = steps(x, term_values, u, d)
        return x

    def _runge_kutta_step(self, step: float) -> _Step:
        """Build one step of `step` seconds.

        The actuators' positions have a closed form, so only the model's states are integrated. The input terms are the
        parts of dx/dt that depend only on the positions, u and d, such as the speed line. They are computed once for
        the middle of the step and once for its end, and the next step starts with those of the end.
        """
        state_count = len(self.model.states)
        state, positions = self.x[:state_count, 0], self.x[state_count:, 0]
        inputs = ca.vertcat(positions, self.u, self.d)
        rates_from_terms, term_symbols, term_expressions = ca.extract_parametric(
            ca.cse(self.rates[:state_count]), inputs, {"extract_trivial": True}
        )
        start_terms = ca.vertcat(*term_symbols)
        input_terms = ca.Function("shared", [positions, self.u, self.d], [ca.vertcat(*term_expressions)])
        rates = ca.Function("rates", [state, start_terms], [rates_from_terms])

        middle_positions = self._positions_after(positions, step / 2)
        end_positions = self._positions_after(middle_positions, step / 2)
        if self._lags:
            middle_terms = input_terms(middle_positions, self.u, self.d)
            end_terms = input_terms(end_positions, self.u, self.d)
        else:
            middle_terms = end_terms = start_terms

        # x(t + h) = x + h/6·(k1 + 2·k2 + 2·k3 + k4)
        k1 = rates(state, start_terms)
        k2 = rates(state + step / 2 * k1, middle_terms)
        k3 = rates(state + step / 2 * k2, middle_terms)
        k4 = rates(state + step * k3, end_terms)
        end_x = ca.vertcat(state + step / 6 * (k1 + k4) + step / 3 * (k2 + k3), end_positions)
        return _Step(input_terms, start_terms, end_x, end_terms)

    def _positions_after(self, positions: Expression, time: float) -> Expression:
        """Return the positions of the actuators that have a lag, `time` seconds later."""
        moves = ca.SX(len(self._lags), 1)
        for i, (command_index, actuator) in enumerate(self._lags):
            # move = (command − position)·(1 − exp(−t/lag))
            move = (self.u[command_index] - positions[i]) * -math.expm1(-time / actuator.lag)
            moves[i] = _within_rates(move, actuator, time) if self._rate_limited else move
        return positions + moves
