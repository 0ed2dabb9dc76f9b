"""The simulated runs that prove a tuning, and what counts as passing one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller_service.protection.modes import Mode
from controller_service.protection.modes import Sequence as Step
from controller_service.protection.required_recycle import reaction_time
from surgeline.commissioning.tuning.derivation import Derivation, NoSafeTuningError
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE
from surgeline.commissioning.tuning.model_errors import ModelError
from surgeline.commissioning.tuning.rules import starting_time, stroke_time, surge_line_doubt
from surgeline.scenarios.measures import least_surge_margins
from surgeline.scenarios.scenario import Event, Scenario, scenario_tags
from surgeline.scenarios.simulation import simulate
from surgeline_core import units
from surgeline_core.config.load import Config, config_from_table
from surgeline_core.errors import SurgelineError
from surgeline_core.trace import Trace

SETPOINT_TAG, THROTTLE_TAG = f"Setpoints.{PRESSURE}", f"Disturbances.{THROTTLE}"
STEP = 0.1  # of the pressure rise
# At rest, the mean error is within this share of the pressure rise, and a command within this share of its range.
REST_ERROR, REST_SWING = 0.02, 0.1
SETTLING_TIMES = 8  # of the pressure loop's time constant
Change = tuple[str, float, float, float]  # a tag, when its ramp begins and ends, and the value that it ends at


@dataclass(frozen=True)
class Trial:
    """`rests` are the times, from and to, in which the plant should be steady."""

    law: str
    plant: ModelError
    config: Config
    trace: Trace
    rests: Sequence[tuple[float, float]] = ()

    @cached_property
    def least_margin(self) -> float:
        return least_surge_margins(self.config, self.trace)["least_surge_margin"].value

    @cached_property
    def danger(self) -> str | None:
        """What would have harmed or stopped a real machine."""
        trace = self.trace
        if trace["Truth.surge_cycles"][-1] or self.least_margin < 0:
            return "the machine surges"
        if (tripped := trace["Control.mode"] == Mode.SAFE).any():
            raised = [name[7:] for name in trace.columns if name.startswith("Alarms.") and trace[name][tripped][0]]
            return f"the controller trips, with the alarms {', '.join(n for n in raised if n != 'safe_mode')}"
        if self.least_margin < surge_line_doubt(self.config):
            return f"the surge margin falls to {100 * self.least_margin:.0f} %, which the map is not sure of"
        return "surge is detected where there is none" if trace["Protection.surge_cycles"][-1] else None

    @cached_property
    def unrest(self) -> str | None:
        """What shows that the law does not suit this plant."""
        return next(filter(None, (self._unrest_in(self.trace.between(*rest)) for rest in self.rests)), None)

    def _unrest_in(self, rest: Trace) -> str | None:
        config, drive = self.config, self.config.actuators[DRIVE]
        for name in (DRIVE, VALVE):
            command, actuator = rest[f"Commands.{name}"], config.actuators[name]
            # A command that is still on its way is slow, which is no fault. One that turns back is hunting.
            rebound = min(np.max(np.maximum.accumulate(c) - c) for c in (command, -command))
            if rebound > REST_SWING * actuator.span + 2 * actuator.deadband:
                return f"Commands.{name} swings by {100 * rebound / actuator.span:.0f} % of its range at rest"
        setpoint, speed = rest[SETPOINT_TAG][-1], rest[f"Commands.{DRIVE}"][-1]
        error = abs(float(np.mean(rest[f"Truth.{PRESSURE}"][len(rest.time) // 2 :])) - setpoint)
        at_limit = min(speed - drive.min, drive.max - speed) < 0.01 * drive.span or rest["Alarms.pressure_limited"][-1]
        if error > REST_ERROR * (setpoint - config.disturbances["suction_pressure"].nominal) and not at_limit:
            return f"the pressure stays {units.PRESSURE.show(float(f'{error:.2g}'))} off its set point"
        return None

    def explain(self, problem: str) -> str:
        return f"{problem} ({self.law}, on a plant with {self.plant.label})"


def _with_only(law: str, config: Config) -> Config:
    """Building the other laws would take as long as a short run. Without its fallback, a law that fails trips."""
    table = config.document.table
    table["laws"] = {law: {key: value for key, value in table["laws"][law].items() if key != "fallback"}}
    table["control"] = table["control"] | {"law": law}
    return config_from_table(table, "the derived tuning")


class Trials:
    """The times of each run follow from the tuning, so that they suit any size of machine."""

    def __init__(self, derivation: Derivation) -> None:
        self._derivation = derivation

    def _run(
        self,
        law: str,
        plant: ModelError,
        pressure: float,
        changes: Sequence[Change],
        end: float,
        rests: Sequence[tuple[float, float]] = (),
    ) -> Trial:
        config = plant.applied_to(_with_only(law, self._derivation.config))
        tags = scenario_tags(config)
        events = [Event(tags[name], at, until, value) for name, at, until, value in changes]
        initial = {"Control.mode": float(Mode.AUTO), SETPOINT_TAG: pressure}
        scenario = Scenario("tune", "", config, end, 1, initial, events, [], tags, config.document)
        try:
            return Trial(law, plant, config, simulate(scenario).trace, rests)
        except SurgelineError as error:
            raise NoSafeTuningError(f"a plant with {plant.label} cannot be simulated: {error}") from None

    def _settling(self, law: str, pressure_change: float = 0.0) -> float:
        """How long the loops need after a change, in s."""
        config, envelope = self._derivation.config, self._derivation.envelope
        ramp = pressure_change / min(config.setpoints[PRESSURE].rate, config.protection_limits.reference_fall_rate)
        loops = (self._derivation.laws[law], self._derivation.anti_surge)
        return ramp + SETTLING_TIMES / min(loop.bandwidth for loop in loops) + stroke_time(envelope.valve)

    def closure(self, law: str, plant: ModelError, pressure: float, duration: float) -> Trial:
        """The throttle goes from its nominal opening to its least."""
        config, valve = self._derivation.config, self._derivation.envelope.valve
        begin = 5 * reaction_time(config, config.model.machines[0])
        ramp = THROTTLE_TAG, begin, begin + duration, config.disturbances[THROTTLE].min
        return self._run(law, plant, pressure, [ramp], begin + duration + stroke_time(valve) + self._settling(law) / 2)

    def operation(self, law: str, plant: ModelError, closure: float) -> Trial:
        """A step up, a full closure, a step down on the control line, and the throttle open again."""
        envelope, throttle = self._derivation.envelope, self._derivation.config.disturbances[THROTTLE]
        low, high = envelope.step_ends(STEP)
        stages = [
            (SETPOINT_TAG, 0.0, high, self._settling(law, high - low)),
            (THROTTLE_TAG, closure, throttle.min, self._settling(law, STEP * envelope.rise)),
            (SETPOINT_TAG, 0.0, low, self._settling(law, high - low)),
            (THROTTLE_TAG, max(closure, 0.5 / envelope.config.protection.close_rate), throttle.nominal, math.nan),
        ]
        changes, rests, now = [], [], self._settling(law) / 5
        for tag, ramp, value, settling in stages:
            changes.append((tag, now, now + ramp, value))
            if math.isnan(settling):  # the recycle valve has to shut, at its slow closing rate
                settling = self._settling(law, STEP * envelope.rise) + 0.5 / envelope.config.protection.close_rate
            rests.append((now + ramp + settling, now + ramp + settling + self._settling(law) / 2))
            now = rests[-1][1]
        return self._run(law, plant, low, changes, now, rests)

    def stop_and_start(self, law: str, plant: ModelError) -> tuple[Trial, str | None]:
        """The run, and what of the two sequences did not finish. A stop is the safe action."""
        config, envelope = self._derivation.config, self._derivation.envelope
        stop = self._settling(law) / 5
        start = stop + config.supervision.shutdown_timeout + 5 * envelope.drive.lag
        running = start + starting_time(config, envelope.drive.safe_delay, envelope.drive.start_rate)
        end = running + self._settling(law, envelope.rise)
        changes = [("Control.stop", stop, stop, 1.0), ("Control.start", start, start, 1.0)]
        rests = [(end, end + self._settling(law) / 2)]
        trial = self._run(law, plant, envelope.pressure, changes, rests[0][1], rests)
        steps = trial.trace["Control.sequence"]
        if Step.STOPPED not in steps[trial.trace.time <= stop + config.supervision.shutdown_timeout]:
            return trial, "the machine does not stop in time"
        return trial, None if steps[-1] == Step.RUNNING else "the start does not finish"
