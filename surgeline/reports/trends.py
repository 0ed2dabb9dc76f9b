"""Trends of one run, or of several in one set of plots."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.exchange.causes import cause_messages, first_trip_text, is_trip_by_alarm
from controller_service.protection.modes import NO_CAUSE
from controller_service.scan.layout import FIRST_TRIP, MEASURED_MARGIN
from controller_service.signals.alarms import alarm_catalog, builtin_alarm_name
from surgeline.reports.page import COLOURS, GREY, RED, Page, plot_text
from surgeline.scenarios.measures import best_column, while_turning
from surgeline_core.config.validated import Config
from surgeline_core.tags import OUTPUTS, Kind, Tag
from surgeline_core.trace import Array, Trace

BUCKETS = 1500  # a long trace is cut into this many equal parts, and only the extremes of each are drawn
MOST_TRIPS_LISTED = 20
_PALE = "#c3c8ce"
Line = dict[str, Any]  # one trace of a plotly.js plot


@dataclass(frozen=True)
class PlottedRun:
    """A run to plot. `breaks` are the times, in s, at which its trace continues after a gap."""

    label: str
    config: Config
    trace: Trace
    breaks: Sequence[float] = ()


def colour(number: int) -> str:
    """The colour of the run with this index."""
    return COLOURS[number % len(COLOURS)]


def rows_to_draw(*columns: Array) -> NDArray[np.intp]:
    """The rows to draw: the first, the last, and each column's extremes in each bucket. So no spike is lost."""
    count = len(columns[0])
    if count <= 2 * BUCKETS:
        return np.arange(count)
    size = math.ceil(count / BUCKETS)
    starts = np.arange(0, count, size)
    rows = [np.array([0, count - 1])]
    for column in columns:
        buckets = np.pad(column, (0, -count % size), mode="edge").reshape(-1, size)
        unknown = np.isnan(buckets)
        rows.append(starts + np.where(unknown, np.inf, buckets).argmin(axis=1))
        rows.append(starts + np.where(unknown, -np.inf, buckets).argmax(axis=1))
    return np.unique(np.concatenate(rows))


def thinned(run: PlottedRun, *columns: Array) -> list[Array]:
    """The time and the columns, reduced to the rows to draw. Each gap gets a NaN, so that no line crosses it."""
    time = run.trace.time
    rows = rows_to_draw(*columns)
    edges = np.searchsorted(time, run.breaks)
    edges = edges[(edges > 0) & (edges < len(time))]
    rows = np.unique(np.concatenate([rows, edges - 1, edges]))
    return [np.insert(values[rows], np.searchsorted(rows, edges), np.nan) for values in (time, *columns)]


def line(run: PlottedRun, name: str, label: str, values: Array | None = None, **style: Any) -> Line:
    """One line of a trend, in the tag's display unit.

    Args:
        name: The tag.
        label: The text in the legend.
        values: SI values to draw in place of the tag's column.
        style: Attributes of a plotly.js line, such as `color`.
    """
    tag = run.trace.tags[name]
    time, values = thinned(run, run.trace[name] if values is None else values)
    if len(values) > 2:  # where the value is constant, its first and last point are enough
        corners = np.r_[True, (values[1:-1] != values[:-2]) | (values[1:-1] != values[2:]), True]
        time, values = time[corners], values[corners]
    shown = (values / tag.dimension.scale).astype(np.float32)
    return {"x": time, "y": shown, "name": plot_text(label), "mode": "lines", "line": {"width": 1.5, **style}}


def add_trend(
    page: Page, title: str, tag: Tag, lines: list[Line], span: Sequence[float], group: str, marks: Sequence[float] = ()
) -> None:
    """Add one plot against time.

    Args:
        tag: Gives the unit of the y axis, or its named states.
        span: The start and the end of the time axis, in s.
        group: Plots of the same group zoom together.
        marks: Times to mark with a vertical line, such as trips, in s.
    """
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
    """The signals that get a trend: controlled ones, the operating point, actuators, limits and disturbances."""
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


def invalidating_alarms(config: Config) -> dict[str, list[str]]:
    """For each command and input, the alarm tags that mark its value as not valid while they are active."""
    problems = {f"Commands.{name}": [f"{name}_unknown"] for name in config.actuators}
    problems |= {tag.name: [f"{name}_invalid", f"{name}_forced"] for name, tag in config.inputs.items()}
    return {tag: [f"Alarms.{builtin_alarm_name(config, name)}" for name in names] for tag, names in problems.items()}


def _valid_values(run: PlottedRun, column: str) -> Array:
    """A column, with NaN where an alarm marks it as not valid, or where a surge margin has no meaning."""
    if alarms := [run.trace[name] for name in invalidating_alarms(run.config).get(column, ()) if name in run.trace]:
        return np.where(np.max(alarms, axis=0) > 0, np.nan, run.trace[column])
    for machine in run.config.model.machines:
        if column.partition(".")[2] in (machine.signal("surge_margin"), machine.signal("measured_margin")):
            return while_turning(run.config, run.trace, machine, column)
    return run.trace[column]


def _reference_lines(run: PlottedRun, signal: str, *, alone: bool) -> Iterator[Line]:
    """The signal's set point, or for a surge margin the control line and the surge line.

    Protection moves the control line differently in each run. Unless the run is `alone`, the configured one is drawn.
    """
    machines = run.config.model.machines
    control_lines = {machine.signal("surge_margin"): machine.signal("Protection.control_line") for machine in machines}
    is_margin = signal in control_lines
    for name, label in ((f"Setpoints.{signal}", "set point"), (control_lines.get(signal, ""), "control line")):
        if name in run.trace:
            fixed = is_margin and not alone
            values = np.full_like(run.trace.time, run.config.protection.control_line) if fixed else None
            yield line(run, name, label, values, color="#23272b", dash="dash", width=1, shape="hv")
    if is_margin:
        ends = run.trace.time[[0, -1]]
        yield {"x": ends, "y": [0, 0], "name": "surge line", "mode": "lines", "line": {"color": RED, "width": 1}}


def _lines_of_one_run(run: PlottedRun, signal: str) -> Iterator[Line]:
    """The signal as measured, estimated, commanded and true. The noisiest is drawn first, at the back."""
    with_truth = f"Truth.{signal}" in run.trace
    views: dict[str, tuple[str, dict[str, Any]]] = {
        "Sensors": ("measured", {"color": _PALE, "width": 1}),
        "Estimates": ("estimate", {"color": COLOURS[1] if with_truth else COLOURS[0]}),
        "Commands": ("command", {"color": COLOURS[2], "shape": "hv"}),
        "Truth": ("true", {"color": COLOURS[0]}),
    }
    measured = {f"Sensors.{m.signal('surge_margin')}": m.signal(MEASURED_MARGIN) for m in run.config.model.machines}
    for group, (label, style) in views.items():
        name = f"{group}.{signal}"
        if name not in run.trace:
            name = measured.get(name, name)  # a surge margin has no sensor, but protection computes a measured one
        if name in run.trace:
            yield line(run, name, label, _valid_values(run, name), **style)


def _lines_of_several_runs(runs: Sequence[PlottedRun], signal: str) -> Iterator[Line]:
    for number, run in enumerate(runs):
        command = f"Commands.{signal}"
        name = command if command in run.trace else best_column(run.trace, signal)
        if name:
            yield line(run, name, run.label, _valid_values(run, name), color=colour(number))


def _changes(runs: Sequence[PlottedRun], name: str) -> bool:
    values = [run.trace[name] for run in runs if name in run.trace]
    return any(np.fmax.reduce(column) > np.fmin.reduce(column) for column in values)


def first_trips(run: PlottedRun) -> list[tuple[float, str]]:
    """The time, in s, and the first cause of each entry into safe mode. Release 0.1.0 did not record the cause."""
    if FIRST_TRIP not in run.trace:
        return []
    codes = np.nan_to_num(run.trace[FIRST_TRIP])
    tag = run.trace.tags[FIRST_TRIP]
    changes = [(float(run.trace.time[row]), tag.text(codes[row])) for row in np.flatnonzero(np.diff(codes, prepend=0))]
    return [(time, cause) for time, cause in changes if cause != NO_CAUSE]


def _add_first_trips(page: Page, runs: Sequence[PlottedRun]) -> None:
    for run in runs:
        messages = cause_messages(alarm_catalog(run.config))
        for time, cause in first_trips(run)[-MOST_TRIPS_LISTED:]:
            when = f"{'At' if time > run.trace.time[0] else 'By'} {time:g} s"
            if len(runs) > 1:
                when += f", with {run.label}"
            page.text(f"{when}. {first_trip_text(cause, messages)}", "bad" if is_trip_by_alarm(cause) else "plain")


def _limit_lines(config: Config, tag: Tag, span: Sequence[float]) -> Iterator[Line]:
    for name, interlock in config.interlocks.items():
        if f"Inputs.{interlock.signal}" != tag.name:
            continue
        for limit in (interlock.min, interlock.max):
            if np.isfinite(limit):
                style = {"color": RED if interlock.action == "trip" else GREY, "width": 1, "dash": "dash"}
                label = plot_text(f"{name} ({interlock.action})")
                yield {"x": list(span), "y": [tag.shown(limit)] * 2, "name": label, "mode": "lines", "line": style}


def _add_step_trend(
    page: Page,
    title: str,
    name: str,
    runs: Sequence[PlottedRun],
    span: Sequence[float],
    group: str,
    marks: Sequence[float],
) -> None:
    """The trend of a state, an input or an output."""
    tag = runs[0].trace.tags[name]
    lines = [
        line(run, name, run.label, _valid_values(run, name), color=colour(n) if len(runs) > 1 else GREY, shape="hv")
        for n, run in enumerate(runs)
        if name in run.trace
    ]
    axis = replace(tag, choices=("false", "true")) if tag.kind is Kind.FLAG else tag
    add_trend(page, title, axis, [*lines, *_limit_lines(runs[0].config, tag, span)], span, group, marks)


def _add_inputs(
    page: Page, runs: Sequence[PlottedRun], span: Sequence[float], group: str, marks: Sequence[float]
) -> None:
    """Add a trend for each input that changes or becomes invalid, and a table of the others."""
    steady = []
    for tag in (tag for tag in runs[0].config.inputs.values() if tag.name in runs[0].trace):
        # In a scan without an answer from the plant, every input is NaN. That does not count as a change.
        answered = [(run, ~np.isnan(run.trace[tag.name])) for run in runs if tag.name in run.trace]
        values = np.unique(np.concatenate([_valid_values(run, tag.name)[rows] for run, rows in answered]))
        if len(values) > 1:
            _add_step_trend(page, f"{tag.name}: {tag.description}", tag.name, runs, span, group, marks)
        else:
            steady.append(
                [tag.name, tag.description, tag.text(values[0]) if np.isfinite(values).any() else "not valid"]
            )
    if steady:
        page.table(["Input that did not change", "Description", "Value"], steady)


def add_trends(page: Page, runs: Sequence[PlottedRun], group: str, marks: Sequence[float] = ()) -> None:
    """Add the causes of trips, and the standard trends. A disturbance, state or output that never changes is left out.

    Args:
        runs: The runs to compare in the same plots. The first one decides which signals are shown.
        group: Plots of the same group zoom together.
        marks: Times to mark with a vertical line, in s.
    """
    runs = [run for run in runs if len(run.trace.time)]
    if not runs:
        return
    first, config = runs[0], runs[0].config
    span = [min(run.trace.time[0] for run in runs), max(run.trace.time[-1] for run in runs)]
    _add_first_trips(page, runs)
    for signal in plotted_signals(config):
        column = best_column(first.trace, signal) or f"Commands.{signal}"
        if column not in first.trace or (signal in config.disturbances and not _changes(runs, column)):
            continue
        lines = _lines_of_one_run(first, signal) if len(runs) == 1 else _lines_of_several_runs(runs, signal)
        title = signal.replace("_", " ").capitalize()
        title += ", command" if len(runs) > 1 and signal in config.actuators else ""
        references = _reference_lines(first, signal, alone=len(runs) == 1)
        add_trend(page, title, first.trace.tags[column], [*lines, *references], span, group, marks)
    titles = {"Control.mode": "Mode", "Control.sequence": "Sequence"} | {name: name for name in OUTPUTS}
    for name, title in titles.items():
        if name in first.trace and _changes(runs, name):
            _add_step_trend(page, title, name, runs, span, group, marks)
    _add_inputs(page, runs, span, group, marks)
