"""A transmitter between the true value and its reading: a lag, noise and a finite resolution."""

import math

from surgeline_core.physics.sensor_lag import ramp_error_gain
from surgeline_core.schema.signals import Sensor


class Transmitter:
    """Turns a true value into a reading, once in each step. Values are in the signal's SI unit.

    Args:
        sensor: The lag, the resolution and the range.
        step: The time between two readings, in s.
        value: The true value at the start.
        saturates: Whether the reading stops at the ends of the range, as that of a differential pressure does.
    """

    def __init__(self, sensor: Sensor, step: float, value: float, *, saturates: bool) -> None:
        self._sensor = sensor
        self._saturates = saturates
        self._decay = math.exp(-step / sensor.lag) if sensor.lag else 0.0
        self._ramp_lag = ramp_error_gain(sensor.lag, step, self._decay)
        self._last_true = value
        self._error = 0.0

    def read(self, true: float, noise: float) -> float:
        """Advance by one step and return the reading, given the true value and this step's sample of noise."""
        sensor = self._sensor
        self._error = self._decay * self._error - self._ramp_lag * (true - self._last_true)
        self._last_true = true
        reading = true + self._error + noise
        if sensor.resolution:
            reading -= math.remainder(reading, sensor.resolution)
        return min(max(reading, sensor.min), sensor.max) if self._saturates else reading
