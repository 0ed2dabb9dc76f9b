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
        scan.publish(np.full(20_000, number))
    rows, lost = other.new_rows()
    assert rows[:, 0].tolist() == list(range(lost, scan.capacity + 50))
    assert lost == 51
    assert [other.put_request(3, 0.5) for _ in range(QUEUE_SLOTS + 1)] == [*range(1, QUEUE_SLOTS + 1), None]
    assert scan.take_request() == (1, 3, 0.5)
