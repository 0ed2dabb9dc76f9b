"""A scenario in real time over OPC UA: on the emulator or a rig, under our controller or somebody else's."""

import math
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import structlog

from controller_service.protection.modes import Mode
from controller_service.protection.modes import Sequence as Phase
from plant_emulator.start import GROUPS
from surgeline.hil.playback import Playback
from surgeline.hil.restoring import PLANT_GROUPS, Restorer
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline.hil.trace import assemble
from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.incidents import unexpected_incidents
from surgeline.scenarios.result import Result
from surgeline.scenarios.scenario import Scenario
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError, RunError, SurgelineError
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.tags import HEARTBEAT

CONTROLLER_TIMEOUT = 120.0  # s, for another controller's first write
SETTLED_SHARE = 0.01  # of a set point's range
LEAST_STALL_LIMIT = 0.03  # s

log = structlog.get_logger()


@dataclass(frozen=True)
class SetUp:
    """Which plant and which controller a scenario runs on.

    Attributes:
        on_rig: The plant is the one that the config names, not an emulator that is started for the run.
        external: The controller is not ours.
        command: The command line that starts that controller, in which {endpoint} stands for the emulator's address.
            If it is empty, the controller connects by itself.
        state_dir: Where the recording is kept. None uses a temporary folder.
        settle: The time under control before the scenario starts, in s.
        max_stall: A longer stall of the host spoils the run, in s. None means 30 ms, or 3 periods if that is longer.
        allow_unjudged: A run can pass although some of its expectations cannot be evaluated.
    """

    on_rig: bool = False
    external: bool = False
    command: Sequence[str] = ()
    state_dir: Path | None = None
    settle: float = 1.0
    max_stall: float | None = None
    allow_unjudged: bool = False


class UnfinishedError(RunError):
    """A run ended early, or left the plant changed. `result` covers the part that did run."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


@contextmanager
def _external_controller(stand: Stand, command: Sequence[str]) -> Iterator[None]:
    """Start the other controller if there is a command, wait for its first write, and end it on leaving."""
    endpoint, plant = stand.config.io.endpoint, stand.plant
    assert plant
    names = (HEARTBEAT, *(f"Commands.{name}" for name in stand.config.actuators))
    untouched = plant.read(names)
    process = None
    if command:
        try:
            words = [word.replace("{endpoint}", endpoint) for word in command]
            process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=2)  # our standard output is for results
        except OSError as error:
            raise BadInputError(f"--controller: cannot run {command[0]!r}: {error.strerror}") from None
    else:
        log.info("waiting for a controller to write a command or the heartbeat", endpoint=endpoint)

    def has_written() -> bool:
        if process and process.poll() is not None:
            raise RunError(f"the controller under test ended with status {process.returncode} before it wrote")
        return plant.read(names) != untouched

    try:
        stand.wait_until(has_written, CONTROLLER_TIMEOUT, "no controller wrote to the emulator")
        yield
    finally:
        if process:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(10.0)
            process.kill()
            process.wait()


def _write_initial(stand: Stand, scenario: Scenario, groups: tuple[str, ...]) -> None:
    """Write the scenario's initial values of the tags whose names start with one of `groups`."""
    for name, value in scenario.initial.items():
        server = stand.plant if name.startswith(PLANT_GROUPS) else stand.controller
        if server and name.startswith(groups) and (refusal := server.write(name, value)):
            raise RunError(f"{scenario.name}: the initial {name} was refused: {refusal}")


def _bring_up_rig(stand: Stand, scenario: Scenario, mode: Mode, settle: float) -> None:
    """Start the machine, and wait until it has run at the scenario's initial state for `settle` seconds."""
    controller, config = stand.controller, stand.config
    assert controller
    if refusal := controller.write("Control.start", 1.0):
        raise RunError(f"the machine cannot be started: {refusal}")
    names = tuple(f"{group}.{name}" for name in config.setpoints for group in ("Estimates", "Setpoints"))
    settled_since = math.inf

    def has_settled() -> bool:
        nonlocal settled_since
        present_mode, phase, *values = controller.read(("Control.mode", "Control.sequence", *names))
        if present_mode == Mode.SAFE:
            raise RunError(
                f"{scenario.name}: the controller tripped on the way to the initial state: {stand.recent_warnings}"
            )
        estimates, targets = values[::2], values[1::2]
        near = mode is not Mode.AUTO or all(
            abs(estimate - target) < SETTLED_SHARE * setpoint.span
            for estimate, target, setpoint in zip(estimates, targets, config.setpoints.values(), strict=True)
        )
        settled_since = min(settled_since, time.perf_counter()) if near and phase == Phase.RUNNING else math.inf
        return time.perf_counter() - settled_since > settle

    stand.wait_until(has_settled, 2 * config.supervision.start_timeout + settle, "the rig did not settle at the start")


def _take_over(stand: Stand, scenario: Scenario, setup: SetUp) -> None:
    """Put our controller in the scenario's initial mode. An emulator starts in the initial state; a rig does not."""
    mode = Mode(int(scenario.initial["Control.mode"]))
    _write_initial(stand, scenario, ("Setpoints.", "Tuning."))
    stand.take_over(mode)
    if setup.on_rig:
        _write_initial(stand, scenario, ("Disturbances.",))
    if setup.on_rig and mode in (Mode.MANUAL, Mode.AUTO):
        _bring_up_rig(stand, scenario, mode, setup.settle)
        if mode is Mode.MANUAL:
            _write_initial(stand, scenario, ("Manual.",))


def _start_services(stand: Stand, scenario: Scenario, setup: SetUp) -> None:
    if not setup.on_rig:
        initial = {name.replace("Manual.", "Commands."): value for name, value in scenario.initial.items()}
        steady = {scenario.tags[name]: value for name, value in initial.items() if name.startswith(GROUPS)}
        stand.start_emulator(steady, setpoints=setup.external)
    if not setup.external:
        stand.start_controller("shadow")
    stand.connect()


def _restorer(stand: Stand, scenario: Scenario, setup: SetUp) -> Restorer | None:
    """Return None for an emulator that we started: it ends with the run, so nothing on it needs restoring."""
    if not (setup.on_rig and stand.plant):
        return None
    played = [event.tag.name for event in scenario.events]
    takes_over = scenario.initial["Control.mode"] != Mode.SHADOW or "Control.mode" in played
    return Restorer(stand, [*scenario.initial, *played], under_our_control=takes_over)


def _result(
    stand: Stand,
    scenario: Scenario,
    setup: SetUp,
    playback: Playback,
    error: SurgelineError | None,
    not_restored: list[Verdict],
) -> Result:
    if not (setup.external or stand.recording):
        raise RunError(f"{scenario.name}: the controller's scans were not recorded: {stand.recent_warnings}")
    limit = setup.max_stall or max(LEAST_STALL_LIMIT, 3 * stand.config.control.period)
    trace, spoiled = assemble(scenario, playback, stand.recording, limit, cut_short=error is not None)
    if error:
        spoiled = f"it ended at {trace.time[-1]:.4g} s of {scenario.duration:g} s: {error}"
    return Result(
        scenario,
        trace,
        wall_seconds=float(trace.time[-1]) if error else scenario.duration,
        requests=playback.unexpected_answers,
        spoiled=spoiled,
        law_name="another controller" if setup.external else None,
        rig_checks=[*unexpected_incidents(scenario, trace), *not_restored] if setup.on_rig else [],
        cut_short=error is not None,
        allow_unjudged=setup.allow_unjudged,
    )


def _run_config(scenario: Scenario, setup: SetUp) -> Config:
    config = scenario.config.with_settings({"plant.seed": scenario.seed, "recorder.enabled": True})
    # A controller that connects by itself must know the address in advance, so it keeps the config's ports.
    if setup.command or not setup.external:
        config = on_free_ports(config, emulated=not setup.on_rig)
    return config if setup.on_rig else on_the_emulator(config)


def _result_or_raise(result: Result | None, error: SurgelineError | None, not_restored: list[Verdict]) -> Result:
    """Return the result of a run that ended normally. Otherwise raise one error that names every problem."""
    if not not_restored:
        if result and not error:
            return result
        if error and not result:
            raise error
    problems = [str(error)] if error else []
    problems += [f"check by hand that {verdict.expectation}: {verdict.found}" for verdict in not_restored]
    if result:
        raise UnfinishedError("; ".join(problems), result)
    raise RunError("; ".join(problems))


def run_in_real_time(
    scenario: Scenario, setup: SetUp, stop: StopRequest, on_progress: Callable[[float], None]
) -> Result:
    """Run one scenario on the wall clock.

    However the run ends, our controller is stopped through its safe action, and a rig's tags are restored.

    Args:
        stop: Ends the run early when the user asks for that.
        on_progress: Gets the share of the scenario that is done, from 0 to 1.

    Raises:
        UnfinishedError: The run ended early or a tag was not restored, and there is a partial result.
        SurgelineError: The run failed with no result.
    """
    playback = result = error = None
    with Stand(_run_config(scenario, setup), setup.state_dir, stop=stop) as stand:
        _start_services(stand, scenario, setup)
        restorer = _restorer(stand, scenario, setup)
        try:
            with _external_controller(stand, setup.command) if setup.external else nullcontext():
                if not setup.external:
                    _take_over(stand, scenario, setup)
                settled_at = time.perf_counter() + setup.settle
                stand.wait_until(lambda: time.perf_counter() > settled_at, math.inf, "")
                playback = Playback(stand, scenario)
                _write_initial(stand, scenario, ("Faults.", "Inputs."))
                playback.run(on_progress)
        except SurgelineError as caught:
            error = caught
        finally:
            not_restored = restorer.stop_and_restore() if restorer else []
        stand.stop()
        try:
            if playback and len(playback.times):
                result = _result(stand, scenario, setup, playback, error, not_restored)
        except SurgelineError as caught:
            error = error or caught
    return _result_or_raise(result, error, not_restored)
