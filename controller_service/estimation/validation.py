"""Deciding which readings can be used, and when a sensor is lost.

1. A reading with a bad status, out of range or frozen is not `usable`. The filter coasts on its model without it.
2. Once such readings have added up to `estimator.coast_time`, the sensor is `lost`, and an alarm such as
   `<sensor>_bad` is raised. A frozen or forced sensor is lost at once.
3. For a `required` sensor that alarm has the severity TRIP, which starts the safe action. For any other it is a
   warning, and `degraded` is raised too.
"""

import math
from dataclasses import dataclass, field

from controller_service.estimation.hidden_closure import HiddenClosure
from controller_service.estimation.saturation import Saturation
from controller_service.signals.alarms import AlarmBoard, sensor_alarm
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.schema.signals import Sensor
from surgeline_core.tags import Quality

# A reading is noisy if it changed direction more than this often in about its last 20 changes. A healthy transmitter
# with such noise never stays at one value.
NOISY_REVERSALS = 4
# The count of those reversals is multiplied by this at each change.
REVERSAL_DECAY = 0.95
# A controlled value or a flow cannot stay the same to the last bit while its cause moves by this share of its range.
SIGNIFICANT_MOVE = 0.05
# A PLC that is slower than the scan repeats its values. So a value is frozen only after this many of the PLC's cycles.
FROZEN_CYCLES = 10
# A reading within this share of the range from the top is saturated: the true value may be higher.
SATURATED = 1e-4
# A flow reading at the top of its range is frozen if the estimate is below this share of the top.
FAR_FROM_TOP = 0.75
_LIMIT_QUALITIES = (Quality.HIGH_LIMIT, Quality.LOW_LIMIT)


@dataclass(slots=True)
class _Channel:
    """One sensor's limits in SI, and the state of its checks."""

    index: int  # in `config.sensors`
    low: float  # the range of valid readings
    high: float
    bottom: float  # a reading at or below this is at the bottom of the transmitter's range
    top: float  # a reading at or above this is saturated; infinite for a flow, which has its own rule
    reversal_threshold: float  # negative; two changes count as a reversal if their product is below this

    last_value: float = math.nan
    last_change: float = 0.0
    reversals: float = 0.0
    unchanged_for: int = 0  # in periods
    causes_at_last_change: list[float] = field(default_factory=list)

    bad_for: int = 0  # in periods; it counts up to the coast time, and down again with each good reading
    problem: int = 0  # the Quality for which the sensor is lost, or 0


def _saturation_level(sensor: Sensor) -> float:
    return sensor.max - SATURATED * sensor.span


def _new_channel(index: int, sensor: Sensor, *, is_flow: bool) -> _Channel:
    low, high = sensor.valid_range
    return _Channel(
        index=index,
        low=low,
        high=high,
        bottom=sensor.min + SATURATED * sensor.span,
        top=math.inf if is_flow else _saturation_level(sensor),
        reversal_threshold=-(0.1 * sensor.noise * sensor.noise + 1.5 * sensor.resolution**2),
    )


class Validator:
    """Checks every sensor's reading in each scan, and raises the sensors' alarms.

    Attributes:
        usable: Whether each reading of this scan can be used, in the order of `config.sensors`.
        lost: The indices of the lost sensors. A change replaces the set, so a caller can compare it with an older one.
        fresh: False if this scan's values only repeat the last ones, because the PLC has not read its inputs since.
        saturation: The readings that are at the end of their range.
    """

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._config = config
        self._alarms = alarms
        self._names = names = list(config.sensors)
        flow_drives = {
            name: machine.drive for machine in config.model.machines for name in config.flow_sensors(machine)
        }
        self._channels = [
            _new_channel(i, config.sensors[name], is_flow=name in flow_drives) for i, name in enumerate(names)
        ]
        self._flow_tops = {names.index(name): _saturation_level(config.sensors[name]) for name in flow_drives}
        self._required = [i for i, sensor in enumerate(config.sensors.values()) if sensor.required]
        self._coast_scans = config.control.scans(config.estimator.coast_time)
        self.usable = [False] * len(names)
        self.lost: set[int] = set()
        self.saturation = Saturation(config, alarms)

        # For the tests for a frozen reading.
        self._actuator_of = flow_drives | {name: setpoint.actuator for name, setpoint in config.setpoints.items()}
        self._valve_sensors = [names.index(name) for name in config.line_valves if name in config.sensors]
        self._closure = HiddenClosure(config) if self._valve_sensors and HiddenClosure.applies_to(config) else None
        self._estimate: list[float] | None = None  # the last scan's, while the machine runs on its map
        self._running = False

        # For a PLC that is slower than the scan.
        self._repeats_per_cycle = config.control.scans(config.io.cycle) - 1
        self._last_values: list[float] = []
        self._repeated_for = 0  # in scans
        self.fresh = True

    @property
    def required_usable(self) -> bool:
        """Whether every required sensor has a usable reading in this scan."""
        return all(self.usable[i] for i in self._required)

    def check(self, reading: Reading, applied: list[float]) -> None:
        """Update the attributes and the sensors' alarms for this scan. `applied` has the commands that act now."""
        if not reading.link_ok:  # the link monitor raises the alarm for lost messages, so no sensor's time counts
            self.usable = [False] * len(self._names)
            self.fresh = True
            return
        if self._repeats_per_cycle:
            self._update_fresh(reading.values)

        at_limit = self._check_each_sensor(reading, applied)

        # A reading at the end of its range is only a bound. A flow at the top of its range is never used.
        usable = self.usable
        if at_limit or self.saturation.is_present:
            self.saturation.update(at_limit, reading, usable, self._estimate, running=self._running)
        for i in self._flow_tops:
            usable[i] = usable[i] and reading.values[i] < self._flow_tops[i]

    def _check_each_sensor(self, reading: Reading, applied: list[float]) -> dict[int, int]:
        """Set `usable`, and time each problem. Return HIGH_LIMIT or LOW_LIMIT for each sensor that is at a limit.

        This is the hot path, so a healthy reading passes through the loop without a call. Quality.GOOD is 0.
        """
        values, qualities, usable = reading.values, reading.qualities, self.usable
        at_limit: dict[int, int] = {}
        for channel in self._channels:
            i = channel.index
            value = values[i]
            quality = qualities[i]

            # 1. Find the reading's quality.
            if not quality and value != channel.last_value and channel.low <= value <= channel.high:
                # Count the changes of direction. Noise has many, and a step or a ramp has none.
                change = value - channel.last_value
                channel.reversals *= REVERSAL_DECAY
                if change * channel.last_change < channel.reversal_threshold:
                    channel.reversals += 1.0
                channel.last_value = value
                channel.last_change = change
                channel.unchanged_for = 0
                if value < channel.top and not channel.bad_for:
                    usable[i] = True
                    continue
            else:
                quality = self._quality_of_suspect(i, reading, applied, at_limit)
            usable[i] = not quality

            # 2. Find the limits that have no limit bit, or that make the sensor useless.
            if value >= channel.top and not quality:
                at_limit[i] = Quality.HIGH_LIMIT
            if at_limit and at_limit.get(i) == Quality.LOW_LIMIT and i in self._flow_tops and self._estimate:
                quality = Quality.OUT_OF_RANGE  # the true flow may be much lower, so it gives no surge margin

            # 3. Time the problem. After the coast time, this raises the sensor's alarm.
            if quality or channel.bad_for:
                self._update_coast_timer(i, quality, reading.elapsed)
        return at_limit

    def _quality_of_suspect(self, i: int, reading: Reading, applied: list[float], at_limit: dict[int, int]) -> int:
        """Return the Quality of a reading that has a status, is out of range, or has not changed.

        A limit bit counts as good, and is added to `at_limit`.
        """
        channel, value, status = self._channels[i], reading.values[i], reading.qualities[i]
        if status and status not in _LIMIT_QUALITIES:
            return status  # Bad, stale or forced
        if not channel.low <= value <= channel.high:
            return Quality.OUT_OF_RANGE if math.isfinite(value) else Quality.NOT_FINITE
        if status:  # the reading is a valid bound, and it may stay the same without being frozen
            at_limit[i] = status
            channel.unchanged_for = 0
            return Quality.GOOD
        return Quality.FROZEN if self._check_frozen(i, reading, applied) else Quality.GOOD

    def _update_coast_timer(self, i: int, quality: int, elapsed: int) -> None:
        """Count the time with bad readings up, and the good readings down.

        The sensor is lost when the count reaches the coast time, and is restored when the count is back at zero. So a
        flickering sensor is neither lost nor restored by one reading.
        """
        channel = self._channels[i]
        if quality in (Quality.FROZEN, Quality.FORCED):  # these do not pass by themselves, so there is no coasting
            channel.bad_for = self._coast_scans
        elif quality:
            channel.bad_for = min(channel.bad_for + elapsed, self._coast_scans)
        else:
            channel.bad_for -= 1

        if channel.bad_for == self._coast_scans:
            self._set_problem(i, quality)
        elif not channel.bad_for:
            self._set_problem(i, Quality.GOOD)

    def _set_problem(self, i: int, problem: int) -> None:
        """Mark a sensor as lost with this Quality, or as restored with GOOD. Update its alarms and `lost`."""
        channel, name = self._channels[i], self._names[i]
        if problem == channel.problem:
            return
        if channel.problem:
            self._alarms.set_cause(sensor_alarm(name, channel.problem), False)
        if problem:
            self._alarms.set_cause(sensor_alarm(name, problem), True)  # a trip, if the sensor is required
        channel.problem = problem
        self.lost = {k for k, other in enumerate(self._channels) if other.problem}
        self._alarms.set_cause("degraded", bool(self.lost.difference(self._required)))

    def set_estimate(self, signals: list[float], *, on_map: bool, running: bool) -> None:
        """Take the latest estimate. The next `check` uses it to find frozen and saturated readings.

        Args:
            signals: The estimate.
            on_map: Whether the machine is within the map's speeds, where the estimate can be relied on.
            running: Whether the sequence is `running`.
        """
        self._running = running
        estimate_is_valid = on_map and running
        self._estimate = signals if estimate_is_valid else None
        if self._closure:
            if estimate_is_valid and self._valves_read_the_same():
                self._closure.update(signals)
            else:
                self._closure.restart()

    def _valves_read_the_same(self) -> bool:
        for i in self._valve_sensors:  # noqa: SIM110 - all() takes four times as long
            if not self._channels[i].unchanged_for:
                return False
        return True

    def _update_fresh(self, values: list[float]) -> None:
        """Values are fresh if they are the first, if one has changed, or if a whole PLC cycle has passed."""
        # Without the test for NaN, one lost sensor would make every reading look new.
        same = all(a == b or math.isnan(a) for a, b in zip(values, self._last_values or values, strict=True))
        self.fresh = not same or not self._last_values or self._repeated_for >= self._repeats_per_cycle
        self._repeated_for = 0 if self.fresh else self._repeated_for + 1
        self._last_values = values

    def _check_frozen(self, i: int, reading: Reading, applied: list[float]) -> bool:
        """Time a reading that has not changed in this scan, and return whether it is frozen.

        It is frozen once it has stayed the same for `frozen_after`, and something shows that it should have changed.
        """
        channel, sensor = self._channels[i], self._config.sensors[self._names[i]]
        if channel.last_value <= channel.bottom and not self._running:  # a PLC may clamp there at standstill
            channel.unchanged_for = 0
            return False
        if not channel.unchanged_for:
            channel.causes_at_last_change = self._causes(i, reading, applied)
        channel.unchanged_for += reading.elapsed
        time_limit = max(sensor.frozen_after, FROZEN_CYCLES * self._config.io.cycle)
        if channel.unchanged_for * self._config.control.period < time_limit:
            return False
        if channel.problem == Quality.FROZEN:
            return True

        # A flow at the top of its range may only be saturated. The estimate decides.
        if channel.last_value >= self._flow_tops.get(i, math.inf):
            signal = self._config.dynamics.index[self._names[i]]
            return self._estimate is not None and self._estimate[signal] < FAR_FROM_TOP * self._flow_tops[i]
        # The reading used to be noisy.
        at_end_stop = channel.last_value in (0.0, 1.0)  # transmitters clamp there
        if channel.reversals > NOISY_REVERSALS and sensor.noise >= sensor.resolution and not at_end_stop:
            return True
        # It is a valve's position, and the estimate shows that a valve has closed.
        if self._closure and self._closure.is_detected and i in self._valve_sensors and sensor.noise:
            return True
        # Something that sets the value has moved.
        causes = zip(self._causes(i, reading, applied), channel.causes_at_last_change, strict=False)
        return any(abs(now - then) > SIGNIFICANT_MOVE for now, then in causes)

    def _causes(self, i: int, reading: Reading, applied: list[float]) -> list[float]:
        """Return the values that set a sensor's signal while the machine runs, as shares of their ranges.

        For a controlled value that is its actuator's command. For a flow, the line valves' positions count too.
        """
        name = self._actuator_of.get(self._names[i])
        if name is None:
            return []
        actuator = self._config.actuators[name]
        command = applied[list(self._config.actuators).index(name)]
        if command < actuator.min and self._channels[i].unchanged_for:  # a move below the operating range is ignored
            return []
        valves = self._valve_sensors if i in self._flow_tops else ()
        return [command / actuator.span, *(reading.values[k] if self.usable[k] else math.nan for k in valves)]
