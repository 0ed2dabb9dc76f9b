"""Commands whose present value is not known, because the plant neither reads them back nor measures their effect."""

import math
from typing import NamedTuple

from controller_service.signals.alarms import AlarmBoard, builtin_alarm_name
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.tags import Quality


class _PositionSensor(NamedTuple):
    """An actuator's transmitter, with the range of its valid readings."""

    sensor: int
    low: float
    high: float


class UnknownCommands:
    """Tracks the unknown commands and raises their alarms. One is known again once the plant has accepted a write.

    Attributes:
        indices: The indices of the unknown commands, in the order of `config.actuators`.
        never_written: The indices of the drives whose safe value is above standstill. Writing that value could start
            the shaft, so it is not written while the command is unknown.
    """

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        sensors = list(config.sensors)
        self._alarms = alarms
        self._actuators = list(config.actuators.values())
        self._position_sensors = [
            _PositionSensor(sensors.index(name), *config.sensors[name].valid_range) if name in sensors else None
            for name in config.actuators
        ]
        self._alarm_names = {
            i: builtin_alarm_name(config, f"{name}_unknown")
            for i, name in enumerate(config.actuators)
            if config.is_wired(f"Commands.{name}")
        }
        self.never_written = {
            i
            for i, (name, actuator) in enumerate(config.actuators.items())
            if name in config.drives and actuator.safe > 0
        }
        self.indices: set[int] = set()

    def present_commands(self, reading: Reading, lost_sensors: set[int]) -> list[float]:
        """Return each command as it is read back, or else its actuator's measured position, or else NaN."""
        return [
            value if math.isfinite(value) else self._measured_position(i, reading, lost_sensors)
            for i, value in enumerate(reading.present_commands)
        ]

    def _measured_position(self, place: int, reading: Reading, lost_sensors: set[int]) -> float:
        """Return an actuator's position, or NaN. A reading with a limit bit counts only at the actuator's end stop."""
        transmitter = self._position_sensors[place]
        if transmitter is None or transmitter.sensor in lost_sensors:
            return math.nan
        value, quality = reading.values[transmitter.sensor], reading.qualities[transmitter.sensor]
        if quality == Quality.LOW_LIMIT:
            is_exact = value <= self._actuators[place].lowest
        elif quality == Quality.HIGH_LIMIT:
            is_exact = value >= self._actuators[place].max
        else:
            is_exact = not quality
        return value if is_exact and transmitter.low <= value <= transmitter.high else math.nan

    def mark_unknown(self, present: list[float]) -> None:
        """Take the result of `present_commands`: each NaN is unknown from now on, and the others are known."""
        self._set_unknown({i for i in self._alarm_names if math.isnan(present[i])})

    def replace_guesses(self, commands: list[float], stopping_for: float) -> None:
        """Replace each unknown command in `commands` by its safe value once that is due, and otherwise by NaN.

        From an unknown position, only the safe value is sure to be a move toward safety. A NaN is not written.
        `stopping_for` is the time in s since the safe action began, and negative outside the safe action.
        """
        for i in self.indices:
            due = stopping_for >= self._actuators[i].safe_delay and i not in self.never_written
            commands[i] = self._actuators[i].safe if due else math.nan

    def note_delivery(self, commands: list[float], refused: int) -> None:
        """Mark each command that the plant has accepted as known. Bit i of `refused` is set if it refused command i."""
        self._set_unknown({i for i in self.indices if math.isnan(commands[i]) or refused >> i & 1})

    def _set_unknown(self, places: set[int]) -> None:
        for i in places ^ self.indices:
            self._alarms.set_cause(self._alarm_names[i], i in places)
        self.indices = places
