"""The figures of docs/reference/plants/recycle_loop.md. The tests check those on exact states."""

from collections.abc import Iterator

import numpy as np

from benchmarks.results.runs import run, time_until_inside
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.trace import Array

SETPOINT, BAND = 0.27, 0.03  # kg/s
SCANS_BETWEEN_STALLS = 500  # of 1 ms


def _flows_around_stalls(missed: int, delay: float) -> Array:
    """A row for each of 20 stalls of `missed` scans: the flow from its start to the next. `delay` is in s."""
    simulation = Simulation(load_scenario("recycle_loop/link_gaps"))
    simulation.write("Faults.link.delay", delay)
    for _ in range(SCANS_BETWEEN_STALLS):
        simulation.advance()
    flows = np.empty((20, missed + SCANS_BETWEEN_STALLS))
    for stall, step in np.ndindex(flows.shape):
        if step >= missed:
            simulation.scan(missed + 1 if step == missed else 1)
        simulation.rig.step()
        flows[stall, step] = simulation.rig["Truth.mass_flow"]
    return flows


def figures() -> Iterator[str]:
    """Yield a line for each figure, or for each row of a table."""
    traces = (run("recycle_loop/feed_closure", seed=seed).trace.between(1.3, np.inf) for seed in range(20))
    flows = np.array([trace["Truth.mass_flow"] for trace in traces])
    inside = (np.abs(flows - SETPOINT) <= BAND).all(axis=1).sum()
    yield f"feed_closure: σ {flows[1].std():.4f}; {inside} seeds in the band; {flows.min():.3f} to {flows.max():.3f}"
    for missed in (2, 5, 10, 20, 50, 140):
        flows = _flows_around_stalls(missed, 0.0)
        time = np.arange(SCANS_BETWEEN_STALLS, dtype=float)
        recovery = max(time_until_inside(time, np.abs(flow[missed:] - SETPOINT) > BAND) for flow in flows)
        settled = _flows_around_stalls(missed, 1e-3)[:, -300:]
        yield (
            f"stalls of {missed} ms: {(flows.min(axis=1) < 0).sum()} reversed, recovery {recovery:.0f} ms; "
            f"with a scan of delay, {settled.min():.3f} to {settled.max():.3f} kg/s afterwards"
        )
