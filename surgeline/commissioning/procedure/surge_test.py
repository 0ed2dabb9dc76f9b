"""The surge test. At each speed, the recycle valve makes short dips in the flow, each a little deeper than the last.

Surge gives little warning, and a valve's dead time is as long as a cycle. So a valve that opens only when surge is seen
lets several cycles pass. In a dip, the opening is on its way already. And since the dip before it was quiet, the first
one that surges does so at its very end.

Flows in this module are shares of the flow at the map's own surge limit.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller_service.protection.drive_limits import ratio_at_margin
from controller_service.scan.layout import MEASURED_MARGIN
from surgeline.commissioning.procedure.controls import MARGIN, SURGE_CYCLES, Controls
from surgeline.commissioning.procedure.plan import settling_time
from surgeline.commissioning.procedure.stage_configs import INSTALLED_UNCERTAINTY, SURGE_TEST_SHARE
from surgeline.commissioning.procedure.station import RigFaultError
from surgeline.commissioning.procedure.steps import Loading
from surgeline.commissioning.procedure.surge_line import SurgePoint, surge_flow
from surgeline.commissioning.procedure.throttle import Throttle
from surgeline.commissioning.tuning.envelope import DRIVE, VALVE, Envelope
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Expression
from surgeline_core.trace import Array, Trace

FIRST_FLOW = 1.55  # the identified valve is trusted to go straight to this flow
SAFE_FLOW = 1 + INSTALLED_UNCERTAINTY + 0.08  # the dips begin here
FIRST_TOLERANCE, SAFE_TOLERANCE = 0.15, 0.04  # how closely these two flows are reached
MOST_CORRECTIONS = 8
LOWEST_FLOW = 0.82  # they end here, if there is no sign
# Between two dips, the flow is within these multiples of a dip's. More ends a surge sooner, but it costs pressure.
LEAST_RELIEF, RELIEF = 1.35, 1.8
# Surge detection would take that loss of pressure for a cycle, so it stays below this share of the detection's swing.
SHARE_OF_SWING = 0.8
# Where the throttle still passes more than the first flow, it is closed further, until the whole flow is the second.
MOST_THROTTLE_FLOW, LEAST_OPEN_FLOW = 0.7, 1.32
FINE_STEP, COARSE_STEP = 0.005, 0.02
FINE_RANGE = 0.07  # the steps are fine from this far right of the sign at the previous speed
DIP_PERIODS = 3.0  # a dip lasts this many periods of the oscillation of duct and plenum,
DIP_LAGS = 2.5  # and at least this many lags of the valve
# An oscillation needs time to grow, so in a dip it shows only left of where stability is lost. This is added.
GROWTH_ALLOWANCE = 0.045
PROOF_RESERVE = 0.08  # afterwards the flow is held this far right of the sign, which must be quiet
MEASURING_TIME = 1.5  # s
TRAVEL_RESERVE = 1.3  # before a flow is measured, the valve gets this many times its travel time
MOST_FALSE_ALARMS = 2
# The sign is a flow reading this much lower than any in the dip before,
LEAST_DROP = 0.06
NOISE_DEVIATIONS = 4.0  # and lower by this many standard deviations of its noise


@dataclass(frozen=True)
class Approach:
    """One approach to surge, at a speed in rad/s.

    Attributes:
        ended_at: The time of the sign in `trace`, or of the last dip, in s.
        point: None if there was no sign. `problem` then says why.
    """

    speed: float
    trace: Trace
    ended_at: float
    point: SurgePoint | None
    problem: str = ""


def flow_share(margin: Expression) -> Expression:
    """Convert the margin that the surge test's controller shows to a share of the map's own surge flow."""
    return SURGE_TEST_SHARE * (1 + margin)


def _margin(flow: float) -> float:
    return flow / SURGE_TEST_SHARE - 1


class _SignWatch:
    """Watches each poll for the first sign of surge: the flow falls below its lowest reading in the dip before.

    Args:
        steady: The measured margin in a steady state, which gives its noise.
        flow: The lowest flow that is expected before the first `end_dip`.

    Attributes:
        has_sign: Whether the sign has shown.
    """

    def __init__(self, controls: Controls, steady: Array, flow: float) -> None:
        self._controls = controls
        noise = float(np.nanstd(flow_share(steady)))
        self._drop = max(LEAST_DROP, NOISE_DEVIATIONS * noise)
        self._floor = flow - NOISE_DEVIATIONS * noise - self._drop
        self._lowest = math.inf
        self.has_sign = False

    def __call__(self) -> bool:
        """Whether the valve must open: on the sign, or because protection opens it anyway."""
        now = self._controls.now
        flow = flow_share(now[MEASURED_MARGIN])
        self._lowest = flow if flow < self._lowest else self._lowest
        self.has_sign |= flow < self._floor
        return self.has_sign or now["Protection.demand"] > 0.99 * self._controls.config.actuators[VALVE].max

    def end_dip(self) -> None:
        """Make the lowest reading since the last call the measure for what follows."""
        if self._lowest < math.inf:
            self._floor = self._lowest - self._drop
        self._lowest = math.inf


class _Recycle:
    """Sets the flow with the recycle valve at one speed: flow = flow when shut + share of capacity·its full flow."""

    def __init__(self, controls: Controls, envelope: Envelope, speed: float, settling: float) -> None:
        self._controls, self._valve, self._settling = controls, envelope.valve, settling
        self._trim = controls.config.model.trim(VALVE)
        self._full_flow = envelope.open_valve_flow(speed) / envelope.surge_flow(speed)
        self._shut_flow = 0.0  # the safe assumption, until `settle` has measured it
        self._opening = self._valve.max

    @property
    def least_flow(self) -> float:
        return self._shut_flow + self._trim.share(self._valve.min) * self._full_flow

    def command(self, flow: float) -> float:
        """Command the opening for a flow. Returns the time that the valve's travel takes, in s."""
        valve, share = self._valve, (flow - self._shut_flow) / self._full_flow
        before = self._controls.now[f"Commands.{VALVE}"]
        self._opening = min(max(self._trim.travel(share), valve.min), valve.max)
        self._controls.set_recycle(self._opening)
        return max((before - self._opening) / valve.fall_limit, (self._opening - before) / valve.rate)

    @property
    def delay(self) -> float:
        """The time in s from the end of the valve's travel until the transmitters have shown its effect."""
        return self._valve.dead_time + 3 * self._valve.lag + self._settling / 2

    def settle(self, flow: float, tolerance: float) -> None:
        """Hold a flow, and correct the flow when shut by what is measured, until it is at most `tolerance` too high.

        On a steep speed line a closing valve raises the pressure, so each move takes less flow than it should.
        """
        for _ in range(MOST_CORRECTIONS):
            self._controls.hold(TRAVEL_RESERVE * self.command(flow) + self.delay)
            measured = flow_share(self._controls.mean(MEASURING_TIME)[MARGIN])
            self._shut_flow = measured - self._trim.share(self._opening) * self._full_flow
            if measured < flow + tolerance or self._opening <= self._valve.min:
                return


class SurgeTest:
    """The approaches of a machine that measures its flow, and runs in manual with its recycle valve open.

    Args:
        controls: Those of a controller with the `surge_test_config`.
        measured: The identified config, which has the hardware's real rates.
    """

    def __init__(self, controls: Controls, throttle: Throttle, measured: Config) -> None:
        self._controls, self._throttle = controls, throttle
        self._envelope = Envelope(measured)
        # The more of the flow that the recycle valve carries, the sooner its opening ends a surge. But it must have
        # room to open.
        self._loading = Loading(controls, throttle, _margin(RELIEF), _margin(LEAST_OPEN_FLOW))
        self._fine_from = 1 + INSTALLED_UNCERTAINTY
        self._cycles_before = 0.0  # the controller's count before the latest dip

    def approach(self, speed: float) -> Approach:
        """Find where surge begins at a speed in rad/s. The recycle valve ends open."""
        controls = self._controls
        settling = settling_time(controls.config, speed)
        self._loading.go_to(speed, settling)
        first_dip = max(SAFE_FLOW, self._fine_from + FINE_STEP)
        recycle = self._recycle_at(first_dip, speed, settling)
        if recycle.least_flow > MOST_THROTTLE_FLOW:
            controls.open_recycle()
            self._loading.close_throttle(_margin(LEAST_OPEN_FLOW), settling)
            recycle = self._recycle_at(first_dip, speed, settling)
        began = controls.time - MEASURING_TIME
        steady = controls.trace(began)

        controls.allowed_cycles = math.inf
        sign, problem = self._dip_until_sign(recycle, steady[MEASURED_MARGIN], first_dip, speed)
        ended_at = controls.time
        self._relieve()
        if not problem:
            sign = self._prove(recycle, steady[MEASURED_MARGIN], sign)
            self._fine_from = sign + FINE_RANGE
        controls.allowed_cycles = controls.now[SURGE_CYCLES]
        cycles = max(int(controls.now[SURGE_CYCLES] - self._cycles_before), 1)  # detection can miss a single one
        point = None if problem else self._point(steady, sign, cycles)
        return Approach(speed, controls.trace(began), ended_at, point, problem)

    def _recycle_at(self, flow: float, speed: float, settling: float) -> _Recycle:
        recycle = _Recycle(self._controls, self._envelope, speed, settling)
        recycle.settle(FIRST_FLOW, FIRST_TOLERANCE)
        recycle.settle(flow, SAFE_TOLERANCE)
        return recycle

    def _relief_flow(self, speed: float) -> float:
        """Return the flow between two dips."""
        config = self._controls.config
        assert config.protection.detection
        flows = np.linspace(LEAST_RELIEF, RELIEF, 10) * self._fine_from
        ratios = ratio_at_margin(self._envelope.config.model)(speed, flows[None, :] - 1).full().ravel()
        peak = self._envelope.peak_pressure(speed)
        swing = config.protection.detection.rise_share * (peak - self._envelope.suction)
        allowed = SHARE_OF_SWING * max(swing, config.protection_limits.detection_swing)
        return float(flows[peak - self._envelope.suction * ratios < allowed].max(initial=flows[0]))

    def _dip_until_sign(self, recycle: _Recycle, steady: Array, flow: float, speed: float) -> tuple[float, str]:
        """Returns the flow of the last dip, and why there was no sign, if there was none."""
        controls, valve = self._controls, self._envelope.valve
        duration = max(DIP_PERIODS * math.tau / self._envelope.helmholtz, DIP_LAGS * valve.lag)
        pause = max(valve.dead_time + 3 * valve.lag, duration)
        watch, relief = _SignWatch(controls, steady, flow), self._relief_flow(speed)
        false_alarms = 0
        while flow > LOWEST_FLOW:
            if flow < recycle.least_flow:
                return flow, "the throttle passes so much that a shut recycle valve does not bring the machine to surge"
            self._cycles_before = controls.now[SURGE_CYCLES]
            travel_time, began = recycle.command(flow), controls.time
            is_quiet = not controls.wait_until(watch, travel_time + duration)
            # The valve had not yet arrived, so surge detection has taken the relief and the closing for a cycle.
            is_false_alarm = not (is_quiet or watch.has_sign) and controls.time < began + travel_time + valve.dead_time
            if is_false_alarm:
                if (false_alarms := false_alarms + 1) > MOST_FALSE_ALARMS:
                    raise RigFaultError("surge is detected again and again, but the flow transmitter does not show it")
                self._relieve()
                relief, pause = (relief + flow) / 2, 2 * pause
            elif not is_quiet or controls.wait_until(watch, recycle.command(relief) + pause):
                return flow, ""
            else:
                watch.end_dip()
                flow -= COARSE_STEP if flow - COARSE_STEP > self._fine_from else FINE_STEP
        return flow, f"no sign of surge showed down to {100 * LOWEST_FLOW:.0f} % of the map's surge flow"

    def _relieve(self) -> None:
        """Open the recycle valve fully, and wait until protection has let go of it."""
        controls = self._controls
        controls.open_recycle()
        protection, valve = controls.config.protection, self._envelope.valve
        timeout = protection.trip_hold + valve.dead_time + 2 / protection.close_rate
        controls.wait_until(lambda: controls.now["Protection.demand"] <= valve.min, timeout)
        controls.station.request("Control.reset", 1.0)  # or the single cycles would add up to `repeated_surge`

    def _prove(self, recycle: _Recycle, steady: Array, sign: float) -> float:
        """Hold the flow right of the sign, as a dip is too short to measure it, or to show a slow instability.

        Returns:
            The corrected flow of the sign. If the machine surges here as well, it is the flow that was held.
        """
        controls, held = self._controls, sign + PROOF_RESERVE
        watch = _SignWatch(controls, steady, sign)
        is_quiet = not controls.wait_until(watch, recycle.command(held) + recycle.delay)
        began = controls.time
        is_quiet = is_quiet and not controls.wait_until(watch, 2 * MEASURING_TIME)
        ended = controls.time
        self._relieve()
        if not is_quiet:
            return held if watch.has_sign else sign
        margins = controls.trace(began).between(began, ended)[MEASURED_MARGIN]
        return flow_share(float(np.nanmean(margins))) - PROOF_RESERVE

    def _point(self, steady: Trace, sign: float, cycles: int) -> SurgePoint:
        config = self._envelope.config
        speed = float(np.nanmean(steady[f"Estimates.{DRIVE}"]))
        if (temperature := "Estimates.suction_temperature") in steady:
            speed /= math.sqrt(float(np.nanmean(steady[temperature])) / config.model.inlet_temperature)
        flow = sign * (1 + GROWTH_ALLOWANCE) * surge_flow(config, speed)
        return SurgePoint(speed, flow, float(config.model.map_pressure_ratio(flow, speed)), cycles)
