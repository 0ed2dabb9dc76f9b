"""A control valve: its trim, and its flow by IEC 60534-2-1."""

from bisect import bisect_left
from typing import NamedTuple

import casadi as ca

from surgeline_core.physics.elements import Expression, piecewise_linear, signed_root
from surgeline_core.schema.hardware import Valve

# The standard's constant N6 = 3.16, for kg/h and kPa, in SI.
FLOW_CONSTANT = 3.16 / 3600 / 1000**0.5
AIR_HEAT_CAPACITY_RATIO = 1.4
# An equal-percentage curve never reaches zero. So it is ramped to zero over this last share of the travel.
SEATING_TRAVEL = 0.02
_CURVE_STEPS = 100
# Typical inherent characteristics, as pairs of travel and share of capacity.
_CURVES = {
    "quick_opening": ((0, 0), (0.1, 0.25), (0.2, 0.44), (0.3, 0.57), (0.5, 0.75), (0.7, 0.87), (1, 1)),
    "butterfly": ((0, 0), (0.1, 0.01), (0.2, 0.04), (0.4, 0.15), (0.6, 0.38), (0.8, 0.72), (0.9, 0.89), (1, 1)),
}


class Gas(NamedTuple):
    """The state of the gas at a valve, for `PlantModel.valve_flow`. The first three may be CasADi expressions.

    Attributes:
        upstream: The absolute pressure before the valve, in Pa.
        downstream: The absolute pressure behind the valve, in Pa. If it is the higher one, the flow is negative.
        density: The density at the upstream pressure, in kg/m³.
        heat_capacity_ratio: κ = cp/cv, which sets the pressure drop at which the valve chokes.
        root_widening: √Δp is smoothed below a drop of 10 Pa times this factor; see `signed_root`. Raise it for a plant
            at high pressure, whose equations would otherwise be very stiff when the drop is near zero.
    """

    upstream: Expression
    downstream: Expression
    density: Expression
    heat_capacity_ratio: float = AIR_HEAT_CAPACITY_RATIO
    root_widening: float = 1.0


def capacity_share(valve: Valve, travel: Expression) -> Expression:
    """Return the share of the valve's full capacity at a `travel` from 0 (shut) to 1 (fully open)."""
    if valve.trim == "linear":
        return travel
    if valve.trim == "equal_percentage":
        return valve.rangeability ** (travel - 1) * ca.fmin(travel / SEATING_TRAVEL, 1)
    return piecewise_linear(travel, _CURVES[valve.trim] if isinstance(valve.trim, str) else valve.trim)


def standard_flow(kv: Expression, xt: float, gas: Gas) -> Expression:
    """Return the mass flow of a gas through a valve by IEC 60534-2-1, in kg/s and in either direction.

    Args:
        kv: The flow coefficient at the present travel, in m³/h.
        xt: The pressure drop at which air chokes, as a share of the inlet pressure.
        gas: The gas at the valve.
    """
    # w = N6·Kv·Y·√(x·p1·ρ1), with x = min(Δp/p1, Fγ·xT), Y = 1 − x/(3·Fγ·xT) and Fγ = κ/1.4
    # p1 and ρ1 are on the side of the higher pressure.
    high = ca.fmax(gas.upstream, gas.downstream)
    choked_drop = gas.heat_capacity_ratio / AIR_HEAT_CAPACITY_RATIO * xt * high
    drop = ca.fmin(ca.fmax(gas.upstream - gas.downstream, -choked_drop), choked_drop)
    expansion = 1 - ca.fabs(drop) / (3 * choked_drop)
    density = gas.density * high / gas.upstream
    root = ca.sqrt(gas.root_widening * density) * signed_root(drop / gas.root_widening)
    return FLOW_CONSTANT * kv * expansion * root


class TrimCurve:
    """`capacity_share` and its inverse as a table of floats, which is fast enough for each scan."""

    def __init__(self, valve: Valve) -> None:
        self._travels = [i / _CURVE_STEPS for i in range(_CURVE_STEPS + 1)] if valve.trim != "linear" else [0.0, 1.0]
        # The small added slope makes the curve invertible where it is flat.
        self._shares = [(1 - 1e-9) * float(capacity_share(valve, x)) + 1e-9 * x for x in self._travels]

    def share(self, travel: float) -> float:
        """Return the share of the full capacity at this travel. Both are shares of 1."""
        return _interpolated(travel, self._travels, self._shares)

    def travel(self, share: float) -> float:
        """Return the travel that gives this share of the full capacity. Both are shares of 1."""
        return _interpolated(share, self._shares, self._travels)


def _interpolated(x: float, xs: list[float], ys: list[float]) -> float:
    """Interpolate linearly over the rising `xs`. Beyond their ends, extend the first or the last segment."""
    i = bisect_left(xs, x, 1, len(xs) - 1)
    return ys[i - 1] + (x - xs[i - 1]) * (ys[i] - ys[i - 1]) / (xs[i] - xs[i - 1])
