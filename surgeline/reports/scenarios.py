"""The report of `simulate` and `hil`."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import tomli_w

from surgeline.reports.map_plot import add_maps
from surgeline.reports.page import Marked, Page, Tone
from surgeline.reports.trends import PlottedRun, add_trends
from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.measures import Figure
from surgeline.scenarios.result import Result, by_scenario, tally

# The worst outcome comes first.
_TONES: dict[str, Tone] = {"failed": "bad", "spoiled": "warning", "incomplete": "warning", "passed": "good"}


def written_now() -> str:
    """A subtitle with the present date and time."""
    return f"Written {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"


def add_measures(page: Page, columns: Sequence[tuple[str, Mapping[str, Figure]]]) -> None:
    """Add a table of measures. Each column is a heading and its figures by name."""
    names = dict.fromkeys(name for _, figures in columns for name in figures)
    rows = [[name, *(figures.get(name, "–") for _, figures in columns)] for name in names]
    page.table(["Measure", *(label for label, _ in columns)], rows, numeric=True)


def verdict_cell(verdict: Verdict) -> Marked:
    """A verdict as a coloured table cell."""
    if verdict.passed is None:
        return Marked(f"not judged: {verdict.finding}", "warning")
    return Marked(f"pass: {verdict.finding}", "good") if verdict.passed else Marked(f"FAIL: {verdict.finding}", "bad")


def _add_verdicts(page: Page, runs: list[Result]) -> None:
    columns = [
        {v.expectation: f"no verdict: {v.finding}" if run.spoiled else verdict_cell(v) for v in run.verdicts}
        for run in runs
    ]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [[name, *(column.get(name, "–") for column in columns)] for name in names]
    rows.append(["Alarms raised", *(", ".join(run.alarms) or "none" for run in runs)])
    page.table(["Expectation", *(run.law for run in runs)], rows)


def _add_scenario(page: Page, runs: list[Result], group: str) -> None:
    scenario, config = runs[0].scenario, runs[0].scenario.config
    if scenario.description:
        page.text(scenario.description)
    page.facts(
        {
            "Plant": config.description or config.model_name,
            "Run": f"{scenario.duration:g} s, with a scan every {config.control.period * 1e3:g} ms",
            "Seed": scenario.seed,
        }
    )
    for run in runs:
        if run.spoiled:
            page.text(f"The run with {run.law} is neither a pass nor a failure: {run.spoiled}", "warning")
        if run.unjudged_note:
            page.text(f"With {run.law}, {run.unjudged_note}.", "warning")
    _add_verdicts(page, runs)
    page.section("Measures", 3)
    add_measures(page, [(run.law, run.measures) for run in runs])
    shown = [PlottedRun(run.law, run.scenario.config, run.trace) for run in runs]
    page.section("Trends", 3)
    add_trends(page, shown, group)
    add_maps(page, shown)
    page.listing("The scenario file", scenario.document.layers[0].text)
    page.listing(f"The effective config, with {runs[0].law}", tomli_w.dumps(config.document.table))


def scenario_report(results: list[Result]) -> Page:
    """The report of at least one run. Runs of the same scenario under different laws share their plots."""
    groups = by_scenario(results)
    outcomes = {result.outcome for result in results}
    page = Page(results[0].scenario.name if len(groups) == 1 else f"{len(groups)} scenarios", written_now())
    page.text(tally(results), next(tone for outcome, tone in _TONES.items() if outcome in outcomes))
    if len(groups) > 1:
        rows = [[run.scenario.name, run.law, Marked(run.outcome, _TONES[run.outcome])] for run in results]
        page.table(["Scenario", "Law", "Outcome"], rows)
    for number, runs in enumerate(groups):
        if len(groups) > 1:
            page.section(runs[0].scenario.name)
        _add_scenario(page, runs, f"scenario {number}")
    return page
