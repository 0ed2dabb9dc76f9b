"""Events (alarms, changes of state and requests), and how they are found in the rows of telemetry."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller_service.exchange.causes import cause_messages, first_trip_text
from controller_service.protection.modes import NO_CAUSE
from controller_service.scan.layout import FIRST_TRIP, Layout
from controller_service.signals.alarms import Severity
from surgeline_core.trace import Array

CLOCK_SET = "Scan.wall_time"  # the name of the event that says that the wall clock was set
_NO_VALUE_YET = -1.0  # differs from every choice, so the first row gives an event for the mode, sequence and law


@dataclass(frozen=True)
class Event:
    """Something that happened at one time.

    Attributes:
        time: Seconds since 1970, UTC.
        kind: `alarm`: an alarm was raised or cleared. `state`: the mode, the sequence or the law changed, or there
            was a first trip. `change`: somebody requested a change; the audit trail keeps these events.
            `service`: a message about the service itself.
        name: The tag that the event is about.
        text: The message. For a `change`, the outcome or the operator's comment.
        old: The value before, as text with its display unit.
        new: The value after, likewise.
        actor: Who requested the change.
        severity: On OPC UA's scale, from 1 to 1000.
    """

    time: float
    kind: Literal["alarm", "state", "change", "service"]
    name: str
    text: str
    old: str = ""
    new: str = ""
    actor: str = ""
    severity: int = Severity.INFORMATION.value


class EdgeFinder:
    """Finds the alarm and state events in rows of telemetry."""

    def __init__(self, layout: Layout) -> None:
        self._severity = {alarm.tag: int(alarm.severity) for alarm in layout.alarms}
        names = ["Control.mode", "Control.sequence", "Control.law", *self._severity, FIRST_TRIP]
        self._messages = cause_messages(layout.alarms)
        self._columns = [layout.index[name] for name in names]
        self._tags = [layout.tags[column] for column in self._columns]
        self._time_column = layout.index["Scan.wall_time"]
        self._previous = np.array([_NO_VALUE_YET if tag.choices else 0.0 for tag in self._tags])

    def continue_from(self, row: Array) -> None:
        """Take `row` as the previous row, and report no events for it."""
        self._previous = row[self._columns]

    def events(self, rows: Array) -> Iterator[Event]:
        """Yield an event for each change in `rows`. The first row is compared with the last row of the call before."""
        values = np.vstack([self._previous, rows[:, self._columns]])
        self._previous = values[-1]
        for row, column in np.argwhere(values[1:] != values[:-1]):
            tag = self._tags[column]
            time = float(rows[row, self._time_column])
            old, new = (tag.text(value) if value >= 0 else "" for value in values[row : row + 2, column])
            if tag.name == FIRST_TRIP:
                if new != NO_CAUSE:  # a reset clears it, and the reset has an event of its own
                    yield Event(time, "state", tag.name, first_trip_text(new, self._messages), old, new)
            elif tag.choices:
                yield Event(time, "state", tag.name, f"{tag.name} is {new}", old, new)
            else:
                yield Event(time, "alarm", tag.name, tag.description, old, new, severity=self._severity[tag.name])
