"""One trace from a real-time run's two records, and the verdict on the host's timing."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.recording.reader import open_recording
from surgeline.hil.playback import Playback
from surgeline.scenarios.scenario import Scenario
from surgeline_core.errors import RunError
from surgeline_core.trace import Array, Trace

MOST_MISSED = 0.05


def _held(times: Array, grid: Array) -> NDArray[np.intp]:
    """For each time on the grid, the row that is nearest to it."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, grid)


def _objection(who: str, times: Array, period: float, duration: float, limit: float) -> str | None:
    inside = np.concatenate([[0.0], times[(times > 0) & (times < duration)], [duration]])
    gaps = np.diff(inside) - period
    if gaps.max() > limit:
        stall = f"{who} stood still for {gaps.max() * 1e3:.0f} ms at {inside[gaps.argmax()]:.2f} s"
        return f"{stall}; the limit is {limit * 1e3:g} ms (--max-stall)"
    missed = 1 - len(inside) * period / duration
    # A longer stall allowed means more missed scans allowed, or the flag could not loosen anything.
    return f"{who} missed {missed:.0%} of its periods" if missed > max(MOST_MISSED, 2 * limit / duration) else None


def _recorded(scenario: Scenario, recording: Path) -> Trace:
    with open_recording(recording) as run:
        own = run.trace([name for name in run.tags if scenario.shows(name) or name == "Scan.wall_time"])
    if not len(own.time):
        raise RunError(f"{recording}: the controller's scans were not recorded")
    return own


def assemble(
    scenario: Scenario, playback: Playback, recording: Path | None, limit: float, *, cut_short: bool = False
) -> tuple[Trace, str | None]:
    """The trace on the grid that `simulate` has, and why the run is spoiled, if it is.

    The trace of a run that was cut short ends where the first of its records does.
    """
    period, duration = scenario.config.control.period, scenario.duration
    own = None if recording is None else _recorded(scenario, recording)
    times = playback.times if own is None else own["Scan.wall_time"] - playback.wall_time
    if cut_short:
        duration = max(min(duration, playback.times[-1], times[-1]), period)
    grid = np.arange(round(duration / period) + 1, dtype=float) * period
    columns = dict(zip(playback.names, playback.samples[_held(playback.times, grid)].T, strict=True))
    spoiled = _objection("the plant or the bench", playback.times, playback.period, duration, limit)
    if own is not None:
        rows = _held(times, grid)
        columns = {name: own[name][rows] for name in own.columns if scenario.shows(name)} | columns
        spoiled = _objection("the controller", times, period, duration, limit) or spoiled
    return scenario.trace(grid, columns), spoiled
