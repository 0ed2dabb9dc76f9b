"""The commands that run scenario files: simulate and hil."""

from typing import Annotated

import typer

from surgeline.cli import options

app = typer.Typer()
ScenarioNames = Annotated[
    list[str], typer.Argument(metavar="SCENARIO...", help="Shipped names, folders of them, or paths.")
]


@app.command()
def simulate(
    names: ScenarioNames,
    laws: options.Laws = None,
    period: options.Period = None,
    duration: options.Duration = None,
    settings: options.Settings = None,
    out: options.Out = None,
    report: options.Report = None,
    junit: options.Junit = None,
    as_json: options.Json = False,
) -> None:
    """Run scenarios in virtual time, with no network, repeatably from the seed."""
    from surgeline.bench.simulation import simulate as run
    from surgeline.cli.results import finish, load_runs, progress_bar
    from surgeline_core.files.output import check_writable

    check_writable(out, report, junit)
    scenarios = load_runs(names, laws, period, duration, settings)
    results = []
    for scenario in scenarios:
        with progress_bar(f"{scenario.name} ({scenario.config.control.law})") as show:
            results.append(run(scenario, show))
    finish(results, out=out, report=report, junit=junit, as_json=as_json)
