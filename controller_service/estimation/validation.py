"""Deciding which measurements can be used."""

import math

from controller_service.estimation.hidden_closure import HiddenClosure
from controller_service.estimation.saturation import Saturation
from controller_service.signals.alarms import AlarmBoard, sensor_alarm
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.tags import Quality

# A reading whose noise turned round this often in its last 20 changes cannot come to rest by itself.
LIVELY_REVERSALS = 4
# A controlled value or a flow cannot stay the same to the last bit while what sets it moves by this share of its range.
TELLING_MOVE = 0.05
# A PLC that is slower than the scan repeats its values, so a frozen one shows only after so many of its cycles.
FROZEN_CYCLES = 10
# A reading within this share of the top of its range may be any higher.
SATURATED = 1e-4
# But a flow is stuck there, if the estimate is below this share of the top.
FAR_FROM_TOP = 0.75
_LIMITS = (Quality.HIGH_LIMIT, Quality.LOW_LIMIT)


class _Channel:
    __slots__ = ("causes_then", "change", "lost_for", "previous", "problem", "reversals", "same_for")

    def __init__(self) -> None:
        self.previous = math.nan
        self.causes_then: list[float] = []
        self.change = self.reversals = 0.0
        self.same_for = self.lost_for = 0
        self.problem = 0


class Validator:
    """Sets `usable` for each sensor. A problem that outlasts the coast time raises that sensor's alarm.

    `fresh` is false when the reading only repeats the last one, as the PLC has not exchanged its inputs since.
    """

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._config, self._alarms = config, alarms
        self._names = list(config.sensors)
        self._channels = [_Channel() for _ in self._names]
        self._limits = [
            (*s.valid_range, 0.1 * s.noise * s.noise + 1.5 * s.resolution**2) for s in config.sensors.values()
        ]
        self._coast_scans = config.control.scans(config.estimator.coast_time)
        self._driven_by = {name: s.actuator for name, s in config.setpoints.items()}
        flows = {name: machine.drive for machine in config.model.machines for name in config.flow_sensors(machine)}
        self._driven_by = flows | self._driven_by
        self._flow_tops = {
            self._names.index(n): config.sensors[n].max - SATURATED * config.sensors[n].span for n in flows
        }
        self._tops = [math.inf if name in flows else s.max - SATURATED * s.span for name, s in config.sensors.items()]
        self._bottoms = [s.min + SATURATED * s.span for s in config.sensors.values()]
        self.saturation = Saturation(config, alarms)
        self._estimate: list[float] | None = None  # the last scan's, while the machine runs on its map
        self._running = False
        self._valve_sensors = [self._names.index(name) for name in config.line_valves if name in config.sensors]
        self._closure = HiddenClosure(config) if self._valve_sensors and HiddenClosure.applies_to(config) else None
        self._repeats = config.control.scans(config.io.cycle) - 1
        self._last_values: list[float] = []
        self._repeated_for, self.fresh = 0, True
        self._required = [i for i, sensor in enumerate(config.sensors.values()) if sensor.required]
        self.usable = [False] * len(self._names)
        self.lost: set[int] = set()

    @property
    def required_usable(self) -> bool:
        return all(self.usable[i] for i in self._required)

    def check(self, reading: Reading, applied: list[float]) -> None:
        if not reading.link_ok:  # that is the link's alarm, not every sensor's
            self.usable, self.fresh = [False] * len(self._names), True
            return
        if self._repeats:
            self._note_repeat(reading.values)
        usable, limits = self.usable, dict[int, int]()
        for i, (value, quality, channel, (low, high, floor)) in enumerate(
            zip(reading.values, reading.qualities, self._channels, self._limits, strict=True)
        ):
            if quality and quality not in _LIMITS:
                pass
            elif not low <= value <= high:
                quality = Quality.OUT_OF_RANGE if math.isfinite(value) else Quality.NOT_FINITE
            elif quality:  # it rests at its limit, so it is not frozen
                limits[i], quality, channel.same_for = quality, Quality.GOOD, 0
            elif value != channel.previous:
                # Noise shows as changes of direction; a step or a ramp has none.
                change = value - channel.previous
                channel.reversals = 0.95 * channel.reversals + (change * channel.change < -floor)
                channel.previous, channel.change, channel.same_for = value, change, 0
            elif self._is_frozen(i, reading, applied):
                quality = Quality.FROZEN
            usable[i] = not quality
            if value >= self._tops[i] and not quality:
                limits[i] = Quality.HIGH_LIMIT
            if limits and limits.get(i) == Quality.LOW_LIMIT and i in self._flow_tops and self._estimate:
                quality = Quality.OUT_OF_RANGE  # a flow that may be any lower gives no surge margin
            if quality or channel.lost_for:
                self._account(i, quality, reading.elapsed)
        if limits or self.saturation.is_present:
            self.saturation.judge(limits, reading, usable, self._estimate, running=self._running)
        for i, top in self._flow_tops.items():
            usable[i] = usable[i] and reading.values[i] < top

    def compare_with(self, signals: list[float], *, on_map: bool, running: bool) -> None:
        """Take the latest estimate, which can show that a reading should not have stayed the same."""
        self._running, on_map = running, on_map and running
        self._estimate = signals if on_map else None
        if self._closure and on_map and all(self._channels[i].same_for for i in self._valve_sensors):
            self._closure.update(signals)
        elif self._closure:
            self._closure.restart()

    def _note_repeat(self, values: list[float]) -> None:
        # Without the test for NaN, one lost sensor would make every reading look new.
        same = all(a == b or math.isnan(a) for a, b in zip(values, self._last_values or values, strict=True))
        self.fresh = not same or not self._last_values or self._repeated_for >= self._repeats
        self._last_values, self._repeated_for = values, 0 if self.fresh else self._repeated_for + 1

    def _is_frozen(self, i: int, reading: Reading, applied: list[float]) -> bool:
        channel, sensor = self._channels[i], self._config.sensors[self._names[i]]
        if channel.previous <= self._bottoms[i] and not self._running:  # a PLC may clamp there at standstill
            channel.same_for = 0
            return False
        if not channel.same_for:
            channel.causes_then = self._causes(i, reading, applied)
        channel.same_for += reading.elapsed
        longest = max(sensor.frozen_after, FROZEN_CYCLES * self._config.io.cycle)
        if channel.same_for * self._config.control.period < longest:
            return False
        if channel.problem == Quality.FROZEN:
            return True
        if channel.previous >= self._flow_tops.get(i, math.inf):
            place = self._config.dynamics.index[self._names[i]]
            return self._estimate is not None and self._estimate[place] < FAR_FROM_TOP * self._flow_tops[i]
        at_end_stop = channel.previous in (0.0, 1.0)  # transmitters clamp there
        if channel.reversals > LIVELY_REVERSALS and sensor.noise >= sensor.resolution and not at_end_stop:
            return True
        if self._closure and self._closure.is_evident and i in self._valve_sensors and sensor.noise:
            return True
        causes = zip(self._causes(i, reading, applied), channel.causes_then, strict=False)
        return any(abs(now - then) > TELLING_MOVE for now, then in causes)

    def _causes(self, i: int, reading: Reading, applied: list[float]) -> list[float]:
        """What sets a sensor's value while the machine runs, as shares of their ranges: a command, and some valves."""
        name = self._driven_by.get(self._names[i])
        if name is None:
            return []
        actuator, command = self._config.actuators[name], applied[list(self._config.actuators).index(name)]
        if command < actuator.min and self._channels[i].same_for:
            return []
        valves = self._valve_sensors if i in self._flow_tops else ()
        return [command / actuator.span, *(reading.values[k] if self.usable[k] else math.nan for k in valves)]

    def _account(self, i: int, quality: int, elapsed: int) -> None:
        """Good samples pay off bad ones one for one, so a flickering sensor is neither trusted nor lost at once."""
        channel = self._channels[i]
        channel.lost_for = min(channel.lost_for + elapsed, self._coast_scans) if quality else channel.lost_for - 1
        problem = quality if channel.lost_for == self._coast_scans else channel.problem if channel.lost_for else 0
        if quality in (Quality.FROZEN, Quality.FORCED):  # neither is a passing fault to coast through
            problem, channel.lost_for = quality, self._coast_scans
        if problem == channel.problem:
            return
        for kind, present in ((channel.problem, False), (problem, True)):
            if kind:
                self._alarms.put(sensor_alarm(self._names[i], kind), present)
        channel.problem = problem
        self.lost = {i for i, channel in enumerate(self._channels) if channel.problem}
        self._alarms.put("degraded", bool(self.lost.difference(self._required)))
