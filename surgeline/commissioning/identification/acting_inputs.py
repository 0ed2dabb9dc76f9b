"""Reconstructing the inputs that acted on the plant from those in a log.

A logged reading comes after its transmitter's lag. A logged command comes before its actuator's dead band, rate limits
and dead time. Each `time` here is in s, and has one entry for each sample.
"""

import numpy as np

from surgeline_core.physics.command_path import CommandPaths
from surgeline_core.schema.signals import Actuator
from surgeline_core.trace import Array


def undo_lag(time: Array, readings: Array, lag: float) -> Array:
    """Undo a transmitter's first-order `lag`, in s, and return the true values."""
    # u = y + lag·dy/dt. The slope is taken over one whole lag, so the noise grows only by a factor of 1.6.
    later = np.interp(time + lag / 2, time, readings)
    earlier = np.interp(time - lag / 2, time, readings)
    return (later + earlier) / 2 + (later - earlier)


def after_deadband(commands: Array, actuator: Actuator) -> Array:
    """Return the positions that the commands send the actuator to, given its dead band."""
    if not actuator.deadband:
        return commands
    paths = CommandPaths([actuator.model_copy(update={"dead_time": 0.0})], step=1.0)
    paths.restart(commands[:1].tolist())
    return np.array([paths.advance([command])[0] for command in commands.tolist()])


def within_rates(time: Array, commands: Array, actuator: Actuator) -> Array:
    """Apply the actuator's rate limits. This is for an actuator with no lag, which has no state in the model."""
    positions = commands.tolist()
    for i, interval in enumerate(np.diff(time).tolist()):
        lowest = positions[i] - actuator.fall_limit * interval
        highest = positions[i] + actuator.rate * interval
        positions[i + 1] = min(max(positions[i + 1], lowest), highest)
    return np.array(positions)


def delayed(time: Array, commands: Array, delay: float) -> Array:
    """Delay the commands by `delay`, in s.

    If the samples are evenly spaced and each command is held until the next, this gives the mean over each interval.
    """
    return np.interp(time - delay, time, commands)
