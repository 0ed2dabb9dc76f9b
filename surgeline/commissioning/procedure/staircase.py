"""Closing a valve in steps on a running machine, as far as a surge margin allows, without trusting its data sheet."""

import math
from typing import NamedTuple

import numpy as np

from controller_service.protection.drive_limits import ratio_at_margin
from surgeline.commissioning.procedure.controls import MARGIN, PRESSURE_TAG, Controls
from surgeline.commissioning.procedure.plausibility import name_of, whole_percent
from surgeline.commissioning.procedure.station import RigFaultError
from surgeline.commissioning.procedure.strokes import ValveUnderTest
from surgeline.commissioning.tuning.envelope import DRIVE
from surgeline_core.config.validated import Config

# The next five are shares of the valve's travel. With any usual trim, a step takes at most 40 % of the valve's flow.
FIRST_STEP = 0.05
LARGEST_STEP = 0.12
SMALLEST_STEP = 0.015
SHUT_BELOW = 0.04
LAST_STEP = 0.3  # from here the valve is shut in one step, if it passes little
STEEPER_AT_SEAT = 2.0  # a trim may be this many times as steep over that step as before it
LARGEST_SHARE_OF_OPENING = 0.35
USED_SHARE = 0.6  # a step is sized to use this share of the spare margin
NEAR_ENOUGH = 0.08  # a margin this close to the target ends the staircase
AVERAGING_TIME = 0.4  # s
LEAST_HEAD = 0.94  # without a flow sensor, the machine is taken to give at least this share of its map's head
# A valve is reversed if closing it raises the conductance by this share,
REVERSED_CHANGE = 0.04
# and stuck if this much travel changes the conductance by less than STUCK_CHANGE.
STUCK_TRAVEL, STUCK_CHANGE = 0.5, 0.015


class _Level(NamedTuple):
    """A steady state. The conductance is proportional to the flow through both valves at a given pressure drop."""

    opening: float
    margin: float
    conductance: float


def _margin_from_pressure(config: Config, speed: float, head: float) -> float:
    """Return the least surge margin that a machine can have at this speed in rad/s, and this pressure ratio less 1."""
    margins = np.linspace(0, 3, 151)
    heads = LEAST_HEAD * (ratio_at_margin(config.model)(speed, margins[None, :]).full().ravel() - 1)
    return float(margins[heads >= head].max(initial=0.0))


def _level(controls: Controls, opening: float) -> _Level:
    config, mean = controls.config, controls.mean(AVERAGING_TIME)
    pressure, margin = mean[PRESSURE_TAG], mean[MARGIN]
    suction = mean.get("Sensors.suction_pressure", config.disturbances["suction_pressure"].nominal)
    # conductance = w/√(p·Δp), and at one speed w ∝ 1 + margin
    root = math.sqrt(pressure * max(pressure - suction, 0.01 * suction))
    if config.measures_flow:
        return _Level(opening, margin, (1 + margin) / root)
    # An estimated flow only repeats what the valves' data sheets say. The pressure is the one thing that is measured.
    from_pressure = _margin_from_pressure(config, mean[f"Estimates.{DRIVE}"], pressure / suction - 1)
    return _Level(opening, min(margin, from_pressure), 1 / root)


def _check_effect(valve: ValveUnderTest, first: _Level, level: _Level) -> None:
    """Check that the gas confirms the closing. A position transmitter can be reversed together with its valve."""
    name = name_of(valve.controls.config, valve.name)
    change = level.conductance / first.conductance - 1
    travel = f"from {whole_percent(first.opening)} to {whole_percent(level.opening)}"
    if change > REVERSED_CHANGE:
        raise RigFaultError(f"{name} lets more gas out as it is closed {travel}: the valve is reversed")
    if first.opening - level.opening >= STUCK_TRAVEL and abs(change) < STUCK_CHANGE:
        raise RigFaultError(
            f"closing {name} {travel} has no effect on the gas: the valve is stuck, or its line is shut"
        )


def _margin_when_shut(previous: _Level, level: _Level) -> float:
    """Return a lower bound on the margin with the valve shut. The flow falls no more than the conductance does."""
    if level.opening > LAST_STEP:
        return -math.inf
    slope = max(previous.conductance - level.conductance, 0.0) / (previous.opening - level.opening)
    return (1 + level.margin) * (1 - STEEPER_AT_SEAT * slope * level.opening / level.conductance) - 1


def close_to_margin(valve: ValveUnderTest, least: float, target: float, settling_time: float) -> float:
    """Close a valve from its present command, until the margin is near `target` or the opening is `least`.

    Args:
        settling_time: The time in s that the gas gets after each step.

    Returns:
        The last opening.
    """
    controls = valve.controls
    first = level = _level(controls, valve.command)
    step, may_shut = FIRST_STEP, False
    while level.opening > least and level.margin > target + NEAR_ENOUGH and step >= SMALLEST_STEP:
        opening = level.opening - min(step, LARGEST_SHARE_OF_OPENING * level.opening)
        if opening < least + SHUT_BELOW / 2 or level.opening < SHUT_BELOW or may_shut:
            opening = least
        valve.move(opening)
        controls.hold(settling_time / 2)
        previous, level = level, _level(controls, opening)
        if valve.is_overridden:
            return previous.opening
        _check_effect(valve, first, level)
        # The next step follows from the margin that the last one took for each share of travel.
        slope = (previous.margin - level.margin) / (previous.opening - opening)
        step = min(USED_SHARE * (level.margin - target) / max(slope, 1e-3), LARGEST_STEP)
        may_shut = controls.config.measures_flow and _margin_when_shut(previous, level) > target
    return level.opening
