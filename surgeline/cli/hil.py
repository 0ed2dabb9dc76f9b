"""The command that runs scenarios in real time: hil."""

import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from surgeline.cli import options
from surgeline_core.errors import BadInputError, RunError, SurgelineError

if TYPE_CHECKING:
    from surgeline.hil.real_time_run import SetUp
    from surgeline.scenarios.result import Result
    from surgeline.scenarios.scenario import Scenario

app = typer.Typer()


def _preflight(scenarios: list["Scenario"], setup: "SetUp", allow_writes: bool) -> None:
    """Before anything moves: print what cannot be evaluated, and refuse to run a rig without `--allow-writes`."""
    from surgeline.cli.cautions import warn_before_running_a_rig
    from surgeline.hil.preflight import check_scenarios

    if setup.on_rig:
        warn_before_running_a_rig(*(scenario.config for scenario in scenarios))
    for note in check_scenarios(scenarios, setup, setup.state_dir or options.DEFAULT_STATE_DIR):
        print(note, file=sys.stderr)
    if setup.on_rig and not allow_writes:
        endpoint = scenarios[0].config.io.endpoint
        raise BadInputError(
            f"this would start and run the machine at {endpoint}, and stop it after each scenario; "
            "nothing has been written: add --allow-writes to go ahead, or --emulate to rehearse"
        )


def _split_command(command: str | None) -> list[str]:
    try:
        words = shlex.split(command or "", posix=sys.platform != "win32")
    except ValueError as error:
        raise BadInputError(f"--controller: {error}") from None
    if command is not None and not words:
        raise BadInputError("--controller: the command is empty")
    return words


def _run_all(scenarios: list["Scenario"], setup: "SetUp", give_out: Callable[[list["Result"]], None]) -> None:
    """Run the scenarios until one raises an error.

    `give_out` gets the results so far, even after an error. It ends by raising typer.Exit.
    """
    from surgeline.cli.progress import progress_bar
    from surgeline.hil.real_time_run import UnfinishedError, run_in_real_time
    from surgeline_core.realtime.stopping import StopRequest

    stop = StopRequest()
    results = []
    try:
        for scenario in scenarios:
            with progress_bar(scenario.name) as show:
                results.append(run_in_real_time(scenario, setup, stop, show))
    except SurgelineError as error:
        if isinstance(error, UnfinishedError):
            results.append(error.result)
        elif results and results[-1].outcome != "failed":
            # Mark the last result as spoiled, so that the reports cannot be read as a pass of every scenario.
            left = len(scenarios) - len(results)
            results[-1] = replace(results[-1], spoiled=f"{left} later runs did not finish: {error}")
        if results:
            with suppress(typer.Exit):  # the error sets the exit status
                give_out(results)
        if isinstance(error, UnfinishedError) and len(results) < len(scenarios):
            raise RunError(f"{error}; no further run was started") from None
        raise
    give_out(results)


@app.command()
def hil(
    names: options.ScenarioNames,
    config: options.ConfigOverride = None,
    plant: options.PlantUrl = None,
    allow_writes: options.AllowWrites = False,
    allow_unjudged: options.AllowUnjudged = False,
    emulate: options.Emulate = False,
    controller: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND", help="Start and test another controller; {endpoint} is the emulator's address."
        ),
    ] = None,
    external: Annotated[
        bool, typer.Option("--external", help="Test another controller or PLC, which connects by itself.")
    ] = False,
    endpoint: Annotated[
        str | None, typer.Option("--endpoint", metavar="URL", help="With --external: where the emulator listens.")
    ] = None,
    settle: Annotated[str, typer.Option(metavar="TIME", help="Time under control before each scenario starts.")] = "1s",
    max_stall: Annotated[
        str | None, typer.Option(metavar="TIME", help="A longer stall spoils a run; 30 ms, or 3 periods if longer.")
    ] = None,
    laws: options.Laws = None,
    period: options.Period = None,
    duration: options.Duration = None,
    settings: options.Settings = None,
    state_dir: options.KeptStateDir = None,
    out: options.Out = None,
    report: options.Report = None,
    junit: options.Junit = None,
    as_json: options.Json = False,
) -> None:
    """Run scenarios in real time: on the emulator or a rig, under our controller or another."""
    from surgeline.cli.run_scenarios import finish, load_runs
    from surgeline.hil.real_time_run import SetUp
    from surgeline_core.files.output import check_writable

    check_writable(out, report, junit)
    command = _split_command(controller)
    external = external or bool(command)
    if endpoint and (command or not external):
        raise BadInputError("--endpoint goes with --external; a rig's address is given with --plant")
    if external and (plant or laws):
        raise BadInputError("another controller is tested on the emulator, with its own law; drop --plant and --law")
    addresses = [f"{key}={url}" for key, url in (("io.endpoint", plant), ("servers.plant", endpoint)) if url]
    scenarios = load_runs(names, laws, period, duration, [*(settings or ()), *addresses], config)
    on_rig = not (emulate or external) and any(scenario.config.io.names_a_rig for scenario in scenarios)
    if state_dir is None and (on_rig or endpoint):
        state_dir = options.DEFAULT_STATE_DIR
    setup = SetUp(
        on_rig=on_rig,
        external=external,
        command=command,
        state_dir=state_dir,
        settle=options.seconds("--settle", settle) or 0.0,
        max_stall=options.seconds("--max-stall", max_stall),
        allow_unjudged=allow_unjudged,
    )
    _preflight(scenarios, setup, allow_writes)
    _run_all(scenarios, setup, partial(finish, out=out, report=report, junit=junit, as_json=as_json))
