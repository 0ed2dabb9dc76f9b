"""Readings at the end of a transmitter's range. Such a reading is a bound: the true value is there, or beyond."""

import math

from controller_service.signals.alarms import AlarmBoard, own_alarm
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.tags import Quality

# Noise lifts a reading off its limit now and then. It counts as saturated until it has been free for this long, in s.
RELEASE_TIME = 1.0
# A limit within this share of the range from a valve's end stop hides nothing.
AT_END_STOP = 0.01


class Saturation:
    """`holds_drives` is true while a saturated reading hides what more speed would do.

    `tops` has the last reading of each sensor that is saturated at its high limit, by the signal's name.
    """

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._alarms, names, machines = alarms, list(config.sensors), config.model.machines
        self._alarm_names = [own_alarm(config, f"{name}_saturated") for name in names]
        self._signals = [config.dynamics.index[name] for name in names]
        self._end_stops = [self._travel(config, name) for name in names]
        watched = {machine.signal(name) for machine in machines for name in ("speed", "discharge_pressure")}
        watched |= {name for name, setpoint in config.setpoints.items() if setpoint.actuator in config.drives}
        trips = [lock for lock in config.interlocks.values() if lock.action == "trip"]
        self._watched = {
            Quality.HIGH_LIMIT: watched | {lock.signal for lock in trips if lock.max < math.inf},
            Quality.LOW_LIMIT: watched | {lock.signal for lock in trips if lock.min > -math.inf},
        }
        self._names, self._release = names, config.control.scans(RELEASE_TIME)
        self._remaining: dict[tuple[int, int], int] = {}  # by sensor and limit, the periods until it is released
        self.tops: dict[str, float] = {}
        self.holds_drives = self.is_present = False

    @staticmethod
    def _travel(config: Config, name: str) -> tuple[float, float]:
        """The readings between a valve's end stops."""
        valve = config.actuators.get(name) or config.disturbances.get(name)
        if valve is None or name not in config.model.valves:
            return -math.inf, math.inf
        return AT_END_STOP * valve.max, (1 - AT_END_STOP) * valve.max

    def judge(
        self,
        limits: dict[int, int],
        reading: Reading,
        usable: list[bool],
        estimate: list[float] | None,
        *,
        running: bool,
    ) -> None:
        """`limits` has Quality.HIGH_LIMIT or LOW_LIMIT by sensor. `estimate` is None off the map.

        A bound is no news to an estimate that lies beyond it, so that reading is taken out of `usable`.
        """
        remaining = {key: left - reading.elapsed for key, left in self._remaining.items() if left > reading.elapsed}
        for i, limit in limits.items():
            value, (shut, fully_open) = reading.values[i], self._end_stops[i]
            is_high = limit == Quality.HIGH_LIMIT
            # At standstill a gauge pressure, a flow and a speed all rest at their low limits.
            if value >= fully_open if is_high else (value <= shut or not running):
                continue
            remaining[i, limit] = self._release
            if is_high:
                self.tops[self._names[i]] = value
            if estimate is not None and (estimate[self._signals[i]] > value) == is_high:
                usable[i] = False
        for i, _ in self._remaining.keys() ^ remaining.keys():
            if (i, Quality.HIGH_LIMIT) not in remaining:
                self.tops.pop(self._names[i], None)
            self._alarms.put(self._alarm_names[i], any(sensor == i for sensor, _ in remaining))
        self._remaining, self.is_present = remaining, bool(remaining)
        self.holds_drives = any(self._names[i] in self._watched[Quality(limit)] for i, limit in remaining)
