"""The sweep of the throttle closure: whether it surges, and how time and memory grow with ten times the runs."""

from typing import Any

from benchmarks.running import with_cost
from benchmarks.table import Row

RUNS = 200
VARIED = ("plenum_volume", "throttle_constant", "recycle_constant", "speed.lag", "recycle_opening.lag")
MOST_TIME, MOST_MEMORY = 11.0, 1.2  # for ten times the runs


def _sweep(runs: int) -> tuple[dict[str, Any], float, float]:
    """Its findings, its seconds, and the most memory that it and its processes held together."""
    command = ["simulate", "gt2252/acceptance/throttle_closure", f"--runs={runs}", "--worst=0"]
    command += [f"--vary={name}=+-20%" for name in VARIED]
    found, seconds, memory = with_cost(*command, sample_every=0.2, children=True)
    return found["sweeps"][0], seconds, memory


def _surge_row(sweep: dict[str, Any]) -> Row:
    least = sweep["measures"]["least_surge_margin"]["least"]
    found = f"{sweep['surged']} surged, {sweep['failed']} failed"
    name = f"Throttle closure, {sweep['runs']} runs with ±20 %"
    met = not sweep["surged"] and not sweep["failed"]  # a run that could not finish proves nothing
    return Row(name, found, "", f"least margin {least:.1f} %", "no surge, no failure", met)


def measure(runs: int = RUNS) -> list[Row]:
    (few, seconds, memory), (many, more_seconds, more_memory) = _sweep(runs), _sweep(10 * runs)
    time_ratio, memory_ratio = more_seconds / seconds, more_memory / memory
    return [
        _surge_row(few),
        _surge_row(many),
        Row(
            f"Sweep time, {10 * runs} runs",
            f"{more_seconds:.0f} s",
            f"{seconds:.0f} s ({runs} runs)",
            f"{time_ratio:.1f}×",
            f"at most {MOST_TIME:g}×",
            time_ratio <= MOST_TIME,
        ),
        Row(
            f"Sweep memory, {10 * runs} runs",
            f"{more_memory:.0f} MB",
            f"{memory:.0f} MB ({runs} runs)",
            f"{memory_ratio:.2f}×",
            f"at most {MOST_MEMORY:g}×",
            memory_ratio <= MOST_MEMORY,
        ),
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
