"""The report of a robustness sweep."""

from pathlib import Path

import numpy as np

from surgeline.reports.map_plot import add_maps
from surgeline.reports.page import COLOURS, RED, Page, Tone, plot_text
from surgeline.reports.scenarios import verdict_cell, written_now
from surgeline.reports.trends import PlottedRun, add_trends
from surgeline.scenarios.sweep.cases import Finding, simulate_case
from surgeline.scenarios.sweep.ranges import Range
from surgeline.scenarios.sweep.summary import Summary

_PLOTS_IN_A_ROW = 3


def _add_scatter(page: Page, summary: Summary, measure: str, findings: list[Finding]) -> None:
    """Plot one measure against each varied value, side by side, to show which value matters."""
    varied = [r for r in summary.ranges if r.place != "seed"] or [Range("seed", "seed", 0, 0)]
    unit = summary.spreads[measure].dimension
    findings = [f for f in findings if measure in f.measures]
    page.section(f"{measure} [{unit.display}]", 3)
    for first in range(0, len(varied), _PLOTS_IN_A_ROW):
        traces = []
        layout = {"showlegend": False, "margin": {"t": 10, "b": 55}}
        for column, r in enumerate(varied[first : first + _PLOTS_IN_A_ROW]):
            axis = str(column + 1) if column else ""
            points = {
                "x": np.array([f.case.values.get(r.key, f.case.seed) for f in findings]),
                "y": np.array([f.measures[measure].value / unit.scale for f in findings]),
                "text": [f"run {f.case.number}" for f in findings],
                "marker": {"size": 5, "color": [RED if f.problem else COLOURS[0] for f in findings]},
            }
            traces.append(points | {"mode": "markers", "xaxis": f"x{axis}", "hoverinfo": "x+y+text"})
            name = r.key.removeprefix("plant.parameters.").removeprefix("plant.actuators.")
            layout[f"xaxis{axis}"] = {
                "domain": [column / _PLOTS_IN_A_ROW + 0.01, (column + 1) / _PLOTS_IN_A_ROW - 0.02],
                "title": {"text": plot_text(f"{name} [{r.unit}]" if r.unit else name), "font": {"size": 12}},
                "exponentformat": "none",
            }
        page.figure(traces, layout, height=250)


def _tone(summary: Summary) -> Tone:
    if summary.failed:
        return "bad"
    return "warning" if summary.surged or summary.incomplete else "good"


def _add_sweep(page: Page, summary: Summary, folder: Path, group: str) -> None:
    page.text(summary.tally, _tone(summary))
    page.table(["Varied"], [[r] for r in summary.ranges] or [["the seed of the noise"]])
    page.table(["Expectation", "Verdict"], [[v.expectation, verdict_cell(v)] for v in summary.verdicts])
    rows = [[name, *s.figures.values(), s.worst.case.number] for name, s in summary.spreads.items()]
    page.table(["Measure", "Least", "Mean", "Greatest", "Worst run"], rows, numeric=True)
    worst = [finding for finding, _ in summary.worst]
    findings = list({finding.case.number: finding for finding in (*summary.plotted, *worst)}.values())
    for measure in summary.spreads:
        if measure.startswith("least_surge_margin") or measure.endswith(".ise"):
            _add_scatter(page, summary, measure, findings)
    which = (
        "each run" if len(findings) == summary.runs else f"each of the first {len(summary.plotted)} runs and the worst"
    )
    page.text(f"There is a dot for {which}; a red one failed.")
    if worst:
        _add_worst_runs(page, summary, folder, group)


def _add_worst_runs(page: Page, summary: Summary, folder: Path, group: str) -> None:
    page.section("The worst runs", 3)
    rows = [[finding.case.number, why, summary.path_of(finding, folder)] for finding, why in summary.worst]
    page.table(["Run", "Why", "File that reproduces it"], rows)
    finished = [finding.case for finding, _ in summary.worst if not finding.error][: len(COLOURS)]
    results = [(f"run {case.number}", simulate_case(case)) for case in finished]
    if shown := [PlottedRun(label, result.scenario.config, result.trace) for label, result in results]:
        add_trends(page, shown, group)
        add_maps(page, shown)


def sweep_report(summaries: list[Summary], folder: Path) -> Page:
    """The report of finished sweeps. It simulates the worst cases again, because a sweep keeps no traces.

    `folder` is where the scenario files of those cases were written.
    """
    page = Page("Robustness sweep", written_now())
    for number, summary in enumerate(summaries):
        page.section(summary.title)
        _add_sweep(page, summary, folder, f"sweep {number}")
    return page
