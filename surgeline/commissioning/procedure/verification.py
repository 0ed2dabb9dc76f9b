"""Verifying a tuning on the rig: a start in auto, a set-point step and a closure. `tune`'s own criteria apply."""

import math
from dataclasses import dataclass

import numpy as np

from controller_service.protection.modes import Mode
from controller_service.scan.layout import MEASURED_MARGIN
from surgeline.commissioning.procedure.controls import (
    ESTIMATED_MARGIN,
    PRESSURE_TAG,
    SMOOTHING_TIME,
    Controls,
    MarginGuard,
)
from surgeline.commissioning.procedure.plan import ThrottleKind
from surgeline.commissioning.procedure.throttle import Throttle
from surgeline.commissioning.tuning.envelope import THROTTLE, VALVE
from surgeline.commissioning.tuning.proof import Tuning, gentle_closure
from surgeline.commissioning.tuning.trials import (
    REST_ERROR,
    SETPOINT_STEP,
    SETPOINT_TAG,
    Trials,
    remaining_error,
    rest_problem,
)
from surgeline_core.trace import Trace

LOAD_SHARE = 0.3  # without a throttle, the recycle valve makes a load of this share of its capacity
HAND_RESERVE = 2.0  # a hand is less even than a ramp, so it gets this many times as long


@dataclass(frozen=True)
class Verification:
    """The result of a verification. Pressures are in Pa.

    Attributes:
        closure_time: The time in which the throttle was closed, in s. None if the recycle valve stood in for it.
        step_error: The pressure's error after the set-point step.
        closure_error: Its largest error during the closure.
        final_error: Its error after the closure.
        least_margin: The least surge margin from the step on, as a share of 1.
        problem: Why the tuning has failed, or None.
    """

    trace: Trace
    setpoints: tuple[float, float]
    closure_time: float | None
    step_error: float
    closure_error: float
    final_error: float
    least_margin: float
    problem: str | None


def _least_margin(trace: Trace) -> float:
    margins = trace[ESTIMATED_MARGIN]
    if MEASURED_MARGIN in trace:
        margins = np.where(np.isnan(trace[MEASURED_MARGIN]), margins, trace[MEASURED_MARGIN])
    count = max(round(SMOOTHING_TIME / float(np.median(np.diff(trace.time)))), 1)
    return float(np.nanmin(np.convolve(margins, np.ones(count) / count, "valid")))


def _load_with_recycle(controls: Controls) -> None:
    """Open the recycle valve in manual. Back in auto, the controller closes it, which acts like a closing throttle."""
    trim, valve = controls.config.model.trim(VALVE), controls.config.actuators[VALVE]
    controls.take_over(Mode.MANUAL)
    controls.set_recycle(min(trim.travel(trim.share(controls.now[f"Commands.{VALVE}"]) + LOAD_SHARE), valve.max))
    controls.hold(2 * valve.follow_time)
    controls.take_over(Mode.AUTO)
    controls.hold(valve.span / controls.config.protection.close_rate)


def verify(controls: Controls, throttle: Throttle, tuning: Tuning) -> Verification:
    """Run the verification from standstill, under a controller with the tuned config. The machine is left running."""
    derivation, config = tuning.derivation, controls.config
    envelope, law = derivation.envelope, config.control.law
    trials = Trials(derivation, tuning.closures[0].required_margin)
    low, high = envelope.step_ends(SETPOINT_STEP)

    controls.request(SETPOINT_TAG, low)
    controls.take_over(Mode.AUTO)
    throttle.move(controls, throttle.nominal, 0.0)
    controls.start()
    near = SETPOINT_STEP * envelope.rise / 5
    controls.wait_until(lambda: abs(controls.now[PRESSURE_TAG] - low) < near, trials.settling_time(law, envelope.rise))
    controls.hold(trials.settling_time(law) / 2)
    guard = MarginGuard(controls, trials.required_margin)

    def settle(change: float) -> Trace:
        controls.wait_until(guard, trials.settling_time(law, change))
        rest_from = controls.time
        controls.wait_until(guard, trials.settling_time(law) / 2)
        return controls.trace(rest_from)

    stepped_at = controls.time
    controls.request(SETPOINT_TAG, high)
    after_step = settle(high - low)

    closed_at, closure = controls.time, None
    if throttle.kind is ThrottleKind.FIXED:
        _load_with_recycle(controls)
    else:
        closure = gentle_closure(derivation, tuning.fastest_closure)
        closure *= HAND_RESERVE if throttle.kind is ThrottleKind.BY_HAND else 1.0
        throttle.move(controls, throttle.least, closure, guard)
    after_closure = settle(high - low)

    trace = controls.trace(stepped_at - trials.settling_time(law) / 4)
    problems = [rest_problem(config, rest, PRESSURE_TAG) for rest in (after_step, after_closure)]
    # `tune` excuses a drive at its limit, on plants that may not exist. This plant does.
    if (error := remaining_error(after_step, PRESSURE_TAG)) > REST_ERROR * envelope.rise:
        problems.append(f"the pressure stays {error / 1e5:.2g} bar off a set point of {high / 1e5:.3g} bar")
    if closure and after_closure[f"Estimates.{THROTTLE}"][-1] > (throttle.nominal + throttle.least) / 2:
        problems.append("the throttle did not close, so no closure was verified")
    return Verification(
        trace=trace,
        setpoints=(low, high),
        closure_time=closure,
        step_error=remaining_error(after_step, PRESSURE_TAG),
        closure_error=float(
            np.nanmax(np.abs(trace.between(closed_at, math.inf)["Estimates.discharge_pressure"] - high))
        ),
        final_error=remaining_error(after_closure, PRESSURE_TAG),
        least_margin=_least_margin(trace.between(stepped_at, math.inf)),
        problem=next(filter(None, problems), None),
    )
