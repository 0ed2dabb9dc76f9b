"""The plant's model and its slopes at one point, as expressions for the predictive laws' kernels."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from surgeline_core.config.validated import Config


class Tangent:
    """Near the `point` z = (states / state_scale, commands / command_scale), for a step s:

        d(states / state_scale)/dt = rates + rate_slopes·s        outputs in SI = outputs + output_slopes·s

    These four are expressions in `point` and `config.dynamics.d`. Most slopes are always zero, so both matrices are
    sparse, and the kernels skip those entries.

    Args:
        config: The config, whose `dynamics` are linearised.
        outputs: The names of the signals to predict.

    Attributes:
        state_scale: The typical size of each state, in SI.
        command_scale: The range of each actuator, in SI.
        point_scale: Both in one vector, in the order of `point`.
    """

    def __init__(self, config: Config, outputs: Sequence[str]) -> None:
        dynamics = config.dynamics
        self.state_scale = np.abs(dynamics.typical)
        self.command_scale = np.array([actuator.span for actuator in config.actuators.values()])
        self.point_scale = np.append(self.state_scale, self.command_scale)
        self.state_count = n = len(self.state_scale)
        self.command_count = m = len(self.command_scale)
        self.point = ca.SX.sym("point", n + m)
        x, u = self.point[:n] * self.state_scale, self.point[n:] * self.command_scale
        self.rates = dynamics.derivative(x, u, dynamics.d) / self.state_scale
        self.outputs = dynamics.signals(x, u, dynamics.d)[[dynamics.index[name] for name in outputs]]
        slopes = ca.jacobian(ca.vertcat(self.rates, self.outputs), self.point)
        self.rate_slopes, self.output_slopes = slopes[:n, :], slopes[n:, :]
