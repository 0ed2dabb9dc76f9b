"""From the plant's sample to the command's arrival over PubSub, against a bare UDP round trip at the same rate."""

from statistics import median

from benchmarks.running import NO_SPIN, ROUNDS, cpu_text, jitter, json_from
from benchmarks.table import Row

SECONDS = 4.0
ALLOWED = 2.5


def _bare(period: float) -> float:
    return median(json_from("benchmarks.peers.udp_echo", period, round(SECONDS / period))) * 1e6


def measure() -> list[Row]:
    rows = []
    for period in (250e-6, 1e-3):
        spinning, sleeping, bare = [], [], []
        for _ in range(ROUNDS):
            spinning.append(jitter(period, SECONDS, "--transport", "pubsub"))
            sleeping.append(jitter(period, SECONDS, "--transport", "pubsub", *NO_SPIN))
            bare.append(_bare(period))
        peer = median(bare)
        names = f"Median latency over PubSub, at {1e-3 / period:g} kHz", "The same, without the spin"
        for name, runs in zip(names, (spinning, sleeping), strict=True):
            ours = median(run["latency_us"]["p50"] for run in runs)
            figures = f"{ours:.0f} µs, {cpu_text(runs)}", f"{peer:.0f} µs (bare UDP)", f"{ours / peer:.2f} ×"
            verdict = (f"at most {ALLOWED} ×", ours <= ALLOWED * peer) if runs is spinning else ("", None)
            rows.append(Row(name, *figures, *verdict))
    return rows
