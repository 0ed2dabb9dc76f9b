"""Readings at the end of a transmitter's range. Such a reading is a bound: the true value is there, or beyond."""

import math

from controller_service.signals.alarms import AlarmBoard, builtin_alarm_name
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.tags import Quality

# Noise sometimes takes a reading off its limit. So it counts as saturated until it has been off for this long, in s.
RELEASE_TIME = 1.0
# A limit within this share of the travel from a valve's end stop is normal, because the valve cannot be beyond it.
AT_END_STOP = 0.01


def _end_stops(config: Config, name: str) -> tuple[float, float]:
    """Return the readings at which the valve `name` is shut and fully open. Any other signal has no end stops."""
    valve = config.actuators.get(name) or config.disturbances.get(name)
    if valve is None or name not in config.model.valves:
        return -math.inf, math.inf
    return AT_END_STOP * valve.max, (1 - AT_END_STOP) * valve.max


class Saturation:
    """Tracks the saturated sensors, and raises their `<sensor>_saturated` alarms.

    Attributes:
        is_present: Whether any sensor is saturated.
        holds_drives: Whether a saturated reading hides the effect of more speed. No shaft may then speed up in auto.
        high_limit_readings: By name, the last reading in SI of each sensor that is saturated at its high limit.
    """

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._alarms = alarms
        self._names = names = list(config.sensors)
        self._alarm_names = [builtin_alarm_name(config, f"{name}_saturated") for name in names]
        self._signals = [config.dynamics.index[name] for name in names]
        self._end_stops = [_end_stops(config, name) for name in names]

        # These hold the drives: speeds, discharge pressures, what a drive controls, and what a trip limits.
        machines = config.model.machines
        critical = {machine.signal(name) for machine in machines for name in ("speed", "discharge_pressure")}
        critical |= {name for name, setpoint in config.setpoints.items() if setpoint.actuator in config.drives}
        trips = [interlock for interlock in config.interlocks.values() if interlock.action == "trip"]
        self._critical_signals = {
            Quality.HIGH_LIMIT: critical | {trip.signal for trip in trips if trip.max < math.inf},
            Quality.LOW_LIMIT: critical | {trip.signal for trip in trips if trip.min > -math.inf},
        }

        self._release_scans = config.control.scans(RELEASE_TIME)
        self._remaining: dict[tuple[int, int], int] = {}  # by sensor and limit, the periods until it is released
        self.high_limit_readings: dict[str, float] = {}
        self.holds_drives = self.is_present = False

    def update(
        self,
        limits: dict[int, int],
        reading: Reading,
        usable: list[bool],
        estimate: list[float] | None,
        *,
        running: bool,
    ) -> None:
        """Update the attributes and the alarms for one scan.

        Args:
            limits: Quality.HIGH_LIMIT or LOW_LIMIT for each sensor that is at a limit, by its index.
            reading: This scan's reading.
            usable: Changed in place. A bound adds nothing to an estimate that is already beyond it, so such a reading
                is marked as not usable.
            estimate: The last scan's estimate; None off the map.
            running: Whether the sequence is `running`.
        """
        remaining = {key: left - reading.elapsed for key, left in self._remaining.items() if left > reading.elapsed}
        for i, limit in limits.items():
            value = reading.values[i]
            shut, fully_open = self._end_stops[i]
            if limit == Quality.HIGH_LIMIT:
                if value >= fully_open:
                    continue
                self.high_limit_readings[self._names[i]] = value
                estimate_is_beyond = estimate is not None and estimate[self._signals[i]] > value
            else:
                # At standstill, a gauge pressure, a flow and a speed are all at their low limits.
                if value <= shut or not running:
                    continue
                estimate_is_beyond = estimate is not None and not estimate[self._signals[i]] > value
            remaining[i, limit] = self._release_scans
            if estimate_is_beyond:
                usable[i] = False

        for i, _ in self._remaining.keys() ^ remaining.keys():  # the sensors that were saturated or released just now
            if (i, Quality.HIGH_LIMIT) not in remaining:
                self.high_limit_readings.pop(self._names[i], None)
            self._alarms.set_cause(self._alarm_names[i], any(sensor == i for sensor, _ in remaining))
        self._remaining = remaining
        self.is_present = bool(remaining)
        self.holds_drives = any(self._names[i] in self._critical_signals[Quality(limit)] for i, limit in remaining)
