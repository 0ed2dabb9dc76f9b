"""The stages of commissioning, in their order. However they end, the machine is stopped and the throttle put back.

The controller takes a new config only at its start, so the machine runs up to three times:

    Config                 Mode     Stages
    `cautious_config`      manual   look, stroke the valves, step the drive and the valves
    `surge_test_config`    manual   find the surge line
    the tuned config       auto     verify
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from controller_service.protection.modes import Mode, Refusal
from surgeline.commissioning.procedure import look, stage_configs, steps
from surgeline.commissioning.procedure.controls import Controls
from surgeline.commissioning.procedure.findings import Findings
from surgeline.commissioning.procedure.hardware_fit import RecordedSteps, identify_hardware
from surgeline.commissioning.procedure.plan import ThrottleKind
from surgeline.commissioning.procedure.plausibility import whole_percent
from surgeline.commissioning.procedure.station import (
    POLL_PERIOD,
    Operator,
    RigFaultError,
    Station,
    TagCheck,
)
from surgeline.commissioning.procedure.strokes import Stroke
from surgeline.commissioning.procedure.surge_line import line_through, surge_flow
from surgeline.commissioning.procedure.surge_test import Approach, SurgeTest
from surgeline.commissioning.procedure.throttle import Throttle
from surgeline.commissioning.procedure.verification import verify
from surgeline.commissioning.tuning import proof
from surgeline.commissioning.tuning.derivation import NoSafeTuningError
from surgeline.commissioning.tuning.envelope import THROTTLE, VALVE
from surgeline_core import units
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError, SurgelineError


class Commissioning:
    """Runs the stages on one station, and fills `findings`. `cautious` is the data sheet's `cautious_config`."""

    def __init__(self, findings: Findings, cautious: Config, station: Station, operator: Operator) -> None:
        self._findings, self._plan = findings, findings.plan
        self._cautious, self._station, self._operator = cautious, station, operator
        self._throttle = Throttle(findings.data_sheet, self._plan.throttle, station, operator)
        self._controls: Controls | None = None  # of the controller that runs now

    def run(self) -> None:
        """Run every stage. An error ends up in `findings.error`."""
        findings, began = self._findings, time.perf_counter()
        try:
            controls = self._look()
            recorded = self._test_with_wide_margin(controls)
            self._begin("Identify")
            identify_hardware(findings, recorded, self._throttle)
            if self._plan.surge_test and self._surge_test_is_confirmed():
                self._find_surge_line()
            self._tune()
            self._verify()
        except SurgelineError as error:
            findings.error = error
        except Exception as error:  # a bug must not cost the results so far
            findings.error = RunError(f"an internal error: {error!r}")
            findings.error.__cause__ = error
        finally:
            self._leave_safe()
            findings.recordings = self._station.recordings
            findings.duration = time.perf_counter() - began

    def _begin(self, stage: str) -> None:
        self._findings.stage = stage
        self._operator.tell(stage)
        self._station.check_interrupt()

    def _note(self, text: str) -> None:
        self._operator.tell(f"  {text}")
        self._station.check_interrupt()

    def _leave_safe(self) -> None:
        if self._controls and self._controls.is_in_control:
            # Safe comes first, or a law would answer the opening throttle with more speed. If the request fails, the
            # controller applies the safe action when it is ended.
            refusal = None
            with suppress(SurgelineError):
                refusal = self._station.request("Control.mode", Mode.SAFE)
            if refusal != Refusal.TAKEN.reason:
                self._throttle.open_at_once()
            self._operator.tell("Stopping the machine")
        elif self._findings.stage == "Look":
            self._operator.tell("The rig is left as it was found")
        self._findings.not_restored = self._station.finish()

    def _start_controller(self, config: Config) -> Controls:
        self._controls = None
        self._controls = Controls(self._station, config)
        return self._controls

    def _stop(self, controls: Controls) -> None:
        controls.stop()
        if self._plan.throttle is ThrottleKind.WRITTEN:  # every start is with both valves open
            steps.open_throttle(controls, self._throttle)
        self._controls = None
        self._station.stop_controller()

    def _look(self) -> Controls:
        """Returns the controller, with the machine at standstill."""
        findings, data_sheet = self._findings, self._findings.data_sheet
        self._begin("Look")
        is_turning = look.check_plausibility(data_sheet, self._station.check_tags())
        controls = self._start_controller(self._cautious)
        findings.survey = look.watch(controls, at_rest=not is_turning)
        findings.measured |= look.survey_settings(data_sheet, findings.survey, self._cautious.control.period)
        if findings.measured:
            measured = ", ".join(f"{key} = {value}" for key, value in findings.measured.items())
            self._note(f"the rig differs from its data sheet, so these are used: {measured}")
            controls = self._start_controller(stage_configs.cautious_config(findings.measured_config))
        if self._plan.throttle is ThrottleKind.WRITTEN:
            self._note(f"the throttle is at {whole_percent(self._throttle.opening)}")
        if is_turning:
            self._note("the machine runs; stopping it, to see the transmitters' zeros")
            controls.take_over(Mode.MANUAL)
            steps.open_throttle(controls, self._throttle)
            controls.stop()
            controls.hold(look.WATCH_TIME)  # for the gas to come to rest
            look.check_plausibility(data_sheet, TagCheck(controls.mean(0.2)))
            findings.survey = look.watch(controls, at_rest=True)
        return controls

    def _add_stroke(self, valve: str, stroke: Stroke | None) -> None:
        if stroke:
            self._findings.strokes.append(stroke)
            self._note(
                f"{valve} opens in {1 / stroke.opening_rate:.2g} s and closes in {1 / stroke.closing_rate:.2g} s, "
                f"after {stroke.dead_time:.2f} s"
            )
            if valve == VALVE:
                self._findings.measured |= stroke.settings()
        elif valve == VALVE or self._plan.throttle is ThrottleKind.WRITTEN:
            cause = "has too little room to move" if valve in self._cautious.sensors else "has no position transmitter"
            self._findings.open_points.append(f"The stroke of {valve} was not timed, as it {cause}.")

    @contextmanager
    def _as_fast_as_is_safe(self) -> Iterator[None]:
        """End a stage's tests, and not the commissioning, at the speed where the margin runs out."""
        try:
            yield
        except steps.OutOfMarginError as error:
            self._findings.open_points.append(f'The stage "{self._findings.stage}" ended early, as {error}.')
            self._note(str(error))

    def _test_with_wide_margin(self, controls: Controls) -> RecordedSteps:
        """Stroke the valves, run the steps, and stop."""
        self._begin("Stroke the valves")
        self._add_stroke(THROTTLE, steps.stroke_at_standstill(controls, self._throttle))
        controls.start()
        controls.set_speed(self._plan.speeds[0])
        began = controls.time
        steps.check_first_flow(controls)
        tests = steps.StepTests(controls, self._throttle, self._plan)
        self._add_stroke(VALVE, tests.stroke_recycle())

        self._begin("Step the drive and the valves")
        with self._as_fast_as_is_safe():
            for speed in self._plan.speeds:
                self._note(f"at {units.SPEED.show(speed)}")
                tests.at_speed(speed)
        ended = controls.time
        self._stop(controls)
        return RecordedSteps(self._station.recordings[-1], began, ended, controls.config.control.period)

    def _surge_test_is_confirmed(self) -> bool:
        next_answer = self._operator.next_answer
        if next_answer is None or self._findings.is_rehearsal:
            return True
        speeds = ", ".join(units.SPEED.show(speed) for speed in self._plan.speeds)
        self._operator.ask(f"The surge test takes the machine to the edge of surge at {speeds}. Go ahead? [y/N]")
        while (answer := next_answer()) is None:
            time.sleep(POLL_PERIOD)
            self._station.check_interrupt()
        return answer.strip().lower() in ("y", "yes")

    def _find_surge_line(self) -> None:
        findings = self._findings
        self._begin("Find the surge line")
        config = findings.measured_config
        controls = self._start_controller(stage_configs.surge_test_config(config))
        controls.take_over(Mode.MANUAL)
        controls.start()
        test = SurgeTest(controls, self._throttle, config)
        with self._as_fast_as_is_safe():
            for speed in self._plan.speeds:
                if not self._add_approach(test.approach(speed), config):
                    break
        self._stop(controls)

    def _add_approach(self, approach: Approach, config: Config) -> bool:
        """Take an approach's result. `config` has the map's own line. Returns whether a higher speed may follow."""
        findings, point = self._findings, approach.point
        findings.approaches.append(approach)
        at = f"At {units.SPEED.show(approach.speed)}"
        if point is None:
            findings.open_points.append(f"{at}, {approach.problem}.")
            self._note(findings.open_points[-1])
            return True
        findings.measured |= line_through(config, findings.surge_points)
        shift = point.flow / surge_flow(config, point.speed) - 1
        self._note(f"{at}, surge begins at {100 * shift:+.1f} % of the map's surge flow.")
        if point.cycles > 1:
            findings.open_points.append(f"{at}, there were {point.cycles} surge cycles, so the surge test ended.")
        return point.cycles <= 1

    def _tune(self) -> None:
        findings = self._findings
        self._begin("Tune")
        if len(findings.surge_points) >= min(2, len(self._plan.speeds)):
            findings.tuning = proof.tune(findings.measured_config, self._note)
            return
        findings.measured |= stage_configs.unmeasured_lines(findings.data_sheet)
        findings.open_points.append(_unmeasured_line(findings))
        try:
            findings.tuning = proof.tune(findings.measured_config, self._note, stage_configs.INSTALLED_UNCERTAINTY)
        except NoSafeTuningError:
            self._note("The wider margin cannot be kept in every trial; proving the usual one")
            findings.tuning = proof.tune(findings.measured_config, self._note)
            findings.open_points.append(
                f"In the hardest simulated closure, the margin falls to {100 * findings.tuning.least_margin:.0f} %. A "
                "machine that surges further right than that may surge when the throttle is shut."
            )

    def _verify(self) -> None:
        findings = self._findings
        assert findings.tuning
        self._begin("Verify")
        config = findings.measured_config.with_settings(findings.tuning.derivation.settings | stage_configs.ALWAYS)
        controls = self._start_controller(config)
        findings.verification = verify(controls, self._throttle, findings.tuning)
        if findings.verification.problem:
            raise RigFaultError(findings.verification.problem)
        if findings.verification.closure_time is None:
            findings.open_points.append("No closure of the throttle was verified; the recycle valve stood in for it.")
        self._stop(controls)


def _unmeasured_line(findings: Findings) -> str:
    how = "was measured at one speed only" if findings.surge_points else "was not measured"
    kept = "" if findings.surge_points else " The map's own line is kept."
    remedy = "A full --surge-test" if findings.plan.measures_flow else "A flow transmitter and a --surge-test"
    return (
        f"The surge line {how}.{kept} The margin is wider, for a machine that surges up to "
        f"{100 * stage_configs.INSTALLED_UNCERTAINTY:.0f} % further right. {remedy} would narrow it."
    )
