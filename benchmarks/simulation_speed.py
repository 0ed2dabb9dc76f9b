"""How much faster than real time `simulate` runs the GT2252, with its controller."""

from statistics import median

from benchmarks.running import ROUNDS, json_from
from benchmarks.table import Row


def measure() -> list[Row]:
    runs = [json_from("surgeline", "simulate", "gt2252/demo", "--json")["runs"][0] for _ in range(ROUNDS)]
    wall, length = median(run["wall_s"] for run in runs), runs[0]["duration_s"]
    figures = f"{wall:.2f} s", f"{length:g} s (real time)", f"{length / wall:.0f} × faster", "at least 30 ×"
    return [Row("simulate gt2252/demo", *figures, length >= 30 * wall)]
