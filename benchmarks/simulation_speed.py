"""How fast `simulate` runs the GT2252 with its controller, against real time and against release 0.1.0."""

from statistics import median

from benchmarks.peers.first_release import NAME, first_release
from benchmarks.running import ROUNDS, json_from
from benchmarks.table import Row

# Each scenario, the runs in one turn, and the least speed against real time and against the release.
CASES = (("gt2252/demo", 3, 60, 2.3), ("gt2252_garrett/demo", 2, 25, 6))


def _speeds(scenario: str, count: int, environment: dict[str, str] | None) -> list[float]:
    runs = json_from("surgeline", "simulate", *[scenario] * count, "--json", environment=environment)["runs"]
    return [run["duration_s"] / run["wall_s"] for run in runs]


def measure() -> list[Row]:
    """Real time is a peer that no busy host slows down, so the best run stands for each version."""
    rows = []
    with first_release() as release:
        for scenario, count, least_speed, least_gain in CASES:
            ours, theirs = [], []
            for _ in range(ROUNDS):
                ours += _speeds(scenario, count, None)
                theirs += _speeds(scenario, count, release)
            best, gain = max(ours), max(ours) / max(theirs)
            speed = f"{best:.0f} × real time", "", f"{median(ours):.0f} × at the median", f"at least {least_speed} ×"
            against = "", f"{max(theirs):.1f} × ({NAME})", f"{gain:.2f} × as fast", f"at least {least_gain} ×"
            rows.append(Row(f"simulate {scenario}, best of {len(ours)}", *speed, best >= least_speed))
            rows.append(Row("The same, against the release", *against, gain >= least_gain))
    return rows
