"""Recognising surge from one raw measurement, without the model or the filter."""

from collections import deque

from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine
from surgeline_core.units import PRESSURE

# A plenum refills gradually: no one step makes up more than this share of a recovery.
LARGEST_STEP = 2 / 3
# With fewer scans than this in the window, a real recovery can be one step too.
SCANS_TO_SEE_A_SHAPE = 8


class SurgeDetector:
    """A cycle is a collapse and a recovery, each larger than `swing` and each within `window` scans.

    A valve that opens or shuts moves the signal one way only. A median of three removes single spikes, and a burst of
    them returns in one step. So does a flow in real surge: only a `gradual` signal is judged by that shape.

    Surge grows with the pressure rise, and so does the effect of a valve. So the swing must also be more than
    `rise_share` of the signal's height above `suction`.
    """

    def __init__(
        self, swing: float, window: int, *, gradual: bool = True, rise_share: float = 0.0, suction: float = 0.0
    ) -> None:
        self._swing = self._least_swing = swing
        self._window, self._rise_share, self._suction = window, rise_share, suction
        self._scan = 0
        self._older = self._old = float("nan")
        self._peaks: deque[tuple[int, float]] = deque()  # falling values, so the first is the window's highest
        self._trough: float | None = None
        self._trough_scan = 0
        self._previous = self._largest_step = 0.0
        self._step_share = LARGEST_STEP if gradual and window >= SCANS_TO_SEE_A_SHAPE else 1.0

    def forget(self) -> None:
        """After a gap in the samples, across which any slow fall would look like a collapse."""
        self._older = self._old = float("nan")
        self._trough = None
        self._peaks.clear()

    def update(self, value: float) -> bool:
        """Take one sample; returns whether it completes a cycle."""
        older, old = self._older, self._old
        self._older, self._old = old, value
        if older > old:
            older, old = old, older
        value = older if value < older else old if value > old else value
        scan = self._scan = self._scan + 1
        peaks, step, self._previous = self._peaks, value - self._previous, value
        if self._trough is None:
            while peaks and peaks[-1][1] <= value:
                peaks.pop()
            peaks.append((scan, value))
            if peaks[0][0] < scan - self._window:
                peaks.popleft()
            self._swing = max(self._least_swing, self._rise_share * (peaks[0][1] - self._suction))
            if peaks[0][1] - value > self._swing:
                self._trough, self._trough_scan, self._largest_step = value, scan, 0.0
            return False
        if value < self._trough:
            self._trough, self._trough_scan, self._largest_step = value, scan, 0.0
        rise, self._largest_step = value - self._trough, max(self._largest_step, step)
        recovered = rise > self._swing and self._largest_step <= self._step_share * rise
        if recovered or scan - self._trough_scan > self._window:
            self._trough = None
            peaks.clear()
        return recovered


def surge_detector(config: Config, machine: Machine) -> SurgeDetector:
    """The one that `protection.detection` describes. It takes a sample for each new reading."""
    settings, period = config.protection.detection, config.control.period
    assert settings is not None
    samples = config.control.scans(settings.window * period / max(config.io.cycle, period))
    is_pressure, suction = config.model.signals[machine.signal(settings.sensor)].dimension == PRESSURE, 0.0
    if is_pressure and settings.rise_share:
        nominal = operating_point(config, config.dynamics).signals
        suction = nominal[machine.signal("discharge_pressure")] / nominal[machine.signal("pressure_ratio")]
    swing = config.protection_limits.detection_swing
    return SurgeDetector(swing, samples, gradual=is_pressure, rise_share=settings.rise_share, suction=suction)
