"""The shortest period that this host holds over each transport, as `surgeline jitter --sweep` finds it."""

from benchmarks.running import jitter
from benchmarks.table import Row
from surgeline.timing.measurement import SWEEP_MISSED_SHARE

LONGEST, SECONDS = 2e-3, 5.0


def measure() -> list[Row]:
    rows = []
    for transport in ("client-server", "pubsub"):
        runs = jitter(LONGEST, SECONDS, "--transport", transport, "--sweep", statuses=(0, 1))["sweep"]
        held = [f"{run['period_us']:g} µs" for run in runs if run["holds"]]
        missed = ", ".join(f"{run['missed_share']:.2%} at {run['period_us']:g} µs" for run in runs[-2:])
        name = f"Shortest period with at most {SWEEP_MISSED_SHARE:.0%} missed, {transport}"
        rows.append(Row(name, held[-1] if held else "none", "", missed, "", None))
    return rows
