"""How the time and memory of `identify` grow with a log ten times the usual size."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.running import with_cost
from benchmarks.table import Row
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.config.document import Layer
from surgeline_core.files.trace_csv import write_csv

REPEATS = 5  # of the 12 s identification run: a minute at 200 Hz
TRUTH = {"plenum_volume": (0.013, "m^3"), "throttle_constant": (0.7 * 4.5537e-4, "kg/s/Pa^0.5")}
MOST_GROWTH, MOST_ERROR = 11.0, 0.05


def _write_log(path: Path, repeats: int) -> int:
    """The identification run over and over, simulated in one piece so that no noise repeats. Returns its rows."""
    plant = [Layer.setting(f"plant.parameters.{name}", f"{value} {unit}") for name, (value, unit) in TRUTH.items()]
    once = load_scenario("gt2252/identification", plant)
    scenario = load_scenario("gt2252/identification", plant, duration=repeats * once.duration)
    shifts = (once.duration * np.arange(1, repeats)).tolist()
    scenario.events.extend(replace(e, at=e.at + shift, until=e.until + shift) for shift in shifts for e in once.events)
    trace = simulate(scenario).trace
    logged = [tag for name, tag in trace.tags.items() if name.startswith(("Sensors.", "Commands."))]
    write_csv(path, logged, [(trace, {})])
    return len(trace.time)


def _identify(log: Path) -> tuple[float, float, float]:
    """Its seconds, its peak memory in MB, and the larger error of the two parameters."""
    found, seconds, memory = with_cost("identify", log, sample_every=0.02, children=False)
    error = max(abs(found["parameters"][name]["value"] / value - 1) for name, (value, _) in TRUTH.items())
    return seconds, memory, error


def measure(repeats: int = REPEATS) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        usual, long = Path(folder, "usual.csv"), Path(folder, "long.csv")
        rows, more_rows = _write_log(usual, repeats), _write_log(long, 10 * repeats)
        (seconds, memory, error), (more_seconds, more_memory, later_error) = _identify(usual), _identify(long)

    def growth(name: str, small: float, large: float, unit: str) -> Row:
        figures = f"{large:.0f} {unit}", f"{small:.0f} {unit} ({rows} rows)", f"{large / small:.1f}×"
        return Row(f"{name}, {more_rows} rows", *figures, f"at most {MOST_GROWTH:g}×", large / small <= MOST_GROWTH)

    worst = max(error, later_error)
    return [
        growth("Identify time", seconds, more_seconds, "s"),
        growth("Identify memory", memory, more_memory, "MB"),
        Row(
            f"Identify error, {more_rows} rows",
            f"{100 * later_error:.2f} %",
            f"{100 * error:.2f} % ({rows} rows)",
            "volume and throttle",
            f"at most {100 * MOST_ERROR:g} %",
            worst <= MOST_ERROR,
        ),
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
