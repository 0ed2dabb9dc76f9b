"""The alarms as an operator handles them: active or not, and acknowledged or not."""

import time
from dataclasses import dataclass

from controller_service.exchange.events import Event
from controller_service.signals.alarms import Alarm


@dataclass
class AlarmState:
    alarm: Alarm
    active: bool = False
    acknowledged: bool = True
    raised_at: float = 0.0  # seconds since 1970, UTC
    changed_at: float = 0.0
    acknowledged_by: str = ""
    comment: str = ""
    remarked_by: str = ""  # of a comment that came without an acknowledgement

    @property
    def retained(self) -> bool:
        """Whether it belongs in an alarm list."""
        return self.active or not self.acknowledged

    def follow(self, event: Event) -> None:
        self.active, self.changed_at = event.new == "true", event.time
        if self.active:
            self.acknowledged, self.raised_at, self.acknowledged_by, self.comment = False, event.time, "", ""
            self.remarked_by = ""

    def take_comment(self, comment: str, actor: str) -> Event:
        """Returns the event to tell the others."""
        self.comment, self.remarked_by, self.changed_at = comment, actor, time.time()
        return Event(self.changed_at, "change", self.alarm.tag, comment, new="commented", actor=actor)
