"""The figures of docs/reference/plants/wet_gas.md."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks.results.runs import measure, rms, run

SETTLING_TIMES = {"scenario_1": 1.5, "scenario_2": 1.0, "scenario_3": 1.5}  # s after each step
STEPS = ((1.0, 3.99), (4.0, 6.99), (7.0, 10.0))  # the time of each, and the last before the next, in s


def figures() -> Iterator[str]:
    """Yield a line for each figure, or for each row of a table."""
    for (scenario, settling), law in product(SETTLING_TIMES.items(), ("backstepping", "pi")):
        runs = [run(f"wet_gas/{scenario}", law, seed=seed) for seed in range(20)]
        windows = [result.trace.between(step + settling, end) for result in runs for step, end in STEPS]
        errors = (
            part.shown("Truth.discharge_pressure") - part.shown("Setpoints.discharge_pressure") for part in windows
        )
        shown = runs[1].trace.shown
        yield (
            f"{scenario}, {law}: error {max(np.abs(error).max() for error in errors):.4f} bar, "
            f"ISE {measure(runs[1], '.ise')[0]:.2g}, "
            f"liquid {rms(shown('Estimates.liquid_volume') - shown('Truth.liquid_volume')):.2g} L"
        )
