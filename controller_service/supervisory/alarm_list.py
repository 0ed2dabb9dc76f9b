"""The alarms as an operator handles them: active or not, and acknowledged or not."""

from dataclasses import dataclass

from controller_service.supervision.alarms import Alarm
from controller_service.supervisory.events import Event


@dataclass
class AlarmState:
    alarm: Alarm
    active: bool = False
    acknowledged: bool = True
    raised_at: float = 0.0  # seconds since 1970, UTC
    changed_at: float = 0.0
    acknowledged_by: str = ""
    comment: str = ""

    @property
    def retained(self) -> bool:
        """Whether it belongs in an alarm list."""
        return self.active or not self.acknowledged

    def follow(self, event: Event) -> None:
        self.active, self.changed_at = event.new == "true", event.time
        if self.active:
            self.acknowledged, self.raised_at, self.acknowledged_by, self.comment = False, event.time, "", ""
