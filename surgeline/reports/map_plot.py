"""The path of one run or several on each compressor's map."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from surgeline.reports.page import GREY, RED, Page, plot_text
from surgeline.reports.trends import Line, PlottedRun, colour, thinned
from surgeline.scenarios.measures import while_turning
from surgeline_core.analysis.map_view import Curve, MapView, map_views
from surgeline_core.physics.model import Machine


def _curve(curve: Curve, *, in_legend: bool = False, **style: Any) -> Line:
    shown = {"name": curve.label, "showlegend": in_legend, "mode": "lines", "line": {"width": 1, **style}}
    return {"x": curve.flow, "y": curve.ratio, "hovertemplate": "%{x:.4g}, %{y:.4g}", **shown}


def _background(view: MapView) -> Iterator[Line]:
    yield from (_curve(curve, color="#c3c8ce", dash="dot") for curve in view.surge_branches)
    yield from (_curve(curve, color="#a2a8b0") for curve in view.speed_lines)
    yield _curve(view.surge_line, in_legend=True, color=RED, width=1.5)
    if view.control_line:
        yield _curve(view.control_line, in_legend=True, color="#23272b", dash="dash")


def _path(run: PlottedRun, view: MapView, machine: Machine, path_colour: str) -> Iterator[Line]:
    """A run's operating point over time, with markers at both ends. Nothing if the trace lacks the tags."""
    names = view.point_tags(run.trace.columns)
    if names is None or not len(run.trace.time):
        return
    columns = [while_turning(run.config, run.trace, machine, n) / run.trace.tags[n].dimension.scale for n in names]
    time, flow, ratio = (values.astype(np.float32) for values in thinned(run, *columns))
    label = plot_text(run.label + ("" if names[0].startswith("Truth.") else " (estimated)"))
    shared = {"name": label, "legendgroup": label, "hovertemplate": "%{x:.4g}, %{y:.4g} at %{customdata:.5g} s"}
    yield {
        "x": flow,
        "y": ratio,
        "customdata": time,
        "mode": "lines",
        "line": {"color": path_colour, "width": 1.5},
        **shared,
    }
    known = np.flatnonzero(np.isfinite(flow + ratio))
    if len(known):
        ends = known[[0, -1]]
        marker = {"color": path_colour, "size": 9, "symbol": ["circle-open", "circle"]}
        points = {"x": flow[ends], "y": ratio[ends], "customdata": time[ends]}
        yield points | shared | {"mode": "markers", "marker": marker, "showlegend": False}


def add_map(page: Page, view: MapView, lines: Sequence[Line]) -> None:
    """Add one compressor's map, with further lines or markers on it."""
    style = {"showarrow": False, "xanchor": "right", "yanchor": "bottom", "font": {"size": 11, "color": GREY}}
    layout = {
        "xaxis": {"title": {"text": plot_text(view.flow_label)}},
        "yaxis": {"title": {"text": "Pressure ratio"}},
        "annotations": [{"x": c.flow[0], "y": c.ratio[0], "text": c.label} | style for c in view.speed_lines],
    }
    page.figure([*_background(view), *lines], layout, height=520)


def add_maps(page: Page, runs: Sequence[PlottedRun]) -> None:
    """Add each compressor's map, with the path of every run.

    A true path is drawn on the emulator's map, and an estimated one on the controller's.
    """
    config = runs[0].config
    true_plant = any(name.startswith("Truth.") for name in runs[0].trace.columns)
    for machine, view in zip(config.model.machines, map_views(config, true_plant=true_plant), strict=True):
        paths = [line for number, run in enumerate(runs) for line in _path(run, view, machine, colour(number))]
        page.section(f"{view.title} map", 3)
        add_map(page, view, paths)
    page.text("A path runs from the open circle to the full one, and leaves out speeds below the map.")
