"""The opening that the recycle valve needs, from the balance of flows.

At a margin m, the compressor passes (1 + m)·w_surge. The valve must pass what the consumer does not take:

    w_recycle(opening) = (1 + m)·w_surge − w_out

A slow valve has to start before that flow is needed. So w_surge and w_out are extrapolated to several times t ahead.
The command must be so near to each of those openings that the valve can get there in time:

    w_needed(t) = (1 + m)·(w_surge + t·max(dw_surge/dt, 0)) − max(w_out + t·min(dw_out/dt, 0), 0)
    command     = max over t of (opening for w_needed(t) − travel that the valve can make by t)
"""

import math
from bisect import bisect_left

import casadi as ca
import numpy as np

from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import BufferedFunction
from surgeline_core.physics.model import Expression, Machine, capacity_name

# w_recycle is computed at this many openings, and interpolated between them.
TABLE_OPENINGS = 21
# As a safety factor, the valve's rate is multiplied by this, and its delays are divided by it.
VALVE_DERATING = 0.75
# The times t ahead: the valve's delays, plus each of these shares of its stroke time.
STROKE_SHARES = (0.0, 0.15, 0.3, 0.5, 0.75)
# Slopes are smoothed over this share of the valve's delays.
SLOPE_SMOOTHING = 0.4


def reaction_time(config: Config, machine: Machine) -> float:
    """Return the time in s from a change in the plant until the recycle valve responds: all dead times and lags."""
    assert machine.recycle is not None
    valve = config.actuators[machine.recycle]
    position_sensors = [name for name in config.line_valves if name in config.sensors]
    sensors = position_sensors or config.flow_sensors(machine)
    sensor_lag = min((config.sensors[name].lag for name in sensors), default=0.0)
    return sensor_lag + config.io.cycle + config.control.period + valve.dead_time + valve.lag


def _flows(config: Config, machine: Machine, openings: list[float]) -> list[Expression]:
    """Return the model's expressions for w_surge, w_out, and w_recycle at each of the openings."""
    dynamics, signal = config.dynamics, machine.signal
    flow = dynamics.expressions[signal("mass_flow")]
    recycle_flow = dynamics.expressions[signal("recycle_flow")]
    # m = w/w_surge − 1, so ∂m/∂w = 1/w_surge.
    surge_flow = 1 / ca.jacobian(dynamics.expressions[signal("surge_margin")], flow)
    # The plenum: dp/dt = k·(w − w_recycle − w_out), with k = ∂(dp/dt)/∂w.
    pressure_rate = dynamics.rates[dynamics.state_names.index(signal("discharge_pressure"))]
    outflow = flow - recycle_flow - pressure_rate / ca.jacobian(pressure_rate, flow)
    position = dynamics.expressions[machine.recycle or ""]
    return [surge_flow, outflow, *(ca.substitute(recycle_flow, position, ca.SX(opening)) for opening in openings)]


class RequiredRecycle:
    """Solves the balance of flows for one machine. Call `update` once in a scan, before asking for an opening.

    Flows are in kg/s. Margins and openings are shares of 1.
    """

    def __init__(self, config: Config, machine: Machine) -> None:
        assert machine.recycle is not None
        dynamics, valve = config.dynamics, config.actuators[machine.recycle]
        self._period = config.control.period
        self._openings: list[float] = np.linspace(valve.min, valve.max, TABLE_OPENINGS).tolist()
        self._variable_count = len(dynamics.state_names) + len(dynamics.disturbance_names)
        self._capacity_signal = dynamics.index.get(capacity_name(machine.recycle))
        flows = ca.vertcat(*_flows(config, machine, self._openings))
        self._flows = BufferedFunction([ca.vertcat(dynamics.x, dynamics.d, dynamics.u)], [flows])

        delay = reaction_time(config, machine) / VALVE_DERATING
        stroke_time = valve.span / (VALVE_DERATING * valve.rate)
        smoothing_time = max(SLOPE_SMOOTHING * delay, self._period)
        self._smoothing_gain = -math.expm1(-self._period / smoothing_time)
        # Each time t ahead in s, with the travel that the valve can make by then.
        self._horizons = [(delay + smoothing_time + share * stroke_time, share * valve.span) for share in STROKE_SHARES]
        self.restart()

    def restart(self) -> None:
        """Restart the slopes from zero."""
        self._smoothed: tuple[float, float] | None = None  # w_surge, and w_out as a share of the open valve's flow

    def update(self, signals: list[float], applied: list[float]) -> None:
        """Compute the flows and their slopes, from the estimate `signals` and the commands that act now."""
        self._surge_flow, self._outflow, *self._recycle_flows = self._flows(*signals[: self._variable_count], *applied)

        # The slope of w_out is taken from its share of the open recycle valve's flow. That share changes with the
        # consumer's valve, but not with the pressure.
        capacity_factor = 1.0 if self._capacity_signal is None else signals[self._capacity_signal]
        open_valve_flow = max(self._recycle_flows[-1] / capacity_factor, 0.1 * self._surge_flow)
        outflow_share = self._outflow / open_valve_flow

        # Each slope is the step of a low-pass filter, divided by the period. Only a slope towards surge counts.
        smoothed_surge_flow, smoothed_share = self._smoothed or (self._surge_flow, outflow_share)
        surge_flow_step = self._smoothing_gain * (self._surge_flow - smoothed_surge_flow)
        share_step = self._smoothing_gain * (outflow_share - smoothed_share)
        self._smoothed = smoothed_surge_flow + surge_flow_step, smoothed_share + share_step
        self._surge_flow_rise_rate = max(surge_flow_step, 0.0) / self._period
        self._outflow_fall_rate = max(-share_step, 0.0) * open_valve_flow / self._period

    def anticipated_opening(self, margin: float) -> float:
        """Return the least command with which the valve keeps `margin`, if the flows keep their slopes."""
        return max(
            self._opening_for(
                (1 + margin) * (self._surge_flow + time * self._surge_flow_rise_rate)
                - max(self._outflow - time * self._outflow_fall_rate, 0.0)
            )
            - travel
            for time, travel in self._horizons
        )

    def opening_without_consumer(self, margin: float) -> float:
        """Return the opening that keeps `margin` even if w_out is zero."""
        return self._opening_for((1 + margin) * self._surge_flow)

    def _opening_for(self, flow: float) -> float:
        """Return the opening at which the valve passes `flow`, within its travel. NaN gives the shut valve."""
        flows, openings = self._recycle_flows, self._openings
        if not flow > max(flows[0], 0.0):
            return openings[0]
        if flow >= flows[-1]:
            return openings[-1]
        i = bisect_left(flows, flow)
        fraction = (flow - flows[i - 1]) / (flows[i] - flows[i - 1])
        return openings[i - 1] + fraction * (openings[i] - openings[i - 1])
