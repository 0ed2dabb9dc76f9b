"""The tests with a wide margin: the valves' strokes, and steps of the drive and the valves at each speed."""

import math

import numpy as np

from controller_service.protection.modes import Mode
from surgeline.commissioning.procedure.controls import MARGIN, PRESSURE_TAG, Controls, MarginGuard
from surgeline.commissioning.procedure.plan import Plan, ThrottleKind, settling_time
from surgeline.commissioning.procedure.plausibility import name_of, whole_percent
from surgeline.commissioning.procedure.staircase import close_to_margin
from surgeline.commissioning.procedure.station import RigFaultError
from surgeline.commissioning.procedure.strokes import ARRIVED, Stroke, ValveUnderTest, stroke
from surgeline.commissioning.procedure.surge_line import surge_flow
from surgeline.commissioning.procedure.throttle import Throttle
from surgeline.commissioning.tuning.envelope import DRIVE, THROTTLE, VALVE, Envelope
from surgeline_core import units

TEST_RESERVE = 0.12  # the steps stay this much surge margin right of the control line
SPEED_STEP = 0.1  # the largest step of the drive, as a share of its range
STEP_RESERVE = 0.1  # before such a step, the margin must be this much above its target
SEAT = 0.1  # a stroke ends this far from the seat, where a valve may slow down
HAND_CLOSURE = 30.0  # s for the whole travel of a hand valve
UNMEASURED_THROTTLE_TIME = 5.0  # s for the whole travel of a throttle whose position is not measured
NO_FLOW_SHARE = 0.35  # with every valve open, a flow below this share of the surge flow is no reading at all
# A flow reading is too high if the map, with this much more head, cannot give the pressure even at this share of it.
HEAD_ALLOWANCE, FLOW_ALLOWANCE = 1.15, 0.75


def recycle_valve(controls: Controls) -> ValveUnderTest:
    """Return the recycle valve, for a machine that runs in manual."""
    valve = controls.config.actuators[VALVE]
    return ValveUnderTest(controls, VALVE, controls.set_recycle, valve.follow_time)


def throttle_valve(controls: Controls, throttle: Throttle) -> ValveUnderTest:
    """Return a throttle that is written."""
    valve = ValveUnderTest(controls, THROTTLE, throttle.write, UNMEASURED_THROTTLE_TIME)
    valve.command = throttle.opening
    return valve


def open_throttle(controls: Controls, throttle: Throttle) -> None:
    """Open the throttle fully, if it can be moved."""
    if throttle.kind is ThrottleKind.WRITTEN:
        throttle_valve(controls, throttle).move(throttle.most)
    elif controls.now.get(f"Sensors.{THROTTLE}", 0.0) < 0.98 * throttle.most:
        throttle.move(controls, throttle.most, 0.0)


class OutOfMarginError(RigFaultError):
    """A higher speed would leave too little surge margin, although every valve that can be opened is open."""


class Loading:
    """Takes a machine whose recycle valve is open to higher speeds, with the throttle closed as far as a margin allows.

    That keeps it near where it will work, and away from choke.

    Args:
        target: The surge margin to which the throttle is closed, as a share of 1.
        least: The least margin that a higher speed may leave.
        moves_throttle: If false, the throttle stays as it is.
    """

    def __init__(
        self, controls: Controls, throttle: Throttle, target: float, least: float, *, moves_throttle: bool = True
    ) -> None:
        self._controls, self._throttle, self._target, self._least = controls, throttle, target, least
        self._moves_throttle = moves_throttle and throttle.kind is not ThrottleKind.FIXED
        self._is_closed = False

    def go_to(self, speed: float, settling: float) -> None:
        """Go to a speed in rad/s in steps. `settling` is the time in s that the gas needs after a step.

        Raises OutOfMarginError, with the machine at a speed that is safe.
        """
        controls = self._controls
        start, span = controls.now[f"Commands.{DRIVE}"], controls.config.actuators[DRIVE].span
        count = max(math.ceil((speed - start) / (SPEED_STEP * span) - 0.01), 1)
        for level in np.linspace(start, speed, count + 1)[1:].tolist():
            if level > start + 0.01 * span:
                self._make_room(level, settling)
            controls.set_speed(level)
        if self._moves_throttle and not self._is_closed:
            self.close_throttle(self._target, settling)

    def _make_room(self, next_speed: float, settling: float) -> None:
        """More speed moves the surge line right, and the recycle valve has no travel left to answer that."""
        controls, config = self._controls, self._controls.config
        speed = controls.now[f"Commands.{DRIVE}"]
        # The flow through a valve grows at least as fast as the speed: 1 + m' = (1 + m)·(N'/N)·w_surge(N)/w_surge(N')
        factor = next_speed / speed * surge_flow(config, speed) / surge_flow(config, next_speed)
        margin = controls.mean(settling / 2)[MARGIN]
        if self._is_closed and (margin < self._target + STEP_RESERVE or factor * (1 + margin) - 1 < self._least):
            open_throttle(controls, self._throttle)
            self._is_closed = False
            margin = controls.mean(settling)[MARGIN]
        if not factor * (1 + margin) - 1 >= self._least:
            raise OutOfMarginError(f"the open valves pass too little to go safely beyond {speed / units.RPM:.0f} rpm")

    def close_throttle(self, target: float, settling: float) -> None:
        """Close the throttle until the surge margin is near `target`, or the throttle is shut."""
        controls, throttle = self._controls, self._throttle
        self._is_closed = True
        if throttle.kind is ThrottleKind.WRITTEN:
            close_to_margin(throttle_valve(controls, throttle), throttle.least, target, settling)
        else:  # a hand stops late, or not at all
            guard = MarginGuard(controls, min(self._least, target) - STEP_RESERVE)
            throttle.move(
                controls, throttle.least, HAND_CLOSURE, lambda: guard() or controls.now[MARGIN] < target + STEP_RESERVE
            )


def stroke_at_standstill(controls: Controls, throttle: Throttle) -> Stroke | None:
    """Take over in manual, check that the recycle valve opens, and stroke the throttle. Both end fully open."""
    valve = controls.config.actuators[VALVE]
    # At standstill, the controller itself sends the recycle valve to its safe position. While the valve is away from
    # its command, only safe mode is accepted.
    is_off = abs(controls.now.get(f"Sensors.{VALVE}", math.nan) - controls.now[f"Commands.{VALVE}"]) > ARRIVED
    if is_off and not controls.is_in_control:
        ValveUnderTest(controls, VALVE, lambda _: controls.request("Control.mode", Mode.SAFE), 0.0).move(valve.safe)
        controls.hold(valve.follow_time)
        controls.reset()
    ValveUnderTest(controls, VALVE, lambda _: controls.take_over(Mode.MANUAL), valve.follow_time).move(valve.safe)
    if throttle.kind is ThrottleKind.WRITTEN:
        return stroke(throttle_valve(controls, throttle), max(throttle.least, SEAT), throttle.most)
    open_throttle(controls, throttle)
    return None


def check_first_flow(controls: Controls) -> None:
    """With every valve open, check the flow against the map and the pressure."""
    config, mean = controls.config, controls.mean(1.0)
    envelope, margin = Envelope(config), mean[MARGIN]
    speed = mean[f"Estimates.{DRIVE}"]
    where = f"at {speed / units.RPM:.0f} rpm with the recycle valve open"
    for name in config.flow_sensors(config.model.machines[0]):
        reading, sensor = mean[f"Sensors.{name}"], config.sensors[name]
        facts = f"Sensors.{name_of(config, name)} reads {reading / config.model.signals[name].dimension.scale:.3g}"
        facts += f" {config.model.signals[name].dimension.display} {where}"
        if math.isnan(reading) or reading >= sensor.max - sensor.deviation:
            raise RigFaultError(f"{facts}, which is the end of its range; check its scale and [flow_element]")
        if 1 + margin < NO_FLOW_SHARE:
            raise RigFaultError(
                f"{facts}, which is next to no flow: the flow transmitter is dead, or its scale is wrong"
            )
        flow = FLOW_ALLOWANCE * (1 + margin) * envelope.surge_flow(speed)
        head = HEAD_ALLOWANCE * (float(config.model.map_pressure_ratio(flow, speed)) - 1)
        rise = mean[PRESSURE_TAG] / mean.get("Sensors.suction_pressure", envelope.suction) - 1
        if flow > envelope.surge_flow(speed) and head < rise:
            raise RigFaultError(
                f"{facts}, which is more flow than the map allows at that pressure; check its scale and [flow_element]"
            )
    if margin < config.protection.control_line:
        raise RigFaultError(
            f"the surge margin is only {whole_percent(margin)} {where}: a valve is reversed, stuck or too "
            "small, or the flow reads too low"
        )


class StepTests:
    """The tests on a machine that runs in manual with both valves open. Each test leaves the recycle valve open."""

    def __init__(self, controls: Controls, throttle: Throttle, plan: Plan) -> None:
        self._controls = controls
        self._valve = controls.config.actuators[VALVE]
        self._recycle = recycle_valve(controls)
        self._recycle.command = self._valve.max
        control_line = controls.config.protection.control_line
        self._target = control_line + TEST_RESERVE
        self._settling = settling_time(controls.config, plan.speeds[-1])
        # Without a transmitter, nobody knows where a hand valve is while it turns.
        is_known = throttle.kind is ThrottleKind.WRITTEN or THROTTLE in controls.config.sensors
        self._loading = Loading(
            controls, throttle, self._target + 2 * STEP_RESERVE, control_line, moves_throttle=is_known
        )

    def _close_recycle(self) -> float:
        return close_to_margin(self._recycle, self._valve.min, self._target, self._settling)

    def stroke_recycle(self) -> Stroke | None:
        """Find how far the recycle valve may close, and stroke it down to there."""
        lowest = self._close_recycle()
        return stroke(self._recycle, max(lowest, SEAT), self._valve.max)

    def _step_recycle(self) -> None:
        """Close the recycle valve to the margin, and step it open, back and open."""
        lowest = self._close_recycle()
        halfway = (lowest + self._valve.max) / 2
        for opening in (halfway, (lowest + halfway) / 2, self._valve.max):
            self._recycle.move(opening)
            self._controls.hold(self._settling)

    def at_speed(self, speed: float) -> None:
        """Step the drive up to a speed in rad/s, and step the valves there."""
        self._loading.go_to(speed, self._settling)
        self._step_recycle()
