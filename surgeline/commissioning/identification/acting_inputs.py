"""From the inputs in a log to those that acted on the plant: before the transmitter, and after the dead time."""

import numpy as np

from surgeline_core.physics.command_path import CommandPaths
from surgeline_core.schema.signals import Actuator
from surgeline_core.trace import Array


def before_lag(time: Array, readings: Array, lag: float) -> Array:
    """u = y + lag·dy/dt. The slope is taken over one whole lag, so the noise grows only by a factor of 1.6."""
    later, earlier = (np.interp(time + shift, time, readings) for shift in (lag / 2, -lag / 2))
    return (later + earlier) / 2 + (later - earlier)


def after_deadband(commands: Array, actuator: Actuator) -> Array:
    """Where the commands send the actuator."""
    if not actuator.deadband:
        return commands
    paths = CommandPaths([actuator.model_copy(update={"dead_time": 0.0})], step=1.0)
    paths.restart(commands[:1].tolist())
    return np.array([paths.advance([command])[0] for command in commands.tolist()])


def within_rates(time: Array, commands: Array, actuator: Actuator) -> Array:
    """The positions of an actuator that has no lag, and so no state in the model."""
    positions = commands.tolist()
    for i, interval in enumerate(np.diff(time).tolist()):
        lowest, highest = positions[i] - actuator.fall_limit * interval, positions[i] + actuator.rate * interval
        positions[i + 1] = min(max(positions[i + 1], lowest), highest)
    return np.array(positions)


def delayed(time: Array, commands: Array, delay: float) -> Array:
    """For a command that is held between even samples, this is its mean over each interval."""
    return np.interp(time - delay, time, commands)
