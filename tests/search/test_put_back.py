"""The search finds faults that are put back in. `make search` also tries those that take longer to find."""

import pytest

from tests.search.put_back import search_with

QUICK = [
    "torque_is_held_through_the_safe_delay",
    "a_change_of_law_cancels_the_opening",
    "stopped_while_the_shaft_turns",
    "the_safe_ramp_counts_scans",
]


@pytest.mark.parametrize("fault", QUICK)
def test_the_search_finds_it_and_its_steps_are_harmless_without_it(fault):
    finding = search_with(fault, seed=1)
    assert finding is not None
    assert not finding.shows_with(finding.steps)
