"""From set points to references: a first-order filter and rate limits."""

import math
from dataclasses import dataclass

from surgeline_core.config.validated import Config
from surgeline_core.schema.signals import Actuator

# A signal has reached its reference if it is within this share of the set point's range.
REACHED_BAND = 0.005
# Within this share of that band, a signal differs from its set point only by noise.
NOISE_SHARE_OF_BAND = 0.2
# Within this share of that band, a reference is set to its target exactly.
ARRIVED_SHARE_OF_BAND = 1e-7


@dataclass(frozen=True, slots=True)
class _Loop:
    """The constants of one set point."""

    name: str
    signal: int
    command: int
    actuator: Actuator
    filter_gain: float
    largest_rise: float  # in one scan
    largest_fall: float
    band: float  # REACHED_BAND in the signal's unit


class References:
    """Moves each reference toward its set point. The lists are in SI, in the order of `config.setpoints`.

    Attributes:
        setpoints: The set points as requested.
        targets: The set points, each limited to its transmitter's reading while that is saturated at the top.
        values: The references, which the law follows.
    """

    def __init__(self, config: Config) -> None:
        period, fall_limit = config.control.period, config.protection_limits.reference_fall_rate
        self.setpoints = [setpoint.initial for setpoint in config.setpoints.values()]
        self.targets = self.setpoints.copy()
        self.values = self.setpoints.copy()
        self._loops = [
            _Loop(
                name=name,
                signal=config.dynamics.index[name],
                command=list(config.actuators).index(setpoint.actuator),
                actuator=config.actuators[setpoint.actuator],
                filter_gain=-math.expm1(-period / setpoint.filter) if setpoint.filter else 1.0,
                largest_rise=setpoint.rate * period,
                largest_fall=min(setpoint.rate, fall_limit) * period,
                band=REACHED_BAND * setpoint.span,
            )
            for name, setpoint in config.setpoints.items()
        ]

    def update_targets(self, tops: dict[str, float]) -> None:
        """Set the targets. `tops` has the reading of each signal that is saturated at the top of its range, by name."""
        if self.targets != self.setpoints:
            self.targets[:] = self.setpoints
        if tops:
            for i, loop in enumerate(self._loops):
                self.targets[i] = min(self.targets[i], tops.get(loop.name, math.inf))

    def start_from(self, signals: list[float]) -> None:
        """Start each reference at its estimate in `signals`, so that closing the loop causes no jump.

        If the estimate differs from the target only by noise, the reference starts at the target.
        """
        for i, (loop, target) in enumerate(zip(self._loops, self.targets, strict=True)):
            estimate = signals[loop.signal]
            self.values[i] = target if abs(estimate - target) < NOISE_SHARE_OF_BAND * loop.band else estimate

    def drop_unreached(self, i: int, signals: list[float], applied: list[float]) -> bool:
        """After a change of set point `i`, skip the part of the reference's way that the plant never reached.

        With a saturated actuator, the reference can be far beyond the signal. If the new set point leads back, the
        reference jumps to the signal, but not past the set point.

        Returns:
            Whether the reference has jumped.
        """
        loop, reference = self._loops[i], self.values[i]
        reached = signals[loop.signal]
        saturated = not loop.actuator.min < applied[loop.command] < loop.actuator.max
        returning = (self.setpoints[i] - reference) * (reached - reference) > 0
        if not (saturated and returning and abs(reached - reference) > loop.band):
            return False
        self.values[i] = sorted([reference, reached, self.setpoints[i]])[1]
        return True

    def advance(self) -> None:
        """Move each reference toward its target by one period."""
        values = self.values
        if values == self.targets:
            return
        for i, (target, loop) in enumerate(zip(self.targets, self._loops, strict=True)):
            gap = target - values[i]
            if abs(gap) < ARRIVED_SHARE_OF_BAND * loop.band:
                values[i] = target
            else:
                values[i] += min(max(loop.filter_gain * gap, -loop.largest_fall), loop.largest_rise)
