"""The polynomial compressor map, and the choice between it and a map of speed lines.

In the methods, flows are in kg/s and speeds are in rad/s. Ψ is the pressure ratio.
"""

from itertools import pairwise
from typing import Annotated, Literal, Self

import casadi as ca
from pydantic import PlainValidator, model_validator

from surgeline_core.errors import unknown
from surgeline_core.physics.elements import SMALLEST_FAN_SCALE, piecewise_linear, with_surge_branch
from surgeline_core.physics.model import Expression
from surgeline_core.physics.speed_lines import SpeedLineMap
from surgeline_core.physics.stage_map import StageMap, check_speed_range
from surgeline_core.schema.section import MassFlow, Number, Section, SettingError, Speed, validate
from surgeline_core.units import RPM

KILO_RPM = 1000 * RPM  # in rad/s


class PolynomialMap(StageMap):
    """A map as a polynomial: Ψ = c1 + c2·w + c3·N + c4·w² + c5·w·N + c6·N², with w in kg/s and N in thousands of rpm.

    The other values are held in SI.

    Attributes:
        kind: Selects this kind of map.
        coefficients: c1 to c6.
        min_speed: The lowest speed at which the polynomial holds.
        max_speed: The highest speed of the map.
        surge_line: Pairs of speed and surge flow. Without any, surge begins at the peak.
    """

    kind: Literal["polynomial"]
    coefficients: tuple[Number, Number, Number, Number, Number, Number]
    min_speed: Speed
    max_speed: Speed
    surge_line: tuple[tuple[Speed, MassFlow], ...] = ()

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        check_speed_range(self.min_speed, self.max_speed)
        if self.coefficients[3] >= 0:
            raise SettingError(("coefficients",), "the fourth must be negative, so that a speed line has a peak")
        if len(self.surge_line) == 1 or any(a[0] >= b[0] for a, b in pairwise(self.surge_line)):
            raise SettingError(("surge_line",), "needs two or more points, in order of rising speed")
        if self.surge_limit != "peak" and not self.surge_line:
            raise SettingError(("surge_limit",), f"{self.surge_limit!r} needs a surge_line")
        return self

    def _scaled_coefficients(self) -> list[Expression]:
        """Return the coefficients of 1 + head_scale·(Ψ − 1)."""
        first, *others = (self.head_scale * value for value in self.coefficients)
        return [first + (1 - self.head_scale), *others]

    def polynomial(self, flow: Expression, speed: Expression) -> Expression:
        """Return Ψ from the polynomial alone, with no surge branch and no fan laws."""
        c1, c2, c3, c4, c5, c6 = self._scaled_coefficients()
        n = speed / KILO_RPM
        return c1 + n * (c3 + c6 * n) + flow * (c2 + c4 * flow + c5 * n)

    def peak(self, speed: Expression) -> tuple[Expression, Expression]:
        """Return the flow and Ψ at the top of a speed line. Below `min_speed` they follow the fan laws."""
        c1, c2, c3, c4, c5, c6 = self._scaled_coefficients()
        map_speed = ca.fmax(speed, self.min_speed)
        fan_scale = ca.fmax(speed / map_speed, SMALLEST_FAN_SCALE)
        # ∂Ψ/∂w = 0 at w = −(c2 + c5·N)/(2·c4), and there Ψ − 1 = c1 − 1 + c3·N + c6·N² − c4·w²
        flow = -c2 / (2 * c4) - c5 / (2 * c4 * KILO_RPM) * map_speed
        rise = (c1 - 1) + map_speed * (c3 / KILO_RPM + c6 / KILO_RPM**2 * map_speed) - c4 * (flow * flow)
        return flow * fan_scale, 1 + rise * (fan_scale * fan_scale)

    def pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        """Return Ψ at any flow and speed: the polynomial, with a surge branch at low flow."""
        peak_flow, peak_ratio = self.peak(speed)
        curvature = self._scaled_coefficients()[3]
        # Ψ = Ψpk + c4·(w − wpk)²
        stable = peak_ratio + curvature * (flow - peak_flow) ** 2
        if self.surge_limit == "peak":
            return with_surge_branch(flow, stable, peak_flow, peak_ratio, self.surge_depth)
        branch_flow = ca.fmin(peak_flow, self.surge_flow(speed))
        branch_ratio = peak_ratio + curvature * (branch_flow - peak_flow) ** 2
        return with_surge_branch(flow, stable, branch_flow, branch_ratio, self.surge_depth)

    def rise_between(self, low_flow: Expression, high_flow: Expression, speed: Expression) -> Expression:
        """Return Ψ(high_flow) − Ψ(low_flow), counting only the part of the line between the surge line and the peak."""
        peak = self.peak(speed)[0]
        surge = self.surge_flow(speed)
        low, high = (ca.fmin(ca.fmax(flow, surge) - peak, 0) for flow in (low_flow, high_flow))
        return self._scaled_coefficients()[3] * (high**2 - low**2)

    def surge_flow(self, speed: Expression) -> Expression:
        """Return the flow at which the surge margin is zero. It depends on `surge_limit`."""
        if self.surge_limit != "peak":
            map_speed = ca.fmax(speed, self.surge_line[0][0])
            return piecewise_linear(map_speed, self.surge_line) * ca.fmax(speed / map_speed, SMALLEST_FAN_SCALE)
        peak_flow = self.peak(speed)[0]
        return ca.fmax(peak_flow, piecewise_linear(speed, self.surge_line)) if self.surge_line else peak_flow


_KINDS: dict[str, type[Section]] = {"polynomial": PolynomialMap, "speed_lines": SpeedLineMap}


def _validate_by_kind(table: object) -> Section:
    kind = str(table.get("kind", "polynomial")) if isinstance(table, dict) else "polynomial"
    if kind not in _KINDS:
        raise SettingError(("kind",), unknown("kind of map", kind, _KINDS))
    return validate(_KINDS[kind], table)


# The type of a `map` field that takes either kind of map. The table's key `kind` chooses.
Characteristic = Annotated[PolynomialMap | SpeedLineMap, PlainValidator(_validate_by_kind)]
