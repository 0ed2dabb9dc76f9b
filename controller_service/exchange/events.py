"""Things that happen, as opposed to values that are sampled."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller_service.exchange.causes import cause_messages, first_trip_text
from controller_service.scan.layout import FIRST_TRIP, NO_CAUSE, Layout
from surgeline_core.trace import Array


@dataclass(frozen=True)
class Event:
    """`alarm`: one came or went. `state`: mode, sequence or law moved, or something tripped first. `change`: somebody
    asked for something, which is what the audit trail keeps. `service`: news about the service itself.
    """

    time: float  # seconds since 1970, UTC
    kind: Literal["alarm", "state", "change", "service"]
    name: str  # a tag's name
    text: str
    old: str = ""
    new: str = ""
    actor: str = ""
    severity: int = 100


class EdgeFinder:
    """Finds the alarm and state events in rows of telemetry."""

    def __init__(self, layout: Layout) -> None:
        self._severity = {alarm.tag: int(alarm.severity) for alarm in layout.alarms}
        names = ["Control.mode", "Control.sequence", "Control.law", *self._severity, FIRST_TRIP]
        self._messages = cause_messages(layout.alarms)
        self._columns = [layout.index[name] for name in names]
        self._tags = [layout.tags[column] for column in self._columns]
        self._time = layout.index["Scan.wall_time"]
        self._previous = np.array([-1.0 if tag.choices else 0.0 for tag in self._tags])

    def events(self, rows: Array) -> Iterator[Event]:
        values = np.vstack([self._previous, rows[:, self._columns]])
        self._previous = values[-1]
        for row, column in np.argwhere(values[1:] != values[:-1]):
            tag, time = self._tags[column], float(rows[row, self._time])
            old, new = (tag.text(value) if value >= 0 else "" for value in values[row : row + 2, column])
            if tag.name == FIRST_TRIP:
                if new != NO_CAUSE:  # the reset is an event already
                    yield Event(time, "state", tag.name, first_trip_text(new, self._messages), old, new)
            elif tag.choices:
                yield Event(time, "state", tag.name, f"{tag.name} is {new}", old, new)
            else:
                yield Event(time, "alarm", tag.name, tag.description, old, new, severity=self._severity[tag.name])
