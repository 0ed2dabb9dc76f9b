"""Surges and trips that a scenario does not expect. On a real machine each one fails the run."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller_service.protection.modes import Mode, Sequence
from controller_service.scan.layout import MEASURED_MARGIN
from controller_service.signals.alarms import Severity, alarm_catalog
from plant_emulator.rig import COLLAPSED_MARGIN
from surgeline.scenarios.expectations import Expectation, Verdict
from surgeline.scenarios.measures import while_turning
from surgeline.scenarios.scenario import Scenario
from surgeline_core.physics.model import Machine
from surgeline_core.trace import Trace

_MARGINS = ("Truth.surge_margin", MEASURED_MARGIN, "Estimates.surge_margin")
_SURGE_TAGS = ("Alarms.surge", "Alarms.repeated_surge", "Protection.surge_cycles", "Truth.surge_cycles", *_MARGINS)
_SCANS_TO_TRIP = 3  # some causes are found after a scan has chosen its mode, so they trip the next scan


@dataclass(frozen=True)
class _Trip:
    start: float  # s
    end: float  # s
    causes: list[str]  # alarm tags; empty if a user or the scenario selected safe mode


def _stretches(active: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The first and the last row of each stretch that is true."""
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False)).tolist()
    return [(first, after - 1) for first, after in zip(edges[::2], edges[1::2], strict=True)]


def _time_text(time: float) -> str:
    return f"at {time:.4g} s" if time else "before the scenario began"


def _requires_incident(expectation: Expectation) -> bool:
    """Whether only an active alarm, a count above zero, a collapsed flow or safe mode can meet it."""
    if expectation.tag.name == "Control.mode":
        return not expectation.measure and expectation.low == Mode.SAFE
    if expectation.tag.name.startswith(_MARGINS):
        return not expectation.measure and expectation.high <= COLLAPSED_MARGIN
    return expectation.low > 0


def _expectations_of_incident(scenario: Scenario, tags: list[str], start: float) -> list[Expectation]:
    """The expectations that require an incident on one of `tags`, for an incident that began at `start` s.

    An incident at time 0 was not caused by the events. If there are events, it is expected only by an expectation that
    must hold from the very start.
    """
    found = [e for e in scenario.expectations if e.tag.name in tags and _requires_incident(e)]
    if not start and scenario.events:
        return [e for e in found if not e.after and not e.ever]
    return found


def _signs_of_surge(scenario: Scenario, trace: Trace, machine: Machine) -> Iterator[tuple[float, str]]:
    """Yield the first time and a description of each sign of surge.

    The alarm alone is not enough: the detector can miss a cycle, and it is off when protection is off.
    """
    alarm, cycles = machine.signal("Alarms.surge"), machine.signal("Truth.surge_cycles")
    if alarm in trace and trace[alarm].any():
        yield trace.time[trace[alarm].argmax()], alarm
    if cycles in trace:  # the count may not start at 0, if the emulator has served earlier runs
        if (counted := trace[cycles] > trace[cycles][0]).any():
            yield trace.time[counted.argmax()], f"{cycles} rose"
        return
    margins = [machine.signal(MEASURED_MARGIN)]
    if alarm not in trace:
        margins.append(machine.signal("Estimates.surge_margin"))
    if margin := next((name for name in margins if name in trace), None):
        collapsed = while_turning(scenario.config, trace, machine, margin) < COLLAPSED_MARGIN
        collapsed &= trace["Control.sequence"] == Sequence.RUNNING
        if longer_than_a_spike := [first for first, last in _stretches(collapsed) if last > first]:
            yield trace.time[longer_than_a_spike[0]], f"{margin} fell below {100 * COLLAPSED_MARGIN:g} %"


def _unexpected_surges(scenario: Scenario, trace: Trace) -> Iterator[str]:
    for machine in scenario.config.model.machines:
        signs = sorted(_signs_of_surge(scenario, trace, machine))
        if signs and not _expectations_of_incident(scenario, [machine.signal(tag) for tag in _SURGE_TAGS], signs[0][0]):
            yield from (f"{sign} {_time_text(time)}" for time, sign in signs)


def _trips(trace: Trace, trip_alarms: list[str]) -> Iterator[_Trip]:
    """Each period in safe mode, and each trip alarm that did not lead to safe mode."""
    time, safe = trace.time, trace["Control.mode"] == Mode.SAFE
    for first, last in _stretches(safe):
        yield _Trip(time[first], time[last], [alarm for alarm in trip_alarms if trace[alarm][first]])
    # In shadow, and while the controller waits for a lost link, a trip alarm does not change the mode.
    # Such an alarm counts as a trip, unless it was already active in the first row.
    for alarm in trip_alarms:
        for first, last in _stretches(trace[alarm] > 0):
            if first and not safe[first : first + _SCANS_TO_TRIP].any():
                yield _Trip(time[first], time[last], [alarm])


def _is_expected(scenario: Scenario, trip: _Trip, trip_alarms: list[str]) -> bool:
    """Whether the scenario selects safe mode itself, or has an expectation that requires this trip."""
    selections = [e.at for e in scenario.events if e.tag.name == "Control.mode" and e.to == Mode.SAFE and not e.refused]
    if scenario.initial["Control.mode"] == Mode.SAFE:
        if not trip.start:
            return True
        selections.append(0.0)
    if not trip.causes and any(at <= trip.start + scenario.config.control.period for at in selections):
        return True
    # If a scenario gives a cause for safe mode, a trip with another cause is unexpected.
    gives_a_reason = selections or any(
        e.tag.name in trip_alarms and _requires_incident(e) for e in scenario.expectations
    )
    tags = trip.causes if gives_a_reason else ["Control.mode", "Alarms.safe_mode"]
    return any(
        e.after <= trip.end and trip.start < e.before for e in _expectations_of_incident(scenario, tags, trip.start)
    )


def _unexpected_trips(scenario: Scenario, trace: Trace) -> Iterator[str]:
    catalog = alarm_catalog(scenario.config)
    trip_alarms = [alarm.tag for alarm in catalog if alarm.severity is Severity.TRIP and alarm.tag in trace]
    for trip in sorted(_trips(trace, trip_alarms), key=lambda trip: trip.start):
        if not _is_expected(scenario, trip, trip_alarms):
            yield f"{' and '.join(trip.causes) or 'Alarms.safe_mode'} {_time_text(trip.start)}"


def unexpected_incidents(scenario: Scenario, trace: Trace) -> list[Verdict]:
    """Return one failed verdict if there were unexpected surges, and one if there were unexpected trips.

    The trace must include our controller's tags.
    """
    found = {"surge": list(_unexpected_surges(scenario, trace)), "trip": list(_unexpected_trips(scenario, trace))}
    return [Verdict(f"there is no unexpected {kind}", False, "; ".join(seen)) for kind, seen in found.items() if seen]
