"""What a stop and a trip do."""

import math
from dataclasses import dataclass

from controller_service.signals.reading import Claim
from tests.search.invariants.base import ROUNDING, Invariant, sees_speed

# A gain of less than this share of the map's top speed cannot be told from noise in time.
SPEED_TOLERANCE = 0.01


@dataclass
class _Stop:
    speed: float
    command: float
    first_load: float = math.nan
    least_load: float = math.inf
    acceleration: float = 0.0
    longest_scan: float = 0.0
    excused: bool = False
    not_following_scans: int = 0
    speed_when_released: float = math.nan


class StopAddsNoSpeed(Invariant):
    """A stop or a trip never adds speed.

    - command: while stopping, stopped or safe, no drive's command is above the last one sent, or after a
      takeover or a lost link, above the one that it takes over.
    - speed: the true speed gains at most a·(delay + fall) + 1 % of the map's top speed. a is the highest acceleration
      since the stop began. The delay is two scans, two PLC cycles, the sensor's lag, the drive's dead time, and a
      torque's lag. The fall is the time in which a command that drops at its full rate stops the acceleration.
      A stop is exempt from the moment that the drive, its read-back, its speed sensor or the link has a fault, or
      the PLC's own stop acts.
    - released: if the PLC's own stop is released after a stop has shown the drive's `_not_following` and written once
      more, the true speed gains at most 1 % of the map's top speed. It needs a speed sensor, and no other fault.
    """

    clauses = ("command", "speed", "released")

    def __init__(self, config, verdicts):
        super().__init__(config, verdicts)
        self._speeds, self._stops = [math.nan] * len(self.drives), [None] * len(self.drives)

    def check(self, scan):
        for i, drive in enumerate(self.drives):
            speed = scan.truth(drive.speed)
            acceleration, self._speeds[i] = (speed - self._speeds[i]) / scan.elapsed, speed
            if not scan.stops:
                self._stops[i] = None
                continue
            if not math.isnan(command := scan.command(drive.place)):
                goes_on = scan.carries_on(drive.place) and scan.mode_before != "shadow"
                before = scan.sent[drive.place] if goes_on else max(scan.origins(drive.place))
                holds = command <= before + ROUNDING * drive.actuator.span
                self.expect(scan, "command", holds, "{} rises from {:.6g} to {:.6g}", drive.name, before, command)
            stop = self._stops[i] = self._stops[i] or _Stop(speed, scan.held[drive.place])
            stop.acceleration = max(stop.acceleration, acceleration)
            if drive.name != drive.speed:
                load = scan.truth(drive.name) - self.config.model.parameters.inertia * acceleration
                stop.first_load = load if math.isnan(stop.first_load) else stop.first_load
                stop.least_load = min(stop.least_load, load)
            stop.longest_scan = max(stop.longest_scan, scan.elapsed)
            self._check_release(scan, drive, stop, speed)
            stop.excused = stop.excused or self._is_hindered(scan, drive)
            if not stop.excused and speed > stop.speed and scan.held[drive.place] > drive.actuator.safe:
                gain, most = speed - stop.speed, self._unavoidable(drive, stop)
                self.expect(scan, "speed", gain <= most, "{} gains {:.5g}; {:.5g} at most", drive.speed, gain, most)

    def _check_release(self, scan, drive, stop, speed):
        if not drive.sensor or scan.faults.has_any_but("emergency_stop"):
            stop.not_following_scans, stop.speed_when_released = 0, math.nan
        elif "Plc.emergency_stop" in scan.faults.active:
            stop.not_following_scans += bool(scan.shown(f"Alarms.{drive.name}_not_following"))
            stop.speed_when_released = speed if stop.not_following_scans > 1 else math.nan
        elif not math.isnan(stop.speed_when_released):
            gain = speed - stop.speed_when_released if scan.held[drive.place] > drive.actuator.safe else 0.0
            most = SPEED_TOLERANCE * self.config.model.speed_range[1]
            self.expect(scan, "released", gain <= most, "{} gains {:.5g}; {:.5g} at most", drive.speed, gain, most)

    def _is_hindered(self, scan, drive):
        has = scan.faults.has
        if has("link") or has("emergency_stop") or has("actuator", drive.name) or has("unreadable", drive.name):
            return True
        return drive.sensor and not sees_speed(scan, drive)

    def _unavoidable(self, drive, stop):
        actuator, acceleration = drive.actuator, stop.acceleration
        delay = 2 * (stop.longest_scan + self.config.io.cycle) + actuator.dead_time
        delay += drive.sensor.lag if drive.sensor else 0.0
        if drive.name == drive.speed:
            fall = max(stop.command - stop.speed, 0.0) / (actuator.fall_limit + acceleration)
        else:  # the first surplus falls in a straight line, so half of its time counts
            surplus = max(stop.command - stop.first_load, 0.0) / 2 + stop.first_load - stop.least_load
            fall = actuator.lag + surplus / actuator.fall_limit
        return acceleration * (delay + fall) + SPEED_TOLERANCE * self.config.model.speed_range[1]


class SafeActionFollowsTime(Invariant):
    """The safe action follows time, not scans.

    - ramp: from one period after its `safe_delay`, each write takes a command nearer to `safe` by at least its safe
      rate times the time since the last scan, up to the link timeout. On a takeover or with a faulty link that time is
      one period, and the delay may begin anew after a lost link.
      A drive below its safe value stays there, and an unknown one whose safe value is a speed may stay unwritten.
    - valves: no valve moves away from `safe`.
    - written: outside shadow, every scan with a sound link writes.
    """

    clauses = ("ramp", "valves", "written")

    def __init__(self, config, verdicts):
        super().__init__(config, verdicts)
        self._began = None
        self._actuators = list(enumerate(config.actuators.items()))
        self._drive_names = {drive.name for drive in self.drives}

    def check(self, scan):
        if scan.mode != "shadow" and not scan.faults.has("link"):
            self.expect(scan, "written", scan.written is not None, "nothing is written")
        if not scan.stops:
            self._began = None
            return
        if self._began is None or scan.accepted("Control.start") or scan.shown("Scan.claim") == Claim.LISTENING:
            self._began = scan.time
        for place, (name, actuator) in self._actuators if scan.written else ():
            self._check_progress(scan, place, name, actuator)

    def _check_progress(self, scan, place, name, actuator):
        command, origins, is_drive = scan.command(place), scan.origins(place), name in self._drive_names
        waited = scan.time - scan.elapsed - self._began >= actuator.safe_delay
        if math.isnan(command):
            if waited and scan.held[place] != actuator.safe and not (is_drive and actuator.safe > 0):
                self.expect(scan, "ramp", False, "{} is still not written", name)
            return
        before = max(origins, key=lambda origin: abs(origin - actuator.safe))
        distance, left = abs(before - actuator.safe), abs(command - actuator.safe) - ROUNDING * actuator.span
        if not is_drive:
            self.expect(scan, "valves", left <= distance, "{} goes from {:.5g} to {:.5g}", name, before, command)
        if waited and distance and not (is_drive and min(origins) < actuator.safe):
            rate = min(actuator.safe_rate, actuator.fall_limit if before > actuator.safe else actuator.rate)
            time = self.period if scan.takes_anew(place) else min(scan.elapsed, self.timeout)
            breach = "{} goes only from {:.6g} to {:.6g} in {:.3g} s"
            self.expect(scan, "ramp", left <= max(distance - rate * time, 0.0), breach, name, before, command, time)
