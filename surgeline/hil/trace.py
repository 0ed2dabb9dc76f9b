"""Joining the plant's samples and the controller's recording into one trace, and checking the host's timing."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.recording.reader import open_recording
from surgeline.hil.playback import Playback
from surgeline.scenarios.scenario import Scenario
from surgeline_core.errors import RunError
from surgeline_core.realtime.clock import WallClock
from surgeline_core.trace import Array, Trace

MOST_MISSED = 0.05  # share of the periods; a run that misses more is spoiled
_CLOCKS = ("Scan.wall_time", "Scan.lateness")


def _nearest_rows(times: Array, grid: Array) -> NDArray[np.intp]:
    """For each time on the grid, the row that is nearest to it."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, grid)


def _timing_problem(who: str, times: Array, period: float, duration: float, limit: float) -> str | None:
    """Say why the host's timing spoils the run, or return None. All times are in s.

    Args:
        who: What the message calls the process.
        times: When that process ran, since the start of the scenario.
        period: How often it should have run.
        limit: The longest allowed stall.
    """
    inside = np.concatenate([[0.0], times[(times > 0) & (times < duration)], [duration]])
    gaps = np.diff(inside) - period
    if gaps.max() > limit:
        stall = f"{who} stood still for {gaps.max() * 1e3:.0f} ms at {inside[gaps.argmax()]:.2f} s"
        return f"{stall}; the limit is {limit * 1e3:g} ms (--max-stall)"
    missed = 1 - len(inside) * period / duration
    # The allowed share grows with the stall limit. Otherwise a stall that --max-stall allows would still fail here.
    return f"{who} missed {missed:.0%} of its periods" if missed > max(MOST_MISSED, 2 * limit / duration) else None


def _recorded(scenario: Scenario, recording: Path) -> Trace:
    with open_recording(recording) as run:
        scans = run.trace([name for name in run.tags if scenario.shows(name) or name in _CLOCKS])
    if not len(scans.time):
        raise RunError(f"{recording}: the controller's scans were not recorded")
    return scans


def _monotonic_times(scans: Trace) -> Array:
    """When each scan began. The wall clock may have been set during the run, so only its last value is used."""
    began = scans.time + scans["Scan.lateness"]
    return began - began[-1] + scans["Scan.wall_time"][-1] - WallClock().offset


def assemble(
    scenario: Scenario, playback: Playback, recording: Path | None, limit: float, *, cut_short: bool = False
) -> tuple[Trace, str | None]:
    """Resample a real-time run to one row for each scan period, as `simulate` has.

    If the plant's samples and the recording both have a tag, the plant's is used.

    Args:
        playback: A playback that has run.
        recording: Our controller's recording, or None under another controller.
        limit: The longest allowed stall of the host, in s.
        cut_short: The run ended early. The trace then ends with the samples or the recording, whichever ends first.

    Returns:
        The trace, and the reason why the host's timing spoils the run, or None.
    """
    period, duration = scenario.config.control.period, scenario.duration
    scans = None if recording is None else _recorded(scenario, recording)
    times = playback.times if scans is None else _monotonic_times(scans) - playback.began
    if cut_short:
        duration = max(min(duration, playback.times[-1], times[-1]), period)
    grid = np.arange(round(duration / period) + 1, dtype=float) * period
    columns = dict(zip(playback.names, playback.samples[_nearest_rows(playback.times, grid)].T, strict=True))
    spoiled = _timing_problem("the plant or the bench", playback.times, playback.period, duration, limit)
    if scans is not None:
        rows = _nearest_rows(times, grid)
        columns = {name: scans[name][rows] for name in scans.columns if scenario.shows(name)} | columns
        spoiled = _timing_problem("the controller", times, period, duration, limit) or spoiled
    return scenario.trace(grid, columns), spoiled
