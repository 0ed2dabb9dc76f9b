"""Lateness and missed scans against cyclictest. The two take turns, under the same load.

The scan spins before its deadline and cyclictest does not, so lateness is given without the spin too.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

import numpy as np

from benchmarks.peers.cyclictest import lost_share, wake_ups
from benchmarks.running import NO_SPIN, ROUNDS, cpu_text, in_auto, jitter
from benchmarks.table import Row
from surgeline.timing import load
from surgeline_core.access.exposure import page_address

TURN = 20.0  # so that the rounds make up a minute


@contextmanager
def _loaded(kind: str, period: float) -> Iterator[None]:
    if kind != "scada":
        with load.running("cpu", copies=(os.cpu_count() or 1) * (kind == "cpu")):
            yield
        return
    # The services are part of this load; below cyclictest's priority, they cannot hold it up.
    settings = {"realtime.priority": 70, "control.period": f"{period} s"}
    with (
        in_auto(settings=settings) as stand,
        load.running("scada", stand.config.servers.scada, page_address(stand.config), 10),
    ):
        time.sleep(3)
        yield


def _rows(transport: str, period: float, kind: str, allowed: float | None, turn: float) -> list[Row]:
    flags = "--transport", transport, "--load", kind
    spinning, sleeping, peer = [], [], []
    for _ in range(ROUNDS):
        with _loaded(kind, period):
            peer.append(wake_ups(period, turn))
        spinning.append(jitter(period, turn, *flags))
        if allowed:
            sleeping.append(jitter(period, turn, *flags, *NO_SPIN))
    case, rows = f"at {1 / period:g} Hz, {transport}, load {kind}", []
    if allowed:
        theirs = median(np.percentile(run, 99) for run in peer)
        for name, runs in ((f"p99 lateness {case}", spinning), ("The same, without the spin", sleeping)):
            ours = median(run["lateness_us"]["p99"] for run in runs)
            figures = f"{ours:.0f} µs, {cpu_text(runs)}", f"{theirs:.0f} µs (cyclictest)", f"{ours / theirs:.2f} ×"
            verdict = (f"at most {allowed:g} ×", ours <= allowed * theirs) if runs is spinning else ("", None)
            rows.append(Row(name, *figures, *verdict))
    if kind == "none":
        missed = sum(run["missed"] for run in spinning) / sum(run["missed"] + run["scans"] for run in spinning) * 100
        lost = lost_share(np.concatenate(peer), period) * 100
        figures = f"{missed:.3f} %", f"{lost:.3f} % (cyclictest)", f"{missed - lost:+.3f} points", "at most +0.1"
        rows.append(Row(f"Missed scans {case}", *figures, missed - lost <= 0.1))
    return rows


def measure(turn: float = TURN) -> list[Row]:
    return [
        *_rows("client-server", 1e-3, "none", 1, turn),
        *_rows("pubsub", 250e-6, "none", None, turn),
        *_rows("client-server", 1e-3, "cpu", 1, turn / 2),
        *_rows("client-server", 5e-3, "scada", 0.5, turn / 2),
    ]
