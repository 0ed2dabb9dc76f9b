"""Stroking a valve that has a position transmitter: its direction, dead time, dead band and rates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surgeline.commissioning.procedure.controls import Controls
from surgeline.commissioning.procedure.plausibility import name_of, position_problem, whole_percent
from surgeline.commissioning.procedure.station import RigFaultError
from surgeline.commissioning.tuning.envelope import VALVE
from surgeline.commissioning.tuning.settings import Settings, percent, quantity, seconds
from surgeline_core import units
from surgeline_core.trace import Array

# These are shares of the valve's travel.
LEAST_STROKE = 0.2
ARRIVED = 0.1  # a valve that rests this near to its command has followed it
MOVED = 0.01
STILL = 0.001  # a valve that moves less than this in one WINDOW is at rest
REVERSAL = 0.06  # the move with which the dead band is measured
WINDOW = 0.25  # s
LONGEST_DEAD_TIME = 3.0  # s; a valve that has not moved by then is stuck
LONGEST_STROKE = 120.0  # s
RATE_SHARES = (0.15, 0.7)  # the rate is measured between these shares of a move


@dataclass(frozen=True)
class Stroke:
    """A valve's measured response. Times are in s, and rates and the dead band are in shares of its travel."""

    valve: str
    dead_time: float
    deadband: float
    opening_rate: float
    closing_rate: float

    def settings(self) -> Settings:
        """Return the same as settings of the valve's actuator."""
        rate = units.FRACTION.per_second()
        values = {
            "dead_time": seconds(round(self.dead_time, 3)),
            "deadband": percent(round(self.deadband, 4)),
            "rate": quantity(self.opening_rate, rate),
            "fall_rate": quantity(self.closing_rate, rate),
        }
        return {f"actuators.{self.valve}.{key}": value for key, value in values.items()}


class ValveUnderTest:
    """A valve under test.

    Args:
        name: The name of its opening.
        send: Commands an opening, as a share of 1.
        travel_time: The time in s that it is given for its whole travel, if no transmitter shows its position.

    Attributes:
        position: Where it came to rest after the last move. It is NaN without a transmitter.
    """

    def __init__(self, controls: Controls, name: str, send: Callable[[float], None], travel_time: float) -> None:
        self.controls, self.name, self._send, self._travel_time = controls, name, send, travel_time
        self.tag = f"Sensors.{name}"
        self.is_measured = name in controls.config.sensors
        self.command = math.nan
        self.position = controls.mean(WINDOW)[self.tag] if self.is_measured else math.nan

    def move(self, opening: float) -> None:
        """Command an opening, and wait until the valve rests. Raises RigFaultError if it has not followed."""
        before, self.command = self.command, opening
        acting_before = self.controls.now.get(f"Commands.{self.name}", before)
        self._send(opening)
        if not self.is_measured:
            self.controls.hold(self._travel_time * (1.0 if math.isnan(before) else 0.3 + abs(opening - before)))
            return
        start = self.position
        self._wait_for_rest(start, acting_before, opening)
        if not self.is_overridden:
            self._check(start, acting_before, opening)

    @property
    def is_overridden(self) -> bool:
        """Whether protection holds the valve further open than it is asked to be."""
        return self.name == VALVE and self.controls.now["Protection.demand"] > self.command + MOVED

    def _wait_for_rest(self, start: float, before: float, opening: float) -> None:
        controls = self.controls
        noise = controls.config.sensors[self.name].deviation
        threshold = max(MOVED, 5 * noise)
        if abs(opening - start) > 2 * threshold or abs(opening - before) > ARRIVED:
            controls.wait_until(lambda: abs(controls.now[self.tag] - start) > threshold, LONGEST_DEAD_TIME)
        else:
            controls.hold(2 * WINDOW)
        deadline = controls.time + LONGEST_STROKE
        previous, self.position = math.inf, controls.mean(WINDOW)[self.tag]
        while abs(self.position - previous) > max(STILL, noise) and controls.time < deadline:
            if self.is_overridden:
                return
            previous, self.position = self.position, controls.mean(WINDOW)[self.tag]

    def _check(self, start: float, before: float, command: float) -> None:
        config, position = self.controls.config, self.position
        if abs(position - command) <= ARRIVED:
            return
        name = name_of(config, self.name)
        if abs(position - start) < MOVED / 2:
            if abs(command - before) > ARRIVED:  # its command has changed, so it is not merely reversed
                raise RigFaultError(
                    f"{name} stays at {whole_percent(position)} under a command of {whole_percent(command)}: "
                    "the valve is stuck, or its position transmitter is dead"
                )
        elif abs(position - (1 - command)) < ARRIVED and abs(position - start) > ARRIVED:
            raise RigFaultError(
                f"{name} moves from {whole_percent(start)} to {whole_percent(position)} under a command of "
                f"{whole_percent(command)}: the valve is reversed, or its position transmitter is"
            )
        raise RigFaultError(position_problem(config, self.name, command, position))


def _crossing(time: Array, progress: Array, share: float) -> float:
    """Return the time at which `progress` first reaches `share`."""
    i = max(int(np.argmax(progress >= share)), 1)
    return float(np.interp(share, progress[i - 1 : i + 1], time[i - 1 : i + 1]))


def _timed_move(valve: ValveUnderTest, opening: float) -> tuple[float, float]:
    """Make a move. Returns its dead time in s, and its rate in shares of the travel per second."""
    controls, config = valve.controls, valve.controls.config
    start, began = valve.position, controls.time
    valve.move(opening)
    command = f"Commands.{valve.name}"
    trace = controls.trace(began - WINDOW, [valve.tag, *([command] if command in controls.now else [])])
    if command in trace:  # the command left with a scan, some time after it was asked for
        began = trace.time[np.argmax(np.abs(trace[command] - trace[command][0]) > STILL)]
    known = ~np.isnan(trace[valve.tag])
    progress = (trace[valve.tag][known] - start) / (valve.position - start)
    first, last = (_crossing(trace.time[known], progress, share) for share in RATE_SHARES)
    # The straight line through both crossings leaves the starting position after the dead time and the link's delays.
    duration = max(last - first, 1e-3) / (RATE_SHARES[1] - RATE_SHARES[0])
    delays = config.sensors[valve.name].lag + max(config.io.cycle - config.control.period, 0.0)
    dead_time = first - RATE_SHARES[0] * duration - began - delays
    return max(float(dead_time), 0.0), abs(valve.position - start) / duration


def stroke(valve: ValveUnderTest, low: float, high: float) -> Stroke | None:
    """Stroke a valve between two openings, and leave it at `high`. Returns None if they are too close to tell much."""
    valve.move(high)
    if not valve.is_measured or high - low < LEAST_STROKE:
        return None
    closing = _timed_move(valve, low)
    if valve.is_overridden:
        valve.move(high)
        return None
    opening = _timed_move(valve, high)
    # The dead band is the difference between the positions that one command gives from above and from below.
    middle = high - (high - low) / 2
    valve.move(middle)
    from_above = valve.controls.mean(2 * WINDOW)[valve.tag]
    valve.move(middle - REVERSAL)
    valve.move(middle)
    from_below = valve.controls.mean(2 * WINDOW)[valve.tag]
    valve.move(high)
    return Stroke(valve.name, max(closing[0], opening[0]), max(from_above - from_below, 0.0), opening[1], closing[1])
