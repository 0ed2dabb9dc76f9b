"""The opening that the recycle valve needs, from the balance of flows.

At a margin m, the compressor passes (1 + m)·w_surge. What the consumer does not take, the valve must:

    w_recycle(opening) = (1 + m)·w_surge − w_out

A slow valve has to start before that flow is due. So w_surge and w_out are extrapolated to several times ahead, and
the command must be near enough to each of those openings for the valve to get there in time.
"""

import math
from bisect import bisect_left

import casadi as ca
import numpy as np

from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.model import Expression, Machine, capacity_name

OPENINGS = 21
# The valve is trusted with this share of its rate, and its delays are taken to be longer by the inverse.
TRUSTED_SHARE = 0.75
# The times ahead, beyond the valve's delays, as shares of its stroke.
STROKE_SHARES = (0.0, 0.15, 0.3, 0.5, 0.75)
# Slopes are smoothed over this share of the valve's delays.
SLOPE_SMOOTHING = 0.4


def reaction_time(config: Config, machine: Machine) -> float:
    """From a change in the plant until the recycle valve answers it, in s: every dead time and lag on the way."""
    assert machine.recycle is not None
    valve = config.actuators[machine.recycle]
    seen_by = [name for name in config.line_valves if name in config.sensors]
    sensing = min((config.sensors[name].lag for name in seen_by or config.flow_sensors(machine)), default=0.0)
    return sensing + config.io.cycle + config.control.period + valve.dead_time + valve.lag


def _flows(config: Config, machine: Machine, openings: list[float]) -> list[Expression]:
    """w_surge, w_out, and w_recycle at each of the openings."""
    dynamics, signal = config.dynamics, machine.signal
    flow, margin, recycled = (dynamics.expressions[signal(n)] for n in ("mass_flow", "surge_margin", "recycle_flow"))
    # The margin is w/w_surge − 1, and the plenum's pressure rises in proportion to w − w_recycle − w_out.
    filling = dynamics.rates[dynamics.state_names.index(signal("discharge_pressure"))]
    taken = flow - recycled - filling / ca.jacobian(filling, flow)
    position = dynamics.expressions[machine.recycle or ""]
    return [1 / ca.jacobian(margin, flow), taken, *(ca.substitute(recycled, position, ca.SX(x)) for x in openings)]


class RequiredRecycle:
    """Call `update` once in each scan in which one of the openings is asked for."""

    def __init__(self, config: Config, machine: Machine) -> None:
        assert machine.recycle is not None
        dynamics, valve, self._period = config.dynamics, config.actuators[machine.recycle], config.control.period
        self._openings: list[float] = np.linspace(valve.min, valve.max, OPENINGS).tolist()
        self._count = len(dynamics.state_names) + len(dynamics.disturbance_names)
        self._capacity = dynamics.index.get(capacity_name(machine.recycle))
        flows = ca.vertcat(*_flows(config, machine, self._openings))
        self._flows = BufferedFunction([ca.vertcat(dynamics.x, dynamics.d, dynamics.u)], [flows])

        delay = reaction_time(config, machine) / TRUSTED_SHARE
        stroke = valve.span / (TRUSTED_SHARE * valve.rate)
        self._smoothing_time = max(SLOPE_SMOOTHING * delay, self._period)
        self._smoothing = -math.expm1(-self._period / self._smoothing_time)
        self._ahead = [(delay + self._smoothing_time + share * stroke, share * valve.span) for share in STROKE_SHARES]
        self.restart()

    def restart(self) -> None:
        """Forget the slopes."""
        self._smoothed: tuple[float, float] | None = None

    def update(self, signals: list[float], applied: list[float]) -> None:
        self._flows.inputs[0][:] = signals[: self._count] + applied
        self._flows.run()
        self._surge_flow, self._taken, *self._recycled = self._flows.outputs[0].tolist()
        # As a share of the open valve's flow, w_out moves with the consumer's valve and not with the pressure.
        learnt = 1.0 if self._capacity is None else signals[self._capacity]
        capacity = max(self._recycled[-1] / learnt, 0.1 * self._surge_flow)
        share = self._taken / capacity
        surge_flow, smoothed_share = self._smoothed or (self._surge_flow, share)
        surge_move = self._smoothing * (self._surge_flow - surge_flow)
        share_move = self._smoothing * (share - smoothed_share)
        self._smoothed = surge_flow + surge_move, smoothed_share + share_move
        self._surge_rise = max(surge_move, 0.0) / self._period
        self._taken_fall = max(-share_move, 0.0) * capacity / self._period

    def _opening_for(self, flow: float) -> float:
        recycled, openings = self._recycled, self._openings
        if not flow > max(recycled[0], 0.0):
            return openings[0]
        if flow >= recycled[-1]:
            return openings[-1]
        i = bisect_left(recycled, flow)
        along = (flow - recycled[i - 1]) / (recycled[i] - recycled[i - 1])
        return openings[i - 1] + along * (openings[i] - openings[i - 1])

    def in_time(self, margin: float) -> float:
        """The least command with which the valve keeps this margin, if the flows go on changing as they do."""
        return max(
            self._opening_for(
                (1 + margin) * (self._surge_flow + time * self._surge_rise)
                - max(self._taken - time * self._taken_fall, 0.0)
            )
            - travel
            for time, travel in self._ahead
        )

    def alone(self, margin: float) -> float:
        """The opening that keeps this margin even if the consumer takes nothing."""
        return self._opening_for((1 + margin) * self._surge_flow)
