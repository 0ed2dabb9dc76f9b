"""Recognising what a historian does to a signal: storing it on change, and filling it in with straight lines.

Each `values` has one entry for each row of the log, and is NaN where the row has none. Each `time` is in s.
"""

import numpy as np
from numpy.typing import NDArray

from surgeline_core.trace import Array

Flags = NDArray[np.bool_]
LEAST_KINKS = 5


def is_stored_on_change(time: Array, values: Array) -> bool:
    """Whether a signal has values only where it changes, and is neither sampled evenly nor cut by a few outages."""
    stored = ~np.isnan(values)
    if stored.all() or not stored.any():
        return False
    if stored.sum() < 3:
        return True
    intervals = np.diff([*time[stored], time[-1]])
    # The usual interval is that of the signal while it moves. A historian may also store it again after a longest time.
    moves = np.diff(values[stored]) != 0
    if not moves.any():
        return True
    pauses = intervals > 3 * np.median(intervals[:-1][moves])
    repeats = np.count_nonzero(~moves & ~pauses[:-1])
    is_uneven = pauses.sum() >= 3 or intervals[pauses].sum() > np.ptp(time) / 2
    # A test of steps has few values, and each change is a clear one, even if the steps are evenly spaced.
    is_steps = stored.mean() < 0.1 and np.abs(np.diff(values[stored])[moves]).min() > 0.02 * np.ptp(values[stored])
    return bool(is_steps or (is_uneven and repeats <= 0.05 * stored.sum()))


def filled_in(time: Array, values: Array) -> Flags:
    """Mark the values that only lie on straight lines between the real samples of a slower channel.

    Such a signal is straight to its last digit, has a slope, and bends sharply at single samples.
    """
    rows, filled = np.flatnonzero(~np.isnan(values)), np.zeros(len(values), bool)
    if len(rows) < 4 * LEAST_KINKS:
        return filled
    t, v = time[rows], values[rows]
    steps, precision = np.diff(v), 1e-12 * np.abs(v).max()
    between_steps = np.diff(np.unique(steps))
    last_digit = between_steps[between_steps > precision].min(initial=np.inf)
    bend = np.abs(v[1:-1] - (v[:-2] + (v[2:] - v[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])))
    is_kink = bend > 1.5 * last_digit
    # A real sample that falls between two rows bends both of them. Noise bends many in a row.
    in_long_run = is_kink & np.roll(is_kink, 1) & np.roll(is_kink, -1)
    if is_kink.sum() < LEAST_KINKS or is_kink.mean() > 0.55 or in_long_run.sum() > 0.1 * is_kink.sum():
        return filled
    if np.median(bend[is_kink]) < 3 * last_digit or np.mean(np.abs(steps[1:][~is_kink]) > precision) < 0.5:
        return filled
    is_real = is_kink & ~np.roll(is_kink, -1)
    filled[rows[1:]] = [*~is_real, True]
    return filled
