"""Anti-surge control of one machine's recycle valve, after the law and in manual too."""

import math
from enum import IntEnum

from controller_service.laws.anti_windup_pi import AntiWindupPi
from controller_service.laws.base import Situation
from controller_service.protection.drive_limits import DriveLimits
from controller_service.protection.flow_mismatch import FlowMismatch
from controller_service.protection.measured_margin import MeasuredMargin
from controller_service.protection.required_recycle import RequiredRecycle
from controller_service.protection.surge_detector import surge_detector
from controller_service.signals.alarms import AlarmBoard, protection_alarm
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine

# The look-ahead uses the margin's slope, smoothed over this share of the lead time.
SLOPE_SMOOTHING = 0.25
# The look-ahead adds four times the noise of a measured margin. Up to this noise, that costs five points or less.
HARMLESS_NOISE = 0.0125
# Beyond that, the noise on the slope is averaged over this time in s. Its peaks are so many times its mean rise.
NOISE_MEMORY, NOISE_TO_MEAN_RISE = 1.0, 7.0
# This far right of the control line a valve never opens, or noise would keep it from ever shutting.
CLOSING_ONLY_BEYOND = 0.05


class ValveRole(IntEnum):
    """How much of the valve is left to protection."""

    SETS_VALVE = 0  # the law only drives the shaft
    OVERRIDES_OPERATOR = 1  # the operator sets the valve, and protection may open it further, or close it more slowly
    BACKS_UP_LAW = 2  # the law keeps the control line itself, so the PI stays out


class AntiSurge:
    """`demand` is the least opening that the valve may have. It is the largest of:

    - a PI on the margin, which works in shares of the valve's capacity, so that its gain holds for any trim
    - the opening that the balance of flows needs in time, or needs alone while the margin is not known
    - a step at the trip line, and full travel in surge
    - the last demand, less the closing rate
    """

    def __init__(self, config: Config, machine: Machine, alarms: AlarmBoard, measured: MeasuredMargin | None) -> None:
        self._settings = settings = config.protection
        self._alarms, self._machine, self._period, self._measured = alarms, machine, config.control.period, measured
        names, scans, sensors = list(config.actuators), config.control.scans, list(config.sensors)
        assert machine.recycle is not None
        valve = config.actuators[machine.recycle]
        self._valve, self._drive = names.index(machine.recycle), names.index(machine.drive)
        self._shut, self._open = valve.min, valve.max
        self._trim = config.model.trim(machine.recycle)
        self._drive_span = config.actuators[machine.drive].span
        self._margin = config.dynamics.index[machine.signal("surge_margin")]
        self._pi = AntiWindupPi(settings.gain, settings.integral_time, self._period, self._period)
        self._slope_share = min(1.0, self._period / (SLOPE_SMOOTHING * settings.lead_time or self._period))
        self._washout = math.exp(-self._period / settings.feed_forward_time)
        self._close_step = min(settings.close_rate, valve.fall_limit) * self._period
        self._hold_scans, self._memory_scans = scans(settings.trip_hold + valve.dead_time), scans(settings.cycle_memory)
        self._need, self.drive_limits = RequiredRecycle(config, machine), DriveLimits(config, machine, alarms)
        self._anticipates = valve.dead_time > 0 if settings.anticipate is None else settings.anticipate

        self._from_valves_alarm = protection_alarm(config, machine, "margin_from_valves")
        self._unknown_alarm = protection_alarm(config, machine, "margin_unknown")
        self._position_sensors = {sensors.index(name) for name in config.line_valves if name in sensors}
        self._positions_are_measured = len(self._position_sensors) == len(config.line_valves)
        self.sensor: int | None = None
        if settings.detection and (name := machine.signal(settings.detection.sensor)) in config.sensors:
            self.sensor, self._window_scans = sensors.index(name), scans(settings.detection.window)
            self._detector = surge_detector(config, machine)
        self.cycles = self._recent_cycles = self._since_cycle = self._hold = 0
        self.surging = self._blind = False
        self._flow_is_measured = measured is not None
        self.control_line = settings.control_line
        self._doubt = FlowMismatch(config, machine) if settings.mismatch_by else None
        self._doubted = self._widened = self._degraded = self.demand = self.feed_forward = 0.0
        self._smoothed_margin = self._last_drive = self._mean_rise = self.shortfall = 0.0
        self._last_role: ValveRole | None = None  # None unless it protected in the previous scan

    def restart_detector(self) -> None:
        if self.sensor is not None:
            self._detector.forget()

    def reset(self) -> None:
        """Forget past surge, on the operator's word."""
        self._recent_cycles, self._widened = 0, 0.0
        self._update_control_line()
        self._alarms.put(self._machine.signal("surge"), False)

    def _update_control_line(self) -> None:
        self.control_line = self._settings.control_line + self._widened + self._degraded + self._doubted

    def set_lost_sensors(self, lost: set[int]) -> None:
        """Take the places of the sensors that are lost now. The margin needs a flow, or else every valve's position."""
        self._degraded = self._settings.degraded_by if lost else 0.0
        self._update_control_line()
        if self._measured:
            self._flow_is_measured = not lost.issuperset(self._measured.sensors)
            inferred = self._positions_are_measured and lost.isdisjoint(self._position_sensors)
            self._blind = not (self._flow_is_measured or inferred)
            self._alarms.put(self._from_valves_alarm, inferred and not self._flow_is_measured)
        else:
            self._blind = not lost.isdisjoint(self._position_sensors)
        self._alarms.put(self._unknown_alarm, self._blind)

    def update_mismatch_shift(self, signals: list[float]) -> None:
        """Move the control line for the next scan, by how much the map doubts a flow that nothing measures."""
        if self._doubt and not self.surging:
            self._doubted = 0.0 if self._flow_is_measured or self._blind else self._doubt.shift(signals)
            self._update_control_line()

    def detect_surge(self, measurement: float | None, *, armed: bool) -> None:
        """Look for surge in the raw measurement. Below the map's speeds, where it is not `armed`, there is none."""
        settings, signal = self._settings, self._machine.signal
        if measurement is not None and self._detector.update(measurement) and armed:
            self.cycles += 1
            self._recent_cycles += 1
            self._since_cycle = 0
            self._widened = min(self._widened + settings.widen_by, settings.widen_by * settings.max_cycles)
            self._update_control_line()
            self.demand, self._hold = self._open, self._hold_scans
            self._pi.start(self._trim.share(self.demand), 0.0)
            self._alarms.put(signal("surge"), True)
        if self._recent_cycles:
            self._since_cycle += 1
            self.surging = self._since_cycle < 2 * self._window_scans
            self._alarms.put(signal("repeated_surge"), self.surging and self._recent_cycles >= settings.max_cycles)
            if self._since_cycle > self._memory_scans:
                self._recent_cycles = 0
        else:
            self.surging = False

    @property
    def is_holding(self) -> bool:
        """Whether the valve is held open after surge, or after the trip line was passed."""
        return self._hold > 0

    def is_opening(self, applied: list[float]) -> bool:
        """Whether the valve's command has yet to reach the opening that is held."""
        return self._hold > 0 and applied[self._valve] < self.demand

    def engage(self, signals: list[float], applied: list[float], *, owns_valve: bool) -> None:
        """Begin without a bump, or go on under another law or mode. The demand never falls by this."""
        restart_pi = self._last_role in (None, ValveRole.BACKS_UP_LAW)
        if owns_valve and applied[self._valve] > self.demand:
            self.demand, restart_pi = applied[self._valve], True
        if restart_pi:
            self._smoothed_margin, self._last_drive = signals[self._margin], applied[self._drive]
            error = min(self.control_line - self._smoothed_margin, 0.0) if self.demand else 0.0
            self._pi.start(self._trim.share(self.demand), error)
        if self._last_role is None:
            self._need.restart()
        self.feed_forward = 0.0

    def stand_by(self) -> None:
        """A scan in shadow. Surge that is seen there is answered only by a takeover within the hold time."""
        self._last_role, self._hold = None, max(self._hold - 1, 0)
        if not self._hold:
            self.demand = self._shut

    def keep_open(self, commands: list[float]) -> None:
        """A scan of a start or a stop: surge opens the valve, and it closes no faster than it would while running."""
        self._last_role = None
        if self._hold:
            self._hold -= 1
        else:
            self.demand = max(self.demand - self._close_step, self._shut)
        if self.demand > self._shut:
            commands[self._valve] = max(commands[self._valve], self.demand)

    def protect(self, commands: list[float], situation: Situation, role: ValveRole) -> None:
        """Change `commands` in place."""
        settings, signals, applied, before = self._settings, situation.signals, situation.applied, self.demand
        self._last_role = role
        self.shortfall = self._measured.shortfall if self._measured else 0.0
        margin = self._present_margin(signals)
        demand = before if self._hold else before - self._close_step
        if role != ValveRole.BACKS_UP_LAW:
            demand = max(demand, self._pi_demand(margin, applied))
        if self._blind or self._anticipates:
            self._need.update(signals, applied)
            line = self.control_line + self.shortfall
            demand = max(demand, self._need.alone(line) if self._blind else self._need.in_time(line))
        if self._hold:
            self._hold -= 1
        elif margin < settings.trip_line:
            stepped = self._trim.travel(self._trim.share(applied[self._valve]) + settings.trip_step)
            demand, self._hold = max(demand, stepped), self._hold_scans
            self._alarms.pulse(self._machine.signal("surge_margin_low"))
        self.demand = demand = min(max(demand, self._shut), self._open)
        share = self._trim.share(demand)
        self._pi.track(share)
        if role == ValveRole.SETS_VALVE:
            commands[self._valve] = demand
            self.feed_forward *= self._washout
            self.feed_forward += settings.drive_per_opening * self._drive_span * (share - self._trim.share(before))
            commands[self._drive] += self.feed_forward
        else:
            slowly_closed = applied[self._valve] - self._close_step if role == ValveRole.OVERRIDES_OPERATOR else demand
            commands[self._valve] = max(commands[self._valve], demand, slowly_closed)
        if role != ValveRole.OVERRIDES_OPERATOR:
            self.drive_limits.cap(commands, situation, margin, self.control_line - self._doubted, blind=self._blind)
        self.drive_limits.slow_gently(commands, situation, margin)

    def _present_margin(self, signals: list[float]) -> float:
        """The transmitters' margin. Where nothing else anticipates, the estimate leads it, but never exceeds it."""
        if self._measured and self._anticipates and not math.isnan(self._measured.smoothed):
            return self._measured.smoothed
        return signals[self._margin] - self.shortfall

    def _pi_demand(self, margin: float, applied: list[float]) -> float:
        """u = Kp·(e + ∫e dt/Ti), with e = control line − margin. A falling margin counts as it will be in lead_time."""
        settings, before = self._settings, self.demand
        # The gap to the smoothed margin is the slope times the smoothing time.
        self._smoothed_margin += self._slope_share * (margin - self._smoothed_margin)
        falling = margin - self._smoothed_margin
        if self._measured and self._measured.noise > HARMLESS_NOISE:
            # A flow meter's noise must not look like a slope. Its size shows in the gaps upward, which no closure has.
            rising = min(max(falling, 0.0), self._measured.noise)
            self._mean_rise += (rising - self._mean_rise) * min(self._period / NOISE_MEMORY, 1.0)
            falling += NOISE_TO_MEAN_RISE * self._mean_rise
        ahead = margin + falling / SLOPE_SMOOTHING if falling < 0 and settings.lead_time else margin
        slowing, self._last_drive = self._last_drive - applied[self._drive], applied[self._drive]
        if not (ahead < self.control_line or before > self._shut):
            self._pi.start(self._trim.share(self._shut), 0.0)
            return self._shut
        share = self._pi.update(self.control_line - ahead)
        if ahead < self.control_line and slowing > 0:
            share += settings.opening_per_drive * slowing / self._drive_span
        wanted = self._trim.travel(share)
        return wanted if ahead < self.control_line + CLOSING_ONLY_BEYOND else min(wanted, before)

    def remove_feed_forward(self, applied: list[float]) -> None:
        """Take this stage's share out of the drive command, so that the law's anti-windup does not cancel it."""
        applied[self._drive] -= self.feed_forward
