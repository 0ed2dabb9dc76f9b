"""The commands and discrete outputs as they stand at the plant, as far as the controller knows."""

import math

from controller_service.protection.limiter import Limiter
from controller_service.protection.unknown_commands import UnknownCommands
from controller_service.signals.alarms import AlarmBoard
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config

# Our last write is trusted for this many times `plant.watchdog`. Until then, commands can have moved only toward safe.
WRITE_MEMORY_FACTOR = 10


class OutputImage:
    """What the plant was last sent, or else what it reads back. Every ramp and rate limit starts from here.

    Args:
        nominal: The commands to assume until the plant has answered, in SI. The filter needs some value.

    Attributes:
        applied: The commands that act, in SI and in the order of `config.actuators`.
        age: Periods since they were sent or read, up to the link timeout.
        run, fault: The discrete outputs, as 0 or 1.
        unknown: The commands whose entry in `applied` is only a guess.
        has_written: A write has arrived since the commands were last taken from the plant.
    """

    def __init__(self, config: Config, alarms: AlarmBoard, limiter: Limiter, nominal: list[float]) -> None:
        self._limiter = limiter
        self._safe = [actuator.safe for actuator in config.actuators.values()]
        self._link_timeout = max(1.0, config.supervision.link_timeout / config.control.period)  # need not be whole
        self._write_memory = config.control.scans(WRITE_MEMORY_FACTOR * config.plant.watchdog)
        self._last_write = nominal
        self._last_write_age = self._write_memory
        self.applied = nominal
        self.age: float = 0
        self.run = self.fault = 0.0
        self.unknown = UnknownCommands(config, alarms)
        self.has_written = False

    def add_periods(self, periods: int) -> None:
        """Count the periods since the previous scan."""
        self.age += periods
        if self.age > self._link_timeout:
            self.age = self._link_timeout
        self._last_write_age += periods

    def take_from_plant(self, reading: Reading, lost_sensors: set[int], *, stopping: bool) -> None:
        """Take the commands from the reading, because somebody else may have moved them.

        Args:
            lost_sensors: Places in `config.sensors` of the transmitters that cannot stand in for a read-back.
            stopping: The controller writes the safe action, or is about to.
        """
        self.has_written = False
        present = self.unknown.present_commands(reading, lost_sensors)
        self.unknown.mark_unknown(present)
        self._adopt(present, stopping=stopping)

    def follow_plant(self, reading: Reading, lost_sensors: set[int], *, stopping: bool) -> None:
        """As `take_from_plant`, but no command becomes unknown. This is for the scans before our first write arrives.

        Until then, the plant's watchdog or its panel can still move the commands.
        """
        self._adopt(self.unknown.present_commands(reading, lost_sensors), stopping=stopping)

    def _adopt(self, present: list[float], *, stopping: bool) -> None:
        adopted = self._limiter.adopt(present, self.applied)
        if not stopping:  # somebody else has had the plant, so our last write is out of date
            self._last_write_age = self._write_memory
        elif self._last_write_age < self._write_memory:
            # Our last write may still be on its way, and a measured position lags it. Take whichever is nearer safe.
            adopted = [
                read if abs(read - safe) < abs(written - safe) else written
                for read, written, safe in zip(adopted, self._last_write, self._safe, strict=True)
            ]
        self.applied, self.age = adopted, 1

    def note_delivery(self, sent: list[float], refused: int) -> None:
        """Take a write that has arrived. A value that was refused, or not sent, keeps its previous value.

        Args:
            sent: The commands in SI, then run and fault. NaN for a value that was not sent.
            refused: A bit for each of them that the plant refused.
        """
        commands, run, fault = sent[:-2], sent[-2], sent[-1]
        if refused or self.unknown.indices:
            self.unknown.note_delivery(commands, refused)
            *commands, run, fault = (
                old if refused & (1 << i) or math.isnan(new) else new
                for i, (old, new) in enumerate(zip((*self.applied, self.run, self.fault), sent, strict=True))
            )
        self.applied = self._last_write = commands
        self.age = self._last_write_age = 0
        if not math.isnan(run):
            self.run = run
        self.fault = fault
        self.has_written = True
