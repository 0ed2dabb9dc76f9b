"""Deadlines on a virtual clock, histograms, and granted or refused privileges."""

import asyncio
import errno
import json
import os
import subprocess
import sys
import threading
from dataclasses import astuple
from unittest.mock import Mock

import numpy as np
import pytest

from surgeline_core.realtime import clock, setup
from surgeline_core.realtime.histogram import Histogram
from tests.support.patience import wait_async


class VirtualTime:
    now, ahead = 100.0, 1.8e9

    def time(self):
        return self.now + self.ahead

    def perf_counter(self):
        self.now += 1e-7
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 30e-6


def test_deadlines_do_not_drift_and_missed_ones_are_skipped(monkeypatch):
    monkeypatch.setattr(clock, "time", time := VirtualTime())
    pacer = clock.Pacer(1e-3, spin=60e-6)
    for _ in range(1000):
        deadline, elapsed = pacer.wait()
        assert elapsed == 1
        assert 0 <= time.now - deadline < 1e-6
        time.now += 0.7e-3
    assert deadline == pytest.approx(101.0, abs=1e-6)
    time.now += 20e-3
    assert pacer.wait() == (pytest.approx(101.020, abs=1e-6), 20)
    assert pacer.wait() == (pytest.approx(101.021, abs=1e-6), 1)


def test_the_wall_clock_is_followed_in_steps_only(monkeypatch):
    monkeypatch.setattr(clock, "time", time := VirtualTime())
    wall_clock = clock.WallClock()
    steps = []
    for change in (0.05, 3600.0, 0.0, -0.3):
        time.ahead += change
        steps.append(wall_clock.follow())
    assert steps == pytest.approx([0, 3600.05, 0, -0.3], abs=1e-5)
    assert wall_clock.offset == pytest.approx(time.ahead, abs=1e-5)


async def test_without_a_timerfd_ticks_come_in_the_event_loop_until_the_block_ends(monkeypatch):
    monkeypatch.setattr(clock, "sys", Mock(platform="win32"))
    threads = []
    with clock.ticking(0.0, 1e-3, lambda: threads.append(threading.current_thread())):
        await wait_async(lambda: len(threads) >= 5)
    count = len(threads)
    await asyncio.sleep(0.01)
    assert threads == [threading.current_thread()] * count


def test_percentiles_are_never_too_low_and_barely_too_high():
    values, histogram = np.random.default_rng(1).lognormal(-10, 1.5, 20_000), Histogram()
    histogram.add_many(values[100:])
    for value in values[:100]:
        histogram.add(value)
    exact = np.quantile(values, [0.5, 0.99, 0.999, 1], method="inverted_cdf")
    ratios = np.array(list(histogram.summary().values())) / exact
    assert ((ratios >= 1) & (ratios < 1.012)).all()
    assert sum(count for _, count in histogram.bins()) == len(values)


WITHOUT_PRIVILEGES = """
import json, os, resource, numpy, structlog
from surgeline_core.logs import configure_logging
from surgeline_core.realtime.setup import enter_realtime
configure_logging()
for limit in (resource.RLIMIT_RTPRIO, resource.RLIMIT_MEMLOCK):
    resource.setrlimit(limit, (0, 0))
if not os.getuid():
    os.setuid(65534)
print(json.dumps({grant.setting: grant.granted for grant in enter_realtime(80, 1023)}))
"""


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() > 1023, reason="needs Linux")
def test_refused_settings_are_named_once_with_the_remedy():
    done = subprocess.run([sys.executable, "-c", WITHOUT_PRIVILEGES], capture_output=True, text=True, check=True)
    granted, warning = json.loads(done.stdout), json.loads(done.stderr)
    assert not (granted["priority"] or granted["locked_memory"] or granted["affinity"])
    assert "CAP_SYS_NICE" in warning["priority"]


class FakeScheduler:
    """Replaces `os` in the set-up. It records each request, and the thread that it would act on."""

    SCHED_OTHER, SCHED_FIFO, SCHED_RESET_ON_FORK = 0, 1, 0x4000_0000
    sched_param = int

    def __init__(self):
        self.grants_priority, self.inherited_policy = True, self.SCHED_OTHER
        self.policies, self.affinities, self.threads = [], [], set()

    def sched_setscheduler(self, thread, policy, priority):
        self.threads.add(thread or threading.get_native_id())
        self.policies.append((policy, priority))
        if not self.grants_priority:
            raise PermissionError(errno.EPERM, "Operation not permitted")

    def sched_getscheduler(self, thread):
        return self.inherited_policy

    def sched_setaffinity(self, thread, cpus):
        self.threads.add(thread or threading.get_native_id())
        self.affinities.append(cpus)


@pytest.fixture
def scheduler(monkeypatch):
    """Nothing that `enter_realtime` sets reaches the process that runs the tests."""
    monkeypatch.setattr(setup, "os", fake := FakeScheduler())
    monkeypatch.setattr(setup, "sys", Mock(platform="linux"))
    for name in ("ctypes", "gc", "_hold_latency", "_lock_memory"):
        monkeypatch.setattr(setup, name, Mock())
    with np.errstate():
        yield fake


@pytest.mark.parametrize(
    ("granted", "cpu", "default_cpu", "pinned_to"),
    [
        (True, None, 3, 3),
        (True, None, 0, 0),
        (False, None, 3, None),
        (True, None, None, None),
        (False, None, None, None),
        (True, 0, 3, 0),
        (False, 0, 3, 0),
        (False, 2, None, 2),
    ],
)
def test_the_priority_is_set_once_and_the_default_cpu_needs_it(scheduler, granted, cpu, default_cpu, pinned_to):
    scheduler.grants_priority = granted
    grants = setup.enter_realtime(80, cpu, default_cpu=default_cpu)

    assert scheduler.policies == [(scheduler.SCHED_FIFO | scheduler.SCHED_RESET_ON_FORK, 80)]
    assert scheduler.affinities == ([] if pinned_to is None else [{pinned_to}])
    assert scheduler.threads == {threading.get_native_id()}
    expected = [
        ("priority", granted, "SCHED_FIFO 80" if granted else f"Operation not permitted; {setup.ADVICE['priority']}"),
        ("latency_hold", True, ""),
        ("locked_memory", True, ""),
    ]
    if pinned_to is not None:
        expected.append(("affinity", True, f"CPU {pinned_to}"))
    assert [astuple(grant) for grant in grants] == expected


def test_a_process_that_was_started_with_a_priority_gets_the_default_cpu(scheduler):
    scheduler.grants_priority, scheduler.inherited_policy = False, scheduler.SCHED_FIFO
    setup.enter_realtime(80, None, default_cpu=3)
    assert scheduler.affinities == [{3}]


@pytest.mark.parametrize("cpu", [None, 0])
@pytest.mark.parametrize(
    ("enabled", "platform", "reason"), [(False, "linux", "realtime.enabled is false"), (True, "darwin", "needs Linux")]
)
def test_the_scheduler_is_not_asked_when_disabled_or_not_on_linux(scheduler, enabled, platform, reason, cpu):
    setup.sys.platform = platform
    grants = setup.enter_realtime(80, cpu, enabled=enabled, default_cpu=3)

    assert scheduler.policies == scheduler.affinities == []
    settings = ["priority", "latency_hold", "locked_memory"] + ([] if cpu is None else ["affinity"])
    assert grants == [setup.Grant(setting, False, reason) for setting in settings]
