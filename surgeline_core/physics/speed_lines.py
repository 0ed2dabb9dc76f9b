"""A compressor map as measured speed lines, joined smoothly, with the measured surge line and a surge branch."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import pairwise
from math import sqrt
from typing import Annotated, Literal, NamedTuple, Self

import casadi as ca
import numpy as np
from pydantic import Field, model_validator

from surgeline_core.physics.elements import SMALLEST_FAN_SCALE, cubic_characteristic
from surgeline_core.physics.model import Expression
from surgeline_core.physics.stage_map import StageMap
from surgeline_core.schema.section import MassFlow, NotNegative, Number, Positive, Section, SettingError, Speed
from surgeline_core.trace import Array

# Where a line's slopes are given, as shares of the way from its peak to its end. At the peak the slope is zero.
KNOTS = (0.15, 0.4, 0.7, 0.9, 1.0)
# The surge branch begins at the surge line, or at this share of the peak's flow if that is less.
LATEST_BRANCH = 0.95
MAX_LINES = 40


def fall(along: Expression, slopes: Sequence[Expression]) -> Expression:
    """How far a line has fallen from its peak: the integral of a slope that is linear between the knots."""
    total = slopes[-1] * ca.fmax(along - 1, 0)
    for (start, end), (before, after) in zip(pairwise((0.0, *KNOTS)), pairwise((0.0, *slopes)), strict=True):
        way = ca.fmin(ca.fmax(along - start, 0), end - start)
        total = total + way * (before + (after - before) * way * (0.5 / (end - start)))
    return total


def _branch_flow(surge_flow: Expression, peak_flow: Expression) -> Expression:
    return ca.fmin(surge_flow, LATEST_BRANCH * peak_flow)


def dip(flow: Expression, surge_flow: Expression, peak_flow: Expression) -> Expression:
    """A smooth step from 0 at the peak to 1 where the surge branch begins."""
    way = ca.fmin(ca.fmax((peak_flow - flow) / (peak_flow - _branch_flow(surge_flow, peak_flow)), 0), 1)
    return way * way * (3 - 2 * way)


class SpeedLine(Section):
    """From `surge_flow` the pressure ratio rises by `rise` to the peak, and then falls along `slopes` to `end_flow`."""

    speed: Speed
    surge_flow: MassFlow
    peak_flow: MassFlow
    end_flow: MassFlow
    peak_ratio: Annotated[Number, Field(gt=1)]
    rise: Annotated[Number, NotNegative] = 0.0
    slopes: Annotated[tuple[Annotated[Number, Positive], ...], Field(min_length=len(KNOTS), max_length=len(KNOTS))]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end_flow <= max(self.surge_flow, self.peak_flow):
            raise SettingError(("end_flow",), "must be above surge_flow and peak_flow")
        if self.rise >= self.peak_ratio - 1:
            raise SettingError(("rise",), "must be less than peak_ratio − 1")
        return self

    def terms(self) -> list[float]:
        """The line in positive terms that the fan laws keep constant or in proportion to speed."""
        head = self.peak_ratio - 1
        shape = (value / head for value in (self.rise, *self.slopes))
        return [self.surge_flow, self.peak_flow, self.end_flow, sqrt(head), *shape]


class _Line(NamedTuple):
    """The speed line at any speed. `rise` and `slopes` are shares of `head`, the peak's pressure ratio less 1."""

    surge_flow: Expression
    peak_flow: Expression
    end_flow: Expression
    head: Expression
    rise: Expression
    slopes: list[Expression]


class SpeedLineMap(StageMap):
    """Between the lines, each of their terms follows a monotone cubic in speed. Beyond them the fan laws hold."""

    kind: Literal["speed_lines"]
    lines: Annotated[tuple[SpeedLine, ...], Field(min_length=2, max_length=MAX_LINES)]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if any(low.speed >= high.speed for low, high in pairwise(self.lines)):
            raise SettingError(("lines",), "must be in order of rising speed")
        return self

    @property
    def min_speed(self) -> float:
        return self.lines[0].speed

    @property
    def max_speed(self) -> float:
        return self.lines[-1].speed

    @cached_property
    def _spline(self) -> tuple[list[float], Array, Array]:
        """The lines' speeds, their terms, and the gradients of those over speed."""
        from scipy.interpolate import PchipInterpolator

        speeds, values = [line.speed for line in self.lines], np.array([line.terms() for line in self.lines])
        return speeds, values, PchipInterpolator(speeds, values)(speeds, 1)

    def _line(self, speed: Expression) -> _Line:
        if not isinstance(speed, ca.SX):
            return self._interpolated(speed)
        surge, peak, end, head, rise, slopes = _line_function(self.lines)(speed)
        return _Line(surge, peak, end, self.head_scale * head, rise, ca.vertsplit(slopes))

    def _interpolated(self, speed: Expression) -> _Line:
        speeds, values, gradients = self._spline
        # Hermite's form, summed over the gaps: each part is constant outside its own gap, so nothing branches.
        terms, tangents = values[0].tolist(), [0.0] * len(speeds)
        for i, (low, high) in enumerate(pairwise(speeds)):
            way = ca.fmin(ca.fmax((speed - low) * (1 / (high - low)), 0), 1)
            step, bulge = way * way * (3 - 2 * way), (high - low) * way * (1 - way)
            tangents[i] += bulge * (1 - way)
            tangents[i + 1] -= bulge * way
            terms = [term + step * gain for term, gain in zip(terms, (values[i + 1] - values[i]).tolist(), strict=True)]
        for tangent, row in zip(tangents, gradients.tolist(), strict=True):
            terms = [term + tangent * gradient for term, gradient in zip(terms, row, strict=True)]
        fan = ca.fmax(speed / ca.fmin(ca.fmax(speed, speeds[0]), speeds[-1]), SMALLEST_FAN_SCALE)
        surge, peak, end, root = (fan * term for term in terms[:4])
        return _Line(surge, peak, ca.fmax(end, 1.01 * peak), self.head_scale * root * root, terms[4], terms[5:])

    def peak(self, speed: Expression) -> tuple[Expression, Expression]:
        """Flow and pressure ratio at the top of a speed line."""
        line = self._line(speed)
        return line.peak_flow, 1 + line.head

    def end_flow(self, speed: Expression) -> Expression:
        """Where the measured line ends. It goes on straight from there."""
        return self._line(speed).end_flow

    def pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        surge, peak, end, head, rise, slopes = self._line(speed)
        branch, height = _branch_flow(surge, peak), self.surge_depth * (1 - rise)
        surging = cubic_characteristic(ca.fmin(flow, branch), -2 * height, height, 0.5 * branch)
        return 1 + head * (1 + surging - rise * dip(flow, surge, peak) - fall((flow - peak) / (end - peak), slopes))

    def surge_flow(self, speed: Expression) -> Expression:
        """The flow from which the margin counts, by `surge_limit`."""
        line = self._line(speed)
        return ca.fmax(line.surge_flow, line.peak_flow) if self.surge_limit == "peak" else line.surge_flow

    def rise_between(self, low_flow: Expression, high_flow: Expression, speed: Expression) -> Expression:
        """How much Ψ rises from one flow to the other, counting only the part between the surge line and the peak."""
        surge, peak, _, head, rise, _ = self._line(speed)
        return head * rise * (dip(low_flow, surge, peak) - dip(high_flow, surge, peak))


@lru_cache(maxsize=8)
def _line_function(lines: tuple[SpeedLine, ...]) -> ca.Function:
    """Building the expression in Python takes far longer than calling it, and a sweep builds a model for each run.

    It leaves out `head_scale`, which is a symbol while `identify` fits it.
    """
    speed = ca.SX.sym("speed")
    *scalars, slopes = SpeedLineMap(kind="speed_lines", lines=lines)._interpolated(speed)
    return ca.Function("speed_line", [speed], [*scalars, ca.vertcat(*slopes)])
