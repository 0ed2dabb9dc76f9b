"""What a shaft really does: whether it stands, follows its drive's command, or gains speed.

`ActuatorMonitor` uses this to find a drive that does not follow, and `Sequences.stop` to add no speed in a stop.
"""

import math
from abc import ABC, abstractmethod

from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine
from surgeline_core.tags import Quality

# By default a shaft stands below this share of the map's top speed.
STANDSTILL_SHARE = 0.02
# If a command leads its shaft by less than this share of the drive's range, the difference may be only noise.
LEAST_LEAD = 0.01
_HIGH_LIMIT = int(Quality.HIGH_LIMIT)  # each scan compares it, and plain numbers compare faster


def sensor_index(config: Config, name: str) -> int | None:
    """Return the index of the sensor `name` in a reading, or None if the plant has no such sensor."""
    return list(config.sensors).index(name) if name in config.sensors else None


class Shaft(ABC):
    """One machine's shaft. Call `observe` in each scan, before any other method.

    Speeds are in rad/s. Commands are in the drive's unit: rad/s or N·m.

    Attributes:
        name: The drive's name.
        actuator: The drive's settings.
        drive: The index of the drive's command.
        speed: The measured speed, or else the estimated one, or else NaN.
        is_measured: Whether `speed` is this scan's reading.
        may_be_faster: Whether the speed reading is at its high limit.
        standstill_speed: The speed below which the shaft counts as stopped.
        load_matters: Whether the command that holds the speed changes with the load.
    """

    load_matters = False

    def __init__(self, config: Config, machine: Machine) -> None:
        speed_name = machine.signal("speed")
        self.name = machine.drive
        self.actuator = config.actuators[machine.drive]
        self.drive = list(config.actuators).index(machine.drive)
        self._period = config.control.period
        self._speed_sensor = sensor_index(config, speed_name)
        self._speed_signal = config.dynamics.index[speed_name]
        # A machine whose safe action ends at an idle speed counts as stopped there.
        idle = self.actuator.safe if machine.drive == speed_name else 0.0
        # A pickup whose range begins above zero reads the bottom of that range at standstill.
        bottom = 0.0 if self._speed_sensor is None else max(config.sensors[speed_name].min, 0.0)
        default = bottom + STANDSTILL_SHARE * config.model.speed_range[1]
        self.standstill_speed = idle + (config.supervision.standstill_speed or default)
        self._least_lead = LEAST_LEAD * self.actuator.span
        self.speed = self._held_speed = math.nan
        self.is_measured = self.may_be_faster = False

    def observe(self, reading: Reading, usable: list[bool], signals: list[float] | None) -> None:
        """Update `speed` for this scan. `usable` is the validator's, and `signals` is the estimate, if there is one."""
        self._reading = reading
        self._usable = usable
        self._signals = signals
        sensor = self._speed_sensor
        if sensor is not None:
            self.may_be_faster = reading.qualities[sensor] == _HIGH_LIMIT
            self.is_measured = usable[sensor] and not self.may_be_faster
            if self.is_measured:
                self.speed = reading.values[sensor]
                return
        self.speed = signals[self._speed_signal] if signals else math.nan

    def assume_top_speed(self) -> None:  # noqa: B027
        """Assume the worst about the speed. Call this after `observe` while the drive's command is unknown."""

    @abstractmethod
    def hold_speed(self, command: float) -> float:
        """Return the highest command that keeps the shaft no faster than when the hold began.

        The first call begins the hold. `command` is the one that acts now.
        """

    def end_hold(self) -> None:
        """End the hold of `hold_speed`."""
        self._held_speed = math.nan

    @abstractmethod
    def is_not_following(self, expected: float, lost_sensors: set[int]) -> bool | None:
        """Return whether the shaft contradicts the drive's `expected` output, or None if this scan cannot tell.

        Call this exactly once in each scan, because it may advance filters. `lost_sensors` has sensor indices.
        """

    @abstractmethod
    def steady_command(self, command: float) -> float:
        """Return `command`, less the part of it that makes the shaft gain speed."""

    @abstractmethod
    def delivered_command(self, command: float, *, not_following: bool) -> float:
        """Return what the drive is proven to deliver, if that is less than `command`. Otherwise return infinity.

        `not_following` says that the drive's `not_following` alarm has been raised during this stop.
        """
