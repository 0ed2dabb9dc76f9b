"""The entries of the operator's alarm list: active or not, and acknowledged or not."""

import time
from dataclasses import dataclass

from controller_service.exchange.events import Event
from controller_service.signals.alarms import Alarm


@dataclass
class AlarmState:
    """The state of one alarm. Times are in seconds since 1970, UTC, and are 0 until the alarm is first raised."""

    alarm: Alarm
    active: bool = False
    acknowledged: bool = True
    raised_at: float = 0.0
    changed_at: float = 0.0  # when it was last raised, cleared, acknowledged or commented
    acknowledged_by: str = ""
    comment: str = ""
    commented_by: str = ""  # who added a comment without an acknowledgement

    @property
    def retained(self) -> bool:
        """Whether the alarm belongs in an alarm list (`Retain` in OPC UA)."""
        return self.active or not self.acknowledged

    def update(self, event: Event) -> None:
        """Apply an `alarm` event. An alarm that is raised again needs a new acknowledgement."""
        self.active = event.new == "true"
        self.changed_at = event.time
        if self.active:
            self.raised_at = event.time
            self.acknowledged = False
            self.acknowledged_by = self.comment = self.commented_by = ""

    def add_comment(self, comment: str, actor: str) -> Event:
        """Store a comment from `actor`. Returns a `change` event, which the caller must emit."""
        self.comment = comment
        self.commented_by = actor
        self.changed_at = time.time()
        return Event(self.changed_at, "change", self.alarm.tag, comment, new="commented", actor=actor)
