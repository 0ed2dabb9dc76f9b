"""What simulate and hil share: choosing the runs, showing progress, and giving out the results."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.progress import Progress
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
_LONG_RUN = 1.0  # s


def _expanded(name: str) -> list[str]:
    """A folder stands for the scenarios directly in it."""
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
    """Load every scenario under every law, so that bad input is found before anything runs."""
    length = options.seconds("--duration", duration)
    return [
        load_scenario(name, options.layers(settings, law, period), duration=length, config=config)
        for given in names
        for name in _expanded(given)
        for law in laws or (None,)
    ]


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. The bar appears on a terminal once the run proves long."""
    console, began = Console(stderr=True), time.monotonic()
    progress = Progress(console=console, transient=True, disable=not console.is_terminal)
    task = progress.add_task(Text(label).markup, total=1.0)

    def show(share: float) -> None:
        if time.monotonic() - began > _LONG_RUN:
            progress.start()
        progress.update(task, completed=share)

    try:
        yield show
    finally:
        if progress.live.is_started:
            progress.stop()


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
    """Wide enough for any table, which would otherwise cut names and figures short."""
    return Console(highlight=False, width=1000)


def print_verdicts(console: Console, verdicts: Sequence[Verdict]) -> None:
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


def finish(
    results: list[Result],
    *,
    out: Path | None = None,
    report: Path | None = None,
    junit: Path | None = None,
    as_json: bool = False,
) -> None:
    """Write the files that were asked for, print the results, and end with the exit status."""
    outcomes = [result.outcome for result in results]
    try:
        _write_files(results, out, report, junit)
    finally:  # a full disk must not cost the verdicts of a long test
        if as_json:
            options.print_json({"passed": set(outcomes) == {"passed"}, "runs": list(map(_as_json, results))})
        else:
            console = output_console()
            for runs in by_scenario(results):
                _print_scenario(console, runs)
            console.print(tally(results))
    raise typer.Exit(1 if "failed" in outcomes else 0 if set(outcomes) == {"passed"} else 3)


def _write_files(results: list[Result], out: Path | None, report: Path | None, junit: Path | None) -> None:
    if junit:
        write_junit(junit, map(suite_of, results))
    if report:
        scenario_report(results).write(report)
    if out:
        parts = [(result.trace, {"scenario": result.scenario.name, "law": result.law}) for result in results]
        tags = {name: tag for result in results for name, tag in result.trace.tags.items()}
        write_csv(out, tags.values(), parts, ("scenario", "law") if len(results) > 1 else ())
