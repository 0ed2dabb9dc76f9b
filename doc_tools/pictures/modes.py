"""The four modes: the usual changes between them, and a run that makes those changes."""

from itertools import groupby

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from doc_tools.pictures.style import BLACK, BLUE, RED, arrow, centred
from surgeline.scenarios.result import Result

_COLOURS = {"shadow": "#e3e6e9", "manual": "#fdf0d0", "auto": "#d9e9f7", "safe": "#f8d7d7"}
_BOXES = {
    "shadow": (1.5, 3, "Writes nothing"),
    "manual": (6, 3, "The operator commands"),
    "auto": (10.5, 3, "The law commands"),
    "safe": (8.25, 0.6, "Stops the machine"),
}
_EVENT_NAMES = {"Inputs.estop_ok": "emergency stop", "Control.reset": "reset", "Control.start": "start"}


def _diagram(axes: Axes) -> None:
    axes.set(xlim=(0, 12), ylim=(-0.1, 3.7))
    axes.axis("off")
    for mode, (x, y, meaning) in _BOXES.items():
        axes.add_patch(FancyBboxPatch((x - 1.3, y - 0.45), 2.6, 0.9, "round,pad=0.1", fc=_COLOURS[mode], ec=BLACK))
        centred(axes, (x, y + 0.2), mode, weight="bold", size=11)
        centred(axes, (x, y - 0.22), meaning, size=9)
    for left in (2.9, 7.4):
        arrow(axes, (left, 3), (left + 1.7, 3), arrowstyle="<|-|>")
        centred(axes, (left + 0.85, 3.25), "select")
    for x in (7.1, 9.4):
        arrow(axes, (x, 2.45), (x, 1.15), RED)
        centred(axes, (x + 0.35, 1.8), "trip", color=RED)
    arrow(axes, (6.85, 0.6), (5.6, 2.45), connectionstyle="angle,angleA=0,angleB=90")
    centred(axes, (5.15, 1.5), "reset")


def _timeline(axes: Axes, run: Result) -> None:
    trace = run.trace
    mode_tag = trace.tags["Control.mode"]
    for value, rows in groupby(zip(trace.time, trace[mode_tag.name], strict=True), key=lambda row: row[1]):
        times = [time for time, _ in rows]
        mode = mode_tag.text(value)
        axes.axvspan(times[0], times[-1], color=_COLOURS[mode], linewidth=0)
        centred(axes, ((times[0] + times[-1]) / 2, 165), mode, size=9)
    axes.plot(trace.time, trace.shown("Truth.speed") / 1000, color=BLACK, label="Speed [1000 rpm]")
    axes.plot(trace.time, trace.shown("Truth.recycle_opening"), color=BLUE, label="Recycle valve [%]")
    first_times = {event.tag.name: event.at for event in reversed(run.scenario.events)}
    marks = axes.secondary_xaxis("top")
    marks.set_xticks([first_times[tag] for tag in _EVENT_NAMES], list(_EVENT_NAMES.values()))
    axes.set(xlabel="Time [s]", xlim=(0, trace.time[-1]), ylim=(-5, 178))
    axes.legend(loc="center left", bbox_to_anchor=(0, 0.35))


def modes_picture(run: Result) -> Figure:
    """The diagram above the run."""
    figure = Figure((8, 5.6))
    above, below = figure.subplots(2, height_ratios=(4, 5))
    _diagram(above)
    _timeline(below, run)
    return figure
