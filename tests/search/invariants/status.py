"""What the controller says of itself and of the machine."""

import math

from tests.search.invariants.base import SIGMAS, Invariant, sees_speed, stands

# A reading has caught up after so many of its lags.
SETTLED_LAGS = 5


class SafeIsLatched(Invariant):
    """Safe is left only on an accepted `Control.reset`, and then for manual with the machine stopping or stopped."""

    clauses = ("held", "reset")

    def check(self, scan):
        if scan.mode_before != "safe":
            return
        if not scan.accepted("Control.reset"):
            self.expect(scan, "held", scan.mode == "safe", "safe is left with no reset")
        elif not scan.faults.has("link"):  # a link that is lost in the same scan may lead on to shadow
            self.expect(scan, "reset", scan.stops and scan.mode != "auto", "a reset leads here")


class StatusIsTrue(Invariant):
    """`Outputs.run`, `Outputs.fault` and "stopped" tell the truth.

    - run: each write has it true while starting or running, unchanged while stopping, and false when stopped.
    - fault: each write has it true in safe, and false otherwise.
    - stopped: it begins with every true speed below the standstill speed, and ends once one has been above twice that
      for two scans and its sensor's delay; 6 standard deviations of noise are allowed. An estimated speed may be off by
      the standstill speed. Exempt are a faulty link, a misleading sensor, and an estimate while the drive has a fault
      or the PLC's own stop acts.
    - complete: outside shadow, a machine whose commands are written as safe and whose shafts are measured to stand is
      stopped within that same time.
    """

    clauses = ("run", "fault", "stopped", "complete")

    def __init__(self, config, verdicts):
        super().__init__(config, verdicts)
        self._run, self._safe = len(config.actuators), [actuator.safe for actuator in config.actuators.values()]
        lag = max(drive.sensor.lag if drive.sensor else 0.0 for drive in self.drives)
        self._delay = SETTLED_LAGS * lag + config.io.cycle
        self._since = {}

    def check(self, scan):
        if scan.written:
            self._check_outputs(scan)
        sound = not scan.faults.has("link")
        for drive in self.drives:
            speed = scan.truth(drive.speed)
            limit = self._highest_stopped_speed(scan, drive) if sound and scan.sequence == "stopped" else None
            above = limit is not None and speed > limit
            wrong = self._lasts(scan, drive.name, above) or (above and scan.sequence_before != "stopped")
            if limit is not None:
                self.expect(scan, "stopped", not wrong, "{} is {:.5g}, above {:.5g}", drive.speed, speed, limit)
        at_rest = sound and scan.stops and scan.held[: self._run] == self._safe == (scan.written or [])[: self._run]
        if self._lasts(scan, "rest", at_rest and all(stands(scan, drive) for drive in self.drives)):
            self.expect(scan, "complete", scan.sequence == "stopped", "the machine stands")

    def _check_outputs(self, scan):
        run, fault = (
            scan.held[i] if math.isnan(scan.command(i)) else scan.command(i) for i in (self._run, self._run + 1)
        )
        unchanged = scan.held[self._run], scan.sent[self._run]
        holds = run in unchanged if scan.sequence == "stopping" else run == (scan.sequence != "stopped")
        self.expect(scan, "run", holds, "Outputs.run is {}", run)
        self.expect(scan, "fault", fault == (scan.mode == "safe"), "Outputs.fault is {}", fault)

    def _lasts(self, scan, subject, present):
        if not present:
            self._since.pop(subject, None)
            return False
        return scan.time - self._since.setdefault(subject, scan.time) > self._delay + 2 * scan.elapsed

    def _highest_stopped_speed(self, scan, drive):
        limit = drive.standstill * (2 if scan.sequence_before == "stopped" else 1)
        if sees_speed(scan, drive):
            return limit + SIGMAS * drive.sensor.deviation
        has = scan.faults.has
        misled = any(has("misleading", name) for name in self.config.sensors)
        return None if misled or has("actuator", drive.name) or has("emergency_stop") else limit + drive.standstill


class ScanRaisesNoError(Invariant):
    """No scan raises an error, whether the controller catches it or not."""

    clauses = ("error",)

    def check(self, scan):
        self.expect(scan, "error", scan.error is None, "{!r}", scan.error)
