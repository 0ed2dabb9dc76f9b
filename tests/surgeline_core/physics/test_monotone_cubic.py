"""The slopes between speed lines, against SciPy."""

from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

from surgeline_core.physics.monotone_cubic import monotone_slopes
from tests.support.examples import seeded


@seeded(300)
@given(st.lists(st.tuples(st.floats(0.1, 10), st.integers(-5, 5) | st.integers(-999, 999)), min_size=2, max_size=8))
def test_the_slopes_are_those_of_pchip(points):
    xs, ys = list(accumulate(width for width, _ in points)), [y / 7 for _, y in points]
    assert monotone_slopes(xs, ys) == pytest.approx(PchipInterpolator(xs, ys)(xs, 1), rel=1e-9, abs=1e-9)
