"""What simulate and hil share: loading the scenarios that the user names, and giving out their results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from surgeline.cli import options
from surgeline.reports.junit import suite_of, write_junit
from surgeline.reports.scenarios import scenario_report
from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.result import Result, by_scenario, tally
from surgeline.scenarios.scenario import Scenario, load_scenario
from surgeline_core.config.document import shipped
from surgeline_core.errors import BadInputError
from surgeline_core.files.trace_csv import write_csv

_MARKS = {True: ("pass", "green"), False: ("FAIL", "bold red"), None: ("skip", "yellow")}


def _scenarios_in(name: str) -> list[str]:
    """The scenarios that a name stands for: those directly in it if it is a folder, or else itself."""
    if inside := [known for known in shipped("scenarios") if known.rpartition("/")[0] == name.rstrip("/")]:
        return inside
    if len(name) > 255 or not Path(name).is_dir():
        return [name]
    if not (files := sorted(map(str, Path(name).glob("*.toml")))):
        raise BadInputError(f"{name}: this folder holds no .toml file")
    return files


def load_runs(
    names: Sequence[str],
    laws: Sequence[str] | None,
    period: str | None,
    duration: str | None,
    settings: Sequence[str] | None,
    config: str | None = None,
) -> list[Scenario]:
    """Load every scenario under every law, so that bad input is found before anything runs.

    The arguments are the texts of the command line: scenarios or folders of them, `--law`, `--period`, `--duration`,
    `--set` and `--config`. None means that a flag was not given.
    """
    length = options.seconds("--duration", duration)
    scenarios = [
        load_scenario(name, options.layers(settings, law, period), duration=length, config=config)
        for given in names
        for name in _scenarios_in(given)
        for law in laws or (None,)
    ]
    options.warn_of_maps(*(scenario.config for scenario in scenarios))
    return scenarios


def _as_json(result: Result) -> dict[str, Any]:
    return {
        "scenario": result.scenario.name,
        "law": result.law,
        "outcome": result.outcome,
        "spoiled": result.spoiled,
        "waived": result.waived,
        "duration_s": result.scenario.duration,
        "wall_s": result.wall_seconds,
        "expectations": [vars(verdict) for verdict in result.verdicts],
        "measures": {
            name: {"value": figure.value / figure.dimension.scale, "unit": figure.dimension.display}
            for name, figure in result.measures.items()
        },
        "alarms": result.alarms,
    }


def output_console() -> Console:
    """A console that is wide enough for any table. A narrow one would cut names and figures short."""
    return Console(highlight=False, width=1000)


def print_verdicts(console: Console, verdicts: Sequence[Verdict]) -> None:
    """Print each verdict on one line."""
    for verdict in verdicts:
        line = Text.assemble("  ", _MARKS[verdict.passed], f"  {verdict.expectation}: {verdict.finding}")
        console.print(line, soft_wrap=True)


def _print_scenario(console: Console, runs: list[Result]) -> None:
    """One scenario: each law's verdicts, then the laws side by side."""
    for run in runs:
        console.print(Text(f"{run.scenario.name} with {run.law}: {run.outcome}", "bold"), soft_wrap=True)
        print_verdicts(console, run.verdicts)
        for label, note in (("spoiled", run.spoiled), ("note", run.unjudged_note), ("alarms", ", ".join(run.alarms))):
            if note:
                console.print(Text(f"  {label}: {note}"), soft_wrap=True)
    table = Table("  measure", box=None)
    for run in runs:
        table.add_column(Text(run.law), justify="right")
    for name in runs[0].measures:
        table.add_row(Text(f"  {name}"), *(Text(str(run.measures.get(name, "–"))) for run in runs))
    console.print(table, "")


def exit_status(*, passed: bool, failed: bool) -> int:
    """0 if every run passed, 1 if any failed, and 3 if none failed but some were spoiled or incomplete."""
    if failed:
        return 1
    return 0 if passed else 3


def finish(
    results: list[Result],
    *,
    out: Path | None = None,
    report: Path | None = None,
    junit: Path | None = None,
    as_json: bool = False,
) -> None:
    """Write the files that have a path, print the results, and raise typer.Exit with `exit_status`.

    Args:
        out: The traces, as CSV.
        report: The HTML report.
        junit: The verdicts, as JUnit XML.
        as_json: Print one JSON object in place of the text.
    """
    outcomes = {result.outcome for result in results}
    passed = outcomes == {"passed"}
    try:
        _write_files(results, out, report, junit)
    finally:  # print the verdicts even if a file cannot be written, because the test may have taken long
        if as_json:
            options.print_json({"passed": passed, "runs": list(map(_as_json, results))})
        else:
            console = output_console()
            for runs in by_scenario(results):
                _print_scenario(console, runs)
            console.print(tally(results))
    raise typer.Exit(exit_status(passed=passed, failed="failed" in outcomes))


def _write_files(results: list[Result], out: Path | None, report: Path | None, junit: Path | None) -> None:
    if junit:
        write_junit(junit, map(suite_of, results))
    if report:
        scenario_report(results).write(report)
    if out:
        parts = [(result.trace, {"scenario": result.scenario.name, "law": result.law}) for result in results]
        tags = {name: tag for result in results for name, tag in result.trace.tags.items()}
        write_csv(out, tags.values(), parts, ("scenario", "law") if len(results) > 1 else ())
