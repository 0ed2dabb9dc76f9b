"""What is judged in place of a `Truth.*` tag, on a plant that does not serve the truth."""

from collections.abc import Container

import numpy as np

from controller_service.scan.layout import MEASURED_MARGIN
from controller_service.signals.alarms import SENSOR_PROBLEMS, sensor_alarm
from surgeline_core.trace import Array, Trace

_FROM_PROTECTION = {"surge_margin": MEASURED_MARGIN, "surge_cycles": "Protection.surge_cycles"}


def _measurement(signal: str) -> str:
    for name, tag in _FROM_PROTECTION.items():
        if signal.startswith(name):
            return tag + signal.removeprefix(name)  # the rest says which machine
    return f"Sensors.{signal}"


def sources(name: str, available: Container[str], compared_with: str | None = None) -> list[str]:
    """The tags that can tell a tag's value, best first: itself, or for the truth its measurement and its estimate."""
    if name in available:
        return [name]
    group, _, signal = name.partition(".")
    if group != "Truth":
        return []
    measurement, estimate = _measurement(signal), f"Estimates.{signal}"
    # An estimate follows its measurement, so it can show neither its own error nor that of the measurement.
    if compared_with == measurement:
        return []
    candidates = [measurement] if compared_with == estimate else [measurement, estimate]
    return [candidate for candidate in candidates if candidate in available]


def usable_values(trace: Trace, name: str) -> Array:
    """A stand-in's column, with NaN while the controller has given its sensor up."""
    group, _, signal = name.partition(".")
    lost = np.zeros(len(trace.time), dtype=bool)
    for quality in SENSOR_PROBLEMS:
        if group == "Sensors" and (alarm := f"Alarms.{sensor_alarm(signal, quality)}") in trace:
            lost |= trace[alarm] > 0
    return np.where(lost, np.nan, trace[name])
