"""The link's health, and the scan's own punctuality."""

import math

from controller_service.laws.base import LawTuning
from controller_service.signals.alarms import AlarmBoard, own_alarm
from controller_service.signals.reading import Claim, Reading
from surgeline_core.config.load import Config

# The link is unreliable once this share of the exchanges fails, averaged over a second.
UNRELIABLE_SHARE = 0.1
# Commands count as too late after so many late scans in a row: a few lost messages look like a delay too.
LATE_SCANS = 10
# A loop that is tuned for its actuator bears a further delay of this many times that actuator's lag and dead time.
BEARABLE_LAGS = 1.5


def longest_command_delay(config: Config) -> float:
    """The delay in s that the tuning bears, beyond `io.cycle`."""
    if config.supervision.max_command_delay:
        return config.supervision.max_command_delay
    actuators = [config.actuators[setpoint.actuator] for setpoint in config.setpoints.values()]
    quickest = min((actuator.lag + actuator.dead_time for actuator in actuators), default=0.0)
    period = config.control.period
    return min(max(BEARABLE_LAGS * quickest, period) + period, config.supervision.link_timeout)


class LinkMonitor:
    """`lost`: the plant does not answer. `too_slow`: commands act later than the tuning bears. Times count in scans."""

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._alarms, scans = alarms, config.control.scans
        self._timeout = scans(config.supervision.link_timeout)
        self._second, self._window = scans(1.0), scans(config.supervision.overrun_window)
        self._overrun_share = config.supervision.overrun_share
        self._silent_for = self._undelivered_for = 0
        self._failing = self._missing = 0.0
        self._claim = Claim.FREE
        self._longest_delay = longest_command_delay(config)
        self._too_slow_alarm = own_alarm(config, "link_too_slow")
        self._late_scans = self._late_for_law = self._in_time_for = 0
        self._io_cycle = config.io.cycle
        self.lost, self.too_slow = True, False
        alarms.put("link_lost", True)

    def check(self, reading: Reading, law: LawTuning) -> None:
        """`law` is the selected law's tuning, which may bear less delay than the others."""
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
        if reading.link_ok and (reading.command_delay or self._late_scans or self._late_for_law or self.too_slow):
            self._check_delay(reading, law)

    @property
    def too_slow_for_law(self) -> bool:
        return self._late_for_law >= LATE_SCANS

    def restart_law_check(self) -> None:
        self._late_for_law = 0

    def _check_delay(self, reading: Reading, law: LawTuning) -> None:
        delay = (reading.command_delay - self._io_cycle) * (1 - 1e-9)
        late_for_law = delay > (law.max_command_delay or math.inf)
        self._late_for_law = self._late_for_law + 1 if late_for_law else 0
        late = delay > self._longest_delay or (late_for_law and not law.fallback)
        self._late_scans = self._late_scans + 1 if late else 0
        self._in_time_for = 0 if late else self._in_time_for + reading.elapsed
        self.too_slow = self._late_scans >= LATE_SCANS or (self.too_slow and self._in_time_for < self._second)
        self._alarms.put(self._too_slow_alarm, self.too_slow)

    def count_failures(self, reading: Reading, *, undelivered: bool) -> None:
        """Keep the running shares of failed exchanges and of missed scans.

        `undelivered`: this scan had commands for the plant, and they did not get there, whichever half failed.
        """
        counts = undelivered and (reading.link_ok or not self.lost)
        self._undelivered_for = self._undelivered_for + reading.elapsed if counts else 0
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
