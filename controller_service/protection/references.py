"""From set points to references: a first-order filter and rate limits."""

import math

from surgeline_core.config.load import Config


class References:
    """`setpoints` are as requested. `targets` are those, but for a pressure that its transmitter cannot show."""

    def __init__(self, config: Config) -> None:
        period = config.control.period
        self.setpoints = [setpoint.initial for setpoint in config.setpoints.values()]
        self.targets, self.values = self.setpoints.copy(), self.setpoints.copy()
        self._names = list(config.setpoints)
        fall_limit = config.protection_limits.reference_fall_rate
        self._shapes = [
            (
                -math.expm1(-period / setpoint.filter) if setpoint.filter else 1.0,
                setpoint.rate * period,
                min(setpoint.rate, fall_limit) * period,
            )
            for setpoint in config.setpoints.values()
        ]
        self._signals = [config.dynamics.index[name] for name in config.setpoints]
        names = list(config.actuators)
        self._actuators = [(names.index(s.actuator), config.actuators[s.actuator]) for s in config.setpoints.values()]
        self._bands = [0.005 * setpoint.span for setpoint in config.setpoints.values()]

    def limit_to(self, tops: dict[str, float]) -> None:
        """Set the targets. `tops` has the reading of each signal that is saturated at the top of its range."""
        self.targets[:] = self.setpoints
        for i, name in enumerate(self._names) if tops else ():
            self.targets[i] = min(self.targets[i], tops.get(name, math.inf))

    def start_from(self, signals: list[float]) -> None:
        """Begin at the estimate, so that closing the loop asks for no jump; within noise of the set point, there."""
        for i, (place, setpoint, band) in enumerate(zip(self._signals, self.targets, self._bands, strict=True)):
            self.values[i] = setpoint if abs(signals[place] - setpoint) < 0.2 * band else signals[place]

    def drop_unreached(self, i: int, signals: list[float], applied: list[float]) -> bool:
        """After a new set point, skip the part of the way back that the plant never went. Returns whether it did."""
        reference, reached = self.values[i], signals[self._signals[i]]
        place, actuator = self._actuators[i]
        saturated = not actuator.min < applied[place] < actuator.max
        returning = (self.setpoints[i] - reference) * (reached - reference) > 0
        if not (saturated and returning and abs(reached - reference) > self._bands[i]):
            return False
        self.values[i] = sorted([reference, reached, self.setpoints[i]])[1]
        return True

    def advance(self) -> None:
        values = self.values
        if values == self.targets:
            return
        for i, (setpoint, (share, rise, fall)) in enumerate(zip(self.targets, self._shapes, strict=True)):
            gap = setpoint - values[i]
            arrived = abs(gap) < 1e-7 * self._bands[i]
            values[i] = setpoint if arrived else values[i] + min(max(share * gap, -fall), rise)
