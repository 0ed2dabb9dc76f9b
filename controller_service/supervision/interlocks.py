"""Conditions that trip the machine: limits, actuators that do not follow, the link, and overruns."""

import math

from controller_service.scan.reading import Claim, Reading
from controller_service.supervision.alarms import AlarmBoard
from surgeline_core.config.load import Config
from surgeline_core.physics.command_path import CommandPaths

# The link is unreliable once this share of the exchanges fails, averaged over a second.
UNRELIABLE_SHARE = 0.1


class _Persistence:
    """Raises an alarm once its condition has held for some scans, and clears it when the condition goes."""

    __slots__ = ("_alarms", "_name", "_scans", "count")

    def __init__(self, alarms: AlarmBoard, name: str, scans: int) -> None:
        self._alarms, self._name, self._scans, self.count = alarms, name, scans, 0

    def update(self, present: bool) -> None:
        self.count = self.count + 1 if present else 0
        self._alarms.put(self._name, self.count >= self._scans)


class Interlocks:
    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        sensors, scans = list(config.sensors), config.control.scans
        self._limits = [
            (
                sensors.index(lock.signal) if lock.signal in sensors else None,
                config.dynamics.index[lock.signal],
                lock.min,
                lock.max,
                _Persistence(alarms, name, scans(lock.delay)),
            )
            for name, lock in config.interlocks.items()
        ]
        self._followers = [
            (
                i,
                sensors.index(name),
                -math.expm1(-config.control.period / actuator.lag) if actuator.lag else 1.0,
                actuator.follow_tolerance,
                _Persistence(alarms, f"{name}_not_following", scans(actuator.follow_time)),
            )
            for i, (name, actuator) in enumerate(config.actuators.items())
            if actuator.follow_tolerance is not None and name in sensors and config.is_wired(f"Commands.{name}")
        ]
        self._expected = [math.nan] * len(config.actuators)
        # A transmitter's lag shows as a delay.
        delayed = [
            actuator.model_copy(update={"dead_time": actuator.dead_time + config.sensors[name].lag})
            if name in sensors
            else actuator
            for name, actuator in config.actuators.items()
        ]
        self._paths, self._started = CommandPaths(delayed, config.control.period, config.io.cycle), False
        timeout = scans(config.supervision.link_timeout)
        self._refusals = [_Persistence(alarms, f"{name}_refused", timeout) for name in config.actuators]
        self._refusing = False

    def check_limits(self, values: list[float], usable: list[bool], signals: list[float]) -> None:
        """Limits act on the transmitter where there is a good one, and otherwise on the estimate."""
        for sensor, signal, low, high, persistence in self._limits:
            value = values[sensor] if sensor is not None and usable[sensor] else signals[signal]
            beyond = value > high or value < low
            if beyond or persistence.count:
                persistence.update(beyond)

    def check_actuators(self, values: list[float], usable: list[bool], applied: list[float], refused: int) -> None:
        """`refused` has one bit for each command that the plant would not take."""
        if not self._started:
            self._paths.restart(applied)
        expected, applied, self._started = self._expected, self._paths.advance(applied), True
        for i, sensor, share, tolerance, persistence in self._followers:
            position = expected[i]
            position = expected[i] = position + share * (applied[i] - position) if position == position else applied[i]
            astray = usable[sensor] and abs(values[sensor] - position) > tolerance
            if astray or persistence.count:
                persistence.update(astray)
        if refused or self._refusing:
            self._refusing = bool(refused)
            for i, persistence in enumerate(self._refusals):
                persistence.update(bool(refused >> i & 1))


class LinkWatch:
    """Judges the link and the scan's own punctuality, counting in scans."""

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._alarms, scans = alarms, config.control.scans
        self._timeout = scans(config.supervision.link_timeout)
        self._second, self._window = scans(1.0), scans(config.supervision.overrun_window)
        self._overrun_share = config.supervision.overrun_share
        self._silent_for = self._undelivered_for = 0
        self._failing = self._missing = 0.0
        self._claim = Claim.FREE
        self.lost = True
        alarms.put("link_lost", True)

    def check(self, reading: Reading) -> None:
        # A stall of our own counts too: the plant's watchdog cannot tell the two apart.
        silence = self._silent_for + reading.elapsed - reading.link_ok
        self._silent_for = 0 if reading.link_ok else silence
        lost = silence >= self._timeout or self._undelivered_for >= self._timeout or (self.lost and not reading.link_ok)
        lost = lost or reading.claim == Claim.UNHEARD
        if lost != self.lost:
            self.lost, self._undelivered_for, self._failing, self._missing = lost, 0, 0.0, 0.0
            self._alarms.put("link_lost", lost)
            self._alarms.put("link_unreliable", False)
            self._alarms.put("overruns", False)
        if reading.claim != self._claim:
            self._claim = reading.claim
            self._alarms.put("second_controller", reading.claim in (Claim.TAKEN, Claim.INTRUDED))
            self._alarms.put("link_slow", reading.claim == Claim.LAGGING)

    def account(self, reading: Reading, *, undelivered: bool) -> None:
        """Keep the running shares of failed exchanges and of missed scans."""
        self._undelivered_for = self._undelivered_for + reading.elapsed if undelivered else 0
        failed, missed = undelivered or not reading.link_ok, reading.elapsed - 1
        if self.lost:
            return
        if failed or self._failing:
            self._failing += (failed - self._failing) / self._second
            if not UNRELIABLE_SHARE / 2 < self._failing < UNRELIABLE_SHARE:
                self._alarms.put("link_unreliable", self._failing >= UNRELIABLE_SHARE)
        if missed or self._missing:
            self._missing += (missed - reading.elapsed * self._missing) / max(self._window, reading.elapsed)
            self._alarms.put("overruns", self._missing > self._overrun_share)
