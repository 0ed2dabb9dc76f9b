"""One scan against a link: the same read, step and write for the live service and for `simulate`."""

from collections.abc import Callable
from typing import Protocol

from controller_service.field.heartbeat import Heartbeat
from controller_service.scan.controller import Controller, never_late
from controller_service.signals.reading import Claim, Reading

UNDELIVERED = -1


class Link(Protocol):
    def read(self) -> Reading: ...

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        """Send the heartbeat, and the commands if any. Returns a bit for each refused command, or UNDELIVERED.

        `commands` has a value for each actuator, then for Outputs.run and Outputs.fault. A NaN is not sent.
        """


class Cycle:
    def __init__(self, controller: Controller, link: Link, heartbeat: Heartbeat) -> None:
        self.controller, self.link, self.heartbeat = controller, link, heartbeat

    def run(self, elapsed: int = 1, is_late: Callable[[], bool] = never_late) -> None:
        reading = self.link.read()
        reading.elapsed = elapsed
        reading.claim = self.heartbeat.judge(reading)
        reading.command_delay = self.heartbeat.delay
        commands = self.controller.step(reading, is_late)
        outcome = UNDELIVERED
        # After a lost link even the safe action waits until it is sure that the plant has no other controller.
        if commands is not None and reading.claim != Claim.LISTENING:
            outcome = self.link.write(commands, self.heartbeat.beat())
        elif reading.link_ok and not self.controller.modes.writes:
            if "link_lost" in self.controller.alarms.trip_causes:  # no release: the watchdog has to stop the machine
                self.heartbeat.start_over()
            elif self.heartbeat.release():
                self.link.write(None, 0)
        self.controller.settle(outcome != UNDELIVERED, max(outcome, 0))
