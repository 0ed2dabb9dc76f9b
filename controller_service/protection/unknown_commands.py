"""Commands whose present value is not known, because the plant neither reads them back nor measures their effect."""

import math

from controller_service.signals.alarms import AlarmBoard, own_alarm
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.tags import Quality


class UnknownCommands:
    """`places` are theirs among the actuators. A command is known again once the plant has taken a value from us."""

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._alarms, sensors = alarms, list(config.sensors)
        self._actuators = list(config.actuators.values())
        self._sensors = [
            (sensors.index(name), *config.sensors[name].valid_range) if name in sensors else None
            for name in config.actuators
        ]
        self._alarm_names = {
            i: own_alarm(config, f"{name}_unknown")
            for i, name in enumerate(config.actuators)
            if config.is_wired(f"Commands.{name}")
        }
        # A drive whose safe value is not standstill could be started by it.
        self.never_written = {
            i for i, (name, a) in enumerate(config.actuators.items()) if name in config.drives and a.safe > 0
        }
        self.places: set[int] = set()

    def present_commands(self, reading: Reading, lost_sensors: set[int]) -> list[float]:
        """Each command as it is read back, or else its actuator's measured position, or else NaN."""
        return [
            value if math.isfinite(value) else self._position(i, reading, lost_sensors)
            for i, value in enumerate(reading.present_commands)
        ]

    def mark(self, present: list[float]) -> None:
        """Those of the `present_commands` that are NaN are unknown from now on, and the others are known."""
        self._show({i for i in self._alarm_names if math.isnan(present[i])})

    def _position(self, place: int, reading: Reading, lost_sensors: set[int]) -> float:
        if (found := self._sensors[place]) is None:
            return math.nan
        (sensor, low, high), actuator = found, self._actuators[place]
        value, quality = reading.values[sensor], reading.qualities[sensor]
        at_end_stop = (quality == Quality.LOW_LIMIT and value <= actuator.lowest) or (
            quality == Quality.HIGH_LIMIT and value >= actuator.max
        )
        return (
            value if (at_end_stop or not quality) and low <= value <= high and sensor not in lost_sensors else math.nan
        )

    def _show(self, places: set[int]) -> None:
        for i in places ^ self.places:
            self._alarms.put(self._alarm_names[i], i in places)
        self.places = places

    def replace_guesses(self, commands: list[float], stopping_for: float) -> None:
        """Only the safe value is toward safe from anywhere. Until that is due, the command is NaN, and is not written.

        `stopping_for` is the time in s since the safe action began, and negative outside it.
        """
        for i in self.places:
            due = stopping_for >= self._actuators[i].safe_delay and i not in self.never_written
            commands[i] = self._actuators[i].safe if due else math.nan

    def note_delivery(self, commands: list[float], refused: int) -> None:
        self._show({i for i in self.places if math.isnan(commands[i]) or refused >> i & 1})
