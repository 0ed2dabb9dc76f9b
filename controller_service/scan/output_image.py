"""The commands and discrete outputs as they stand at the plant, as far as the controller knows."""

import math

from controller_service.protection.limiter import Limiter
from controller_service.protection.unknown_commands import UnknownCommands
from controller_service.signals.alarms import AlarmBoard
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config

# For this many watchdog times after our last write, the commands can have moved only toward safe.
WATCHDOG_TIMES = 10


class OutputImage:
    """`applied` are the commands that act, `age` periods after they were sent or read. `run` and `fault` are 0 or 1."""

    def __init__(self, config: Config, alarms: AlarmBoard, limiter: Limiter, nominal: list[float]) -> None:
        self._limiter, self.unknown = limiter, UnknownCommands(config, alarms)
        self._safe = [actuator.safe for actuator in config.actuators.values()]
        self._link_scans = config.control.scans(config.supervision.link_timeout)
        self.applied, self.age = nominal, 0  # the filter needs some value before the plant has answered
        self.run = self.fault = 0.0
        self._delivered = nominal
        self._recent = config.control.scans(WATCHDOG_TIMES * config.plant.watchdog)
        self._since_delivery, self._has_written = self._recent, False

    def grow_older(self, periods: int) -> None:
        self.age = min(self.age + periods, self._link_scans)
        self._since_delivery += periods

    def take_from_plant(self, reading: Reading, lost_sensors: set[int], *, stopping: bool) -> None:
        """For a scan before which somebody else may have moved the commands."""
        self._has_written = False
        present = self.unknown.present_commands(reading, lost_sensors)
        self.unknown.mark(present)
        self._adopt(present, stopping=stopping)

    def follow_until_written(self, reading: Reading, lost_sensors: set[int], *, stopping: bool) -> None:
        """Until our first write arrives, the plant's watchdog or its panel still moves the commands."""
        if not self._has_written:
            self._adopt(self.unknown.present_commands(reading, lost_sensors), stopping=stopping)

    def _adopt(self, present: list[float], *, stopping: bool) -> None:
        adopted = self._limiter.adopt(present, self.applied)
        if not stopping:  # somebody else has had the plant, so our last write says nothing any more
            self._since_delivery = self._recent
        elif self._since_delivery < self._recent:  # that write may be on its way, and a measured position lags it
            adopted = [
                theirs if abs(theirs - safe) < abs(ours - safe) else ours
                for theirs, ours, safe in zip(adopted, self._delivered, self._safe, strict=True)
            ]
        self.applied, self.age = adopted, 1

    def note_delivery(self, sent: list[float], refused: int) -> None:
        """`sent` are the commands, then run and fault. `refused` has a bit for each that the plant turned down."""
        *commands, run, fault = sent
        if refused or self.unknown.places:
            self.unknown.note_delivery(commands, refused)
            *commands, run, fault = (
                old if refused >> i & 1 or math.isnan(new) else new
                for i, (old, new) in enumerate(zip((*self.applied, self.run, self.fault), sent, strict=True))
            )
        self.applied, self.run, self.fault = commands, self.run if math.isnan(run) else run, fault
        self._delivered, self.age, self._since_delivery = commands, 0, 0
        self._has_written = True
