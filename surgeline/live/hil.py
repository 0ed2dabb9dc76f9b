"""A scenario in real time over OPC UA: on the emulator or a rig, under our controller or somebody else's."""

import math
import subprocess
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import structlog

from controller_service.scan.layout import ACTIONS, Layout
from controller_service.supervision.modes import Mode
from controller_service.supervision.modes import Sequence as Phase
from plant_emulator.start import GROUPS
from surgeline.bench.result import Result
from surgeline.bench.scenario import Scenario
from surgeline.live.playback import Playback
from surgeline.live.stand import Stand, on_free_ports, on_the_emulator
from surgeline.live.trace import assemble
from surgeline_core.config.load import Config
from surgeline_core.errors import BadInputError, RunError
from surgeline_core.plant_tags import plant_tags, setpoint_tags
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


def available_tags(config: Config, setup: SetUp, rig_tags: Collection[str] = ()) -> set[str]:
    own = [] if setup.external else [*Layout(config).tags, *ACTIONS]
    plant = [] if setup.on_rig else [*plant_tags(config), *setpoint_tags(config)]
    return {tag.name for tag in (*own, *plant)} | set(rig_tags)


def unjudged(scenario: Scenario, available: Collection[str]) -> list[str]:
    """The expectations that this set-up cannot judge. Raises BadInputError if running would prove nothing."""
    written = [event.tag.name for event in scenario.events]
    written += [name for name in scenario.initial if name.startswith(("Disturbances.", "Faults.", "Tuning."))]
    if absent := sorted(set(written).difference(available)):
        raise BadInputError(
            f"{scenario.name} writes {', '.join(absent)}, which this set-up does not have; "
            "map each disturbance under [io.tags], or leave the scenario out"
        )
    blind = [str(e) for e in scenario.expectations if any(name not in available for name in e.tag_names)]
    if blind and len(blind) == len(scenario.expectations):
        raise BadInputError(
            f"{scenario.name}: none of its expectations can be judged, as this set-up lacks their tags; "
            "on a rig, write them on Sensors.* or Estimates.*"
        )
    return blind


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
        server = stand.plant if name.startswith(("Disturbances.", "Faults.")) else stand.controller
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
    if setup.on_rig and mode in (Mode.MANUAL, Mode.AUTO):
        _write_initial(stand, scenario, ("Disturbances.",))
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


def run_in_real_time(
    scenario: Scenario, setup: SetUp, stop: StopRequest, on_progress: Callable[[float], None]
) -> Result:
    """Whatever ends the run, our controller is stopped through its safe action."""
    config = scenario.config.with_settings({"plant.seed": scenario.seed, "recorder.enabled": True})
    if setup.command or not setup.external:  # otherwise somebody has to know the address in advance
        config = on_free_ports(config, emulated=not setup.on_rig)
    config = config if setup.on_rig else on_the_emulator(config)
    with Stand(config, setup.state_dir, stop=stop) as stand, ExitStack() as others:
        _start(stand, scenario, setup)
        if setup.external:
            others.enter_context(_external_controller(stand, setup.command))
        else:
            _take_over(stand, scenario, setup)
        settled_at = time.monotonic() + setup.settle
        stand.wait_until(lambda: time.monotonic() > settled_at, math.inf, "")
        playback = Playback(stand, scenario)
        _write_initial(stand, scenario, ("Faults.",))
        playback.run(on_progress)
        others.close()
        stand.stop()
        limit = setup.max_stall or max(LEAST_STALL_LIMIT, 3 * config.control.period)
        trace, spoiled = assemble(scenario, playback, stand.recording, limit)
    law = "another controller" if setup.external else None
    return Result(scenario, trace, scenario.duration, playback.surprises, spoiled, law)
