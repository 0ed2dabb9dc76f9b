"""A lasting cause trips in time."""

import math

from controller_service.protection.link_monitor import LATE_SCANS, longest_command_delay
from surgeline_core.tags import Quality
from tests.search.invariants.base import SIGMAS, Invariant, dead_drive_time, sees_speed, stands, unhealthy_input

SPARE_SCANS = 2
FROZEN_CYCLES = 10
# A torque drive is dead when it is asked for this share of its range or more, and gives this share of that or less.
TELLING_TORQUE, DEAD_SHARE = 0.25, 0.1


class LastingCauseTrips(Invariant):
    """In manual and auto, no cause shows for longer than its time and two more scans.

    Each scan that shows the cause counts the time since the one before, missed scans included. A missing sample
    neither counts nor clears. A lost link may end in shadow, if `on_reconnect` says so.

    - interlock: a Good reading is beyond the limit, for `delay`. A frozen sensor is exempt.
    - input: it is unhealthy, not a number, or not Good, for `delay`.
    - sensor: a required one is Bad, stale, forced, not a number or out of range, for `coast_time` longer than it is
      good; or it was noisy and is frozen, for `frozen_after`.
    - actuator: its true position is further than `follow_tolerance`, its dead band and its sensor's noise from where
      any lag and delay up to its own would have it, for `follow_time` and its delays. A misleading sensor is exempt.
    - dead_drive: while running, a drive without a position sensor gives a tenth or less of a command that is a quarter
      of its range or more, for 1.25 `follow_time` and its delays. It needs a sound speed sensor.
    - stall: the shaft stands while running, for as long. It needs that sensor too.
    - link: no write is delivered for `link_timeout`.
    - delay: auto goes on while commands take two periods more than `max_command_delay` and a PLC cycle, for that
      delay, the link timeout and ten scans. Lost messages and missed scans are exempt.
    """

    clauses = ("interlock", "input", "sensor", "actuator", "dead_drive", "stall", "link", "delay")

    def __init__(self, config, verdicts):
        super().__init__(config, verdicts)
        self._trips = [(name, lock) for name, lock in config.interlocks.items() if lock.action == "trip"]
        self._required = [(i, name, s) for i, (name, s) in enumerate(config.sensors.items()) if s.required]
        self._followers = [
            (i, name, actuator, config.sensors[name])
            for i, (name, actuator) in enumerate(config.actuators.items())
            if actuator.follow_tolerance is not None and name in config.sensors
        ]
        self._shown = {}  # by clause and subject: for how long, in how many scans past its time, and its time
        self._bands, self._recent, self._noise = {}, {}, {}
        self._too_late = longest_command_delay(config) + config.io.cycle + 2 * self.period

    def check(self, scan):
        self._follow_commands(scan)
        if not scan.in_control:
            for (clause, _), (shown, _, time) in self._shown.items():
                if shown + scan.elapsed >= time / 2:
                    self.expect(scan, clause, True)
            self._shown.clear()
            self._noise.clear()
            self._note_prompt_trip(scan)
            return
        self._count(scan, "link", "a silent link", not scan.delivered, self.timeout)
        self._check_delay(scan)
        if scan.reading.link_ok:
            self._check_interlocks(scan)
            self._check_sensors(scan)
            self._check_actuators(scan)
            self._check_drives(scan)

    def _note_prompt_trip(self, scan):
        """An input without a delay trips before anything is counted."""
        if scan.mode == "safe" != scan.mode_before and scan.reading.link_ok:
            inputs = [lock for _, lock in self._trips if lock.signal in self.config.inputs and not lock.delay]
            if any(unhealthy_input(self.config, scan, lock) for lock in inputs):
                self.expect(scan, "input", True)

    def _count(self, scan, clause, subject, present, time):
        key = clause, subject
        if not present:
            self._shown.pop(key, None)
            return
        # The cause may have begun just before its first sample.
        shown, late, _ = self._shown.get(key) or (self.period - scan.elapsed, 0, time)
        shown += scan.elapsed
        late += shown >= time
        self._shown[key] = shown, late, time
        if late > SPARE_SCANS:
            self.expect(scan, clause, False, "{} has shown for {:.3g} s; its time is {:.3g} s", subject, shown, time)

    def _check_delay(self, scan):
        delay = scan.faults.active.get("Faults.link.delay", 0.0)
        late = delay >= self._too_late and scan.delivered and scan.elapsed == self.period
        if late and scan.mode_before == "auto" != scan.mode and not scan.request:
            self.expect(scan, "delay", True)
        time = delay + self.timeout + LATE_SCANS * self.period
        self._count(scan, "delay", "a late link", late and scan.mode == "auto", time)

    def _check_interlocks(self, scan):
        for name, lock in self._trips:
            if lock.signal in self.config.inputs:
                self._count(scan, "input", name, unhealthy_input(self.config, scan, lock), lock.delay)
            elif (value := scan.good_reading(lock.signal)) is not None:
                beyond = not lock.allows(value) and f"Faults.{lock.signal}.freeze" not in scan.faults.active
                self._count(scan, "interlock", name, beyond, lock.delay)

    def _check_sensors(self, scan):
        for i, name, sensor in self._required:
            key, good = ("sensor", name), scan.good_reading(name) is not None
            if not good and scan.reading.qualities[i] not in (Quality.HIGH_LIMIT, Quality.LOW_LIMIT):
                self._count(scan, *key, True, self.config.estimator.coast_time)
            elif key in self._shown:
                shown, _, time = self._shown.pop(key)
                if shown > scan.elapsed:
                    self._shown[key] = shown - scan.elapsed, 0, time
            frozen = self._was_noisy(name, sensor, scan.good_reading(name))
            frozen = frozen and f"Faults.{name}.freeze" in scan.faults.active
            if good or not frozen:
                time = max(sensor.frozen_after, FROZEN_CYCLES * self.config.io.cycle)
                self._count(scan, "sensor", f"a frozen {name}", frozen, time)

    def _was_noisy(self, name, sensor, value):
        """Whether the reading turned round in most of its last ten changes, by more than rounding explains."""
        last, change, turns = self._noise.get(name, (value, 0.0, ()))
        if value is not None and value != last:
            step = value - last if last is not None else 0.0
            turned = step * change < -(0.1 * sensor.noise**2 + 1.5 * sensor.resolution**2)
            last, change, turns = value, step, (*turns[-9:], turned)
        self._noise[name] = last, change, turns
        return sum(turns) > 5

    def _follow_commands(self, scan):
        """Each band holds the commands that are still on their way, and the position that a healthy actuator has."""
        for i, name, actuator, sensor in self._followers:
            command = scan.sent[i] if scan.carries_on(i) else scan.held[i]
            oldest = scan.time - actuator.dead_time - sensor.lag - self.config.io.cycle
            recent = [(at, value) for at, value in self._recent.get(name, ()) if at > oldest]
            self._recent[name] = recent = [*recent, (scan.time, command)]
            least, most = min(value for _, value in recent), max(value for _, value in recent)
            low, high = self._bands.get(name, (command, command))
            kept = math.exp(-scan.elapsed / actuator.lag) if actuator.lag else 0.0
            self._bands[name] = least + kept * min(low - least, 0.0), most + kept * max(high - most, 0.0)

    def _check_actuators(self, scan):
        for _, name, actuator, sensor in self._followers:
            if scan.good_reading(name) is None:
                continue
            (low, high), position = self._bands[name], scan.truth(name)
            tolerance = actuator.follow_tolerance + actuator.deadband + SIGMAS * sensor.deviation
            not_following = not low - tolerance <= position <= high + tolerance and not scan.faults.has(
                "misleading", name
            )
            time = actuator.follow_time + actuator.dead_time + sensor.lag + self.config.io.cycle
            self._count(scan, "actuator", name, not_following, time)

    def _check_drives(self, scan):
        for drive in self.drives:
            judged = scan.sequence == "running" and sees_speed(scan, drive)
            actuator, time = drive.actuator, dead_drive_time(self.config, drive)
            self._count(scan, "stall", drive.speed, judged and stands(scan, drive), time)
            if drive.name not in self.config.sensors:
                asked = scan.held[drive.place] >= actuator.min + TELLING_TORQUE * actuator.span
                cut = scan.truth(drive.name) <= DEAD_SHARE * scan.held[drive.place]
                self._count(scan, "dead_drive", drive.name, judged and asked and cut, time)
