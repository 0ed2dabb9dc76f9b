"""The config's `[interlocks]`: limits on the plant's signals, and conditions on its inputs.

Each interlock has a `Persistence` and an alarm of its own name. With `action = "trip"` that alarm has the severity
TRIP, which starts the safe action. So a new interlock of this kind needs only a line in the config.
"""

import math
from dataclasses import dataclass

from controller_service.protection.persistence import Persistence
from controller_service.signals.alarms import AlarmBoard, builtin_alarm_name
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.schema.signals import Interlock
from surgeline_core.tags import Quality

_UNUSABLE = (Quality.BAD, Quality.STALE, Quality.FORCED)


def is_healthy(interlock: Interlock, value: float, quality: int) -> bool:
    """Return whether an input with this `value` in SI and this `Quality` satisfies the interlock.

    No estimate can replace an input. So an input is unhealthy unless its reading proves that the condition holds.
    """
    if quality in _UNUSABLE or not math.isfinite(value):
        return False
    if quality == Quality.HIGH_LIMIT and interlock.max < math.inf:
        return False
    if quality == Quality.LOW_LIMIT and interlock.min > -math.inf:
        return False
    return interlock.allows(value)


@dataclass(frozen=True, slots=True)
class _SignalLimit:
    """An interlock on a signal of the plant."""

    sensor: int | None  # None if the signal is only estimated
    signal: int
    low: float
    high: float
    timer: Persistence


class Interlocks:
    """Checks every interlock of the config. `blocking` has the names of those that now block a start."""

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._alarms = alarms
        self._signal_limits: list[_SignalLimit] = []
        self._input_conditions: list[tuple[int, Interlock, Persistence]] = []
        self._start_conditions: list[Persistence] = []
        sensors, inputs = list(config.sensors), list(config.inputs)
        for name, interlock in config.interlocks.items():
            timer = Persistence(config, alarms, name, interlock.delay)
            if (signal := config.dynamics.index.get(interlock.signal)) is not None:
                sensor = sensors.index(interlock.signal) if interlock.signal in sensors else None
                self._signal_limits.append(_SignalLimit(sensor, signal, interlock.min, interlock.max, timer))
            on_input = interlock.signal in inputs
            if on_input:
                self._input_conditions.append((inputs.index(interlock.signal), interlock, timer))
            # These block a start at once. A trip on a signal of the plant blocks it only after its delay.
            if interlock.action == "block_start" or (interlock.action == "trip" and on_input):
                self._start_conditions.append(timer)
        self._input_alarms = [
            (builtin_alarm_name(config, f"{name}_forced"), builtin_alarm_name(config, f"{name}_invalid"))
            for name in inputs
        ]
        self.blocking: list[str] = []

    def check(self, reading: Reading, usable: list[bool], signals: list[float]) -> None:
        """Update each interlock's timer and alarm. `usable` is the validator's, and `signals` is the estimate."""
        if self._input_alarms:
            self._check_inputs(reading)
        self._check_signals(reading, usable, signals)
        if self._start_conditions:
            self.blocking = [timer.name for timer in self._start_conditions if timer.present_for]

    def _check_signals(self, reading: Reading, usable: list[bool], signals: list[float]) -> None:
        """Compare each signal's reading with its limits, or its estimate if there is no usable reading.

        While a transmitter gives no sample, an estimate beyond the limit can trip the machine. An estimate within the
        limit does not restart the delay.
        """
        for limit in self._signal_limits:
            sensor = limit.sensor
            value = reading.values[sensor] if sensor is not None and usable[sensor] else signals[limit.signal]
            if value > limit.high or value < limit.low:
                limit.timer.update(True, reading.elapsed)
            elif limit.timer.present_for:
                sample_is_missing = sensor is not None and not usable[sensor]
                limit.timer.update(None if sample_is_missing else False, reading.elapsed)

    def _check_inputs(self, reading: Reading) -> None:
        if not reading.link_ok:  # the link monitor raises the alarm for lost messages
            for _, _, timer in self._input_conditions:
                timer.update(None, reading.elapsed)
            return
        values, qualities = reading.inputs, reading.input_qualities
        for i, interlock, timer in self._input_conditions:
            timer.update(not is_healthy(interlock, values[i], qualities[i]), reading.elapsed)
        for (forced, invalid), value, quality in zip(self._input_alarms, values, qualities, strict=True):
            self._alarms.set_cause(forced, quality == Quality.FORCED)
            self._alarms.set_cause(invalid, quality in (Quality.BAD, Quality.STALE) or not math.isfinite(value))
