"""Noticing a closure that the valve's position transmitter does not show, on a plant that measures no flow."""

import math

from surgeline_core.config.load import Config

# The head error must rise by this share of its initial uncertainty.
TELLING_SHARE = 0.5
# A rise of speed or a fall of pressure by this share is a move on the map, which changes the map's error too.
MOVE_ON_MAP = 0.01
# A head error that changes more slowly than this is weather or wear, in s.
MEMORY = 120.0


class HiddenClosure:
    """At less flow a compressor gives more head. So a closure that the filter is not told of raises its head error."""

    def __init__(self, config: Config) -> None:
        index = config.dynamics.index
        self._places = [index[name] for name in ("head_error", "speed", "discharge_pressure")]
        self._threshold = TELLING_SHARE * config.estimated["head_error"].uncertainty
        self._forgetting = config.control.period / MEMORY
        self._settling_scans = config.control.scans(0.5)
        self.restart()

    @staticmethod
    def applies_to(config: Config) -> bool:
        return "head_error" in config.estimated and "speed" in config.model.signals and not config.measures_flow

    def restart(self) -> None:
        self.is_evident, self._scans = False, 0
        self._least_error = self._least_speed = math.inf
        self._highest_pressure = 0.0

    def update(self, signals: list[float]) -> None:
        error, speed, pressure = (signals[place] for place in self._places)
        self._least_speed, self._highest_pressure = min(self._least_speed, speed), max(self._highest_pressure, pressure)
        self._scans += 1
        if speed > (1 + MOVE_ON_MAP) * self._least_speed or pressure < (1 - MOVE_ON_MAP) * self._highest_pressure:
            self.restart()
        elif self._scans > self._settling_scans:
            least = min(self._least_error, error)
            self._least_error = least + self._forgetting * (error - least)
            self.is_evident = error - least > self._threshold
