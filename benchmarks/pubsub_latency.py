"""From the plant's sample to the command's arrival over PubSub, against a bare UDP round trip at the same rate."""

from statistics import median

from benchmarks.running import ROUNDS, jitter, json_from
from benchmarks.table import Row

SECONDS = 4.0


def _bare(period: float) -> float:
    return median(json_from("benchmarks.peers.udp_echo", period, round(SECONDS / (period or 250e-6)))) * 1e6


def measure() -> list[Row]:
    rows = []
    for period in (250e-6, 1e-3):
        rounds = [
            (jitter(period, SECONDS, "--transport", "pubsub")["latency_us"]["p50"], _bare(period), _bare(0))
            for _ in range(ROUNDS)
        ]
        ours, paced, hot = map(median, zip(*rounds, strict=True))
        peer = f"{paced:.0f} µs (bare UDP; {hot:.0f} µs back to back)"
        figures = f"{ours:.0f} µs", peer, f"{ours / paced:.1f} ×", "at most 3 ×"
        rows.append(Row(f"Median latency over PubSub, at {1e-3 / period:g} kHz", *figures, ours <= 3 * paced))
    return rows
