"""Checking speed lines against what holds for every centrifugal compressor. The tolerances allow for reading errors."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from surgeline_core.physics.characteristic import PolynomialMap
from surgeline_core.physics.speed_lines import SpeedLineMap
from surgeline_core.schema.section import Key
from surgeline_core.trace import Array
from surgeline_core.units import MASS_FLOW, SPEED

FLOW_TOLERANCE = 0.02  # as a share of the flow
HEAD_TOLERANCE = 0.05  # as a share of the line's highest Π − 1
LARGEST_FLOW_STEP = 2.5  # the ratio of the flows of two neighbouring points
LARGEST_LEAP = 1.5  # the ratio of two lines' surge flows, over the square of that of their speeds
LARGEST_RISE = 0.25  # from the surge line to the peak, as a share of Π − 1


class Curve(NamedTuple):
    """One speed line's points, in order of rising flow. `speed` is in rad/s, and `flow` in kg/s."""

    speed: float
    flow: Array
    ratio: Array


class Conflict(NamedTuple):
    """A point that breaks a rule, by the index of its curve and its index in that. `key` names the term at fault."""

    curve: int
    point: int
    key: str
    problem: str


def _flow_conflicts(index: int, curve: Curve) -> Iterator[Conflict]:
    flow = curve.flow
    for point, nearest, key in ((0, 1, "surge_flow"), (len(flow) - 1, len(flow) - 2, "end_flow")):
        if max(flow[point], flow[nearest]) > LARGEST_FLOW_STEP * min(flow[point], flow[nearest]):
            shown = f"{MASS_FLOW.show(flow[point])} is far from the next flow, {MASS_FLOW.show(flow[nearest])}"
            yield Conflict(index, point, key, f"at {SPEED.show(curve.speed)}, {shown}")


def _shape_conflicts(index: int, curve: Curve) -> Iterator[Conflict]:
    """A line rises a little to one peak, and then falls."""
    ratio, at = curve.ratio, f"at {SPEED.show(curve.speed)}"
    head = ratio.max() - 1
    # A point that has a higher one on each side lies in a dip.
    depth = np.minimum(np.maximum.accumulate(ratio), np.maximum.accumulate(ratio[::-1])[::-1]) - ratio
    if depth.max() > HEAD_TOLERANCE * head:
        problem = "the pressure ratio falls and rises again, so a point is wrong or this speed holds two curves"
        yield Conflict(index, int(depth.argmax()), "peak_ratio", f"{at}, {problem}")
    elif ratio.max() - ratio[0] > LARGEST_RISE * head:
        problem = f"the pressure ratio at the lowest flow, {ratio[0]:.4g}, is far below the line's {ratio.max():.4g}"
        yield Conflict(index, 0, "rise", f"{at}, {problem}")


def surge_line_conflicts(speeds: Sequence[float], flows: Sequence[float]) -> Iterator[Conflict]:
    """The surge flow rises with speed, and not by leaps. The lower flow is named, as that is the unsafe error."""
    for i, ((slow, low), (fast, high)) in enumerate(pairwise(zip(speeds, flows, strict=True))):
        change = f"from {MASS_FLOW.show(low)} at {SPEED.show(slow)} to {MASS_FLOW.show(high)} at {SPEED.show(fast)}"
        if high < (1 - FLOW_TOLERANCE) * low:
            yield Conflict(i + 1, 0, "surge_flow", f"the surge flow falls {change}, but it should rise with speed")
        elif high > LARGEST_LEAP * (fast / slow) ** 2 * low:
            yield Conflict(i, 0, "surge_flow", f"the surge flow leaps {change}")


def _order_conflicts(index: int, slow: Curve, fast: Curve) -> Iterator[Conflict]:
    """The faster line, which has this index, lies above the slower one."""
    slower, faster = SPEED.show(slow.speed), SPEED.show(fast.speed)
    if fast.ratio.max() < slow.ratio.max():
        change = f"from {slow.ratio.max():.4g} at {slower} to {fast.ratio.max():.4g} at {faster}"
        problem = f"the highest pressure ratio falls {change}, but it should rise with speed"
        yield Conflict(index, int(fast.ratio.argmax()), "peak_ratio", problem)
        return
    # Near choke the lines are almost vertical and close together, so the slower one gets a tolerance in flow too.
    slow_ratio = np.interp(fast.flow * (1 + FLOW_TOLERANCE), slow.flow, slow.ratio, left=-np.inf, right=-np.inf)
    fast_ratio = np.interp(slow.flow / (1 + FLOW_TOLERANCE), fast.flow, fast.ratio, left=np.inf, right=np.inf)
    for curve, excess in ((index, slow_ratio - fast.ratio), (index - 1, slow.ratio - fast_ratio)):
        if excess.max() > HEAD_TOLERANCE * (slow.ratio.max() - 1):
            yield Conflict(curve, int(excess.argmax()), "slopes", f"the lines at {slower} and {faster} cross")
            return


def conflicts(curves: Sequence[Curve]) -> list[Conflict]:
    """Check speed lines of two or more points each, in order of rising speed."""
    found = [*surge_line_conflicts([curve.speed for curve in curves], [curve.flow[0] for curve in curves])]
    for index, curve in enumerate(curves):
        found += [*_flow_conflicts(index, curve), *_shape_conflicts(index, curve)]
        found += _order_conflicts(index, curves[index - 1], curve) if index else ()
    return sorted(found)


def map_conflicts(stage_map: object) -> list[tuple[Key, str]]:
    """Check a config's map. Returns each problem with its key inside the map's table."""
    if isinstance(stage_map, PolynomialMap):
        speeds, flows = ([point[i] for point in stage_map.surge_line] for i in (0, 1))
        found: list[tuple[Key, str]] = [
            (("surge_line", c.curve), c.problem) for c in surge_line_conflicts(speeds, flows)
        ]
        ends = (stage_map.min_speed, stage_map.max_speed)
        low, high = (float(stage_map.pressure_ratio(stage_map.surge_flow(speed), speed)) for speed in ends)
        return found + [(("coefficients",), "the highest pressure ratio should rise with speed")] * (high < low)
    if not isinstance(stage_map, SpeedLineMap):
        return []
    curves = []
    for line in stage_map.lines:
        # A config has no points between these, so a surge flow is compared with the peak's.
        right = np.linspace(max(line.peak_flow, line.surge_flow), line.end_flow, 30)
        flow = np.unique([line.surge_flow, *right])
        ratio = ca.DM(stage_map.pressure_ratio(ca.DM(flow), ca.DM(line.speed))).full().ravel()
        curves.append(Curve(line.speed, flow, ratio))
    return [(("lines", conflict.curve, conflict.key), conflict.problem) for conflict in conflicts(curves)]
