"""Trends of one run, or of several in one set of plots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.scan.layout import MEASURED_MARGIN
from surgeline.bench.measures import best_column, while_turning
from surgeline.reports.page import COLOURS, GREY, RED, Page, plot_text
from surgeline_core.config.load import Config
from surgeline_core.tags import Tag
from surgeline_core.trace import Array, Trace

BUCKETS = 1500
_PALE = "#c3c8ce"
Line = dict[str, Any]


@dataclass(frozen=True)
class Shown:
    """A run in a report. `breaks` are the times at which it carries on after a gap."""

    label: str
    config: Config
    trace: Trace
    breaks: Sequence[float] = ()


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def telling_rows(*columns: Array) -> NDArray[np.intp]:
    """Few enough rows to draw, with the least and greatest value of every short while, so that no spike is lost."""
    count = len(columns[0])
    if count <= 2 * BUCKETS:
        return np.arange(count)
    size = -(-count // BUCKETS)
    starts, rows = np.arange(0, count, size), [np.array([0, count - 1])]
    for column in columns:
        buckets = np.pad(column, (0, -count % size), mode="edge").reshape(-1, size)
        unknown = np.isnan(buckets)
        rows.append(starts + np.where(unknown, np.inf, buckets).argmin(axis=1))
        rows.append(starts + np.where(unknown, -np.inf, buckets).argmax(axis=1))
    return np.unique(np.concatenate(rows))


def thinned(run: Shown, *columns: Array) -> list[Array]:
    """Time and the columns at their telling rows, with a NaN in each gap so that no line crosses it."""
    time, rows = run.trace.time, telling_rows(*columns)
    edges = np.searchsorted(time, run.breaks)
    edges = edges[(edges > 0) & (edges < len(time))]
    rows = np.unique(np.concatenate([rows, edges - 1, edges]))
    return [np.insert(values[rows], np.searchsorted(rows, edges), np.nan) for values in (time, *columns)]


def line(run: Shown, name: str, label: str, values: Array | None = None, **style: Any) -> Line:
    tag, values = run.trace.tags[name], run.trace[name] if values is None else values
    time, values = thinned(run, values)
    if len(values) > 2:  # the inside of a level stretch draws nothing
        corners = np.r_[True, (values[1:-1] != values[:-2]) | (values[1:-1] != values[2:]), True]
        time, values = time[corners], values[corners]
    shown = (values / tag.dimension.scale).astype(np.float32)
    return {"x": time, "y": shown, "name": plot_text(label), "mode": "lines", "line": {"width": 1.5, **style}}


def add_trend(
    page: Page, title: str, tag: Tag, lines: list[Line], span: Sequence[float], group: str, marks: Sequence[float] = ()
) -> None:
    """One plot against time. `marks` are moments to point out, such as trips."""
    unit = f" [{tag.dimension.display}]" if tag.dimension.display else ""
    heading = {"text": f"<b>{plot_text(title + unit)}</b>", "font": {"size": 13}}
    mark = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": {"color": RED, "width": 1, "dash": "dot"}}
    layout: dict[str, Any] = {
        "title": heading | {"x": 0, "xref": "paper", "y": 1, "yref": "paper", "yanchor": "bottom", "pad": {"b": 24}},
        "xaxis": {"range": list(span), "ticksuffix": " s", "exponentformat": "none"},
        "showlegend": True,
        "legend": {"font": {"size": 11}},
        "hovermode": "x",
        "margin": {"t": 50, "b": 28},
        "shapes": [mark | {"x0": time, "x1": time} for time in marks],
    }
    if tag.choices:
        ticks = {"tickvals": list(range(len(tag.choices))), "ticktext": list(map(plot_text, tag.choices))}
        layout["yaxis"] = ticks | {"range": [-0.3, len(tag.choices) - 0.7]}
    page.figure(lines, layout, height=170 if tag.choices else 240, group=group)


def plotted_signals(config: Config) -> list[str]:
    """What is controlled, how near surge it is, what acts on it, and what has a limit."""
    machines = config.model.machines
    names = [
        *config.setpoints,
        *(machine.signal(name) for name in ("discharge_pressure", "mass_flow", "surge_margin") for machine in machines),
        *(name for machine in machines for name in config.flow_sensors(machine)),
        *config.actuators,
        *(machine.signal("speed") for machine in machines),
        *(interlock.signal for interlock in config.interlocks.values()),
        *config.disturbances,
    ]
    return list(dict.fromkeys(names))


def _values(run: Shown, column: str) -> Array:
    for machine in run.config.model.machines:
        if column.partition(".")[2] in (machine.signal("surge_margin"), machine.signal("measured_margin")):
            return while_turning(run.config, run.trace, machine, column)
    return run.trace[column]


def _aims(run: Shown, signal: str, *, alone: bool) -> Iterator[Line]:
    """Protection moves each run's control line differently, so several runs share the configured one."""
    lines = {m.signal("surge_margin"): m.signal("Protection.control_line") for m in run.config.model.machines}
    for name, label in ((f"Setpoints.{signal}", "set point"), (lines.get(signal, ""), "control line")):
        if name in run.trace:
            fixed = signal in lines and not alone
            values = np.full_like(run.trace.time, run.config.protection.control_line) if fixed else None
            yield line(run, name, label, values, color="#23272b", dash="dash", width=1, shape="hv")
    if signal in lines:
        ends = run.trace.time[[0, -1]]
        yield {"x": ends, "y": [0, 0], "name": "surge line", "mode": "lines", "line": {"color": RED, "width": 1}}


def _one_run(run: Shown, signal: str) -> Iterator[Line]:
    """Every view of the signal, the noisiest at the back."""
    with_truth = f"Truth.{signal}" in run.trace
    views: dict[str, tuple[str, dict[str, Any]]] = {
        "Sensors": ("measured", {"color": _PALE, "width": 1}),
        "Estimates": ("estimate", {"color": COLOURS[with_truth]}),
        "Commands": ("command", {"color": COLOURS[2], "shape": "hv"}),
        "Truth": ("true", {"color": COLOURS[0]}),
    }
    measured = {f"Sensors.{m.signal('surge_margin')}": m.signal(MEASURED_MARGIN) for m in run.config.model.machines}
    for group, (label, style) in views.items():
        name = f"{group}.{signal}"
        if (name := name if name in run.trace else measured.get(name, name)) in run.trace:
            yield line(run, name, label, _values(run, name), **style)


def _several_runs(runs: Sequence[Shown], signal: str) -> Iterator[Line]:
    for number, run in enumerate(runs):
        command = f"Commands.{signal}"
        if name := command if command in run.trace else best_column(run.trace, signal):
            yield line(run, name, run.label, _values(run, name), color=colour(number))


def _moves(runs: Sequence[Shown], name: str) -> bool:
    values = [run.trace[name] for run in runs if name in run.trace]
    return any(np.fmax.reduce(column) > np.fmin.reduce(column) for column in values)


def add_trends(page: Page, runs: Sequence[Shown], group: str, marks: Sequence[float] = ()) -> None:
    """The standard trends. A disturbance or a state is left out if it never changes."""
    runs = [run for run in runs if len(run.trace.time)]
    if not runs:
        return
    first, config = runs[0], runs[0].config
    span = [min(run.trace.time[0] for run in runs), max(run.trace.time[-1] for run in runs)]
    for signal in plotted_signals(config):
        column = best_column(first.trace, signal) or f"Commands.{signal}"
        if column not in first.trace or (signal in config.disturbances and not _moves(runs, column)):
            continue
        lines = _one_run(first, signal) if len(runs) == 1 else _several_runs(runs, signal)
        title = signal.replace("_", " ").capitalize()
        title += ", command" if len(runs) > 1 and signal in config.actuators else ""
        aims = _aims(first, signal, alone=len(runs) == 1)
        add_trend(page, title, first.trace.tags[column], [*lines, *aims], span, group, marks)
    for name in ("Control.mode", "Control.sequence"):
        if name in first.trace and _moves(runs, name):
            shown = [(number, run) for number, run in enumerate(runs) if name in run.trace]
            states = [line(r, name, r.label, color=colour(n) if len(runs) > 1 else GREY, shape="hv") for n, r in shown]
            add_trend(page, name.partition(".")[2].capitalize(), first.trace.tags[name], states, span, group, marks)
