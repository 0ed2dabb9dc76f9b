"""A scan over client/server, from asking for the sensors until the plant has the commands."""

import subprocess
from statistics import median

from benchmarks.peers.first_release import NAME, first_release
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


def _scan(environment: dict[str, str] | None = None) -> float:
    return jitter(PERIOD, PERIOD * SCANS, environment=environment)["latency_us"]["p50"]


def measure() -> list[Row]:
    with first_release() as release:
        rounds = [(_scan(), _scan(release), *_stock()) for _ in range(2 * ROUNDS - 1)]
    ours, *peers = map(median, zip(*rounds, strict=True))
    targets = (NAME, 1), ("asyncua, one call a tag", 0.25), ("asyncua, batched calls", 0.5)
    return [
        Row(
            "Median scan over client/server, at 200 Hz",
            f"{ours:.0f} µs",
            f"{peer:.0f} µs ({name})",
            f"{ours / peer:.2f} ×",
            f"at most {share} ×",
            ours <= share * peer,
        )
        for peer, (name, share) in zip(peers, targets, strict=True)
    ]
