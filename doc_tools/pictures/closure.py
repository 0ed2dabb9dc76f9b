"""A throttle closure: its path on the map, and its trends with and without protection."""

import numpy as np
from matplotlib.figure import Figure

from doc_tools.pictures.style import BLACK, BLUE, GREY, ORANGE, RED
from surgeline.scenarios.result import Result
from surgeline_core.analysis.map_view import control_line, map_views

_TRENDS = {
    "Truth.throttle_opening": "Throttle\n[%]",
    "Truth.recycle_opening": "Recycle valve\n[%]",
    "Truth.mass_flow": "Flow\n[kg/s]",
    "Truth.discharge_pressure": "Pressure\n[bar]",
}


def map_picture(run: Result) -> Figure:
    """The map with its three lines, and the run's true path."""
    config = run.scenario.config
    (view,), (machine,) = map_views(config), config.model.machines
    figure = Figure((8, 5.2))
    axes = figure.subplots()
    for line in view.speed_lines:
        axes.plot(line.flow, line.ratio, color=GREY, linewidth=0.8)
        axes.annotate(line.label, (line.flow[-1], line.ratio[-1]), (4, -3), textcoords="offset points", color=GREY)
    surge = view.surge_line
    axes.fill_betweenx(surge.ratio, 0, surge.flow, color=RED, alpha=0.07, linewidth=0)
    axes.text(0.02, 2.2, "Surge", color=RED, size=13)
    axes.plot(surge.flow, surge.ratio, color=RED, label="Surge line")
    lines = (("Trip", config.protection.trip_line, ORANGE), ("Control", config.protection.control_line, BLACK))
    for name, margin, colour in lines:
        line = control_line(config, machine, margin)
        axes.plot(line.flow, line.ratio, "--", color=colour, label=f"{name} line: a margin of {margin * 100:g} %")
    flow, ratio = run.trace.shown("Truth.mass_flow"), run.trace.shown("Truth.pressure_ratio")
    axes.plot(flow, ratio, color=BLUE, linewidth=2, label="The machine, as the throttle shuts")
    for name, row, offset in (("start", 0, (6, 5)), ("end", -1, (2, -15))):
        axes.plot(flow[row], ratio[row], "o", color=BLUE)
        axes.annotate(name, (flow[row], ratio[row]), offset, textcoords="offset points", color=BLUE)
    axes.set(xlabel="Flow [kg/s]", ylabel="Pressure ratio", xlim=(0, 0.26), ylim=(1, None))
    axes.legend(loc="upper left", frameon=True, framealpha=1)
    return figure


def closure_picture(protected: Result, unprotected: Result) -> Figure:
    """The two runs side by side, on the same scales."""
    figure = Figure((8, 5.6))
    grid = figure.subplots(len(_TRENDS), 2, sharex=True, sharey="row")
    runs = (("Without protection", unprotected, RED), ("With protection", protected, BLUE))
    for column, (title, run, colour) in zip(np.transpose(grid), runs, strict=True):
        cycles = int(run.trace["Truth.surge_cycles"][-1])
        column[0].set_title(f"{title}: {cycles or 'no'} surge cycles")
        column[-1].set_xlabel("Time [s]")
        for axes, tag in zip(column, _TRENDS, strict=True):
            axes.plot(run.trace.time, run.trace.shown(tag), color=colour, linewidth=1)
    for axes, label in zip(grid[:, 0], _TRENDS.values(), strict=True):
        axes.set_ylabel(label)
    figure.align_ylabels()
    return figure
