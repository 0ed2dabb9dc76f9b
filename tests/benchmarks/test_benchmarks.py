"""The benchmarks at a small size. Their times are not judged here."""

import numpy as np
import pytest

from benchmarks.law_step_times import step_times
from benchmarks.nmpc_against_do_mpc import DoMpc
from benchmarks.nmpc_comparison import Recorded, close_loop
from benchmarks.peers.cyclictest import lost_share
from surgeline_core.config.load import load_config


def test_real_time_iteration_costs_what_a_converged_solver_does():
    pytest.importorskip("do_mpc")
    (_, ours), (peer, theirs) = (close_loop(kind, duration=1.5) for kind in (Recorded, DoMpc))
    assert ours == pytest.approx(theirs, rel=0.02)
    assert 0 < peer.disagreement < 0.01


def test_every_step_is_timed():
    assert len(step_times(load_config("gt2252"), "nmpc", max_scans=20)) == 21


def test_a_stall_of_cyclictest_counts_with_every_period_that_it_lost():
    lateness = np.array([10.0] * 77 + [249.0, 250.0, 4900.0])
    assert lost_share(lateness, 250e-6) == pytest.approx(20 / 100)
