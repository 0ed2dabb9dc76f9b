"""Compressor characteristics that a config can choose between, each with a surge branch."""

from itertools import pairwise
from typing import Annotated, Literal, Self

import casadi as ca
from pydantic import PlainValidator, model_validator

from surgeline_core.errors import unknown
from surgeline_core.physics.elements import SMALLEST_FAN_SCALE, piecewise_linear, with_surge_branch
from surgeline_core.physics.model import Expression
from surgeline_core.physics.speed_lines import SpeedLineMap
from surgeline_core.physics.stage_map import StageMap
from surgeline_core.schema.section import MassFlow, Number, Section, SettingError, Speed, validate
from surgeline_core.units import RPM

KILO_RPM = 1000 * RPM


class PolynomialMap(StageMap):
    """Ψ = c1 + c2·w + c3·N + c4·w² + c5·w·N + c6·N², with w in kg/s and N in thousands of rpm."""

    kind: Literal["polynomial"]
    coefficients: tuple[Number, Number, Number, Number, Number, Number]
    min_speed: Speed
    max_speed: Speed
    surge_line: tuple[tuple[Speed, MassFlow], ...] = ()

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.min_speed >= self.max_speed:
            raise SettingError(("min_speed",), "must be below max_speed")
        if self.coefficients[3] >= 0:
            raise SettingError(("coefficients",), "the fourth must be negative, so that a speed line has a peak")
        if len(self.surge_line) == 1 or any(a[0] >= b[0] for a, b in pairwise(self.surge_line)):
            raise SettingError(("surge_line",), "needs two or more points, in order of rising speed")
        if self.surge_limit != "peak" and not self.surge_line:
            raise SettingError(("surge_limit",), f"{self.surge_limit!r} needs a surge_line")
        return self

    def _scaled_coefficients(self) -> list[Expression]:
        first, *others = (self.head_scale * value for value in self.coefficients)
        return [first + (1 - self.head_scale), *others]

    def polynomial(self, flow: Expression, speed: Expression) -> Expression:
        c1, c2, c3, c4, c5, c6 = self._scaled_coefficients()
        n = speed / KILO_RPM
        return c1 + n * (c3 + c6 * n) + flow * (c2 + c4 * flow + c5 * n)

    def peak(self, speed: Expression) -> tuple[Expression, Expression]:
        """Flow and pressure ratio at the top of a speed line. Below the map they follow the fan laws."""
        c1, c2, c3, c4, c5, c6 = self._scaled_coefficients()
        mapped = ca.fmax(speed, self.min_speed)
        scale = ca.fmax(speed / mapped, SMALLEST_FAN_SCALE)
        flow = -c2 / (2 * c4) - c5 / (2 * c4 * KILO_RPM) * mapped
        rise = (c1 - 1) + mapped * (c3 / KILO_RPM + c6 / KILO_RPM**2 * mapped) - c4 * (flow * flow)
        return flow * scale, 1 + rise * (scale * scale)

    def pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        peak_flow, peak_ratio = self.peak(speed)
        curvature = self._scaled_coefficients()[3]
        stable = peak_ratio + curvature * (flow - peak_flow) ** 2
        if self.surge_limit == "peak":
            return with_surge_branch(flow, stable, peak_flow, peak_ratio, self.surge_depth)
        branch = ca.fmin(peak_flow, self.surge_flow(speed))
        return with_surge_branch(
            flow, stable, branch, peak_ratio + curvature * (branch - peak_flow) ** 2, self.surge_depth
        )

    def rise_between(self, low_flow: Expression, high_flow: Expression, speed: Expression) -> Expression:
        """How much Ψ rises from one flow to the other, counting only the part between the surge line and the peak."""
        peak, surge = self.peak(speed)[0], self.surge_flow(speed)
        low, high = (ca.fmin(ca.fmax(flow, surge) - peak, 0) for flow in (low_flow, high_flow))
        return self._scaled_coefficients()[3] * (high**2 - low**2)

    def surge_flow(self, speed: Expression) -> Expression:
        """The flow from which the margin counts, by `surge_limit`."""
        if self.surge_limit != "peak":
            mapped = ca.fmax(speed, self.surge_line[0][0])
            return piecewise_linear(mapped, self.surge_line) * ca.fmax(speed / mapped, SMALLEST_FAN_SCALE)
        peak_flow = self.peak(speed)[0]
        return ca.fmax(peak_flow, piecewise_linear(speed, self.surge_line)) if self.surge_line else peak_flow


_KINDS: dict[str, type[Section]] = {"polynomial": PolynomialMap, "speed_lines": SpeedLineMap}


def _by_kind(table: object) -> Section:
    kind = str(table.get("kind", "polynomial")) if isinstance(table, dict) else "polynomial"
    if kind not in _KINDS:
        raise SettingError(("kind",), unknown("kind of map", kind, _KINDS))
    return validate(_KINDS[kind], table)


Characteristic = Annotated[PolynomialMap | SpeedLineMap, PlainValidator(_by_kind)]
