"""A compressor map made of measured speed lines, with the measured surge line and a surge branch.

Flows are in kg/s and speeds are in rad/s. Ψ is the pressure ratio, and the head is Ψ − 1 at the peak of a line.
From low to high flow, a line has three parts: the surge branch, a smooth rise to the peak (`dip`), and the fall from
the peak (`fall`).
"""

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
from surgeline_core.physics.monotone_cubic import monotone_slopes
from surgeline_core.physics.stage_map import StageMap
from surgeline_core.schema.section import MassFlow, NotNegative, Number, Positive, Section, SettingError, Speed
from surgeline_core.trace import Array

# The positions at which a line's slopes are given: 0 is its peak, where the slope is zero, and 1 is its end.
KNOTS = (0.15, 0.4, 0.7, 0.9, 1.0)
# The surge branch begins at the surge line, or at this share of the peak's flow if that is less.
MAX_BRANCH_SHARE = 0.95
MAX_LINES = 40


def fall(along: Expression, slopes: Sequence[Expression]) -> Expression:
    """Return how far a line has fallen from its peak. It is the integral of a slope that is linear between the knots.

    Args:
        along: The position on the line: 0 at the peak and 1 at the end. Beyond the end, the last slope holds.
        slopes: The downward slope at each of `KNOTS`, per unit of `along`.
    """
    total = slopes[-1] * ca.fmax(along - 1, 0)
    for (start, end), (before, after) in zip(pairwise((0.0, *KNOTS)), pairwise((0.0, *slopes)), strict=True):
        covered = ca.fmin(ca.fmax(along - start, 0), end - start)
        total = total + covered * (before + (after - before) * covered * (0.5 / (end - start)))
    return total


def _branch_flow(surge_flow: Expression, peak_flow: Expression) -> Expression:
    """Return the flow below which the surge branch holds."""
    return ca.fmin(surge_flow, MAX_BRANCH_SHARE * peak_flow)


def dip(flow: Expression, surge_flow: Expression, peak_flow: Expression) -> Expression:
    """Return the shape of a line left of its peak: a smooth step from 0 at the peak to 1 at the surge branch."""
    t = ca.fmin(ca.fmax((peak_flow - flow) / (peak_flow - _branch_flow(surge_flow, peak_flow)), 0), 1)
    return t * t * (3 - 2 * t)


class SpeedLine(Section):
    """One measured speed line.

    Values are held in SI.

    Attributes:
        speed: The shaft speed.
        surge_flow: The flow on the surge line.
        peak_flow: The flow at the highest pressure ratio.
        end_flow: The highest flow that was measured.
        peak_ratio: The highest pressure ratio.
        rise: How much the ratio rises from the surge line to the peak.
        slopes: How steeply the ratio falls at 15, 40, 70, 90 and 100 % of the way from the peak to the end.
    """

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
        """Return the numbers that are interpolated between lines. None of them is negative.

        The first four are the three flows and √head, which the fan laws scale with speed. The others are `rise` and
        `slopes` as shares of the head, which the fan laws keep constant.
        """
        head = self.peak_ratio - 1
        shape = (value / head for value in (self.rise, *self.slopes))
        return [self.surge_flow, self.peak_flow, self.end_flow, sqrt(head), *shape]


class _Line(NamedTuple):
    """The speed line at any one speed. `rise` and `slopes` are shares of `head`."""

    surge_flow: Expression
    peak_flow: Expression
    end_flow: Expression
    head: Expression
    rise: Expression
    slopes: list[Expression]


class SpeedLineMap(StageMap):
    """A map of two or more speed lines.

    Between the lines, each of `SpeedLine.terms` follows a monotone cubic in speed. Outside them, the fan laws hold.

    Attributes:
        kind: Selects this kind of map.
        lines: A table for each speed line, in order of rising speed.
    """

    kind: Literal["speed_lines"]
    lines: Annotated[tuple[SpeedLine, ...], Field(min_length=2, max_length=MAX_LINES)]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if any(low.speed >= high.speed for low, high in pairwise(self.lines)):
            raise SettingError(("lines",), "must be in order of rising speed")
        return self

    @property
    def min_speed(self) -> float:
        """The speed of the lowest line."""
        return self.lines[0].speed

    @property
    def max_speed(self) -> float:
        """The speed of the highest line."""
        return self.lines[-1].speed

    @cached_property
    def _spline(self) -> tuple[list[float], Array, Array]:
        """The lines' speeds, their terms, and the terms' derivatives by speed. The arrays have a row for each line."""
        speeds = [line.speed for line in self.lines]
        values = np.array([line.terms() for line in self.lines])
        return speeds, values, np.column_stack([monotone_slopes(speeds, term) for term in values.T.tolist()])

    def _line(self, speed: Expression) -> _Line:
        """Return the line at this speed. For a symbol, it calls a cached function, which is faster to build."""
        if not isinstance(speed, ca.SX):
            return self._interpolated(speed)
        surge, peak, end, head, rise, slopes = _line_function(self.lines)(speed)
        return _Line(surge, peak, end, self.head_scale * head, rise, ca.vertsplit(slopes))

    def _interpolated(self, speed: Expression) -> _Line:
        terms = self._interpolated_terms(speed)
        # This is 1 between the lowest and the highest line.
        fan_scale = ca.fmax(speed / ca.fmin(ca.fmax(speed, self.min_speed), self.max_speed), SMALLEST_FAN_SCALE)
        surge_flow, peak_flow, end_flow, root_head = (fan_scale * term for term in terms[:4])
        return _Line(
            surge_flow=surge_flow,
            peak_flow=peak_flow,
            end_flow=ca.fmax(end_flow, 1.01 * peak_flow),
            head=self.head_scale * root_head * root_head,
            rise=terms[4],
            slopes=terms[5:],
        )

    def _interpolated_terms(self, speed: Expression) -> list[Expression]:
        """Return `SpeedLine.terms` at this speed. Outside the lines, return those of the nearest line."""
        speeds, values, gradients = self._spline
        # A cubic Hermite spline, as a sum over the intervals i between the lines:
        #   y = y[0] + Σ (y[i+1] − y[i])·t²·(3 − 2t) + h·t·(1 − t)·((1 − t)·y'[i] − t·y'[i+1])
        # h is the interval's width, and t is the position in it, clamped to 0 to 1. So each summand is constant outside
        # its own interval, and the expression has no branches.
        terms = values[0].tolist()
        gradient_weights = [0.0] * len(speeds)
        for i, (low, high) in enumerate(pairwise(speeds)):
            t = ca.fmin(ca.fmax((speed - low) * (1 / (high - low)), 0), 1)
            step = t * t * (3 - 2 * t)
            parabola = (high - low) * t * (1 - t)
            gradient_weights[i] += parabola * (1 - t)
            gradient_weights[i + 1] -= parabola * t
            changes = (values[i + 1] - values[i]).tolist()
            terms = [term + step * change for term, change in zip(terms, changes, strict=True)]
        for weight, row in zip(gradient_weights, gradients.tolist(), strict=True):
            terms = [term + weight * gradient for term, gradient in zip(terms, row, strict=True)]
        return terms

    def peak(self, speed: Expression) -> tuple[Expression, Expression]:
        """Return the flow and Ψ at the top of a speed line."""
        line = self._line(speed)
        return line.peak_flow, 1 + line.head

    def end_flow(self, speed: Expression) -> Expression:
        """Return the flow at which the measured line ends. At higher flows the line goes on straight."""
        return self._line(speed).end_flow

    def pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        """Return Ψ at any flow and speed."""
        surge, peak, end, head, rise, slopes = self._line(speed)
        branch = _branch_flow(surge, peak)
        height = self.surge_depth * (1 - rise)
        # Ψ = 1 + head·(1 + cubic − rise·dip − fall). The cubic is zero right of the surge branch, the dip is zero right
        # of the peak, and the fall is zero left of the peak.
        cubic = cubic_characteristic(ca.fmin(flow, branch), -2 * height, height, 0.5 * branch)
        return 1 + head * (1 + cubic - rise * dip(flow, surge, peak) - fall((flow - peak) / (end - peak), slopes))

    def surge_flow(self, speed: Expression) -> Expression:
        """Return the flow at which the surge margin is zero. It depends on `surge_limit`."""
        line = self._line(speed)
        return ca.fmax(line.surge_flow, line.peak_flow) if self.surge_limit == "peak" else line.surge_flow

    def rise_between(self, low_flow: Expression, high_flow: Expression, speed: Expression) -> Expression:
        """Return Ψ(high_flow) − Ψ(low_flow), counting only the part of the line between the surge line and the peak."""
        surge, peak, _, head, rise, _ = self._line(speed)
        return head * rise * (dip(low_flow, surge, peak) - dip(high_flow, surge, peak))


@lru_cache(maxsize=8)
def _line_function(lines: tuple[SpeedLine, ...]) -> ca.Function:
    """Return the CasADi function from a speed to the fields of `_Line`.

    It is cached because a sweep builds a model for each run, and to build the expression in Python takes far longer
    than to call the function. It leaves out `head_scale`, which is a symbol while `identify` fits it.
    """
    speed = ca.SX.sym("speed")
    *scalars, slopes = SpeedLineMap(kind="speed_lines", lines=lines)._interpolated(speed)
    return ca.Function("speed_line", [speed], [*scalars, ca.vertcat(*slopes)])
