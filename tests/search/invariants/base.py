"""What the invariants share."""

from tests.search.scan import drives

# For rounding alone, as a share of a command's range.
ROUNDING = 1e-9
# Noise stays within so many standard deviations.
SIGMAS = 6


class Verdicts:
    """The clauses whose premise has held in this sequence, and the first breach of each."""

    def __init__(self):
        self.exercised, self.violations = set(), {}


class Invariant:
    clauses = ()

    def __init__(self, config, verdicts):
        self.config, self.period, self.drives = config, config.control.period, drives(config)
        self.timeout, self._verdicts = config.supervision.link_timeout, verdicts
        self._names = {clause: f"{type(self).__name__}.{clause}" for clause in self.clauses}

    def expect(self, scan, clause, holds, breach="", *values):
        name = self._names[clause]
        self._verdicts.exercised.add(name)
        if not holds and name not in self._verdicts.violations:
            where = f"at {scan.time:.3f} s, {scan.mode} and {scan.sequence}"
            self._verdicts.violations[name] = f"{where}: {breach.format(*values)}"


def unhealthy_input(config, scan, interlock):
    """Whether this scan shows the input beyond its limit, not a number, or with any status but Good."""
    i = list(config.inputs).index(interlock.signal)
    value = scan.reading.inputs[i]
    return bool(scan.reading.input_qualities[i]) or value != value or not interlock.allows(value)


def sees_speed(scan, drive):
    """Whether the shaft has a speed sensor, and that is free of faults."""
    faults = scan.faults
    return drive.sensor and not (faults.has("misleading", drive.speed) or faults.has("missing", drive.speed))


def stands(scan, drive):
    """Whether a sound sensor shows the shaft below its standstill speed, whatever the noise."""
    speed = abs(scan.truth(drive.speed))  # a load can turn it backward
    return sees_speed(scan, drive) and speed < drive.standstill - SIGMAS * drive.sensor.deviation


def dead_drive_time(config, drive):
    """The time in which a drive that does not answer has to be found: 1.25 `follow_time`, after its own delays."""
    actuator = drive.actuator
    return 1.25 * actuator.follow_time + actuator.lag + actuator.dead_time + config.io.cycle
