"""The machine moves only when asked."""

from tests.search.invariants.base import Invariant, dead_drive_time, sees_speed, unhealthy_input


class NoStartWithoutRequest(Invariant):
    """No standing shaft starts without an accepted start request.

    - sequence: a machine that is stopping or stopped goes to starting or running only on an accepted `Control.start`.
      From shadow, a takeover may go on running; it starts only under `on_reconnect = "resume"`, if the link was lost
      while the machine ran and no stop was accepted since.
    - blocked: no start begins while the last scan and this one show an unhealthy input that trips or blocks a start.
    - shaft: outside `starting`, a shaft at rest is not driven beyond twice the standstill speed. It is at rest once it
      stands with its command at `safe`, or has stood for the dead drive's trip time and a full fall of the command.
      That time runs only outside shadow, with a sound link and speed sensor.
    """

    clauses = ("sequence", "blocked", "shaft")

    def __init__(self, config, verdicts):
        super().__init__(config, verdicts)
        self._blocks = [i for i in config.interlocks.values() if i.signal in config.inputs and i.action != "warn"]
        self._blocked = self._may_resume = False
        self._stood_for, self._at_rest = [0.0] * len(self.drives), [False] * len(self.drives)

    def check(self, scan):
        self._check_sequence(scan)
        for i, drive in enumerate(self.drives):
            self._check_shaft(scan, i, drive)

    def _check_sequence(self, scan):
        was_blocked = self._blocked
        self._blocked = scan.reading.link_ok and any(unhealthy_input(self.config, scan, i) for i in self._blocks)
        runs, ran = (sequence in ("starting", "running") for sequence in (scan.sequence, scan.sequence_before))
        asked = scan.accepted("Control.start")
        if scan.mode == "shadow":
            if scan.mode_before != "shadow":
                self._may_resume = self.config.supervision.on_reconnect == "resume" and (ran or asked)
            self._may_resume &= not (scan.accepted("Control.stop") or scan.request == ("Control.mode", 0))
            return
        if scan.mode_before == "shadow":
            begins, asked = scan.sequence == "starting", asked or self._may_resume
        elif ran:
            return
        else:
            begins = runs
        self.expect(scan, "sequence", asked or not begins, "it starts with no request")
        if was_blocked and self._blocked:
            self.expect(scan, "blocked", not begins, "it starts although an input forbids it")

    def _check_shaft(self, scan, i, drive):
        speed, actuator = scan.truth(drive.speed), drive.actuator
        if scan.sequence == "starting" and scan.in_control:
            self._stood_for[i], self._at_rest[i] = 0.0, False
        elif self._at_rest[i]:
            driven = scan.held[drive.place] > actuator.safe and speed > 2 * drive.standstill
            self.expect(scan, "shaft", not driven, "{} has run up from rest to {:.5g}", drive.speed, speed)
        elif speed < drive.standstill and not scan.faults.has("link"):
            watched = scan.mode != "shadow" and sees_speed(scan, drive)
            self._stood_for[i] = self._stood_for[i] + scan.elapsed if watched else 0.0
            allowed = dead_drive_time(self.config, drive) + (actuator.max - actuator.safe) / actuator.fall_limit
            at_safe = scan.held[drive.place] <= actuator.safe and not scan.command(drive.place) > actuator.safe
            self._at_rest[i] = (at_safe and scan.stops) or self._stood_for[i] > allowed
        else:
            self._stood_for[i] = 0.0
