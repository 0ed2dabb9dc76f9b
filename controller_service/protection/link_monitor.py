"""Alarms for the link to the plant, and for missed scans. `link_lost` and `overruns` are trips."""

import math

from controller_service.laws.base import LawTuning
from controller_service.protection.held_values import HeldValues
from controller_service.signals.alarms import AlarmBoard, builtin_alarm_name
from controller_service.signals.reading import Claim, Reading
from surgeline_core.config.validated import Config

# The link is unreliable once this share of the exchanges fails, averaged over a second. The alarm clears at half of it.
UNRELIABLE_SHARE = 0.1
# Commands count as too late only after this many late scans in a row, because a few lost messages look like a delay.
LATE_SCANS = 10
# A loop that is tuned for its actuator tolerates a further delay of this many times that actuator's lag and dead time.
TOLERATED_LAGS = 1.5


def longest_command_delay(config: Config) -> float:
    """Return the delay in s that the tuning tolerates, beyond `io.cycle`."""
    if config.supervision.max_command_delay:
        return config.supervision.max_command_delay
    actuators = [config.actuators[setpoint.actuator] for setpoint in config.setpoints.values()]
    quickest = min((actuator.lag + actuator.dead_time for actuator in actuators), default=0.0)
    period = config.control.period
    return min(max(TOLERATED_LAGS * quickest, period) + period, config.supervision.link_timeout)


class LinkMonitor:
    """Monitors the link. Call `check` at the start of each scan, and `count_failures` at its end.

    Attributes:
        lost: Whether readings or commands have failed for the link timeout. It is true until the first answer.
        too_slow: Whether commands act later than the tuning tolerates.
    """

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        scans = config.control.scans
        self._alarms = alarms
        self._scans_per_second = scans(1.0)
        self._claim = Claim.FREE

        self.lost = True
        alarms.set_cause("link_lost", True)
        self._timeout_scans = scans(config.supervision.link_timeout)
        self._silent_for = self._undelivered_for = 0  # in periods

        self._failed_share = 0.0  # of the exchanges
        self._missed_share = 0.0  # of the scans
        self._overrun_window_scans = scans(config.supervision.overrun_window)
        self._overrun_share = config.supervision.overrun_share

        self.too_slow = False
        self._too_slow_alarm = builtin_alarm_name(config, "link_too_slow")
        self._longest_delay = longest_command_delay(config)
        self._io_cycle = config.io.cycle
        self._held = HeldValues(config)
        self._held_alarm = builtin_alarm_name(config, "values_held")
        self._late_scans = self._late_scans_for_law = 0
        self._in_time_for = 0  # in periods

    def check(self, reading: Reading, law: LawTuning) -> None:
        """Update `lost`, `too_slow` and their alarms. `law` is the selected law's tuning, with its own delay limit."""
        # Missed scans count as silence too, because the plant's watchdog cannot tell them from a lost link.
        if reading.link_ok:
            silent_for = self._silent_for + reading.elapsed - 1
            self._silent_for = 0
        else:
            silent_for = self._silent_for = self._silent_for + reading.elapsed
        lost = (
            silent_for >= self._timeout_scans
            or self._undelivered_for >= self._timeout_scans
            or (self.lost and not reading.link_ok)
            or reading.claim == Claim.NOT_RECEIVED
        )
        if lost != self.lost:
            self._set_lost(lost)
        if reading.claim != self._claim:
            self._claim = reading.claim
            self._alarms.set_cause("second_controller", reading.claim in (Claim.TAKEN, Claim.SECOND_WRITER))
            self._alarms.set_cause("link_slow", reading.claim == Claim.LAGGING)
        if not reading.link_ok:
            return
        held = self._held
        was_held = held.hold
        held.update(reading.values, reading.elapsed)
        if held.hold != was_held:
            self._alarms.set_cause(self._held_alarm, bool(held.hold))
        if reading.command_delay or held.hold or self._late_scans or self._late_scans_for_law or self.too_slow:
            self._check_delay(reading, law)

    def _set_lost(self, lost: bool) -> None:
        """Note that the link was lost or has come back. The failure counts start again."""
        self.lost = lost
        self._undelivered_for = 0
        self._failed_share = self._missed_share = 0.0
        self._alarms.set_cause("link_lost", lost)
        self._alarms.set_cause("link_unreliable", False)
        self._alarms.set_cause("overruns", False)

    @property
    def too_slow_for_law(self) -> bool:
        """Whether commands act later than the selected law's own `max_command_delay`."""
        return self._late_scans_for_law >= LATE_SCANS

    def restart_law_check(self) -> None:
        """Restart the count behind `too_slow_for_law`. Call this once the fallback law has taken over."""
        self._late_scans_for_law = 0

    def _check_delay(self, reading: Reading, law: LawTuning) -> None:
        """Set `too_slow` after LATE_SCANS late scans in a row, and clear it after a second without a late scan."""
        # A PLC that holds its inputs and outputs delays the loop by as long. A delay right at a limit is not late.
        delay = (max(reading.command_delay, self._held.hold) - self._io_cycle) * (1 - 1e-9)
        late_for_law = delay > (law.max_command_delay or math.inf)
        self._late_scans_for_law = self._late_scans_for_law + 1 if late_for_law else 0
        if delay > self._longest_delay or (late_for_law and not law.fallback):
            self._late_scans += 1
            self._in_time_for = 0
        else:
            self._late_scans = 0
            self._in_time_for += reading.elapsed
        if self._late_scans >= LATE_SCANS:
            self.too_slow = True
        elif self._in_time_for >= self._scans_per_second:
            self.too_slow = False
        self._alarms.set_cause(self._too_slow_alarm, self.too_slow)

    def count_failures(self, reading: Reading, *, undelivered: bool) -> None:
        """Update the moving averages of failed exchanges and of missed scans, and their alarms.

        `undelivered` says that this scan's commands did not reach the plant, because the read or the write failed.
        """
        if undelivered and (reading.link_ok or not self.lost):
            self._undelivered_for += reading.elapsed
        else:
            self._undelivered_for = 0
        if self.lost:
            return
        failed = 1.0 if undelivered or not reading.link_ok else 0.0
        if failed or self._failed_share:
            self._failed_share += (failed - self._failed_share) / self._scans_per_second
            if not UNRELIABLE_SHARE / 2 < self._failed_share < UNRELIABLE_SHARE:
                self._alarms.set_cause("link_unreliable", self._failed_share >= UNRELIABLE_SHARE)
        missed = reading.elapsed - 1
        if missed or self._missed_share:
            window = max(self._overrun_window_scans, reading.elapsed)
            self._missed_share += (missed - reading.elapsed * self._missed_share) / window
            self._alarms.set_cause("overruns", self._missed_share > self._overrun_share)
