"""The surge margin from a machine's transmitters. Unlike the estimate, it does not depend on the model of the valves.

    value     = w/w_surge − 1, with w from a flow sensor, or w = √(Δp/k) from a flow element; the lowest if both exist
    smoothed  = low-pass(median of the last three values)
    shortfall = max(estimated margin, delayed like `smoothed` − smoothed − tolerance for noise, 0)

w_surge comes from the plant's own formula, with readings in place of estimates. Where one of its inputs, such as the
speed, has no usable transmitter, the estimate is used for that input.
"""

import math

import casadi as ca

from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import BufferedFunction
from surgeline_core.physics.model import Machine

# The margin is smoothed until the standard deviation of its noise is this small.
SMOOTHED_NOISE = 0.005
# But it is smoothed over no more than this many samples.
LONGEST_SMOOTHING = 10
# The tolerance for noise is this margin, plus this many standard deviations of the smoothed noise.
LEAST_TOLERANCE = 0.01
NOISE_DEVIATIONS = 3.0


def _margin_noise(config: Config, machine: Machine) -> float:
    """Return the standard deviation of the margin near the surge line, for the noisiest flow sensor.

    A reading y ∝ wⁿ with the noise σ gives σ_margin = σ/(n·y_surge). n is 2 for a pressure drop, and 1 for a flow.
    """
    nominal = operating_point(config, config.dynamics).signals
    surge_to_nominal_flow = 1 / (1 + max(nominal[machine.signal("surge_margin")], 0.0))
    noises = []
    for name in config.flow_sensors(machine):
        power = 2 if name == machine.signal("flow_dp") else 1
        noises.append(config.sensors[name].deviation / (power * abs(nominal[name]) * surge_to_nominal_flow**power))
    return max(noises)


class MeasuredMargin:
    """The measured margin of one machine that has a flow sensor. Margins are shares of 1.

    Attributes:
        value: The margin from the latest readings; NaN without a usable flow reading.
        smoothed: `value` without spikes and with less noise; NaN likewise.
        noise: The standard deviation of `value` near the surge line.
        sensors: The indices of the machine's flow sensors.
    """

    def __init__(self, config: Config, machine: Machine) -> None:
        dynamics, sensors, flow_sensors = config.dynamics, list(config.sensors), config.flow_sensors(machine)
        # The model's variables are its states and disturbances. They are the first of its signals.
        names = [*dynamics.state_names, *dynamics.disturbance_names]
        variables = ca.vertcat(dynamics.x, dynamics.d)
        margin = dynamics.expressions[machine.signal("surge_margin")]
        flow = dynamics.expressions[machine.signal("mass_flow")]
        flow_variable = names.index(machine.signal("mass_flow"))
        self._variable_count = len(names)
        # The sensor and the variable of each measured input of the margin, except the flow.
        self._measured_variables = [
            (sensors.index(name), variable)
            for variable, name in enumerate(names)
            if name in sensors and variable != flow_variable and ca.depends_on(margin, variables[variable])
        ]
        self.sensors = [sensors.index(name) for name in flow_sensors]
        drop = machine.signal("flow_dp")
        self._drop_sensor = sensors.index(drop) if drop in sensors else None
        reading, is_drop = ca.SX.sym("reading"), ca.SX.sym("is_drop")
        measured_flow = reading
        if self._drop_sensor is not None:  # w = √(Δp/k)
            constant = config.model.element_constant(dynamics.expressions, machine)
            measured_flow = ca.if_else(is_drop, ca.sqrt(ca.fmax(reading, 0) / constant), reading)
        self._margin = BufferedFunction(
            [ca.vertcat(variables, dynamics.u, reading, is_drop)], [ca.substitute(margin, flow, measured_flow)]
        )

        # A low-pass filter with the gain g multiplies the noise by √(g/(2 − g)), which is about √(g/2).
        self.noise = noise = _margin_noise(config, machine)
        self._smoothing_gain = gain = max(min(2 * (SMOOTHED_NOISE / max(noise, 1e-9)) ** 2, 1.0), 1 / LONGEST_SMOOTHING)
        self._tolerance = LEAST_TOLERANCE + NOISE_DEVIATIONS * noise * math.sqrt(gain / (2 - gain))
        sample_time = max(config.control.period, config.io.cycle)
        sensor_lag = max(config.sensors[name].lag for name in flow_sensors)
        self._sensor_lag_gain = sample_time / (sample_time + sensor_lag)
        self._margin_signal = dynamics.index[machine.signal("surge_margin")]
        self.value = self.smoothed = math.nan
        self._second_last = self._last = math.nan
        self._lagged_estimate = self._smoothed_estimate = math.nan

    def update(self, values: list[float], usable: list[bool], signals: list[float], commands: list[float]) -> None:
        """Compute the margin from one new set of readings.

        Args:
            values: Each sensor's reading, in SI.
            usable: Whether each reading can be used.
            signals: The estimate.
            commands: The commands that act now.
        """
        variables = signals[: self._variable_count]
        for sensor, variable in self._measured_variables:
            if usable[sensor]:
                variables[variable] = values[sensor]
        margin = math.nan
        for sensor in self.sensors:
            if usable[sensor]:
                [from_sensor] = self._margin(*variables, *commands, values[sensor], sensor == self._drop_sensor)
                margin = margin if margin < from_sensor else from_sensor  # min() would keep the initial NaN
        self.value = margin

        estimate = signals[self._margin_signal]
        if math.isnan(margin) or math.isnan(self.smoothed):  # the filters start again
            self._second_last = self._last = self.smoothed = margin
            self._lagged_estimate = self._smoothed_estimate = estimate
            return
        median = sorted((self._second_last, self._last, margin))[1]  # one spike must not open the valve
        self._second_last, self._last = self._last, margin
        self.smoothed += self._smoothing_gain * (median - self.smoothed)
        # The estimate is delayed as much as the readings, or every rise in flow would look like an error of the model.
        self._smoothed_estimate += self._smoothing_gain * (self._lagged_estimate - self._smoothed_estimate)
        self._lagged_estimate += self._sensor_lag_gain * (estimate - self._lagged_estimate)

    @property
    def shortfall(self) -> float:
        """By how much the transmitters show less margin than the estimate, beyond their noise. 0 without a flow."""
        gap = self._smoothed_estimate - self.smoothed - self._tolerance
        return gap if gap > 0 else 0.0
