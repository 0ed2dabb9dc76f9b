"""The slopes of a cubic Hermite spline that does not overshoot its points.

They follow Fritsch and Butland, "A Method for Constructing Local Monotone Piecewise Cubic Interpolants". SciPy's
PchipInterpolator gives the same, but importing it costs each service 40 MB and half a second.
"""

from collections.abc import Sequence
from itertools import pairwise


def _inner_slope(widths: Sequence[float], chords: Sequence[float]) -> float:
    """A weighted harmonic mean of the two chords' slopes, or 0 at a peak, a dip or the end of a flat part."""
    (left_width, right_width), (left, right) = widths, chords
    if left * right <= 0:
        return 0.0
    left_weight, right_weight = left_width + 2 * right_width, 2 * left_width + right_width
    return 1 / ((left_weight / left + right_weight / right) / (left_weight + right_weight))


def _end_slope(widths: Sequence[float], chords: Sequence[float]) -> float:
    """The slope of the parabola through the three points at this end, limited so that the end interval is monotone."""
    (outer_width, inner_width, *_), (outer, inner, *_) = widths, chords
    slope = ((2 * outer_width + inner_width) * outer - outer_width * inner) / (outer_width + inner_width)
    return sorted([0.0, slope, 3 * outer])[1]


def monotone_slopes(xs: Sequence[float], ys: Sequence[float]) -> list[float]:
    """Return dy/dx at each of two or more points. `xs` must rise."""
    widths = [right - left for left, right in pairwise(xs)]
    chords = [(right - left) / width for (left, right), width in zip(pairwise(ys), widths, strict=True)]
    if len(chords) == 1:
        return 2 * chords
    inner = map(_inner_slope, pairwise(widths), pairwise(chords))
    return [_end_slope(widths, chords), *inner, _end_slope(widths[::-1], chords[::-1])]
