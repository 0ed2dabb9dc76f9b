"""The shared ring and queue, and the timing statistics of the rows that pass through it."""

import numpy as np
import pytest

from controller_service.exchange.shared_memory import QUEUE_SLOTS, SharedMemory, new_handle
from controller_service.exchange.timing_statistics import TimingStatistics
from controller_service.scan.layout import Layout
from surgeline_core.config.load import load_config


def test_missed_scans_count_in_the_percentiles():
    layout = Layout(load_config())
    rows, statistics = np.zeros((980, len(layout.tags))), TimingStatistics(layout, 1e-3)
    elapsed = np.where(np.arange(980) == 500, 21, 1)
    for name, values in {"elapsed": elapsed, "time": elapsed.cumsum() * 1e-3, "lateness": 1e-5}.items():
        rows[:, layout.index[f"Scan.{name}"]] = values
    statistics.add(rows)
    report = statistics.report()
    assert (report["scans"], report["missed"], report["worst_scans"][0]["missed"]) == (980, 20, 20)
    assert report["lateness_us"] == pytest.approx({"p50": 10, "p99": 10_010, "p999": 19_010, "max": 20_010}, rel=0.012)


def test_the_ring_never_waits_and_the_queue_is_bounded():
    handle = new_handle()
    scan, other = SharedMemory(handle, 20_000), SharedMemory(handle, 20_000)
    for number in range(scan.capacity + 50):
        scan.publish(np.full(20_000, float(number)))
    rows, lost = other.new_rows()
    assert rows[:, 0].tolist() == list(range(lost, scan.capacity + 50))
    assert lost == 51
    assert [other.put_request(3, 0.5) for _ in range(QUEUE_SLOTS + 1)] == [*range(1, QUEUE_SLOTS + 1), None]
    assert scan.take_request() == (1, 3, 0.5)


@pytest.fixture
def ends():
    handle = new_handle()
    return SharedMemory(handle, 20_000), SharedMemory(handle, 20_000)


def numbers(server):
    rows, lost = server.new_rows()
    return rows[:, -1].tolist(), lost


@pytest.mark.parametrize("kind", ["torn", "stale"])
def test_a_row_that_is_counted_before_it_has_arrived_is_waited_for(ends, kind):
    scan, server = ends
    for _ in range(scan.capacity):
        scan.publish(np.zeros(20_000))
    server.new_rows()
    old_checksum = scan._row_checksums[1]
    for number in (1.0, 2.0, 3.0):
        scan.publish(np.full(20_000, number))
    new_checksum = scan._row_checksums[1]
    scan._ring[1, 10_000 * (kind == "torn") :] = 0.0
    scan._row_checksums[1] = old_checksum if kind == "stale" else new_checksum
    assert [numbers(server), numbers(server)] == [([1], 0), ([], 0)]
    scan._ring[1], scan._row_checksums[1] = 2.0, new_checksum
    assert numbers(server) == ([2, 3], 0)


def test_a_row_that_stays_wrong_is_lost_alone(ends):
    scan, server = ends
    for number in (1.0, 2.0, 3.0):
        scan.publish(np.full(20_000, number))
    scan._ring[1, 5] = 0.0
    assert [numbers(server) for _ in range(4)] == [([1], 0), ([], 0), ([], 0), ([3], 1)]
    assert server.rows_between(0, 3)[:, -1].tolist() == [3]


def test_a_request_is_never_carried_out_with_an_older_ones_content(ends):
    scan, server = ends
    for _ in range(QUEUE_SLOTS):
        server.put_request(1, 1.0)
        scan.take_request()
    old = scan._queue[:2].copy()
    ids = [server.put_request(code, 0.5) for code in (2, 3, 4)]
    first, scan._queue[:2] = scan._queue[0].copy(), old
    assert scan.take_request() is None
    scan._queue[0] = first
    assert [scan.take_request() for _ in range(5)] == [(ids[0], 2, 0.5), None, None, None, (ids[2], 4, 0.5)]


def test_a_torn_status_is_not_read(ends):
    scan, server = ends
    scan.set_status({"link": "up"})
    at = scan._memory.find(b'"up"')
    scan._memory[at : at + 4] = b'"no"'
    assert server.status_after(0) is None
    scan._memory[at : at + 4] = b'"up"'
    assert server.status_after(0) == (1, {"link": "up"})
