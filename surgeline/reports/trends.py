"""Trends of one run, or of several in one set of plots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.exchange.causes import cause_messages, first_trip_text, is_trip_by_alarm
from controller_service.scan.layout import FIRST_TRIP, MEASURED_MARGIN, NO_CAUSE
from controller_service.signals.alarms import alarm_catalog, own_alarm
from surgeline.reports.page import COLOURS, GREY, RED, Page, plot_text
from surgeline.scenarios.measures import best_column, while_turning
from surgeline_core.config.load import Config
from surgeline_core.tags import OUTPUTS, Kind, Tag
from surgeline_core.trace import Array, Trace

BUCKETS = 1500
MOST_TRIPS_LISTED = 20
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


def spoiling_alarms(config: Config) -> dict[str, list[str]]:
    """For each command and input, the alarm tags under which its value says nothing about the plant."""
    problems = {f"Commands.{name}": [f"{name}_unknown"] for name in config.actuators}
    problems |= {tag.name: [f"{name}_invalid", f"{name}_forced"] for name, tag in config.inputs.items()}
    return {tag: [f"Alarms.{own_alarm(config, name)}" for name in names] for tag, names in problems.items()}


def _values(run: Shown, column: str) -> Array:
    if alarms := [run.trace[name] for name in spoiling_alarms(run.config).get(column, ()) if name in run.trace]:
        return np.where(np.max(alarms, axis=0) > 0, np.nan, run.trace[column])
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


def first_trips(run: Shown) -> list[tuple[float, str]]:
    """Each entry into safe mode, with its value of Control.first_trip. Release 0.1.0 did not record that."""
    if FIRST_TRIP not in run.trace:
        return []
    codes, tag = np.nan_to_num(run.trace[FIRST_TRIP]), run.trace.tags[FIRST_TRIP]
    changes = [(float(run.trace.time[row]), tag.text(codes[row])) for row in np.flatnonzero(np.diff(codes, prepend=0))]
    return [(time, cause) for time, cause in changes if cause != NO_CAUSE]


def _add_first_trips(page: Page, runs: Sequence[Shown]) -> None:
    for run in runs:
        messages = cause_messages(alarm_catalog(run.config))
        for time, cause in first_trips(run)[-MOST_TRIPS_LISTED:]:
            when = f"{'At' if time > run.trace.time[0] else 'By'} {time:g} s" + f", with {run.label}" * (len(runs) > 1)
            page.text(f"{when}. {first_trip_text(cause, messages)}", "bad" if is_trip_by_alarm(cause) else "plain")


def _limit_lines(config: Config, tag: Tag, span: Sequence[float]) -> Iterator[Line]:
    for name, lock in config.interlocks.items():
        for limit in (lock.min, lock.max) if f"Inputs.{lock.signal}" == tag.name else ():
            if np.isfinite(limit):
                style = {"color": RED if lock.action == "trip" else GREY, "width": 1, "dash": "dash"}
                label = plot_text(f"{name} ({lock.action})")
                yield {"x": list(span), "y": [tag.shown(limit)] * 2, "name": label, "mode": "lines", "line": style}


def _add_steps(
    page: Page, title: str, name: str, runs: Sequence[Shown], span: Sequence[float], group: str, marks: Sequence[float]
) -> None:
    """The trend of a state, an input or an output."""
    tag = runs[0].trace.tags[name]
    lines = [
        line(run, name, run.label, _values(run, name), color=colour(n) if len(runs) > 1 else GREY, shape="hv")
        for n, run in enumerate(runs)
        if name in run.trace
    ]
    axis = replace(tag, choices=("false", "true")) if tag.kind is Kind.FLAG else tag
    add_trend(page, title, axis, [*lines, *_limit_lines(runs[0].config, tag, span)], span, group, marks)


def _add_inputs(page: Page, runs: Sequence[Shown], span: Sequence[float], group: str, marks: Sequence[float]) -> None:
    """A trend for each that changes or has a gap, and a table of the rest."""
    steady = []
    for tag in (tag for tag in runs[0].config.inputs.values() if tag.name in runs[0].trace):
        # A scan without an answer has no value for any input, which is no news about this one.
        answered = [(run, ~np.isnan(run.trace[tag.name])) for run in runs if tag.name in run.trace]
        values = np.unique(np.concatenate([_values(run, tag.name)[rows] for run, rows in answered]))
        if len(values) > 1:
            _add_steps(page, f"{tag.name}: {tag.description}", tag.name, runs, span, group, marks)
        else:
            steady.append(
                [tag.name, tag.description, tag.text(values[0]) if np.isfinite(values).any() else "not valid"]
            )
    if steady:
        page.table(["Input that did not change", "Description", "Value"], steady)


def add_trends(page: Page, runs: Sequence[Shown], group: str, marks: Sequence[float] = ()) -> None:
    """What tripped first, and the standard trends. A disturbance, state or output is left out if it never changes."""
    runs = [run for run in runs if len(run.trace.time)]
    if not runs:
        return
    first, config = runs[0], runs[0].config
    span = [min(run.trace.time[0] for run in runs), max(run.trace.time[-1] for run in runs)]
    _add_first_trips(page, runs)
    for signal in plotted_signals(config):
        column = best_column(first.trace, signal) or f"Commands.{signal}"
        if column not in first.trace or (signal in config.disturbances and not _moves(runs, column)):
            continue
        lines = _one_run(first, signal) if len(runs) == 1 else _several_runs(runs, signal)
        title = signal.replace("_", " ").capitalize()
        title += ", command" if len(runs) > 1 and signal in config.actuators else ""
        aims = _aims(first, signal, alone=len(runs) == 1)
        add_trend(page, title, first.trace.tags[column], [*lines, *aims], span, group, marks)
    titles = {"Control.mode": "Mode", "Control.sequence": "Sequence"} | {name: name for name in OUTPUTS}
    for name, title in titles.items():
        if name in first.trace and _moves(runs, name):
            _add_steps(page, title, name, runs, span, group, marks)
    _add_inputs(page, runs, span, group, marks)
