"""Moving the surge line of a config's map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning.settings import Settings, quantity
from surgeline_core import units
from surgeline_core.config.validated import Config
from surgeline_core.physics.speed_lines import SpeedLineMap, dip

POLYNOMIAL_POINTS = 13  # the surge line of a polynomial map is written at this many speeds
MOST_OF_END_FLOW = 0.95  # a speed line keeps a stable part


@dataclass(frozen=True)
class SurgePoint:
    """Where the machine showed the first sign of surge, corrected to the map's inlet conditions.

    Attributes:
        speed: In rad/s.
        flow: In kg/s.
        pressure_ratio: Discharge over suction pressure.
        cycles: The surge cycles that followed.
    """

    speed: float
    flow: float
    pressure_ratio: float
    cycles: int


def surge_flow(config: Config, speed: float) -> float:
    """Return the flow on the config's surge limit, in kg/s, at a speed in rad/s."""
    return float(config.model.map_surge_flow(speed))


def scaled_line(config: Config, factor: Callable[[float], float]) -> Settings:
    """Return the settings of a `measured` surge line at `factor(speed)` times the flow of the config's surge limit."""
    compressor_map = config.model.parameters.map
    if not isinstance(compressor_map, SpeedLineMap):
        speeds = np.linspace(*config.model.speed_range, POLYNOMIAL_POINTS).tolist()
        points = [
            [quantity(speed, units.SPEED, 6), quantity(factor(speed) * surge_flow(config, speed), units.MASS_FLOW, 4)]
            for speed in speeds
        ]
        return {"parameters.map.surge_limit": "measured", "parameters.map.surge_line": points}
    tables = []
    for line, table in zip(compressor_map.lines, config.document.table["parameters"]["map"]["lines"], strict=True):
        flow = min(factor(line.speed) * surge_flow(config, line.speed), MOST_OF_END_FLOW * line.end_flow)
        # The speed line keeps its height at the new surge flow.
        rise = line.rise * float(dip(flow, line.surge_flow, line.peak_flow))
        tables.append(table | {"surge_flow": quantity(flow, units.MASS_FLOW, 4), "rise": rounded(rise, 4)})
    return {"parameters.map.surge_limit": "measured", "parameters.map.lines": tables}


def line_through(config: Config, points: Sequence[SurgePoint]) -> Settings:
    """Return the settings of a surge line that keeps the config's shape, and has no point on its right.

    Its ratio to the config's line is linear between the points, and constant beyond them.
    """
    speeds = [point.speed for point in points]
    factors = [point.flow / surge_flow(config, point.speed) for point in points]

    def factor(speed: float) -> float:
        return float(np.interp(speed, speeds, factors))

    # A map holds its line at its own speeds, so between those it can pass left of a point.
    moved = config.with_settings(scaled_line(config, factor))
    shortfall = max(1.0, *(point.flow / surge_flow(moved, point.speed) for point in points))
    return scaled_line(config, lambda speed: shortfall * factor(speed))
