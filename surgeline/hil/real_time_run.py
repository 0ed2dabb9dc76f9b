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
from surgeline_core.errors import BadInputError, RunError, SurgelineError
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.tags import HEARTBEAT

CONTROLLER_TIMEOUT = 120.0
SETTLED_SHARE = 0.01  # of a set point's range
LEAST_STALL_LIMIT = 0.03

log = structlog.get_logger()


@dataclass(frozen=True)
class SetUp:
    on_rig: bool = False
    external: bool = False  # the controller is not ours
    command: Sequence[str] = ()  # starts that controller; {endpoint} stands for the emulator's address
    state_dir: Path | None = None
    settle: float = 1.0
    max_stall: float | None = None
    allow_unjudged: bool = False


class UnfinishedError(RunError):
    """A run was cut short, or left the plant changed. `result` has what it did find."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


@contextmanager
def _external_controller(stand: Stand, command: Sequence[str]) -> Iterator[None]:
    endpoint, plant = stand.config.io.endpoint, stand.plant
    assert plant
    names = (HEARTBEAT, *(f"Commands.{name}" for name in stand.config.actuators))
    untouched, process = plant.read(names), None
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
    for name, value in scenario.initial.items():
        server = stand.plant if name.startswith(PLANT_GROUPS) else stand.controller
        if server and name.startswith(groups) and (refusal := server.write(name, value)):
            raise RunError(f"{scenario.name}: the initial {name} was refused: {refusal}")


def _bring_up_rig(stand: Stand, scenario: Scenario, mode: Mode, settle: float) -> None:
    """A rig is not where the scenario starts, so the controller takes it there."""
    controller, config = stand.controller, stand.config
    assert controller
    if refusal := controller.write("Control.start", 1.0):
        raise RunError(f"the machine cannot be started: {refusal}")
    names = tuple(f"{group}.{name}" for name in config.setpoints for group in ("Estimates", "Setpoints"))
    since = math.inf

    def has_settled() -> bool:
        nonlocal since
        now_mode, phase, *values = controller.read(("Control.mode", "Control.sequence", *names))
        if now_mode == Mode.SAFE:
            raise RunError(f"{scenario.name}: the controller tripped on the way to the initial state: {stand.trouble}")
        gaps = zip(values[::2], values[1::2], config.setpoints.values(), strict=True)
        near = mode is not Mode.AUTO or all(abs(now - wanted) < SETTLED_SHARE * s.span for now, wanted, s in gaps)
        since = min(since, time.monotonic()) if near and phase == Phase.RUNNING else math.inf
        return time.monotonic() - since > settle

    stand.wait_until(has_settled, 2 * config.supervision.start_timeout + settle, "the rig did not settle at the start")


def _take_over(stand: Stand, scenario: Scenario, setup: SetUp) -> None:
    mode = Mode(int(scenario.initial["Control.mode"]))
    _write_initial(stand, scenario, ("Setpoints.", "Tuning."))
    stand.take_over(mode)
    if setup.on_rig:
        _write_initial(stand, scenario, ("Disturbances.",))
    if setup.on_rig and mode in (Mode.MANUAL, Mode.AUTO):
        _bring_up_rig(stand, scenario, mode, setup.settle)
        _write_initial(stand, scenario, ("Manual.",) * (mode is Mode.MANUAL))


def _start(stand: Stand, scenario: Scenario, setup: SetUp) -> None:
    if not setup.on_rig:
        initial = {name.replace("Manual.", "Commands."): value for name, value in scenario.initial.items()}
        steady = {scenario.tags[name]: value for name, value in initial.items() if name.startswith(GROUPS)}
        stand.start_emulator(steady, setpoints=setup.external)
    if not setup.external:
        stand.start_controller("shadow")
    stand.connect()


def _restorer(stand: Stand, scenario: Scenario, setup: SetUp) -> Restorer | None:
    """An emulator that we started ends with the run, so nothing on it needs to be put back."""
    if not (setup.on_rig and stand.plant):
        return None
    played = [event.tag.name for event in scenario.events]
    takes_over = scenario.initial["Control.mode"] != Mode.SHADOW or "Control.mode" in played
    return Restorer(stand, [*scenario.initial, *played], ours=takes_over)


def _result(
    stand: Stand,
    scenario: Scenario,
    setup: SetUp,
    playback: Playback,
    error: SurgelineError | None,
    not_back: list[Verdict],
) -> Result:
    if not (setup.external or stand.recording):
        raise RunError(f"{scenario.name}: the controller's scans were not recorded: {stand.trouble}")
    limit = setup.max_stall or max(LEAST_STALL_LIMIT, 3 * stand.config.control.period)
    trace, spoiled = assemble(scenario, playback, stand.recording, limit, cut_short=error is not None)
    return Result(
        scenario,
        trace,
        float(trace.time[-1]) if error else scenario.duration,
        playback.surprises,
        f"it ended at {trace.time[-1]:.4g} s of {scenario.duration:g} s: {error}" if error else spoiled,
        "another controller" if setup.external else None,
        rig_checks=[*unexpected_incidents(scenario, trace), *not_back] if setup.on_rig else [],
        cut_short=error is not None,
        allow_unjudged=setup.allow_unjudged,
    )


def run_in_real_time(
    scenario: Scenario, setup: SetUp, stop: StopRequest, on_progress: Callable[[float], None]
) -> Result:
    """Whatever ends the run, our controller is stopped through its safe action, and a rig is put back as it was."""
    config = scenario.config.with_settings({"plant.seed": scenario.seed, "recorder.enabled": True})
    if setup.command or not setup.external:  # otherwise somebody has to know the address in advance
        config = on_free_ports(config, emulated=not setup.on_rig)
    config = config if setup.on_rig else on_the_emulator(config)
    playback, result, error = None, None, None
    with Stand(config, setup.state_dir, stop=stop) as stand:
        _start(stand, scenario, setup)
        restorer = _restorer(stand, scenario, setup)
        try:
            with _external_controller(stand, setup.command) if setup.external else nullcontext():
                if not setup.external:
                    _take_over(stand, scenario, setup)
                settled_at = time.monotonic() + setup.settle
                stand.wait_until(lambda: time.monotonic() > settled_at, math.inf, "")
                playback = Playback(stand, scenario)
                _write_initial(stand, scenario, ("Faults.", "Inputs."))
                playback.run(on_progress)
        except SurgelineError as caught:
            error = caught
        finally:
            not_back = restorer.stop_and_restore() if restorer else []
        stand.stop()
        try:
            if playback and len(playback.times):
                result = _result(stand, scenario, setup, playback, error, not_back)
        except SurgelineError as caught:
            error = error or caught
    if result and not error and not not_back:
        return result
    if error and not result and not not_back:
        raise error
    problems = [str(error)] * bool(error) + [f"check by hand that {v.expectation}: {v.found}" for v in not_back]
    raise UnfinishedError("; ".join(problems), result) if result else RunError("; ".join(problems))
