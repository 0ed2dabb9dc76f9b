"""A plant's declaration, assembled into vectors with its actuators."""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np

from surgeline_core.config.signals import Actuator
from surgeline_core.physics.model import Expression, PlantModel


def substeps(duration: float, longest: float) -> int:
    return max(1, math.ceil(duration / longest - 1e-9))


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
        derivatives, outputs = model.equations(named)
        rates = [derivatives[state.name] for state in model.states]
        for name, actuator in lagged.items():
            rate = (commands[name] - named[name]) * (1 / actuator.lag)
            limited = rate_limited and math.isfinite(actuator.rate)
            rates.append(ca.fmin(ca.fmax(rate, -actuator.rate), actuator.rate) if limited else rate)

        self.expressions: dict[str, Expression] = named | {s.name: ca.SX(outputs[s.name]) for s in model.outputs}
        self.index = {name: place for place, name in enumerate(self.expressions)}
        self.rates = ca.vertcat(*rates)
        arguments = [self.x, self.u, self.d]
        self.derivative = ca.Function("derivative", arguments, [self.rates], {"cse": True})
        self.signals = ca.Function("signals", arguments, [ca.vertcat(*self.expressions.values())])

    def advance(self, x: Expression, u: Expression, d: Expression, duration: float, substep: float) -> Expression:
        """The state after `duration`, by classic Runge-Kutta in equal steps of at most `substep`."""
        count = substeps(duration, substep)
        step = duration / count
        for _ in range(count):
            k1 = self.derivative(x, u, d)
            k2 = self.derivative(x + step / 2 * k1, u, d)
            k3 = self.derivative(x + step / 2 * k2, u, d)
            k4 = self.derivative(x + step * k3, u, d)
            x = x + step / 6 * (k1 + k4) + step / 3 * (k2 + k3)
        return x
