"""The trends' ring, against a plain computation from every row."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from controller_service.web.trend_buffer import TRAIL_SECONDS, TREND_INTERVALS, TrendBuffer
from surgeline_core.tags import Tag
from surgeline_core.units import PRESSURE

NAMES = ["Scan.time", "Scan.link_ok", "Alarms.link_lost", "Sensors.p", "Estimates.p"]


@pytest.fixture
def history():
    hub = SimpleNamespace(
        config=SimpleNamespace(actuators={}),
        index={name: place for place, name in enumerate(NAMES)},
        tags=[Tag(name, "", PRESSURE) for name in NAMES],
        row_listeners=[],
        event_listeners=[],
        latest=None,
        run=SimpleNamespace(started=0.0),
    )
    history = TrendBuffer(hub, NAMES[3:], [("Sensors.p", "Estimates.p")])
    history.feed = hub.row_listeners[0]
    return history


def rows(times, bar, linked=True):
    return np.column_stack(np.broadcast_arrays(times, linked, not linked, bar * 1e5, bar * 1e5)).astype(float)


@pytest.mark.parametrize(("period", "seconds"), [(0.001, 15), (0.005, 60), (0.05, 600), (0.3, 15)])
def test_answers_that_are_appended_keep_every_spike(history, period, seconds):
    random = np.random.default_rng(1)
    times = np.arange(14_000) * period
    bar, seen = random.normal(2, 0.3, len(times)), {}
    for block in np.array_split(rows(times, bar), len(times) // 17):
        history.feed(block)
        answer = history.trends(seconds, max(seen, default=-1))
        assert not seen.keys() & answer.times
        seen |= zip(answer.times, zip(answer.min["Sensors.p"], answer.max["Sensors.p"], strict=True), strict=True)
    intervals = np.floor(times / answer.interval + 1e-6)
    whole = np.unique(intervals)[:-1]
    assert list(seen) == pytest.approx((whole + 1) * answer.interval)
    expected = [(bar[intervals == i].min(), bar[intervals == i].max()) for i in whole]
    np.testing.assert_allclose(list(seen.values()), expected, rtol=1e-6)

    fresh = history.trends(seconds, -1)
    assert len(fresh.times) <= TREND_INTERVALS
    assert fresh.max["Sensors.p"] == [high for _, high in seen.values()][-len(fresh.times) :]
    assert len(fresh.times) == sum(time > times[-1] - seconds + 1e-6 for time in seen)


def test_old_values_never_show_through_a_gap(history):
    assert history.trends(60, -1).times == []
    history.feed(rows(np.arange(0, 20, 0.005), 1.0))
    history.trends(60, -1)
    history.feed(rows(np.arange(615, 617, 0.005), 3.0))
    assert set(history.trends(60, -1).max["Sensors.p"]) == {3.0}
    (trail,) = history.trails(-1)
    assert {point[1] for point in trail} == {3.0}
    assert trail[-1][0] - trail[0][0] < TRAIL_SECONDS


def test_estimates_leave_a_gap_while_the_link_is_lost(history):
    history.feed(rows(np.arange(0, 1, 0.005), 2.0, linked=False))
    assert set(history.trends(15, -1).max["Estimates.p"]) == {None}


def test_memory_is_flat_with_no_page_open(history):
    tracemalloc.start()
    try:
        for second in range(1200):
            history.feed(rows(second + np.arange(200) * 0.005, 2.0))
        assert tracemalloc.get_traced_memory()[0] < 1e6
    finally:
        tracemalloc.stop()
