"""The simulated runs that prove a tuning, and what counts as passing one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller_service.protection.modes import Mode
from controller_service.protection.modes import Sequence as Step
from controller_service.protection.required_recycle import reaction_time
from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning.derivation import Derivation, NoSafeTuningError
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE
from surgeline.commissioning.tuning.model_errors import ModelError
from surgeline.commissioning.tuning.rules import starting_time, stroke_time, surge_line_uncertainty
from surgeline.scenarios.measures import least_surge_margins
from surgeline.scenarios.scenario import Event, Scenario, scenario_tags
from surgeline.scenarios.simulation import simulate
from surgeline_core import units
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import config_from_table
from surgeline_core.config.validated import Config
from surgeline_core.errors import SurgelineError
from surgeline_core.trace import Array, Trace

SETPOINT_TAG = f"Setpoints.{PRESSURE}"
THROTTLE_TAG = f"Disturbances.{THROTTLE}"
SETPOINT_STEP = 0.1  # as a share of the pressure rise
REST_ERROR = 0.02  # the largest mean pressure error at rest, as a share of the pressure rise
REST_SWING = 0.1  # the largest swing of a command at rest, as a share of its range
SETTLING_TIME_CONSTANTS = 8  # a loop has settled after this many of its time constants
Interval = tuple[float, float]  # from and to, in s


class _Ramp(NamedTuple):
    """A tag moves to `value`, in SI units, between the times `begin` and `end`, in s. Equal times give a step."""

    tag: str
    begin: float
    end: float
    value: float


class _Stage(NamedTuple):
    """A tag moves to `value`, in SI units, over `ramp_time`. The plant then has `settling_time`. Both are in s."""

    tag: str
    value: float
    ramp_time: float
    settling_time: float


def _largest_fall(values: Array) -> float:
    """Return the largest drop from any value to a later one."""
    return np.max(np.maximum.accumulate(values) - values)


def _hunting(config: Config, rest: Trace) -> str | None:
    for name in (DRIVE, VALVE):
        command = rest[f"Commands.{name}"]
        actuator = config.actuators[name]
        # A command that moves in one direction is only slow, which is allowed. One that moves both ways is hunting.
        swing = min(_largest_fall(command), _largest_fall(-command))
        if swing > REST_SWING * actuator.span + 2 * actuator.deadband:
            return f"Commands.{name} swings by {100 * swing / actuator.span:.0f} % of its range at rest"
    return None


def remaining_error(rest: Trace, pressure_tag: str) -> float:
    """Return how far the mean pressure in the second half of `rest` is from the set point, in Pa."""
    return abs(float(np.nanmean(rest[pressure_tag][len(rest.time) // 2 :])) - rest[SETPOINT_TAG][-1])


def _steady_state_error(config: Config, rest: Trace, pressure_tag: str) -> str | None:
    drive = config.actuators[DRIVE]
    speed = rest[f"Commands.{DRIVE}"][-1]
    error = remaining_error(rest, pressure_tag)
    rise = rest[SETPOINT_TAG][-1] - config.disturbances["suction_pressure"].nominal
    # No law can remove an error while the drive is at a limit.
    at_limit = min(speed - drive.min, drive.max - speed) < 0.01 * drive.span or rest["Alarms.pressure_limited"][-1]
    if error > REST_ERROR * rise and not at_limit:
        return f"the pressure stays {units.PRESSURE.show(rounded(error, 2))} off its set point"
    return None


def rest_problem(config: Config, rest: Trace, pressure_tag: str) -> str | None:
    """Say why a part of a run in which the plant should be steady is not. Returns None if it is."""
    return _hunting(config, rest) or _steady_state_error(config, rest, pressure_tag)


@dataclass(frozen=True)
class Trial:
    """One simulated run of a law on a plant.

    Attributes:
        required_margin: The surge margin that the run must keep, as a share of 1.
        rests: The intervals in which the plant should be steady.
    """

    law: str
    plant: ModelError
    config: Config
    trace: Trace
    required_margin: float
    rests: Sequence[Interval] = ()

    @cached_property
    def least_margin(self) -> float:
        """The least true surge margin in the run, as a share of 1."""
        return least_surge_margins(self.config, self.trace)["least_surge_margin"].value

    @cached_property
    def safety_problem(self) -> str | None:
        """What would have harmed or stopped a real machine, or None."""
        trace = self.trace
        if trace["Truth.surge_cycles"][-1] or self.least_margin < 0:
            return "the machine surges"
        if (tripped := trace["Control.mode"] == Mode.SAFE).any():
            raised = [tag for tag in trace.columns if tag.startswith("Alarms.") and trace[tag][tripped][0]]
            causes = [tag.removeprefix("Alarms.") for tag in raised if tag != "Alarms.safe_mode"]
            return f"the controller trips, with the alarms {', '.join(causes)}"
        if self.least_margin < self.required_margin:
            return f"the surge margin falls to {100 * self.least_margin:.0f} %, which the map is not sure of"
        if trace["Protection.surge_cycles"][-1]:
            return "surge is detected where there is none"
        return None

    @cached_property
    def settling_problem(self) -> str | None:
        """The first sign that the plant does not come to rest under this law, or None."""
        rests = (self.trace.between(begin, end) for begin, end in self.rests)
        return next(filter(None, (rest_problem(self.config, rest, f"Truth.{PRESSURE}") for rest in rests)), None)

    def explain(self, problem: str) -> str:
        """Add the law and the plant of this trial to the description of a problem."""
        return f"{problem} ({self.law}, on a plant with {self.plant.label})"


def with_single_law(law: str, config: Config) -> Config:
    """Remove the other laws, because building them would take as long as a short run.

    This removes the law's fallback too, so the controller trips if the law fails.
    """
    table = config.document.table
    table["laws"] = {law: {key: value for key, value in table["laws"][law].items() if key != "fallback"}}
    table["control"] = table["control"] | {"law": law}
    return config_from_table(table, "the derived tuning")


def _pressure_in_reach(config: Config, pressure: float) -> float:
    """Return `pressure`, in Pa, or a lower one if the emulator cannot hold it, as when a large throttle chokes it."""
    for candidate in np.linspace(pressure, config.setpoints[PRESSURE].min, 12).tolist():
        with suppress(ValueError):
            operating_point(config, config.true_dynamics, {PRESSURE: candidate})
            return candidate
    return pressure


class Trials:
    """Simulates the trials of one derivation. Their times follow from the tuning, so they suit any size of machine.

    Args:
        required_margin: The surge margin that each trial must keep, if that is more than the map's uncertainty.
    """

    def __init__(self, derivation: Derivation, required_margin: float = 0.0) -> None:
        self._derivation = derivation
        self.required_margin = max(required_margin, surge_line_uncertainty(derivation.config))

    def _run(
        self,
        law: str,
        plant: ModelError,
        pressure: float,
        ramps: Sequence[_Ramp],
        end: float,
        rests: Sequence[Interval] = (),
    ) -> Trial:
        """Simulate until `end`, in s. The run begins in automatic mode at the set point `pressure`, in Pa."""
        config = plant.applied_to(with_single_law(law, self._derivation.config))
        tags = scenario_tags(config)
        events = [Event(tags[ramp.tag], ramp.begin, ramp.end, ramp.value) for ramp in ramps]
        initial = {"Control.mode": float(Mode.AUTO), SETPOINT_TAG: _pressure_in_reach(config, pressure)}
        scenario = Scenario("tune", "", config, end, 1, initial, events, [], tags, config.document)
        try:
            return Trial(law, plant, config, simulate(scenario).trace, self.required_margin, rests)
        except SurgelineError as error:
            raise NoSafeTuningError(f"a plant with {plant.label} cannot be simulated: {error}") from None

    def settling_time(self, law: str, pressure_change: float = 0.0) -> float:
        """Return how long the loops need to settle, in s, after the set point changes by `pressure_change`, in Pa."""
        config = self._derivation.config
        # T = the reference's ramp + SETTLING_TIME_CONSTANTS / the lower bandwidth + the recycle valve's stroke
        ramp = pressure_change / min(config.setpoints[PRESSURE].rate, config.protection_limits.reference_fall_rate)
        bandwidth = min(self._derivation.laws[law].bandwidth, self._derivation.anti_surge.bandwidth)
        return ramp + SETTLING_TIME_CONSTANTS / bandwidth + stroke_time(self._derivation.envelope.valve)

    def closure(self, law: str, plant: ModelError, pressure: float, duration: float) -> Trial:
        """Close the throttle from its nominal opening to its least.

        Args:
            pressure: The set point, in Pa.
            duration: The time that the closure takes, in s.
        """
        config = self._derivation.config
        begin = 5 * reaction_time(config, config.model.machines[0])
        ramp = _Ramp(THROTTLE_TAG, begin, begin + duration, config.disturbances[THROTTLE].min)
        end = ramp.end + stroke_time(self._derivation.envelope.valve) + self.settling_time(law) / 2
        return self._run(law, plant, pressure, [ramp], end)

    def operation(self, law: str, plant: ModelError, closure: float) -> Trial:
        """Step the set point up, close the throttle, step down on the control line, and open the throttle again.

        Args:
            closure: The time in which the throttle closes, in s.
        """
        envelope = self._derivation.envelope
        throttle = envelope.config.disturbances[THROTTLE]
        low, high = envelope.step_ends(SETPOINT_STEP)
        after_step = self.settling_time(law, high - low)
        after_load_change = self.settling_time(law, SETPOINT_STEP * envelope.rise)
        # When the throttle opens, the recycle valve has to shut at its slow closing rate. This is half of its travel.
        valve_closing = 0.5 / envelope.config.protection.close_rate
        stages = [
            _Stage(SETPOINT_TAG, high, 0.0, after_step),
            _Stage(THROTTLE_TAG, throttle.min, closure, after_load_change),
            _Stage(SETPOINT_TAG, low, 0.0, after_step),
            _Stage(THROTTLE_TAG, throttle.nominal, max(closure, valve_closing), after_load_change + valve_closing),
        ]
        ramps, rests = [], []
        now = self.settling_time(law) / 5
        for stage in stages:
            ramps.append(_Ramp(stage.tag, now, now + stage.ramp_time, stage.value))
            settled = now + stage.ramp_time + stage.settling_time
            now = settled + self.settling_time(law) / 2
            rests.append((settled, now))
        return self._run(law, plant, low, ramps, now, rests)

    def stop_and_start(self, law: str, plant: ModelError) -> tuple[Trial, str | None]:
        """Stop the machine and start it again. A stop runs the safe action, so this proves that too.

        Returns:
            The trial, and a description of the sequence that did not finish, or None if both did.
        """
        config, envelope = self._derivation.config, self._derivation.envelope
        stop = self.settling_time(law) / 5
        stop_deadline = stop + config.supervision.shutdown_timeout
        start = stop_deadline + 5 * envelope.drive.lag
        running = start + starting_time(config, envelope.drive.safe_delay, envelope.drive.start_rate)
        settled = running + self.settling_time(law, envelope.rise)
        end = settled + self.settling_time(law) / 2
        requests = [_Ramp("Control.stop", stop, stop, 1.0), _Ramp("Control.start", start, start, 1.0)]
        trial = self._run(law, plant, envelope.pressure, requests, end, [(settled, end)])

        steps = trial.trace["Control.sequence"]
        if Step.STOPPED not in steps[trial.trace.time <= stop_deadline]:
            return trial, "the machine does not stop in time"
        if steps[-1] != Step.RUNNING:
            return trial, "the start does not finish"
        return trial, None
