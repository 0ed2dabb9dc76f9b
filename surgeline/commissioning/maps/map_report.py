"""The summary and the HTML report of a map fit: each fit over the data, with its residuals."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from surgeline.commissioning.maps.map_fit import Fit, MapFit, evaluate, rms
from surgeline.reports.page import COLOURS, GREY, RED, Page, Plot, line_trace
from surgeline_core.units import SPEED

TITLES = {"speed_lines": "Speed lines", "quadratic": "Quadratic", "cubic": "Cubic"}
SUMMARY_HEADER = ("fit", "RMS error", "worst error", "RMS, line left out")
_FLOW_AXIS = {"title": {"text": "Mass flow [kg/s]"}}


def summary_rows(result: MapFit) -> list[tuple[str, ...]]:
    """Return one row under SUMMARY_HEADER for each fit. The errors are in pressure ratio."""
    return [
        (fit.name, f"{fit.rms:.4f}", f"{fit.worst:.4f}", "–" if fit.left_out_rms is None else f"{fit.left_out_rms:.4f}")
        for fit in result.fits.values()
    ]


def _surge_branches(result: MapFit) -> list[Plot]:
    """Draw the assumed part of each speed line, left of its first measured point."""
    traces = []
    for i, line in enumerate(result.measured.lines):
        flow = np.linspace(0, line.flow[0], 40)
        ratio = evaluate(result.speed_lines.pressure_ratio, flow, line.speed)
        legend = "surge branch (assumed)" if i == 0 else ""
        traces.append(line_trace(flow, ratio, legend, GREY, dash="dot", width=1))
    return traces


def _interpolated_lines(result: MapFit) -> list[Plot]:
    """Draw a speed line halfway between each two fitted ones."""
    model = result.speed_lines
    traces = []
    for i, (slower, faster) in enumerate(pairwise(model.lines)):
        speed = 0.5 * slower.speed + 0.5 * faster.speed
        flow = np.linspace(float(model.surge_flow(speed)), float(model.end_flow(speed)), 60)
        legend = "between" if i == 0 else ""
        traces.append(line_trace(flow, evaluate(model.pressure_ratio, flow, speed), legend, GREY, width=0.6))
    return traces


def _surge_lines(result: MapFit) -> list[Plot]:
    """Draw the measured surge line, and the surge limit that protection uses."""
    model = result.speed_lines
    speeds = np.linspace(model.min_speed, model.max_speed, 120)
    limit = evaluate(model.surge_flow, speeds)
    surge = np.array([[line.flow[0], line.ratio[0]] for line in result.measured.lines])
    return [
        line_trace(surge[:, 0], surge[:, 1], "measured surge line", RED, dash="dash", width=1),
        line_trace(limit, evaluate(model.pressure_ratio, limit, speeds), "surge limit", RED, width=2),
    ]


def _add_fit(page: Page, result: MapFit, fit: Fit) -> None:
    page.section(TITLES[fit.name])
    traces, residuals = [], []
    if fit.formula:
        page.facts({"Pressure ratio": fit.formula, "Coefficients": ", ".join(f"{c:.9g}" for c in fit.coefficients)})
    else:
        traces += [*_surge_branches(result), *_interpolated_lines(result), *_surge_lines(result)]
    for i, (line, errors) in enumerate(zip(result.measured.lines, fit.errors, strict=True)):
        colour = COLOURS[i % len(COLOURS)]
        flow = np.linspace(line.flow[0], line.flow[-1], 120)
        points = {"x": line.flow, "name": SPEED.show(line.speed), "marker": {"color": colour, "size": 6}}
        traces += [
            line_trace(flow, fit.curve(flow, line.speed), "", colour),
            points | {"y": line.ratio, "mode": "markers"},
        ]
        residuals.append(points | {"y": errors, "mode": "lines+markers", "line": {"width": 1}, "showlegend": False})
    flow_axis = _FLOW_AXIS | {"range": [0, 1.04 * max(line.flow[-1] for line in result.measured.lines)]}
    page.figure(
        traces, {"xaxis": flow_axis, "yaxis": {"title": {"text": "Pressure ratio"}}}, height=520, group=fit.name
    )
    errors_axis = {"title": {"text": "Fit − data"}, "zeroline": True, "zerolinecolor": GREY}
    page.figure(residuals, {"xaxis": flow_axis, "yaxis": errors_axis}, height=240, group=fit.name)


def _add_line_table(page: Page, result: MapFit) -> None:
    smooth = result.fits["speed_lines"]
    page.section("Each speed line")
    header = ("speed", "points", "surge flow [kg/s]", "peak flow [kg/s]", "RMS error", "RMS, left out")
    rows = [
        (
            SPEED.show(line.speed),
            len(line.flow),
            f"{line.flow[0]:.4g}",
            f"{float(result.speed_lines.peak(line.speed)[0]):.4g}",
            f"{rms([errors]):.4f}",
            f"{rms([smooth.left_out[line.speed]]):.4f}" if line.speed in smooth.left_out else "–",
        )
        for line, errors in zip(result.measured.lines, smooth.errors, strict=True)
    ]
    page.table(header, rows, numeric=True)


def write_map_report(path: Path, result: MapFit, notes: list[str], config: str) -> None:
    """Write the HTML report. `notes` are remarks for the user, and `config` is the text of the fitted config."""
    lines = result.measured.lines
    points = sum(len(line.flow) for line in lines)
    page = Page("Compressor map", f"{result.measured.name}: {points} points on {len(lines)} lines")
    page.table(SUMMARY_HEADER, summary_rows(result), numeric=True)
    page.text("Errors are in pressure ratio. For the last column, each inner line is predicted from the others.")
    for note in notes:
        page.text(note)
    for fit in result.fits.values():
        _add_fit(page, result, fit)
    _add_line_table(page, result)
    page.listing("The config", config)
    page.write(path)
