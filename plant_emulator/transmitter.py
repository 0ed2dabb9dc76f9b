"""A transmitter between the true value and its reading: a lag, noise and a finite resolution."""

import math

from surgeline_core.schema.signals import Sensor


class Transmitter:
    """`saturates`: the reading stops at the ends of the range, as that of a differential pressure does."""

    def __init__(self, sensor: Sensor, step: float, value: float, *, saturates: bool) -> None:
        self._sensor, self._saturates = sensor, saturates
        self._decay = math.exp(-step / sensor.lag) if sensor.lag else 0.0
        self._ramp_lag = sensor.lag / step * (1 - self._decay)
        self._true, self._error = value, 0.0

    def read(self, true: float, noise: float) -> float:
        """The reading one step after the last. The lag is exact for a value that moves in a straight line."""
        sensor = self._sensor
        self._error = self._decay * self._error - self._ramp_lag * (true - self._true)
        self._true, reading = true, true + self._error + noise
        if sensor.resolution:
            reading -= math.remainder(reading, sensor.resolution)
        return min(max(reading, sensor.min), sensor.max) if self._saturates else reading
