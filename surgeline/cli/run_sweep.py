"""The work of `simulate` as a sweep: run it, write its files, and print what it found."""

import csv
import json
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from surgeline.cli import options
from surgeline.cli.progress import progress_bar
from surgeline.cli.run_scenarios import exit_status, output_console, print_verdicts
from surgeline.reports.junit import Suite, write_junit
from surgeline.reports.sweeps import sweep_report
from surgeline.scenarios.scenario import Scenario
from surgeline.scenarios.sweep.cases import Finding, cases
from surgeline.scenarios.sweep.pool import run_cases, usable_cores
from surgeline.scenarios.sweep.ranges import read_ranges
from surgeline.scenarios.sweep.summary import Summary
from surgeline_core.errors import BadInputError
from surgeline_core.files.output import check_writable, replacing
from surgeline_core.files.trace_csv import as_text_cell


@dataclass(frozen=True)
class SweepFlags:
    """The flags of a sweep. `jobs` is None for one process on each core."""

    vary: Sequence[str]
    runs: int
    jobs: int | None
    worst: int
    worst_dir: Path


def _csv_row(summary: Summary, finding: Finding) -> dict[str, object]:
    def heading(name: str, unit: str) -> str:
        return as_text_cell(f"{name} [{unit}]" if unit else name)

    case, scenario = finding.case, summary.scenario
    return {
        "scenario": as_text_cell(scenario.name),
        "law": as_text_cell(scenario.config.control.law),
        "run": case.number,
        "seed": case.seed,
        **{heading(r.key, r.unit): case.values[r.key] for r in summary.ranges if r.key in case.values},
        "outcome": finding.outcome,
        "problem": as_text_cell(finding.problem or ""),
        "surge_cycles": finding.surge_cycles,
        **{heading(n, f.dimension.display): f.value / f.dimension.scale for n, f in finding.measures.items()},
    }


@contextmanager
def _table_of_runs(path: Path | None) -> Iterator[Callable[[dict[str, object]], None]]:
    """Yield a function that adds a row to the CSV file at `path`.

    The rows are kept in a temporary file, because the set of columns is known only after the last one.
    """
    if path is None:
        yield lambda row: None
        return
    columns: dict[str, None] = {}
    with replacing(path) as draft, tempfile.TemporaryFile("w+") as spool:

        def add(row: dict[str, object]) -> None:
            columns.update(dict.fromkeys(row))
            print(json.dumps(row), file=spool)

        yield add
        spool.seek(0)
        with draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(map(json.loads, spool))


def _as_json(summary: Summary, folder: Path) -> dict[str, Any]:
    return {
        "scenario": summary.scenario.name,
        "law": summary.scenario.config.control.law,
        "runs": summary.runs,
        "failed": summary.failed,
        "incomplete": summary.incomplete,
        "surged": summary.surged,
        "wall_s": summary.wall_seconds,
        "ranges": {r.key: {"low": r.low, "high": r.high, "unit": r.unit} for r in summary.ranges},
        "expectations": [vars(verdict) for verdict in summary.verdicts],
        "measures": {
            name: {key: figure.value / figure.dimension.scale for key, figure in spread.figures.items()}
            | {"unit": spread.dimension.display, "worst_run": spread.worst.case.number}
            for name, spread in summary.spreads.items()
        },
        "alarms": summary.alarms,
        "worst": [
            {"run": finding.case.number, "why": why, "file": str(summary.path_of(finding, folder))}
            for finding, why in summary.worst
        ],
    }


def _print(console: Console, summary: Summary, folder: Path) -> None:
    console.print(Text(f"{summary.title}: {summary.tally}", "bold"), soft_wrap=True)
    for varied in summary.ranges:
        console.print(Text(f"  varied {varied}"), soft_wrap=True)
    print_verdicts(console, summary.verdicts)
    if summary.alarms:
        alarms = ", ".join(f"{name} in {count} of the runs" for name, count in summary.alarms.most_common())
        console.print(Text(f"  alarms: {alarms}"), soft_wrap=True)
    table = Table("  measure", box=None, pad_edge=False)
    for heading in ("least", "mean", "greatest"):
        table.add_column(heading, justify="right")
    for name, spread in summary.spreads.items():
        table.add_row(*map(Text, (f"  {name}", *map(str, spread.figures.values()))))
    console.print(table)
    for finding, why in summary.worst:
        console.print(Text(f"  {summary.path_of(finding, folder)}: {why}"), soft_wrap=True)


def sweep_and_finish(
    scenarios: Sequence[Scenario],
    flags: SweepFlags,
    *,
    out: Path | None,
    report: Path | None,
    junit: Path | None,
    as_json: bool,
) -> NoReturn:
    """Sweep each scenario, write the files, print the findings, and raise typer.Exit. See `results.finish`."""
    folder = flags.worst_dir
    jobs = min(flags.jobs or usable_cores(), flags.runs)
    if flags.worst:
        if folder.exists() and not folder.is_dir():
            raise BadInputError(f"--worst-dir {folder}: is a file; give a folder")
        check_writable(folder / "case.toml" if folder.exists() else folder)
    summaries = [Summary(scenario, read_ranges(flags.vary, scenario), flags.worst) for scenario in scenarios]
    with _table_of_runs(out) as add_row:
        for summary in summaries:
            began = time.perf_counter()
            with progress_bar(summary.title) as show:
                for finding in run_cases(cases(summary.scenario, summary.ranges, flags.runs), jobs):
                    summary.add(finding)
                    add_row(_csv_row(summary, finding))
                    show(summary.runs / flags.runs)
            summary.wall_seconds = time.perf_counter() - began
            summary.write_worst(folder)
            if not as_json:
                _print(output_console(), summary, folder)
    failed = any(summary.failed for summary in summaries)
    passed = not failed and not any(summary.incomplete for summary in summaries)
    if as_json:
        options.print_json({"passed": passed, "sweeps": [_as_json(summary, folder) for summary in summaries]})
    if junit:
        write_junit(junit, (Suite(s.title, s.wall_seconds, s.verdicts, {"sweep": s.tally}) for s in summaries))
    if report:
        sweep_report(summaries, folder).write(report)
    raise typer.Exit(exit_status(passed=passed, failed=failed))
