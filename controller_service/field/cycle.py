"""One cycle of the PLC: read, step, write, finish. The live service, `simulate`, `replay` and the tests all run this.

They differ only in their `Link`, and in the loop that calls `Cycle.run`: `ScanLoop` on the wall clock, and
`Simulation` in virtual time.
"""

from collections.abc import Callable
from typing import Protocol

from controller_service.field.heartbeat import Heartbeat
from controller_service.scan.controller import Controller, never_late
from controller_service.signals.reading import Claim, Reading

UNDELIVERED = -1


class Link(Protocol):
    """The controller's way to a plant. Neither method may raise, or wait beyond its timeout."""

    def read(self) -> Reading:
        """The plant's present values, or `Reading.nothing` if it does not answer."""

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        """Send the heartbeat, and the commands if there are any.

        Args:
            commands: An SI value for each actuator, then Outputs.run and Outputs.fault. A NaN is not sent. The
                controller takes what this list holds after the call as sent; only a replay's link changes it.
            heartbeat: The value for the plant's watchdog.

        Returns:
            A bit for each value that the plant refused, or UNDELIVERED.
        """


class Cycle:
    """Connects a controller to a link. `heartbeat` feeds the plant's watchdog, and notices other controllers."""

    def __init__(self, controller: Controller, link: Link, heartbeat: Heartbeat) -> None:
        self.controller, self.link, self.heartbeat = controller, link, heartbeat

    def run(self, elapsed: int = 1, is_late: Callable[[], bool] = never_late) -> None:
        """Run one scan, `elapsed` periods after the previous one. `is_late` is as in `Controller.step`."""
        reading = self.link.read()
        reading.elapsed = elapsed
        reading.claim = self.heartbeat.update_claim(reading)
        reading.command_delay = self.heartbeat.delay
        commands = self.controller.step(reading, is_late)
        outcome = UNDELIVERED
        # After a lost link, even the safe action waits until it is sure that the plant has no other controller.
        if commands is not None and reading.claim != Claim.LISTENING:
            outcome = self.link.write(commands, self.heartbeat.beat())
        elif reading.link_ok and not self.controller.modes.writes:
            self._release_plant()
        if outcome == UNDELIVERED:
            self.controller.finish(delivered=False)
        else:
            self.controller.finish(delivered=True, refused=outcome)

    def _release_plant(self) -> None:
        """On going to shadow, send a heartbeat of 0, which disarms the plant's watchdog."""
        if "link_lost" in self.controller.alarms.trip_causes:  # leave it armed, so that it stops the machine
            self.heartbeat.start_over()
        elif self.heartbeat.release():
            self.link.write(None, 0)
