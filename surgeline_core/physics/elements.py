"""Pieces of physics that several plants share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import casadi as ca

Expression = Any  # a CasADi symbol or a float

ROOT_SMOOTHING = 10.0  # Pa
# The fan laws shrink the speed line to a point at standstill; it stops shrinking at this share of the lowest speed.
SMALLEST_FAN_SCALE = 0.2


def signed_root(pressure_drop: Expression) -> Expression:
    """√Δp for a valve, in both directions and with a finite slope at zero: Δp / (Δp² + ε²)^¼."""
    return pressure_drop / ca.sqrt(ca.sqrt(pressure_drop * pressure_drop + ROOT_SMOOTHING**2))


def cubic_characteristic(flow: Expression, shutoff: Expression, height: Expression, width: Expression) -> Expression:
    """Moore and Greitzer's cubic, which peaks at flow 2W: Ψ0 + H·(1 + 1.5y − 0.5y³) with y = w/W − 1."""
    ratio = flow / width
    return shutoff + height * ratio * ratio * (1.5 - 0.5 * ratio)


def with_surge_branch(
    flow: Expression, stable_ratio: Expression, peak_flow: Expression, peak_ratio: Expression, depth: float
) -> Expression:
    """A speed line that is `stable_ratio` right of its peak, and a cubic of height depth·(Ψpk − 1) left of it."""
    height = depth * (peak_ratio - 1)
    branch = cubic_characteristic(flow, peak_ratio - 2 * height, height, 0.5 * peak_flow)
    return ca.if_else(flow < peak_flow, branch, stable_ratio)


def piecewise_linear(position: Expression, points: Sequence[tuple[float, float]]) -> Expression:
    """Interpolate between points in rising order, and extend the first and last segment."""
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)]
    value = points[0][1] + slopes[0] * (position - points[0][0])
    for (knee, _), (before, after) in zip(points[1:], pairwise(slopes), strict=False):
        value = value + (after - before) * ca.fmax(position - knee, 0)
    return value
