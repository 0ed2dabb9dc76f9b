"""The config's `[interlocks]`: limits on the plant's signals, and conditions on its inputs."""

import math

from controller_service.protection.persistence import Persistence
from controller_service.signals.alarms import AlarmBoard, own_alarm
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.schema.signals import Interlock
from surgeline_core.tags import Quality

_UNUSABLE = (Quality.BAD, Quality.STALE, Quality.FORCED)


def is_healthy(interlock: Interlock, value: float, quality: int) -> bool:
    """An input has no estimate to stand in for it, so one that does not show health counts as unhealthy."""
    if quality in _UNUSABLE or not math.isfinite(value):
        return False
    if quality == Quality.HIGH_LIMIT and interlock.max < math.inf:
        return False
    if quality == Quality.LOW_LIMIT and interlock.min > -math.inf:
        return False
    return interlock.allows(value)


class Interlocks:
    """`blocking` names the interlocks that keep the machine from starting."""

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._alarms, sensors, inputs = alarms, list(config.sensors), list(config.inputs)
        timers = {name: Persistence(config, alarms, name, lock.delay) for name, lock in config.interlocks.items()}
        self._on_signals = [
            (sensors.index(lock.signal) if lock.signal in sensors else None, place, lock.min, lock.max, timers[name])
            for name, lock in config.interlocks.items()
            if (place := config.dynamics.index.get(lock.signal)) is not None
        ]
        self._on_inputs = [
            (inputs.index(lock.signal), lock, timers[name])
            for name, lock in config.interlocks.items()
            if lock.signal in inputs
        ]
        self._input_alarms = [
            (own_alarm(config, f"{name}_forced"), own_alarm(config, f"{name}_invalid")) for name in inputs
        ]
        # A start does not wait for the delay to run out. A trip on a signal of the plant blocks it as any trip does.
        self._start_conditions = [
            timers[name]
            for name, lock in config.interlocks.items()
            if lock.action == "block_start" or (lock.action == "trip" and lock.signal in inputs)
        ]
        self.blocking: list[str] = []

    def check(self, reading: Reading, usable: list[bool], signals: list[float]) -> None:
        if self._input_alarms:
            self._check_inputs(reading)
        self._check_signals(reading, usable, signals)
        if self._start_conditions:
            self.blocking = [timer.name for timer in self._start_conditions if timer.present_for]

    def _check_signals(self, reading: Reading, usable: list[bool], signals: list[float]) -> None:
        """Where a transmitter gives no sample, the estimate can show that a limit is passed, but not that it holds."""
        for sensor, signal, low, high, timer in self._on_signals:
            measured = sensor is not None and usable[sensor]
            value = reading.values[sensor or 0] if measured else signals[signal]
            if value > high or value < low:
                timer.update(True, reading.elapsed)
            elif timer.present_for:
                timer.update(False if measured or sensor is None else None, reading.elapsed)

    def _check_inputs(self, reading: Reading) -> None:
        if not reading.link_ok:  # a lost message is the link's alarm
            for _, _, timer in self._on_inputs:
                timer.update(None, reading.elapsed)
            return
        values, qualities = reading.inputs, reading.input_qualities
        for i, interlock, timer in self._on_inputs:
            timer.update(not is_healthy(interlock, values[i], qualities[i]), reading.elapsed)
        for (forced, invalid), value, quality in zip(self._input_alarms, values, qualities, strict=True):
            self._alarms.put(forced, quality == Quality.FORCED)
            self._alarms.put(invalid, quality in (Quality.BAD, Quality.STALE) or not math.isfinite(value))
