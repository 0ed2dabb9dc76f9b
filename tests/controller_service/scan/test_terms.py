"""The terms of a law from another package reach the telemetry in every form that release 0.1.0 took."""

import numpy as np
import pytest

from surgeline.scenarios.simulation import Simulation
from tests.support.running import scenario


@pytest.mark.parametrize(
    ("terms", "shown"),
    [([1, 2.0, True], [1, 2, 1]), (np.array([4.0, 5.0, 6.0]), [4, 5, 6]), (7.0, [7, 7, 7]), ([8.0], [8, 8, 8])],
)
def test_terms_may_be_anything_that_numpy_takes(terms, shown):
    simulation = Simulation(scenario("gt2252/demo"))
    law = simulation.controller.laws.law
    law.track = lambda applied: setattr(law, "terms", terms)
    simulation.advance()
    names = ("feed_forward", "feedback", "integral")
    assert [simulation.value(f"Terms.gain_scheduling.{name}") for name in names] == shown
    assert simulation.controller.error is None
