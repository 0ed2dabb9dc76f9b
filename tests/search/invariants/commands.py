"""What may be written."""

import math

from surgeline_core.tags import Quality
from tests.search.invariants.base import ROUNDING, Invariant, sees_speed
from tests.search.invariants.stopping import SPEED_TOLERANCE


class CommandsKeepTheirLimits(Invariant):
    """Commands are finite, in range and within their rates, and none is guessed.

    - range: each lies between the lower of `min` and `safe`, and `max`. Only the safe action may leave one unwritten.
    - rate: each moves by at most its rate times the time since it was last sent or taken over, up to the link
      timeout. It moves from the last value sent; after a takeover or with a faulty link also from the PLC's, or without
      a read-back from the measured position. The safe action may then write `safe` at once for an unreadable one.
      In a stop in which a drive's `_not_following` has shown, that drive's command may fall in a step.
    - shadow: nothing is written in shadow.
    - unknown: manual and auto are not entered while the last reading in shadow and this one show a command with
      neither a read-back nor a Good position.
    """

    clauses = ("range", "rate", "shadow", "unknown")

    def __init__(self, config, verdicts):
        super().__init__(config, verdicts)
        self._actuators = list(enumerate(config.actuators.items()))
        self._unknown, self._not_following = set(), set()

    def check(self, scan):
        self._check_takeover(scan)
        not_following = {drive.name for drive in self.drives if scan.shown(f"Alarms.{drive.name}_not_following")}
        self._not_following = not_following | self._not_following if scan.stops else not_following
        if scan.mode == "shadow":
            self.expect(scan, "shadow", scan.written is None, "{} is written", scan.written)
        for place, (name, actuator) in self._actuators if scan.written else ():
            command, slack = scan.written[place], ROUNDING * actuator.span
            if math.isnan(command) and scan.stops and scan.takes_anew(place):
                continue
            within = actuator.lowest - slack <= command <= actuator.max + slack
            self.expect(scan, "range", within, "{} is {:.6g}", name, command)
            may_be_unknown = scan.takes_anew(place) and scan.faults.has("unreadable", name)
            if not (may_be_unknown and scan.stops and command == actuator.safe):
                self._check_rate(scan, place, name, actuator)

    def _check_takeover(self, scan):
        if not scan.reading.link_ok:
            return
        before, present = self._unknown, scan.reading.present_commands
        now = {name for i, (name, _) in self._actuators if math.isnan(present[i]) and scan.good_reading(name) is None}
        self._unknown = now if scan.mode == "shadow" else set()
        if scan.mode_before == "shadow" and before & now:
            self.expect(scan, "unknown", not scan.in_control, "it takes over with {} unknown", sorted(before & now))

    def _check_rate(self, scan, place, name, actuator):
        # A value that was read had been there for a period at least.
        since = scan.time - max(scan.sent_at[place], scan.watched_at - self.period)
        time, slack = min(since, self.timeout), ROUNDING * actuator.span
        command, origins = scan.written[place], scan.origins(place)
        rise, fall = actuator.rate * time + slack, actuator.fall_limit * time + slack
        fall = math.inf if scan.stops and name in self._not_following else fall
        within = any(-fall <= command - origin <= rise for origin in origins)
        self.expect(scan, "rate", within, "{} goes from {} to {:.6g} in {:.3g} s", name, origins, command, time)


class NoRiseOnLimitedReading(Invariant):
    """In auto, while a value that a drive controls has a limit bit, no drive takes its shaft beyond its former speed.

    - command: a speed command does not exceed what it was before.
    - torque: a torque does not rise beyond what it was before while its shaft is 1 % of the top speed faster than it
      was then, and still gains speed. It needs sound sensors, a sound drive and a sound link.

    "Before" is the last scan without a `_saturated` alarm, or any later one without that limit bit.
    """

    clauses = ("command", "torque")

    def __init__(self, config, verdicts):
        super().__init__(config, verdicts)
        driven = [name for name, s in config.setpoints.items() if s.actuator in (drive.name for drive in self.drives)]
        self._controlled = [i for i, name in enumerate(config.sensors) if name in driven]
        self._alarms = [f"Alarms.{name}_saturated" for name in config.sensors]
        self._before, self._speeds = {}, {}

    def check(self, scan):
        limited = any(scan.reading.qualities[i] in (Quality.HIGH_LIMIT, Quality.LOW_LIMIT) for i in self._controlled)
        regulates = scan.mode == "auto" and scan.sequence == "running" and scan.sequence_before != "starting"
        if not (regulates and (limited or any(map(scan.shown, self._alarms)))):
            self._before.clear()
            return
        for drive in self.drives:
            now = scan.command(drive.place), scan.truth(drive.speed)
            before = self._before.setdefault(drive.name, (max(scan.origins(drive.place)), now[1]))
            if scan.written and limited:
                self._check_drive(scan, drive, *before)
            elif scan.written:
                self._before[drive.name] = tuple(map(max, before, now))
            self._speeds[drive.name] = now[1]

    def _check_drive(self, scan, drive, ceiling, former_speed):
        command, speed, has = scan.command(drive.place), scan.truth(drive.speed), scan.faults.has
        exceeds = command > ceiling + ROUNDING * drive.actuator.span
        breach = "{} rises from {:.6g} to {:.6g} on a limited reading", drive.name, ceiling, command
        if drive.name == drive.speed:
            self.expect(scan, "command", not exceeds, *breach)
        elif sees_speed(scan, drive) and not (has("link") or has("actuator", drive.name) or has("emergency_stop")):
            faster = speed > former_speed + SPEED_TOLERANCE * self.config.model.speed_range[1]
            rises = command > max(scan.origins(drive.place)) and speed > self._speeds.get(drive.name, speed)
            misled = any(has("misleading", name) for name in self.config.sensors if name not in self.config.setpoints)
            self.expect(scan, "torque", misled or not (exceeds and faster and rises), *breach)
