"""The figures of docs/reference/plants/series_train.md."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.results.runs import run, time_until_inside
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.config.document import Layer
from surgeline_core.trace import Array, Trace

BAND = 100.0  # Pa
NO_CORRECTION, NO_RELINEARISING = {"laws.l1_mpc.drift_correction": "0 1/s"}, {"laws.l1_mpc.relinearise_every": "0 s"}
PRINTED = NO_CORRECTION | NO_RELINEARISING
AT_REST = {
    "as printed": ("l1_mpc", PRINTED),
    "drift_correction only": ("l1_mpc", NO_RELINEARISING),
    "relinearise_every only": ("l1_mpc", NO_CORRECTION),
    "as shipped": ("l1_mpc", {}),
    "nmpc": ("nmpc", {}),
}


def _error(trace: Trace) -> Array:
    """The larger of the two pressures' errors at each time, in Pa."""
    errors = [trace[f"Truth.discharge_pressure_{n}"] - trace[f"Setpoints.discharge_pressure_{n}"] for n in (1, 2)]
    return np.abs(errors).max(axis=0)


def _responses(scenario: str, law: str) -> Iterator[str]:
    result = run(f"series_train/{scenario}", law)
    starts, end = sorted({event.at for event in result.scenario.events}), result.scenario.duration
    for start, before in zip(starts, [*starts[1:], end], strict=True):
        part = result.trace.between(start, before - 0.01)
        error = _error(part)
        settling = time_until_inside(part.time, error > BAND)
        yield f"{scenario} at {start:g} s, {law}: peak {error.max():.0f} Pa, within the band after {settling:.2f} s"
    yield f"{scenario}, {law}: error in the last 5 s {_error(result.trace.between(end - 5, end)).max():.0f} Pa"


def _at_rest(law: str, settings: dict[str, str], seed: int) -> Trace:
    """The last 10 s of `deep_closure`."""
    layers = [Layer.setting(key, value) for key, value in {"control.law": law, **settings}.items()]
    scenario = replace(load_scenario("series_train/deep_closure", layers), seed=seed)
    return simulate(scenario).trace.between(scenario.duration - 10, scenario.duration)


def figures() -> Iterator[str]:
    """Yield a line for each figure, or for each row of a table."""
    for scenario in ("setpoint_steps", "valve_closures"):
        for law in ("l1_mpc", "nmpc"):
            yield from _responses(scenario, law)
    for name, (law, settings) in AT_REST.items():
        traces = [_at_rest(law, settings, seed) for seed in range(1, 7)]
        torques = np.array([trace["Commands.torque_2"] for trace in traces])
        swing, travel = np.ptp(torques, axis=1), np.abs(np.diff(torques)).sum(axis=1) / 10
        valves = [np.ptp(trace.shown(f"Commands.recycle_opening_{n}")) for trace in traces for n in (1, 2)]
        yield (
            f"at rest, {name}: {swing.min():.2g} to {swing.max():.2g} N·m, {travel.min():.2g} to {travel.max():.2g} "
            f"N·m/s; valves {min(valves):.2g} to {max(valves):.2g} %"
        )
