"""The findings as an HTML report. It shows each stage that has left a result."""

import math

import numpy as np

from controller_service.scan.layout import MEASURED_MARGIN
from surgeline.commissioning.identification.report import add_channels
from surgeline.commissioning.procedure import summary
from surgeline.commissioning.procedure.controls import PRESSURE_TAG
from surgeline.commissioning.procedure.findings import Findings
from surgeline.commissioning.procedure.look import Survey
from surgeline.commissioning.procedure.surge_test import Approach, flow_share
from surgeline.commissioning.tuning import report as tuning_report
from surgeline.reports.map_plot import add_map
from surgeline.reports.page import COLOURS, GREY, Marked, Page, line_trace
from surgeline.reports.trends import Line, PlottedRun, add_trends
from surgeline_core import units
from surgeline_core.analysis.map_view import map_views

SHOWN_BEFORE_SIGN = 8.0  # s


def _add_outcome(page: Page, findings: Findings) -> None:
    page.text(summary.outcome(findings), "bad" if findings.error else "warning" if findings.is_rehearsal else "good")
    for problem in findings.not_restored:
        page.text(f"Check by hand that {problem}.", "bad")
    for caution in summary.cautions(findings):
        page.text(f"Caution: {caution}.", "warning")
    for text in summary.conclusions(findings):
        page.text(text)
    if open_points := summary.not_determined(findings):
        page.section("What could not be determined")
        for text in open_points:
            page.text(text)


def _add_survey(page: Page, findings: Findings, survey: Survey) -> None:
    page.section("The link and the transmitters")
    facts = {
        "The PLC's updates": "not determined"
        if math.isnan(survey.cycle)
        else f"every {1e3 * survey.cycle:.3g} ms, or faster"
    }
    if survey.read_time:
        facts["Time to read the sensors"] = (
            f"{1e3 * survey.read_time:.2g} ms; 99 % within {1e3 * survey.longest_read_time:.2g} ms"
        )
    page.facts(facts)
    page.table(summary.TRANSMITTER_HEADER, summary.transmitter_rows(findings), numeric=True)


def _add_hardware(page: Page, findings: Findings) -> None:
    if rows := summary.hardware_rows(findings):
        page.section("Data sheet against measurement")
        tones = [Marked(row[-1], "good" if row[-1] in ("determined", "from the stroke") else "warning") for row in rows]
        page.table(summary.HARDWARE_HEADER, [(*row[:-1], verdict) for row, verdict in zip(rows, tones, strict=True)])
    if findings.strokes:
        page.section("The valves' strokes")
        page.table(summary.STROKE_HEADER, summary.stroke_rows(findings), numeric=True)


def _add_approaches(page: Page, approaches: list[Approach]) -> None:
    margins, pressures = [], []
    for approach, colour in zip(approaches, COLOURS, strict=False):
        shown_from = approach.ended_at - SHOWN_BEFORE_SIGN
        trace = approach.trace.between(shown_from, math.inf)
        time, label = trace.time - approach.ended_at, units.SPEED.show(approach.speed)
        margin = trace[MEASURED_MARGIN]
        margins.append(line_trace(time, 100 * (flow_share(margin) - 1), label, colour, width=1))
        pressures.append(line_trace(time, trace.shown(PRESSURE_TAG), "", colour, width=1))
    time_axis = {"title": {"text": "Time since the last dip [s]"}}
    margin_axis = {"title": {"text": "Margin to the data sheet's line [%]"}, "range": [-60, 140]}
    page.figure(margins, {"xaxis": time_axis, "yaxis": margin_axis}, height=300, group="surge")
    page.figure(
        pressures, {"xaxis": time_axis, "yaxis": {"title": {"text": "Pressure [bar]"}}}, height=260, group="surge"
    )


def _add_surge_line(page: Page, findings: Findings) -> None:
    config = findings.tuning.derivation.config if findings.tuning else findings.measured_config
    (view,), (data_sheet,) = map_views(config), map_views(findings.data_sheet)
    lines: list[Line] = []
    page.section("The surge line")
    if points := findings.surge_points:
        page.table(summary.SURGE_HEADER, summary.surge_rows(findings), numeric=True)
        old = data_sheet.surge_line
        lines.append(dict(line_trace(old.flow, old.ratio, "The data sheet's surge line", GREY, dash="dashdot")))
        flows, ratios = np.array([(point.flow, point.pressure_ratio) for point in points]).T
        marker = {"color": COLOURS[0], "size": 11, "symbol": "x"}
        lines.append({"x": flows, "y": ratios, "name": "Measured surge point", "mode": "markers", "marker": marker})
    add_map(page, view, lines)
    if findings.approaches:
        _add_approaches(page, findings.approaches)


def report_html(name: str, findings: Findings, config: str | None) -> str:
    """Return the report. `name` is the data sheet's, and `config` is the text of the config that was written."""
    page = Page("Commissioning", f"{name}, in {summary.minutes(findings.duration)} min")
    _add_outcome(page, findings)
    _add_hardware(page, findings)
    if findings.identification:
        _add_surge_line(page, findings)
    if findings.tuning:
        page.section("Stability margins")
        page.table(tuning_report.MARGINS_HEADER, tuning_report.margin_rows(findings.tuning), numeric=True)
    if findings.tuning and findings.verification:
        page.section("Verification")
        run = PlottedRun("", findings.tuning.derivation.config, findings.verification.trace)
        add_trends(page, [run], "verification")
    if findings.survey:
        _add_survey(page, findings, findings.survey)
    if findings.identification:
        add_channels(page, findings.identification)
    if findings.recordings:
        page.section("Recordings")
        for path in findings.recordings:
            page.text(str(path))
    if config:
        page.listing("The config", config)
    return page.html()
