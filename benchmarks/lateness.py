"""Lateness and missed scans against cyclictest. The two take turns, under the same load."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

import numpy as np

from benchmarks.peers.cyclictest import wake_ups
from benchmarks.running import ROUNDS, in_auto, jitter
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
    ours, peer = [], []
    for _ in range(ROUNDS):
        with _loaded(kind, period):
            peer.append(wake_ups(period, turn))
        ours.append(jitter(period, turn, "--transport", transport, "--load", kind))
    case, rows = f"at {1 / period:g} Hz, {transport}, load {kind}", []
    if allowed:
        our, their = median(run["lateness_us"]["p99"] for run in ours), median(np.percentile(run, 99) for run in peer)
        figures = f"{our:.0f} µs", f"{their:.0f} µs (cyclictest)", f"{our / their:.2f} ×", f"at most {allowed:g} ×"
        rows.append(Row(f"p99 lateness {case}", *figures, our <= allowed * their))
    if kind == "none":
        missed = sum(run["missed"] for run in ours) / sum(run["missed"] + run["scans"] for run in ours) * 100
        lateness = np.concatenate(peer) / (period * 1e6)
        late, skipped = np.mean(lateness > 1) * 100, np.floor(lateness).sum() / (np.floor(lateness) + 1).sum() * 100
        theirs = f"{late:.3f} % of cyclictest's wake-ups a period late; it skipped {skipped:.3f} %"
        figures = f"{missed:.3f} %", theirs, f"{missed - late:+.3f} points", "at most +0.1"
        rows.append(Row(f"Missed scans {case}", *figures, missed - late <= 0.1))
    return rows


def measure(turn: float = TURN) -> list[Row]:
    return [
        *_rows("client-server", 1e-3, "none", 1, turn),
        *_rows("pubsub", 250e-6, "none", None, turn),
        *_rows("client-server", 1e-3, "cpu", 1, turn / 2),
        *_rows("client-server", 5e-3, "scada", 2, turn / 2),
    ]
