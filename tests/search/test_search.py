"""A short, seeded search on every plant. `make search` runs a long one."""

import pytest

from tests.search.bench import Step
from tests.search.plants import PLANTS
from tests.search.search import search
from tests.search.states import prepared

SEQUENCES, SEED = 8, 1


@pytest.mark.parametrize("plant", PLANTS)
def test_no_sequence_breaks_an_invariant(plant):
    tally = search(plant, SEQUENCES, SEED)
    for finding in tally.findings.values():
        finding.shorten()
    assert not tally.findings, "\n".join(finding.describe() for finding in tally.findings.values())
    assert tally.sequences == SEQUENCES
    assert {mode for mode, _ in tally.visited} >= {"auto", "safe"}


@pytest.mark.parametrize("plant", ["gt2252", "series_train"])
def test_a_sequence_replays_to_the_last_bit_whatever_ran_in_between(plant):
    states = prepared(plant)
    bench, laws = states.bench, list(states.config.laws)
    steps = [Step("Faults.link.loss", 0.2, 10), Step("Control.law", laws.index("nmpc"), 10)]

    def outcome():
        assert states.replay("auto", steps) == [None, None]
        return bench.controller.row.tobytes(), bench.rig.image.copy()

    first = outcome()
    states.replay("surging", [Step("Control.law", laws.index("nmpc"), 10), Step("Control.stop", 1, 20)])
    assert outcome() == first


def test_the_plcs_own_stop_cuts_the_drive_and_still_echoes_the_command():
    states = prepared("gt2252")
    states.replay("manual", [Step("Plc.emergency_stop", 1, 60)])
    scan = states.bench.scan
    assert scan.reading.present_commands[0] == scan.written[0] > 2 * scan.truth("speed")
