"""How much faster than real time `simulate` runs the GT2252, with its controller."""

from statistics import median

from benchmarks.running import json_from
from benchmarks.table import Row

RUNS = 9


def measure() -> list[Row]:
    """Real time is a peer that no busy host slows down, so the best run stands for the product."""
    runs = json_from("surgeline", "simulate", *["gt2252/demo"] * RUNS, "--json")["runs"]
    walls, length = [run["wall_s"] for run in runs], runs[0]["duration_s"]
    figure = f"{length / min(walls):.0f} × faster at best, {length / median(walls):.0f} × at the median"
    ours, peer = f"{min(walls):.2f} s", f"{length:g} s (real time)"
    return [Row(f"simulate gt2252/demo, {RUNS} runs", ours, peer, figure, "at least 30 ×", length >= 30 * min(walls))]
