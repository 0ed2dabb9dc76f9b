"""Recognising surge from one raw measurement, without the model or the filter.

A valve that opens or shuts moves the signal one way only. A surge cycle is a collapse and then a recovery. With y the
median of the last three samples, which removes single spikes:

    threshold = max(swing, rise_share·(peak − suction))
    collapse:   peak − y > threshold        peak is the highest y in the last window
    recovery:   y − trough > threshold      trough is the lowest y since the collapse, and at most one window old

The threshold grows with the pressure rise, because both surge and the effect of a valve do.

A burst of spikes passes the median, but it returns in one step. So a pressure must also recover gradually. A flow can
recover in one step in real surge, so that test does not apply to a flow.
"""

import math
from collections import deque

from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine
from surgeline_core.units import PRESSURE

# A plenum refills gradually: no single step is more than this share of a recovery.
LARGEST_STEP_SHARE = 2 / 3
# With fewer samples than this in the window, a real recovery can be one step too.
LEAST_SAMPLES_FOR_STEP_TEST = 8


class SurgeDetector:
    """Finds surge cycles in the samples of one signal, by the rules in this module's docstring.

    Args:
        swing: The least collapse and the least recovery, in the signal's SI unit.
        window: The longest time for a collapse, and for a recovery, in samples.
        gradual: Whether a recovery must take several steps.
        rise_share: The least swing as a share of the peak's height above `suction`.
        suction: The signal's value without any pressure rise, in its SI unit.
    """

    def __init__(
        self, swing: float, window: int, *, gradual: bool = True, rise_share: float = 0.0, suction: float = 0.0
    ) -> None:
        self._threshold = self._least_swing = swing
        self._window = window
        self._rise_share = rise_share
        self._suction = suction
        self._allowed_step_share = LARGEST_STEP_SHARE if gradual and window >= LEAST_SAMPLES_FOR_STEP_TEST else 1.0
        self._sample = 0  # the number of the latest sample
        self._second_last = self._last = math.nan
        self._last_median = 0.0
        # Sample numbers and values. The values fall, so the first is the highest in the window.
        self._peaks: deque[tuple[int, float]] = deque()
        self._trough: float | None = None  # None until there is a collapse
        self._trough_sample = 0
        self._largest_step = 0.0  # since the trough

    def restart(self) -> None:
        """Clear the samples. Call this after a gap, across which a slow fall would look like a collapse."""
        self._second_last = self._last = math.nan
        self._trough = None
        self._peaks.clear()

    def update(self, value: float) -> bool:
        """Take one sample in SI, and return whether it completes a cycle."""
        # The median of three, written out because this runs in every scan.
        low, high = self._second_last, self._last
        self._second_last, self._last = self._last, value
        if low > high:
            low, high = high, low
        if value < low:
            value = low
        elif value > high:
            value = high
        step = value - self._last_median
        self._last_median = value
        sample = self._sample = self._sample + 1
        peaks = self._peaks

        # Wait for a collapse.
        if self._trough is None:
            while peaks and peaks[-1][1] <= value:
                peaks.pop()
            peaks.append((sample, value))
            if peaks[0][0] < sample - self._window:
                peaks.popleft()
            peak = peaks[0][1]
            if self._rise_share:
                self._threshold = max(self._least_swing, self._rise_share * (peak - self._suction))
            if peak - value > self._threshold:
                self._set_trough(value)
            return False

        # Wait for the recovery.
        if value < self._trough:
            self._set_trough(value)
        rise = value - self._trough
        self._largest_step = max(self._largest_step, step)
        recovered = rise > self._threshold and self._largest_step <= self._allowed_step_share * rise
        if recovered or sample - self._trough_sample > self._window:
            self._trough = None
            peaks.clear()
        return recovered

    def _set_trough(self, value: float) -> None:
        self._trough = value
        self._trough_sample = self._sample
        self._largest_step = 0.0


def surge_detector(config: Config, machine: Machine) -> SurgeDetector:
    """Return the detector that `protection.detection` describes. Give it one sample for each new reading."""
    settings, period = config.protection.detection, config.control.period
    assert settings is not None
    samples = config.control.scans(settings.window * period / max(config.io.cycle, period))
    is_pressure = config.model.signals[machine.signal(settings.sensor)].dimension == PRESSURE
    suction = 0.0
    if is_pressure and settings.rise_share:
        nominal = operating_point(config, config.dynamics).signals
        suction = nominal[machine.signal("discharge_pressure")] / nominal[machine.signal("pressure_ratio")]
    swing = config.protection_limits.detection_swing
    return SurgeDetector(swing, samples, gradual=is_pressure, rise_share=settings.rise_share, suction=suction)
