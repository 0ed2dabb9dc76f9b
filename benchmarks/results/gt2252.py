"""The figures of docs/reference/plants/gt2252.md."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks.results.runs import measure, rms, run, time_until_inside

LAWS = ("gain_scheduling", "pi", "nmpc")


def _paper_scenarios() -> Iterator[str]:
    for scenario, preset, law in product(("scenario_1", "scenario_2"), ("gt2252_paper", "gt2252"), LAWS[:2]):
        shown = run(f"{preset}/{scenario}", law).trace.shown
        pressure, flow = (shown(f"Estimates.{s}") - shown(f"Truth.{s}") for s in ("discharge_pressure", "mass_flow"))
        tracking = shown("Truth.discharge_pressure") - shown("Control.reference")
        yield f"{preset}/{scenario}, {law}: p {rms(pressure):.2g}, w {rms(flow):.2g}, tracking {rms(tracking):.3g}"


def _acceptance(law: str) -> Iterator[str]:
    for error in (0.0, -0.05, 0.05):
        closure = run("gt2252/acceptance/throttle_closure", law, initial={"Disturbances.head_error": error})
        yield f"closure, {law}, head error {error:+}: least margin {measure(closure, 'least_surge')[0]:.1f} %"
    step = run("gt2252/acceptance/large_step_down", law)
    yield f"step down, {law}: least margin {measure(step, 'least_surge')[0]:.1f} %"
    slam = run("gt2252/acceptance/throttle_slam", law).trace.between(1.0, np.inf)
    detected = slam.time[np.argmax(slam["Alarms.surge"])] - slam.time[0]
    over = time_until_inside(slam.time, slam["Truth.surge_margin"] < 0)
    yield f"slam, {law}: detected in {detected * 1e3:.0f} ms, over in {over * 1e3:.0f} ms"


def figures() -> Iterator[str]:
    """Yield a line for each figure, or for each row of a table."""
    yield from _paper_scenarios()
    for law in LAWS:
        yield from _acceptance(law)
    for name in ("gt2252/acceptance/head_error", "gt2252_garrett/printed_controller"):
        yield from (f"{name}: {verdict.expectation}: {verdict.found}" for verdict in run(name).verdicts)
    surge = run("gt2252/unprotected_closure").trace
    cycles = surge.time[1:][np.diff(surge["Truth.surge_cycles"]) > 0]
    yield f"unprotected: surge at {1 / np.median(np.diff(cycles)):.1f} Hz"
    yield f"head_error on Garrett's map: {run('gt2252/acceptance/head_error', config='gt2252_garrett').outcome}"
