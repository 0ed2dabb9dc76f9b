"""What a shaft really does, whatever it was told: whether it stands, follows its drive's command, or gains speed."""

import math
from abc import ABC, abstractmethod

from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine
from surgeline_core.tags import Quality

# By default a shaft stands below this share of the map's top speed.
STANDSTILL_SHARE = 0.02
# A command that leads its shaft by less than this share of the drive's range may differ from it by noise alone.
LEAST_LEAD = 0.01


def sensor_place(config: Config, name: str) -> int | None:
    return list(config.sensors).index(name) if name in config.sensors else None


class Shaft(ABC):
    """`speed` is measured, or else estimated, and NaN where neither is at hand."""

    load_matters = False  # whether the command that holds the speed changes with the load

    def __init__(self, config: Config, machine: Machine) -> None:
        self.name, self.actuator = machine.drive, config.actuators[machine.drive]
        self.drive = list(config.actuators).index(machine.drive)
        self._sensor = sensor_place(config, machine.signal("speed"))
        self._estimate = config.dynamics.index[machine.signal("speed")]
        # A machine whose safe action ends at an idle speed counts as stopped there.
        idle = self.actuator.safe if machine.drive == machine.signal("speed") else 0.0
        # A pickup whose range begins above zero reads its bottom at standstill.
        bottom = 0.0 if self._sensor is None else max(config.sensors[machine.signal("speed")].min, 0.0)
        default = bottom + STANDSTILL_SHARE * config.model.speed_range[1]
        self.standstill_speed = idle + (config.supervision.standstill_speed or default)
        self._least_lead = LEAST_LEAD * self.actuator.span
        self.speed, self.is_measured, self.may_be_faster = math.nan, False, False
        self._held_speed = math.nan

    def observe(self, reading: Reading, usable: list[bool], signals: list[float] | None) -> None:
        """`signals` is the estimate, if there is one."""
        self._reading, self._usable, self._signals = reading, usable, signals
        self.may_be_faster = self._sensor is not None and reading.qualities[self._sensor] == Quality.HIGH_LIMIT
        self.is_measured = self._sensor is not None and usable[self._sensor] and not self.may_be_faster
        estimate = signals[self._estimate] if signals else math.nan
        self.speed = reading.values[self._sensor or 0] if self.is_measured else estimate

    @abstractmethod
    def hold_speed(self, command: float) -> float:
        """The highest command that keeps the shaft no faster than it was when the hold began. `command` acts now."""

    def end_hold(self) -> None:
        self._held_speed = math.nan

    def assume_top_speed(self) -> None:  # noqa: B027
        """The drive's command is not known in this scan."""

    @abstractmethod
    def is_not_following(self, expected: float, lost_sensors: set[int]) -> bool | None:
        """Whether the shaft contradicts the drive's `expected` position; None if this scan cannot tell."""

    @abstractmethod
    def steady_command(self, command: float) -> float:
        """`command`, less the part of it that makes the shaft gain speed."""

    @abstractmethod
    def delivered_command(self, command: float, *, not_following: bool) -> float:
        """What the drive is proven to deliver, if that is less than `command`; otherwise infinity."""
