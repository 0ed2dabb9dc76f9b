"""Detecting a valve closure that the position transmitter does not show, on a plant that measures no flow.

At less flow, a compressor gives more head. If the filter does not know of the closure, it explains that head by a
larger head error. So a rise of the head error, with no other move on the map, shows a closure.
"""

import math

from surgeline_core.config.validated import Config

# The head error must rise by this share of its initial uncertainty.
THRESHOLD_SHARE = 0.5
# A rise of speed or a fall of pressure by this share is a move on the map, which changes the map's error too.
MOVE_ON_MAP = 0.01
# After such a move, the head error may settle for this long, in s.
SETTLING_TIME = 0.5
# The baseline follows a rising head error with this time constant, in s. A slower rise is due to weather or wear.
BASELINE_TIME = 120.0


class HiddenClosure:
    """Watches the head error while the valves' readings stay the same. `is_detected` is the result."""

    def __init__(self, config: Config) -> None:
        index = config.dynamics.index
        self._head_error_signal = index["head_error"]
        self._speed_signal = index["speed"]
        self._pressure_signal = index["discharge_pressure"]
        self._threshold = THRESHOLD_SHARE * config.estimated["head_error"].uncertainty
        self._baseline_gain = config.control.period / BASELINE_TIME
        self._settling_scans = config.control.scans(SETTLING_TIME)
        self.restart()

    @staticmethod
    def applies_to(config: Config) -> bool:
        """Return whether the plant is a single machine with an estimated head error and no flow sensor."""
        return "head_error" in config.estimated and "speed" in config.model.signals and not config.measures_flow

    def restart(self) -> None:
        """Clear the result, and start a new baseline."""
        self.is_detected = False
        self._scans = 0
        self._baseline = self._lowest_speed = math.inf
        self._highest_pressure = 0.0

    def update(self, signals: list[float]) -> None:
        """Update `is_detected` from one scan's estimate."""
        head_error = signals[self._head_error_signal]
        speed = signals[self._speed_signal]
        pressure = signals[self._pressure_signal]
        self._lowest_speed = min(self._lowest_speed, speed)
        self._highest_pressure = max(self._highest_pressure, pressure)
        self._scans += 1
        if speed > (1 + MOVE_ON_MAP) * self._lowest_speed or pressure < (1 - MOVE_ON_MAP) * self._highest_pressure:
            self.restart()
        elif self._scans > self._settling_scans:
            baseline = min(self._baseline, head_error)
            self._baseline = baseline + self._baseline_gain * (head_error - baseline)
            self.is_detected = head_error - baseline > self._threshold
