"""The command that runs scenarios in virtual time: simulate."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from surgeline.cli import options
from surgeline_core.errors import BadInputError

app = typer.Typer()
DEFAULT_RUNS = 100
DEFAULT_WORST = 3
DEFAULT_WORST_DIR = Path("worst-cases")
Vary = Annotated[
    list[str] | None,
    typer.Option(
        "--vary", metavar="NAME=RANGE", help="Sweep this, as in plenum_volume=+-20% or delay=0..10ms; may be repeated."
    ),
]
Runs = Annotated[
    int | None,
    typer.Option(
        "--runs",
        min=1,
        max=10**7,
        metavar="N",
        help=f"Runs of a sweep, each with a new seed; by default {DEFAULT_RUNS}.",
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", min=1, max=256, metavar="N", help="Processes of a sweep; by default, one a core."),
]
Worst = Annotated[
    int | None,
    typer.Option("--worst", min=0, max=100, metavar="N", help=f"Worst runs to keep; by default {DEFAULT_WORST}."),
]
WorstDir = Annotated[
    Path | None, typer.Option("--worst-dir", metavar="DIR", help=f"Where to keep them; by default {DEFAULT_WORST_DIR}.")
]


@app.command()
def simulate(
    names: options.ScenarioNames,
    config: options.ConfigOverride = None,
    laws: options.Laws = None,
    period: options.Period = None,
    duration: options.Duration = None,
    settings: options.Settings = None,
    out: options.Out = None,
    report: options.Report = None,
    junit: options.Junit = None,
    as_json: options.Json = False,
    allow_unjudged: options.AllowUnjudged = False,
    vary: Vary = None,
    runs: Runs = None,
    jobs: Jobs = None,
    worst: Worst = None,
    worst_dir: WorstDir = None,
) -> None:
    """Run scenarios in virtual time, with no network, repeatably from the seed.

    With --vary or --runs it is a robustness sweep, and --out has a row for each run.
    """
    from surgeline.cli.progress import progress_bar
    from surgeline.cli.run_scenarios import finish, load_runs
    from surgeline.scenarios.simulation import simulate as run
    from surgeline_core.files.output import check_writable

    check_writable(out, report, junit)
    scenarios = load_runs(names, laws, period, duration, settings, config)
    if vary or runs:
        from surgeline.cli.run_sweep import SweepFlags, sweep_and_finish

        if allow_unjudged:
            raise BadInputError("--allow-unjudged does not go with a sweep; take those expectations out")
        keep = DEFAULT_WORST if worst is None else worst
        flags = SweepFlags(vary or (), runs or DEFAULT_RUNS, jobs, keep, worst_dir or DEFAULT_WORST_DIR)
        sweep_and_finish(scenarios, flags, out=out, report=report, junit=junit, as_json=as_json)
    if (jobs, worst, worst_dir) != (None, None, None):
        raise BadInputError("--jobs, --worst and --worst-dir belong to a sweep; add --vary or --runs")
    results = []
    for scenario in scenarios:
        with progress_bar(f"{scenario.name} ({scenario.config.control.law})") as show:
            results.append(replace(run(scenario, show), allow_unjudged=allow_unjudged))
    finish(results, out=out, report=report, junit=junit, as_json=as_json)
