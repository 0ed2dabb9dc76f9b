"""Deciding which measurements can be used."""

import math

from controller_service.scan.reading import Reading
from controller_service.supervision.alarms import AlarmBoard, sensor_alarm
from surgeline_core.config.load import Config
from surgeline_core.config.signals import Sensor
from surgeline_core.tags import Quality

# A reading whose noise turned round this often in its last 20 changes cannot come to rest by itself.
LIVELY_REVERSALS = 4
# A controlled value cannot stay the same to the last bit while its actuator moves by this share of its range.
TELLING_MOVE = 0.05


class _Channel:
    __slots__ = ("change", "command_then", "lost_for", "previous", "problem", "reversals", "same_for")

    def __init__(self) -> None:
        self.previous = self.command_then = math.nan
        self.change = self.reversals = 0.0
        self.same_for = self.lost_for = 0
        self.problem = 0


class Validator:
    """Sets `usable` for each sensor. A problem that outlasts the coast time raises that sensor's alarm."""

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._config, self._alarms = config, alarms
        self._names = list(config.sensors)
        self._channels = [_Channel() for _ in self._names]
        self._limits = [(s.min, s.max, 0.1 * s.noise * s.noise) for s in config.sensors.values()]
        self._coast_scans = config.control.scans(config.estimator.coast_time)
        self._driven_by = {name: list(config.actuators).index(s.actuator) for name, s in config.setpoints.items()}
        self._required = [i for i, sensor in enumerate(config.sensors.values()) if sensor.required]
        self.usable = [False] * len(self._names)
        self.lost: set[int] = set()

    @property
    def required_usable(self) -> bool:
        return all(self.usable[i] for i in self._required)

    def check(self, reading: Reading, applied: list[float]) -> None:
        if not reading.link_ok:  # that is the link's alarm, not every sensor's
            self.usable = [False] * len(self._names)
            return
        usable = self.usable
        for i, (value, quality, channel, (low, high, floor)) in enumerate(
            zip(reading.values, reading.qualities, self._channels, self._limits, strict=True)
        ):
            if quality:
                pass
            elif not low <= value <= high:
                quality = Quality.OUT_OF_RANGE if math.isfinite(value) else Quality.NOT_FINITE
            elif value != channel.previous:
                # Noise shows as changes of direction; a step or a ramp has none.
                change = value - channel.previous
                channel.reversals = 0.95 * channel.reversals + (change * channel.change < -floor)
                channel.previous, channel.change, channel.same_for = value, change, 0
            elif self._is_frozen(i, reading.elapsed, applied):
                quality = Quality.FROZEN
            usable[i] = not quality
            if quality or channel.lost_for:
                self._account(i, quality, reading.elapsed)

    def _is_frozen(self, i: int, elapsed: int, applied: list[float]) -> bool:
        name, channel = self._names[i], self._channels[i]
        sensor: Sensor = self._config.sensors[name]
        actuator = self._driven_by.get(name)
        if not channel.same_for and actuator is not None:
            channel.command_then = applied[actuator]
        channel.same_for += elapsed
        if channel.same_for * self._config.control.period < sensor.frozen_after:
            return False
        if channel.problem == Quality.FROZEN:
            return True
        at_end_stop = channel.previous in (0.0, 1.0)  # transmitters clamp there
        if channel.reversals > LIVELY_REVERSALS and not at_end_stop:
            return True
        if actuator is None or self._at_standstill(actuator, applied):
            return False
        span = self._config.actuators[self._config.setpoints[name].actuator].span
        return abs(applied[actuator] - channel.command_then) > TELLING_MOVE * span

    def _at_standstill(self, actuator: int, applied: list[float]) -> bool:
        return applied[actuator] < list(self._config.actuators.values())[actuator].min

    def _account(self, i: int, quality: int, elapsed: int) -> None:
        """Good samples pay off bad ones one for one, so a flickering sensor is neither trusted nor lost at once."""
        channel = self._channels[i]
        channel.lost_for = min(channel.lost_for + elapsed, self._coast_scans) if quality else channel.lost_for - 1
        problem = quality if channel.lost_for == self._coast_scans else channel.problem if channel.lost_for else 0
        if quality == Quality.FROZEN:  # it has already been wrong for frozen_after
            problem, channel.lost_for = quality, self._coast_scans
        if problem == channel.problem:
            return
        for kind, present in ((channel.problem, False), (problem, True)):
            if kind:
                self._alarms.put(sensor_alarm(self._names[i], kind), present)
        channel.problem = problem
        self.lost = {i for i, channel in enumerate(self._channels) if channel.problem}
        self._alarms.put("degraded", bool(self.lost.difference(self._required)))
