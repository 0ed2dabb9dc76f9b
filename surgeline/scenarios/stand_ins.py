"""Stand-ins: the measurements and estimates that are checked in place of `Truth.*` tags, which a rig lacks."""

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
    """The `available` tags that can give the value of the tag `name`, best first.

    That is the tag itself. For a missing `Truth.*` tag, it is the measurement and then the estimate.

    Args:
        compared_with: The other tag, if an error between two tags is measured. A stand-in must not repeat it.
    """
    if name in available:
        return [name]
    group, _, signal = name.partition(".")
    if group != "Truth":
        return []
    measurement, estimate = _measurement(signal), f"Estimates.{signal}"
    # An estimate follows its measurement. So it cannot stand in for the truth in the error of either one.
    if compared_with == measurement:
        return []
    candidates = [measurement] if compared_with == estimate else [measurement, estimate]
    return [candidate for candidate in candidates if candidate in available]


def usable_values(trace: Trace, name: str) -> Array:
    """A stand-in's column, with NaN while an alarm says that its sensor is not usable."""
    group, _, signal = name.partition(".")
    lost = np.zeros(len(trace.time), dtype=bool)
    for quality in SENSOR_PROBLEMS:
        if group == "Sensors" and (alarm := f"Alarms.{sensor_alarm(signal, quality)}") in trace:
            lost |= trace[alarm] > 0
    return np.where(lost, np.nan, trace[name])
