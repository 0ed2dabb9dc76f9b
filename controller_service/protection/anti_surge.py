"""Anti-surge control of one machine's recycle valve. It runs after the law, and in manual too.

The surge margin is m = w/w_surge − 1. In each scan of length h, `AntiSurge.protect` computes the least opening that the
valve may have:

    demand = max(previous demand − close_rate·h,    fast opening, slow closing; no closing during a hold
                 PI demand,                         keeps m at the control line; see `_pi_demand`
                 flow-balance demand,               for a slow valve, or if m is unknown; see required_recycle.py
                 present opening + trip_step)       if m is below the trip line; this starts a hold

A detected surge cycle sets the demand to full travel, starts a hold, and moves the control line right.

The PI and the trip step work in shares of the valve's capacity, so that their tuning holds for any trim.
`trim.share` converts an opening to such a share, and `trim.travel` converts back.
"""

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
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine

# The look-ahead uses the margin's slope, smoothed over this share of the lead time.
SLOPE_SMOOTHING = 0.25
# The look-ahead multiplies the noise of a measured margin by four. Up to this standard deviation, that costs at most
# 0.05 of margin. Above it, the look-ahead subtracts an estimate of the noise.
HARMLESS_NOISE = 0.0125
# That estimate is the mean upward deviation of the margin over this time, in s.
NOISE_AVERAGING_TIME = 1.0
# The peaks of the noise are this many times that mean.
NOISE_PEAK_TO_MEAN = 7.0
# With this much more margin than the control line, the PI may only close. Otherwise noise would keep the valve open.
CLOSING_ONLY_BEYOND = 0.05
# The machine counts as surging for this many detection windows after a cycle.
SURGING_WINDOWS = 2


class ValveRole(IntEnum):
    """How protection shares the recycle valve with the law or the operator."""

    SETS_VALVE = 0  # the law only drives the shaft
    OVERRIDES_OPERATOR = 1  # the operator sets the valve, and protection may open it further, or close it more slowly
    BACKS_UP_LAW = 2  # the law keeps the control line itself, so the PI is not used


# Looking up a member of an enum is slow, and each scan compares the role three times.
_OVERRIDES_OPERATOR, _BACKS_UP_LAW = ValveRole.OVERRIDES_OPERATOR, ValveRole.BACKS_UP_LAW


class AntiSurge:
    """The anti-surge controller of one machine. `measured` is None if the machine has no flow sensor.

    In each scan, call `detect_surge`. Then call one of `protect` (running), `keep_open` (starting or stopping) and
    `stand_by` (in shadow). Margins and openings are shares of 1.

    Attributes:
        demand: The least opening that the valve may have.
        control_line: The margin to keep: the configured one, plus the shifts for surge, lost sensors and flow mismatch.
        shortfall: By how much the measured margin is below the estimated one.
        feed_forward: What this stage adds to the drive's command, in that command's unit.
        detection_sensor: The index of the sensor that surge detection reads; None if there is no detection.
        cycles: The number of surge cycles since the controller started.
        surging: Whether a surge cycle has just been detected.
    """

    # Without slots, Python is slow to reach an object that has 30 attributes or more.
    __slots__ = (
        "_alarms", "_anticipates", "_close_step", "_cycle_memory_scans", "_degraded_shift", "_detector", "_drive",
        "_drive_span", "_flow_is_measured", "_flow_mismatch", "_from_valves_alarm", "_hold_left", "_hold_scans",
        "_last_drive_command", "_last_role", "_machine", "_margin_signal", "_margin_unknown", "_mean_rise", "_measured",
        "_mismatch_shift", "_open", "_period", "_pi", "_position_sensors", "_positions_are_measured", "_recent_cycles",
        "_required_recycle", "_scans_since_cycle", "_settings", "_shut", "_shut_share", "_smoothed_margin",
        "_smoothing_gain", "_surge_shift", "_surging_scans", "_trim", "_unknown_alarm", "_valve", "_washout",
        "control_line", "cycles", "demand", "detection_sensor", "drive_limits", "feed_forward", "shortfall", "surging",
    )  # fmt: skip

    def __init__(self, config: Config, machine: Machine, alarms: AlarmBoard, measured: MeasuredMargin | None) -> None:
        assert machine.recycle is not None
        self._settings = settings = config.protection
        self._period = period = config.control.period
        self._alarms = alarms
        self._machine = machine
        actuators, sensors = list(config.actuators), list(config.sensors)

        # The valve and the drive.
        valve = config.actuators[machine.recycle]
        self._valve = actuators.index(machine.recycle)
        self._shut, self._open = valve.min, valve.max
        self._trim = config.model.trim(machine.recycle)
        self._shut_share = self._trim.share(self._shut)
        self._close_step = min(settings.close_rate, valve.fall_limit) * period
        self._hold_scans = config.control.scans(settings.trip_hold + valve.dead_time)
        self._hold_left = 0  # in scans
        self._drive = actuators.index(machine.drive)
        self._drive_span = config.actuators[machine.drive].span
        self._washout = math.exp(-period / settings.feed_forward_time)
        self._last_role: ValveRole | None = None  # None unless `protect` ran in the previous scan
        self.demand = 0.0
        self.feed_forward = 0.0

        # The PI and its look-ahead.
        self._pi = AntiWindupPi(settings.gain, settings.integral_time, period, tracking_time=period)
        self._smoothing_gain = min(1.0, period / (SLOPE_SMOOTHING * settings.lead_time or period))
        self._smoothed_margin = 0.0
        self._mean_rise = 0.0
        self._last_drive_command = 0.0

        self._required_recycle = RequiredRecycle(config, machine)
        self._anticipates = valve.dead_time > 0 if settings.anticipate is None else settings.anticipate
        self.drive_limits = DriveLimits(config, machine, alarms)

        # Where the margin comes from.
        self._measured = measured
        self._margin_signal = config.dynamics.index[machine.signal("surge_margin")]
        self._position_sensors = {sensors.index(name) for name in config.line_valves if name in sensors}
        self._positions_are_measured = len(self._position_sensors) == len(config.line_valves)
        self._flow_is_measured = measured is not None
        self._margin_unknown = False
        self._from_valves_alarm = protection_alarm(config, machine, "margin_from_valves")
        self._unknown_alarm = protection_alarm(config, machine, "margin_unknown")
        self.shortfall = 0.0

        # Surge detection.
        self.detection_sensor: int | None = None
        if settings.detection and (name := machine.signal(settings.detection.sensor)) in config.sensors:
            self.detection_sensor = sensors.index(name)
            self._surging_scans = SURGING_WINDOWS * config.control.scans(settings.detection.window)
            self._detector = surge_detector(config, machine)
        self._cycle_memory_scans = config.control.scans(settings.cycle_memory)
        self._scans_since_cycle = 0
        self.cycles = self._recent_cycles = 0
        self.surging = False

        # The control line and its shifts.
        self.control_line = settings.control_line
        self._flow_mismatch = FlowMismatch(config, machine) if settings.mismatch_by else None
        self._surge_shift = self._degraded_shift = self._mismatch_shift = 0.0

    def protect(self, commands: list[float], situation: Situation, role: ValveRole) -> None:
        """Protect a running machine for one scan: change the valve's and the drive's `commands` in place."""
        self._last_role = role
        self.shortfall = self._measured.shortfall if self._measured else 0.0
        margin = self._present_margin(situation.signals)

        # 1. Find the demand. The PI tracks it, so that it does not wind up while another demand is the largest.
        previous_demand = self.demand
        self.demand = demand = self._largest_demand(margin, situation, role)
        share = self._shut_share if demand == self._shut else self._trim.share(demand)
        self._pi.track(share)

        # 2. Command the valve.
        valve = self._valve
        in_manual = role is _OVERRIDES_OPERATOR
        if in_manual:
            commands[valve] = max(commands[valve], demand, situation.applied[valve] - self._close_step)
        elif role is _BACKS_UP_LAW:
            commands[valve] = max(commands[valve], demand)
        else:
            commands[valve] = demand
            # More recycle costs pressure, so raise the drive until the law has caught up:
            #     feed_forward ← feed_forward·exp(−h/feed_forward_time) + drive_per_opening·drive span·Δshare
            self.feed_forward *= self._washout
            if demand != previous_demand:
                share_change = share - self._trim.share(previous_demand)
                self.feed_forward += self._settings.drive_per_opening * self._drive_span * share_change
            commands[self._drive] += self.feed_forward

        # 3. Limit the drive.
        if not in_manual:
            line = self.control_line - self._mismatch_shift
            self.drive_limits.limit_rise(commands, situation, margin, line, margin_unknown=self._margin_unknown)
        self.drive_limits.limit_fall(commands, situation, margin)

    def _present_margin(self, signals: list[float]) -> float:
        """Return the margin to act on. It never exceeds the measured margin by more than a tolerance for noise.

        The estimate shows a fall sooner than the transmitters do. The flow-balance demand looks ahead by itself, so
        with that demand in use, the measured margin is taken directly.
        """
        if self._measured and self._anticipates and not math.isnan(self._measured.smoothed):
            return self._measured.smoothed
        return signals[self._margin_signal] - self.shortfall

    def _largest_demand(self, margin: float, situation: Situation, role: ValveRole) -> float:
        """Return the maximum in this module's docstring, within the valve's travel. Start or count down the hold."""
        applied = situation.applied
        demand = self.demand if self._hold_left else self.demand - self._close_step

        if role is not _BACKS_UP_LAW and (from_pi := self._pi_demand(margin, applied)) > demand:
            demand = from_pi

        if self._margin_unknown or self._anticipates:
            self._required_recycle.update(situation.signals, applied)
            line = self.control_line + self.shortfall
            if self._margin_unknown:
                demand = max(demand, self._required_recycle.opening_without_consumer(line))
            else:
                demand = max(demand, self._required_recycle.anticipated_opening(line))

        if self._hold_left:
            self._hold_left -= 1
        elif margin < self._settings.trip_line:
            stepped = self._trim.travel(self._trim.share(applied[self._valve]) + self._settings.trip_step)
            demand = max(demand, stepped)
            self._hold_left = self._hold_scans
            self._alarms.pulse(self._machine.signal("surge_margin_low"))

        if demand < self._shut:
            return self._shut
        return self._open if demand > self._open else demand

    def _pi_demand(self, margin: float, applied: list[float]) -> float:
        """Return the opening that the PI asks for.

            m_ahead = m + lead_time·min(dm/dt, 0)            look-ahead: only a falling margin is extrapolated
            e       = control line − m_ahead
            share   = gain·(e + ∫e dt/integral_time)
                      + opening_per_drive·(fall of the drive's command in this scan)/drive span,   while e > 0

        The PI tracks the demand, so the last term adds up in its integral from scan to scan.
        """
        settings = self._settings

        # Look-ahead. A low-pass filter with the time constant T = SLOPE_SMOOTHING·lead_time lags by gap = T·dm/dt.
        self._smoothed_margin += self._smoothing_gain * (margin - self._smoothed_margin)
        gap = margin - self._smoothed_margin
        if self._measured and self._measured.noise > HARMLESS_NOISE:
            # A flow meter's noise must not count as a slope. A closing throttle never makes the gap positive, so the
            # positive gaps show the size of the noise.
            rise = min(max(gap, 0.0), self._measured.noise)
            self._mean_rise += (rise - self._mean_rise) * min(self._period / NOISE_AVERAGING_TIME, 1.0)
            gap += NOISE_PEAK_TO_MEAN * self._mean_rise
        margin_ahead = margin + gap / SLOPE_SMOOTHING if gap < 0.0 and settings.lead_time else margin

        drive_fall = self._last_drive_command - applied[self._drive]
        self._last_drive_command = applied[self._drive]

        # With enough margin and a shut valve, the PI rests at zero.
        below_line = margin_ahead < self.control_line
        if not (below_line or self.demand > self._shut):
            self._pi.start(self._shut_share, 0.0)
            return self._shut

        share = self._pi.update(self.control_line - margin_ahead)
        if below_line and drive_fall > 0:
            share += settings.opening_per_drive * drive_fall / self._drive_span
        opening = self._trim.travel(share)
        if margin_ahead < self.control_line + CLOSING_ONLY_BEYOND:
            return opening
        return min(opening, self.demand)

    def remove_feed_forward(self, applied: list[float]) -> None:
        """Subtract the feed-forward from the drive's command in place, so that the law's anti-windup ignores it."""
        applied[self._drive] -= self.feed_forward

    def engage(self, signals: list[float], applied: list[float], *, owns_valve: bool) -> None:
        """Start without a bump, or continue under another law or mode. This never lowers the demand.

        Args:
            signals: The estimate.
            applied: The commands that act now.
            owns_valve: Whether the role will be SETS_VALVE. The demand then starts from the valve's present command.
        """
        restart_pi = self._last_role in (None, _BACKS_UP_LAW)
        if owns_valve and applied[self._valve] > self.demand:
            self.demand = applied[self._valve]
            restart_pi = True
        if restart_pi:
            self._smoothed_margin = signals[self._margin_signal]
            self._last_drive_command = applied[self._drive]
            error = min(self.control_line - self._smoothed_margin, 0.0) if self.demand else 0.0
            self._pi.start(self._trim.share(self.demand), error)
        if self._last_role is None:
            self._required_recycle.restart()
        self.feed_forward = 0.0

    def keep_open(self, commands: list[float]) -> None:
        """Protect during a start or a stop: raise the valve's command in `commands` to the demand.

        Detected surge still opens the valve, and the demand falls no faster than it does while running.
        """
        self._last_role = None
        if self._hold_left:
            self._hold_left -= 1
        else:
            self.demand = max(self.demand - self._close_step, self._shut)
        if self.demand > self._shut:
            commands[self._valve] = max(commands[self._valve], self.demand)

    def stand_by(self) -> None:
        """Pass one scan in shadow. Surge in shadow opens the valve only if a takeover follows within the hold time."""
        self._last_role = None
        self._hold_left = max(self._hold_left - 1, 0)
        if not self._hold_left:
            self.demand = self._shut

    @property
    def is_holding(self) -> bool:
        """Whether the valve is held open after surge, or after the trip line was passed."""
        return self._hold_left > 0

    def is_opening(self, applied: list[float]) -> bool:
        """Return whether the valve's command in `applied` is still below the opening that is held."""
        return self._hold_left > 0 and applied[self._valve] < self.demand

    def detect_surge(self, measurement: float | None, *, armed: bool) -> None:
        """Look for a surge cycle, and respond to it. Too many cycles raise the trip `repeated_surge`.

        Args:
            measurement: The raw reading of `detection_sensor`, in SI; None if this scan has no new usable one.
            armed: Whether the machine runs within the map's speeds. Below them, a cycle is ignored.
        """
        if measurement is not None and self._detector.update(measurement) and armed:
            self._respond_to_surge()
        if not self._recent_cycles:
            if self.surging:  # the cycles were cleared while it surged, by a reset or by a short cycle_memory
                self.surging = False
                self._alarms.set_cause(self._machine.signal("repeated_surge"), False)
            return
        self._scans_since_cycle += 1
        self.surging = self._scans_since_cycle < self._surging_scans
        too_many = self._recent_cycles >= self._settings.max_cycles
        self._alarms.set_cause(self._machine.signal("repeated_surge"), self.surging and too_many)
        if self._scans_since_cycle > self._cycle_memory_scans:
            self._recent_cycles = 0

    def _respond_to_surge(self) -> None:
        """Count the cycle, move the control line right, and hold the valve fully open."""
        settings = self._settings
        self.cycles += 1
        self._recent_cycles += 1
        self._scans_since_cycle = 0
        self._surge_shift = min(self._surge_shift + settings.widen_by, settings.widen_by * settings.max_cycles)
        self._update_control_line()
        self.demand = self._open
        self._hold_left = self._hold_scans
        self._pi.start(self._trim.share(self.demand), 0.0)
        self._alarms.set_cause(self._machine.signal("surge"), True)

    def restart_detector(self) -> None:
        """Clear the surge detector's samples. Call this after a gap in the readings."""
        if self.detection_sensor is not None:
            self._detector.restart()

    def reset(self) -> None:
        """Clear the recent surge cycles, their shift of the control line and the `surge` alarm."""
        self._recent_cycles = 0
        self._surge_shift = 0.0
        self._update_control_line()
        self._alarms.set_cause(self._machine.signal("surge"), False)

    def set_lost_sensors(self, lost: set[int]) -> None:
        """Take the indices of the sensors that are lost now. Any lost sensor moves the control line right.

        The margin needs a measured flow, or else the positions of the line valves. If a loss leaves neither, the margin
        is unknown.
        """
        self._degraded_shift = self._settings.degraded_by if lost else 0.0
        self._update_control_line()
        if self._measured:
            self._flow_is_measured = not lost.issuperset(self._measured.sensors)
            has_positions = self._positions_are_measured and lost.isdisjoint(self._position_sensors)
            self._margin_unknown = not (self._flow_is_measured or has_positions)
            self._alarms.set_cause(self._from_valves_alarm, has_positions and not self._flow_is_measured)
        else:
            self._margin_unknown = not lost.isdisjoint(self._position_sensors)
        self._alarms.set_cause(self._unknown_alarm, self._margin_unknown)

    def update_mismatch_shift(self, signals: list[float]) -> None:
        """Shift the next scan's control line, if the flow is inferred and the estimate `signals` suggests less flow."""
        if self._flow_mismatch and not self.surging:
            shift = 0.0 if self._flow_is_measured or self._margin_unknown else self._flow_mismatch.shift(signals)
            if shift != self._mismatch_shift:
                self._mismatch_shift = shift
                self._update_control_line()

    def _update_control_line(self) -> None:
        configured = self._settings.control_line
        self.control_line = configured + self._surge_shift + self._degraded_shift + self._mismatch_shift
