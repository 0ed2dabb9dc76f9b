"""Performance measures of a run, such as overshoot and settling time. All values are in SI, and times in s."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from controller_service.protection.sequences import RUNNING_SHARE
from controller_service.scan.layout import MEASURED_MARGIN
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine
from surgeline_core.trace import Array, Trace
from surgeline_core.units import FRACTION, TIME, Dimension

MASS = Dimension("kg", "kg")
ENERGY = Dimension("J", "kJ", 1e3)
# Without a stated band, a signal has settled within this share of its step, or of its largest excursion.
SETTLING_SHARE = 0.02
# A band is never tighter than this share of the target, so that noise round a constant set point counts as settled.
LEAST_BAND = 0.002


def integral(time: Array, values: Array) -> float:
    """The integral over time, with a zero-order hold: each row's value holds until the next row."""
    return float(values[:-1] @ np.diff(time))


class _Step(NamedTuple):
    rows: slice  # the rows in which the target is constant after the step
    size: float


def _target_steps(target: Array) -> list[_Step]:
    """Each period of constant target, with the step that began it. A whole ramp counts as one step."""
    changes = np.flatnonzero(np.diff(target)) + 1
    starts, ends = np.append(0, changes), np.append(changes, len(target))
    held = [(start, end) for start, end in zip(starts, ends, strict=True) if end - start > 1]
    levels = [target[0], *(target[start] for start, _ in held)]
    return [_Step(slice(start, end), levels[i + 1] - levels[i]) for i, (start, end) in enumerate(held)]


def _steps(values: Array, target: Array) -> list[_Step]:
    """As `_target_steps`. If the signal starts away from the target, that first error counts as a step too."""
    steps = _target_steps(target)
    if steps and steps[0].rows.start == 0 and abs(target[0] - values[0]) > 2 * LEAST_BAND * abs(target[0]):
        steps[0] = _Step(steps[0].rows, target[0] - values[0])
    return steps


def overshoot(values: Array, target: Array) -> float:
    """The largest travel past the target after any of its steps, as a share of that step; NaN without a step."""
    shares = [np.max((values[rows] - target[rows]) / step) for rows, step in _steps(values, target) if step]
    return float(np.max([*shares, 0.0])) if shares else math.nan


def settling_time(time: Array, values: Array, target: Array, band: float | None = None) -> float:
    """The longest time from a step of the target, or from the first row, until the error stays within the band.

    `band` is the largest settled error, in SI; see `SETTLING_SHARE` for the default. The result is infinite if the
    error is still outside the band when the next step or the last row comes.
    """
    longest = 0.0
    for rows, step in _steps(values, target):
        error = np.abs(values[rows] - target[rows])
        width = band or max(SETTLING_SHARE * (abs(step) or error.max()), LEAST_BAND * abs(target[rows][0]))
        outside = np.flatnonzero(~(error <= width))
        if len(outside):
            settled = outside[-1] + 1
            duration = time[rows][settled] - time[rows][0] if settled < len(error) else math.inf
            longest = max(longest, duration)
    return float(longest)


@dataclass(frozen=True)
class Measure:
    """How one measure is computed.

    Attributes:
        compute: Takes the time t, the signal y, the target r and the settling band, and returns the measure.
        dimension: Takes the signal's unit, and returns the measure's.
        needs_target: Whether it measures an error. If not, `compute` ignores r.
    """

    compute: Callable[[Array, Array, Array, float | None], float]
    dimension: Callable[[Dimension], Dimension] = lambda signal: signal
    needs_target: bool = True


def _times_seconds(signal: Dimension, power: int) -> Dimension:
    """The unit of the time integral of a signal raised to `power`."""
    if power == 1 and signal.si in ("kg/s", "W"):
        return MASS if signal.si == "kg/s" else ENERGY
    if not signal.si:
        return TIME
    shown = f"({signal.display})" if "/" in signal.display or "·" in signal.display else signal.display
    return Dimension(f"({signal.si})^{power}*s", f"{shown}{'²' if power == 2 else ''}·s", signal.scale**power)


MEASURES = {
    "rms_error": Measure(lambda t, y, r, band: float(np.sqrt(np.mean((y - r) ** 2)))),
    "mean_error": Measure(lambda t, y, r, band: float(np.mean(y - r))),
    "max_error": Measure(lambda t, y, r, band: float(np.max(np.abs(y - r)))),
    "ise": Measure(lambda t, y, r, band: integral(t, (y - r) ** 2), lambda signal: _times_seconds(signal, 2)),
    "overshoot": Measure(lambda t, y, r, band: overshoot(y, r), lambda signal: FRACTION),
    "settling_time": Measure(settling_time, lambda signal: TIME),
    "mean": Measure(lambda t, y, r, band: float(np.mean(y)), needs_target=False),
    "peak_to_peak": Measure(lambda t, y, r, band: float(np.ptp(y)), needs_target=False),
    "largest_move": Measure(lambda t, y, r, band: float(np.abs(np.diff(y)).max(initial=0)), needs_target=False),
    "travel": Measure(lambda t, y, r, band: float(np.abs(np.diff(y)).sum()), needs_target=False),
    "integral": Measure(lambda t, y, r, band: integral(t, y), lambda s: _times_seconds(s, 1), needs_target=False),
}


@dataclass(frozen=True)
class Figure:
    """A value in SI with its unit. As text it is in the display unit; NaN is "–", and infinity is "never"."""

    value: float
    dimension: Dimension

    def __str__(self) -> str:
        if not math.isfinite(self.value):
            return "–" if math.isnan(self.value) else "never"
        return f"{self.value / self.dimension.scale:.4g} {self.dimension.display}".rstrip()


def best_column(trace: Trace, signal: str) -> str | None:
    """The name of the best tag for a signal: the true value, or else the estimate, or else the sensor."""
    return next((name for group in ("Truth", "Estimates", "Sensors") if (name := f"{group}.{signal}") in trace), None)


def while_turning(config: Config, trace: Trace, machine: Machine, column: str) -> Array:
    """A column, with NaN where the shaft is slower than any speed of the map. Surge has no meaning there."""
    speed = best_column(trace, machine.signal("speed"))
    if speed is None:
        return trace[column]
    return np.where(trace[speed] >= RUNNING_SHARE * config.model.speed_range[0], trace[column], np.nan)


def least_surge_margins(config: Config, trace: Trace) -> dict[str, Figure]:
    """The least surge margin of each machine that has one in the trace. It is NaN if it never turned.

    Each scan counts with its true margin, or else the measured one, or else the estimate, which has the most noise.
    """
    figures = {}
    for machine in config.model.machines:
        names = map(machine.signal, ("Truth.surge_margin", MEASURED_MARGIN, "Estimates.surge_margin"))
        if columns := [while_turning(config, trace, machine, name) for name in names if name in trace]:
            margins = reduce(lambda better, other: np.where(np.isnan(better), other, better), columns)
            least = float(np.fmin.reduce(margins, initial=np.nan))
            figures[machine.signal("least_surge_margin")] = Figure(least, FRACTION)
    return figures


def recycled_share(trace: Trace, machine: Machine) -> Figure | None:
    """The share of the compressed mass that went through the recycle valve, or None if it is unknown."""
    recycled, compressed = (best_column(trace, machine.signal(name)) for name in ("recycle_flow", "mass_flow"))
    if recycled is None or compressed is None:
        return None
    recycled_mass = integral(trace.time, np.fmax(trace[recycled], 0.0))
    compressed_mass = integral(trace.time, np.fmax(trace[compressed], 0.0))
    return Figure(recycled_mass / compressed_mass, FRACTION) if compressed_mass > 0 else None


def summary(config: Config, trace: Trace) -> dict[str, Figure]:
    """The standard figures of a run, named `<signal>.<measure>`. Errors are taken from the set point."""
    figures = {}

    def add(label: str, column: str | None, measure_name: str, target: str | None = None) -> None:
        """Add one figure, if the trace has the data for it."""
        if column is None or column not in trace or (target is not None and target not in trace):
            return
        known = np.isfinite(trace[column])
        if not known.any():
            return
        measure = MEASURES[measure_name]
        values = trace[column][known]
        value = measure.compute(trace.time[known], values, trace[target][known] if target else values, None)
        figures[label] = Figure(value, measure.dimension(trace.tags[column].dimension))

    for name in config.setpoints:
        for measure in ("ise", "rms_error", "overshoot", "settling_time"):
            add(f"{name}.{measure}", best_column(trace, name), measure, f"Setpoints.{name}")
    figures |= least_surge_margins(config, trace)
    for machine in config.model.machines:
        add(machine.signal("recycled_mass"), best_column(trace, machine.signal("recycle_flow")), "integral")
        if share := recycled_share(trace, machine):
            figures[machine.signal("recycled_share")] = share
        add(machine.signal("energy"), best_column(trace, machine.signal("power")), "integral")
    for name in config.actuators:
        add(f"{name}.travel", f"Commands.{name}", "travel")
    return figures
