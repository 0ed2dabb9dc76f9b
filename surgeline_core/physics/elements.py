"""Pieces of physics that several plants share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import casadi as ca

Expression = Any  # a CasADi symbol or a float

ROOT_SMOOTHING = 10.0  # Pa; ε in `signed_root`
# The fan laws scale flow with speed, so at standstill a speed line would have no width. The scale stops at this value.
SMALLEST_FAN_SCALE = 0.2


def signed_root(pressure_drop: Expression) -> Expression:
    """Return √Δp with the sign of Δp, in √Pa. A valve's flow is its constant times this.

    The formula is Δp / (Δp² + ε²)^¼ with ε = 10 Pa. It differs from the plain root by less than 0.3 % above 100 Pa.
    Unlike the plain root, it has a finite slope at zero, which the integrator and the Kalman filter need.

    Args:
        pressure_drop: Δp, the upstream pressure less the downstream pressure, in Pa. A CasADi expression or a float.
    """
    return pressure_drop / ca.sqrt(ca.sqrt(pressure_drop * pressure_drop + ROOT_SMOOTHING**2))


def cubic_characteristic(flow: Expression, shutoff: Expression, height: Expression, width: Expression) -> Expression:
    """Return Moore and Greitzer's cubic, Ψ0 + H·(1 + 1.5y − 0.5y³) with y = w/W − 1.

    Args:
        flow: w, in kg/s.
        shutoff: Ψ0, the value at zero flow.
        height: H, half of the rise from zero flow to the peak.
        width: W, half of the flow at the peak, in kg/s.
    """
    ratio = flow / width
    return shutoff + height * ratio * ratio * (1.5 - 0.5 * ratio)


def with_surge_branch(
    flow: Expression, stable_ratio: Expression, peak_flow: Expression, peak_ratio: Expression, depth: float
) -> Expression:
    """Return the pressure ratio on a whole speed line: `stable_ratio` right of the peak, and a cubic left of it.

    Args:
        flow: The flow in kg/s.
        stable_ratio: The pressure ratio of the map's stable part at this flow.
        peak_flow: The flow at the peak, where the two parts join, in kg/s.
        peak_ratio: Ψpk, the pressure ratio at the peak.
        depth: Sets the cubic's H = depth·(Ψpk − 1). At zero flow the pressure ratio is Ψpk − 2H.
    """
    height = depth * (peak_ratio - 1)
    branch = cubic_characteristic(flow, peak_ratio - 2 * height, height, 0.5 * peak_flow)
    return ca.if_else(flow < peak_flow, branch, stable_ratio)


def piecewise_linear(position: Expression, points: Sequence[tuple[float, float]]) -> Expression:
    """Interpolate linearly at x = `position`, between (x, y) points in order of rising x. Extend the end segments."""
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)]
    value = points[0][1] + slopes[0] * (position - points[0][0])
    # Each inner point adds its change of slope from there on, so the expression has no branches.
    for (knee, _), (before, after) in zip(points[1:], pairwise(slopes), strict=False):
        value = value + (after - before) * ca.fmax(position - knee, 0)
    return value
