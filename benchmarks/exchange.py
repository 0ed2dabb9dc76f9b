"""A scan over client/server, from asking for the sensors until the plant has the commands, against stock asyncua."""

import subprocess
from statistics import median

from benchmarks.running import ROUNDS, jitter, json_from, module
from benchmarks.table import Row
from surgeline.hil.child import free_port

PEER = "benchmarks.peers.stock_asyncua"
PERIOD, SCANS = 5e-3, 800


def _stock() -> list[float]:
    endpoint = f"opc.tcp://127.0.0.1:{free_port()}"
    with subprocess.Popen(module(PEER, "server", endpoint), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert server.stdout
        any(line.strip() == b"ready" for line in server.stdout)
        return [median(json_from(PEER, way, endpoint, PERIOD, SCANS)) * 1e6 for way in ("single", "batched")]


def measure() -> list[Row]:
    rounds = [(jitter(PERIOD, PERIOD * SCANS)["latency_us"]["p50"], *_stock()) for _ in range(ROUNDS)]
    ours, single, batched = map(median, zip(*rounds, strict=True))
    return [
        Row(
            "Median scan over client/server, at 200 Hz",
            f"{ours:.0f} µs",
            f"{peer:.0f} µs (asyncua, {way})",
            f"{ours / peer:.2f} ×",
            f"at most {share} ×",
            ours <= share * peer,
        )
        for peer, way, share in ((single, "one call a tag", 0.25), (batched, "batched calls", 0.5))
    ]
