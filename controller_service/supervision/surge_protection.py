"""Anti-surge control of one machine's recycle valve, after the law and in manual too."""

import math

from controller_service.laws.pi_element import PiElement
from controller_service.supervision.alarms import AlarmBoard
from controller_service.supervision.flow_doubt import FlowDoubt
from controller_service.supervision.surge_detector import SurgeDetector
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine
from surgeline_core.units import PRESSURE

# The look-ahead uses the margin's slope, smoothed over this share of the lead time.
SLOPE_SMOOTHING = 0.25
# This far right of the control line a valve never opens, or noise would keep it from ever shutting.
CLOSING_ONLY_BEYOND = 0.05


class SurgeProtection:
    """`demand` is the least opening that the valve may have."""

    def __init__(self, config: Config, machine: Machine, alarms: AlarmBoard) -> None:
        self._settings = settings = config.protection
        self._alarms, self._machine, self._period = alarms, machine, config.control.period
        names, scans = list(config.actuators), config.control.scans
        assert machine.recycle is not None
        self._valve, self._drive = names.index(machine.recycle), names.index(machine.drive)
        self._shut, self._open = config.actuators[machine.recycle].min, config.actuators[machine.recycle].max
        self._drive_span = config.actuators[machine.drive].span
        self._margin = config.dynamics.index[machine.signal("surge_margin")]
        self._pi = PiElement(settings.gain, settings.integral_time, self._period, self._period)
        self._slope_share = min(1.0, self._period / (SLOPE_SMOOTHING * settings.lead_time or self._period))
        self._washout = math.exp(-self._period / settings.feed_forward_time)
        self._close_step = settings.close_rate * self._period
        self._hold_scans, self._memory_scans = scans(settings.trip_hold), scans(settings.cycle_memory)
        self.sensor: int | None = None
        if settings.detection and (name := machine.signal(settings.detection.sensor)) in config.sensors:
            self.sensor = list(config.sensors).index(name)
            self._window_scans = scans(settings.detection.window)
            swing, gradual = config.protection_limits.detection_swing, config.model.signals[name].dimension == PRESSURE
            self._detector = SurgeDetector(swing, self._window_scans, gradual=gradual)
        self.cycles = self._recent_cycles = self._since_cycle = self._hold = 0
        self.surging = False
        self.control_line = settings.control_line
        self._doubt = FlowDoubt(config, machine) if settings.mismatch_by else None
        self._doubted = 0.0
        self._widened = self._degraded = self.demand = self.feed_forward = 0.0
        self._smoothed_margin = self._last_drive = 0.0

    def lose_link(self) -> None:
        if self.sensor is not None:
            self._detector.forget()

    def reset(self) -> None:
        """Forget past surge, on the operator's word."""
        self._recent_cycles, self._widened = 0, 0.0
        self.set_degraded(bool(self._degraded))
        self._alarms.put(self._machine.signal("surge"), False)

    def set_degraded(self, degraded: bool) -> None:
        self._degraded = self._settings.degraded_by if degraded else 0.0
        self.control_line = self._settings.control_line + self._widened + self._degraded + self._doubted

    def weigh_mismatch(self, signals: list[float]) -> None:
        """Move the control line for the next scan, by how much the map doubts the estimated flow."""
        if self._doubt and not self.surging:
            self._doubted = self._doubt.shift(signals)
            self.set_degraded(bool(self._degraded))

    def watch(self, measurement: float | None, *, armed: bool) -> None:
        """Look for surge in the raw measurement. Below the map's speeds, where it is not `armed`, there is none."""
        settings, signal = self._settings, self._machine.signal
        if measurement is not None and self._detector.update(measurement) and armed:
            self.cycles += 1
            self._recent_cycles += 1
            self._since_cycle = 0
            self._widened = min(self._widened + settings.widen_by, settings.widen_by * settings.max_cycles)
            self.set_degraded(bool(self._degraded))
            self.demand, self._hold = self._open, self._hold_scans
            self._pi.start(self.demand, 0.0)
            self._alarms.put(signal("surge"), True)
        if self._recent_cycles:
            self._since_cycle += 1
            self.surging = self._since_cycle < 2 * self._window_scans
            self._alarms.put(signal("repeated_surge"), self.surging and self._recent_cycles >= settings.max_cycles)
            if self._since_cycle > self._memory_scans:
                self._recent_cycles = 0
        else:
            self.surging = False

    def engage(self, signals: list[float], applied: list[float], *, owns_valve: bool) -> None:
        """Begin without a bump. If the law or the operator holds the valve, it is theirs to close."""
        if owns_valve:
            self.demand = applied[self._valve]
        elif not self._hold:
            self.demand = self._shut
        self._smoothed_margin, self._last_drive = signals[self._margin], applied[self._drive]
        self._pi.start(self.demand, min(self.control_line - self._smoothed_margin, 0.0) if self.demand else 0.0)
        self.feed_forward = 0.0

    def protect(self, commands: list[float], signals: list[float], applied: list[float], role: int) -> None:
        """Change `commands` in place. `role` is one of ValveRole's values."""
        settings, margin, before = self._settings, signals[self._margin], self.demand
        # The gap to the smoothed margin is the slope times the smoothing time, so this looks lead_time ahead.
        self._smoothed_margin += self._slope_share * (margin - self._smoothed_margin)
        falling = margin - self._smoothed_margin
        demand = before if self._hold else before - self._close_step
        if role != ValveRole.BACKSTOP:
            ahead = margin + falling / SLOPE_SMOOTHING if falling < 0 and settings.lead_time else margin
            slowing, self._last_drive = self._last_drive - applied[self._drive], applied[self._drive]
            if ahead < self.control_line or before > self._shut:
                wanted = self._pi.update(self.control_line - ahead)
                if ahead < self.control_line and slowing > 0:
                    wanted += settings.opening_per_drive * slowing / self._drive_span
                demand = max(demand, wanted if ahead < self.control_line + CLOSING_ONLY_BEYOND else min(wanted, before))
            else:
                self._pi.start(self._shut, 0.0)
        if self._hold:
            self._hold -= 1
        elif margin < settings.trip_line:
            demand, self._hold = max(demand, applied[self._valve] + settings.trip_step), self._hold_scans
            self._alarms.pulse(self._machine.signal("surge_margin_low"))
        self.demand = demand = self._shut if demand < self._shut else self._open if demand > self._open else demand
        self._pi.track(demand)
        if role == ValveRole.OWNER:
            commands[self._valve] = demand
            self.feed_forward *= self._washout
            self.feed_forward += settings.drive_per_opening * self._drive_span * (demand - before)
            commands[self._drive] += self.feed_forward
        else:
            slowly_closed = applied[self._valve] - self._close_step if role == ValveRole.GUARD else demand
            commands[self._valve] = max(commands[self._valve], demand, slowly_closed)

    def remove_feed_forward(self, applied: list[float]) -> None:
        """Take this stage's share out of the drive command, so that the law's anti-windup does not cancel it."""
        applied[self._drive] -= self.feed_forward


class ValveRole:
    """How much of the valve is left to protection."""

    OWNER = 0  # the law only drives the shaft
    GUARD = 1  # the operator sets the valve, and protection may open it further, or close it more slowly
    BACKSTOP = 2  # the law keeps the control line itself, so only the trip line and real surge count
