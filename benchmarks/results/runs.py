"""Running a shipped scenario with changes, and reading figures from it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from surgeline.scenarios.measures import summary
from surgeline.scenarios.result import Result
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.config.document import Layer
from surgeline_core.trace import Array


def run(
    name: str,
    law: str | None = None,
    settings: Mapping[str, object] | None = None,
    *,
    initial: Mapping[str, float] | None = None,
    duration: float | None = None,
    config: str | None = None,
    seed: int | None = None,
) -> Result:
    """Simulate a scenario. `initial` adds SI values to its own, and the others replace what it has."""
    changes = {**({"control.law": law} if law else {}), **(settings or {})}
    layers = [Layer.setting(key, value) for key, value in changes.items()]
    scenario = load_scenario(name, layers, duration=duration, config=config)
    seed = scenario.seed if seed is None else seed
    return simulate(replace(scenario, initial={**scenario.initial, **(initial or {})}, seed=seed))


def measure(result: Result, word: str) -> list[float]:
    """The report's measures that have this word in their name, in their display units. Each machine has one."""
    figures = summary(result.scenario.config, result.trace)
    return [figure.value / figure.dimension.scale for name, figure in figures.items() if word in name]


def comparison(result: Result) -> str:
    """The three figures by which laws are compared."""
    ise, recycled = sum(measure(result, ".ise")), sum(measure(result, "recycled_mass"))
    return f"ISE {ise:.3g}, recycled {recycled:.4g} kg, least margin {min(measure(result, 'least_surge')):.1f} %"


def rms(values: Array) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def time_until_inside(time: Array, is_outside: Array) -> float:
    """The time from the first sample until a signal stays inside its band, in s. Infinite if it never does."""
    if is_outside[-1]:
        return np.inf
    return float(time[np.flatnonzero(is_outside)[-1] + 1] - time[0]) if is_outside.any() else 0.0
