"""The surge margin from a machine's transmitters, which no error in the model of the valves can hide."""

import math

import casadi as ca

from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.model import Machine

# The margin is smoothed until its noise is this small, but for no longer than LONGEST_SMOOTHING scans.
SMOOTHED_NOISE = 0.005
LONGEST_SMOOTHING = 10
# The estimate may exceed the measured margin by this many standard deviations of that noise, and a little more.
NOISE_DEVIATIONS, LEAST_TOLERANCE = 3.0, 0.01


class MeasuredMargin:
    """`value` is the plant's own formula for the margin, with readings in place of estimates; NaN without a flow.

    Where another of its inputs has no usable transmitter, such as the speed, the estimate stands in for that one.
    """

    def __init__(self, config: Config, machine: Machine) -> None:
        dynamics, sensors = config.dynamics, list(config.sensors)
        names, known = [*dynamics.state_names, *dynamics.disturbance_names], ca.vertcat(dynamics.x, dynamics.d)
        margin, flow = (dynamics.expressions[machine.signal(name)] for name in ("surge_margin", "mass_flow"))
        self._count, self._flow = len(names), names.index(machine.signal("mass_flow"))
        self._inputs = [
            (sensors.index(name), place)
            for place, name in enumerate(names)
            if name in sensors and place != self._flow and ca.depends_on(margin, known[place])
        ]
        self.sensors = [sensors.index(name) for name in config.flow_sensors(machine)]
        drop = machine.signal("flow_dp")
        self._drop_sensor = sensors.index(drop) if drop in sensors else None
        reading, is_drop = ca.SX.sym("reading"), ca.SX.sym("is_drop")
        measured_flow = reading
        if self._drop_sensor is not None:  # w = √(Δp/k)
            constant = config.model.element_constant(dynamics.expressions, machine)
            measured_flow = ca.if_else(is_drop, ca.sqrt(ca.fmax(reading, 0) / constant), reading)
        self._margin = BufferedFunction(
            [ca.vertcat(known, dynamics.u, reading, is_drop)], [ca.substitute(margin, flow, measured_flow)]
        )

        self.noise = noise = self._noise(config, machine)
        self._smoothing = max(min(2 * (SMOOTHED_NOISE / max(noise, 1e-9)) ** 2, 1.0), 1 / LONGEST_SMOOTHING)
        self._tolerance = LEAST_TOLERANCE + NOISE_DEVIATIONS * noise * math.sqrt(
            self._smoothing / (2 - self._smoothing)
        )
        sample, lag = (
            max(config.control.period, config.io.cycle),
            max(config.sensors[n].lag for n in config.flow_sensors(machine)),
        )
        self._lag_share = sample / (sample + lag)
        self._estimate = dynamics.index[machine.signal("surge_margin")]
        self.value = self.smoothed = self._older = self._old = self._lagged = self._expected = math.nan

    @staticmethod
    def _noise(config: Config, machine: Machine) -> float:
        """The standard deviation of the margin near the surge line, from the noisiest flow sensor."""
        point, noises = operating_point(config, config.dynamics).signals, []
        at_surge = 1 / (1 + max(point[machine.signal("surge_margin")], 0.0))
        for name in config.flow_sensors(machine):
            power, sensor = 2 if name == machine.signal("flow_dp") else 1, config.sensors[name]
            noises.append(sensor.deviation / (power * abs(point[name]) * at_surge**power))
        return max(noises)

    def update(self, values: list[float], usable: list[bool], signals: list[float], commands: list[float]) -> None:
        known = signals[: self._count]
        for sensor, place in self._inputs:
            if usable[sensor]:
                known[place] = values[sensor]
        margin = math.nan
        for sensor in self.sensors:
            if usable[sensor]:
                self._margin.inputs[0][:] = [*known, *commands, values[sensor], sensor == self._drop_sensor]
                self._margin.run()
                found = self._margin.outputs[0].item()
                margin = margin if margin < found else found
        self.value = margin
        if math.isnan(margin) or math.isnan(self.smoothed):
            self._older = self._old = self.smoothed = margin
            self._lagged = self._expected = signals[self._estimate]
            return
        median = sorted((self._older, self._old, margin))[1]  # one spike must not open the valve
        self._older, self._old = self._old, margin
        self.smoothed += self._smoothing * (median - self.smoothed)
        # The estimate is delayed as much as the readings, or every rise in flow would look like an error of the model.
        self._expected += self._smoothing * (self._lagged - self._expected)
        self._lagged += self._lag_share * (signals[self._estimate] - self._lagged)

    @property
    def shortfall(self) -> float:
        """By how much the transmitters show less margin than the estimate, beyond their noise."""
        gap = self._expected - self.smoothed - self._tolerance
        return gap if gap > 0 else 0.0
