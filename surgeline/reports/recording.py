"""The reports of a recording: what happened in it, and how its replay compares."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import groupby

import numpy as np
import tomli_w

from controller_service.exchange.events import Event
from controller_service.protection.modes import Mode
from controller_service.protection.modes import Sequence as Phase
from controller_service.recording.reader import Recording
from controller_service.scan.layout import FIRST_TRIP, MEASURED_MARGIN, TIMING_SPANS
from controller_service.signals.alarms import Severity
from surgeline.reports.map_plot import add_maps
from surgeline.reports.page import COLOURS, GREY, Marked, Page, Tone
from surgeline.reports.scenarios import add_measures, written_now
from surgeline.reports.trends import (
    PlottedRun,
    add_trend,
    add_trends,
    first_trips,
    invalidating_alarms,
    line,
    plotted_signals,
)
from surgeline.scenarios.measures import least_surge_margins, summary
from surgeline.scenarios.replay import Replay, replayed_name
from surgeline_core.tags import OUTPUTS
from surgeline_core.trace import Trace

MOST_TRIPS = 5  # that get a close-up
_MOST_LISTED = 20  # trips or stretches, in one sentence
_MOST_MARKED = 100  # trips, on a trend
MOST_EVENTS = 1000
MOST_PERIODS = 5  # of running in auto, that get a column of measures
# The length of the close-up of a trip, in scans.
_BEFORE_TRIP, _AFTER_TRIP = 1500, 750


def _utc_text(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3]


def _report_tags(recording: Recording) -> list[str]:
    config = recording.config
    groups = ("Estimates", "Sensors", "Commands", "Setpoints")
    names = ["Control.mode", "Control.sequence", FIRST_TRIP, *OUTPUTS]
    names += [name for tag, alarms in invalidating_alarms(config).items() for name in (tag, *alarms)]
    names += [f"{group}.{signal}" for signal in plotted_signals(config) for group in groups]
    for machine in config.model.machines:
        names += [machine.signal("Protection.control_line"), machine.signal(MEASURED_MARGIN)]
        names += [
            machine.signal(f"Estimates.{s}") for s in (machine.map_flow, "pressure_ratio", "recycle_flow", "power")
        ]
    return [name for name in dict.fromkeys(names) if name in recording.tags]


def _shown(recording: Recording, trace: Trace) -> PlottedRun:
    return PlottedRun("recorded", recording.config, trace, [stretch.start for stretch in recording.stretches[1:]])


def _add_facts(page: Page, recording: Recording, trace: Trace) -> None:
    config, stretches = recording.config, recording.stretches
    page.facts(
        {
            "Plant": config.description or config.model_name,
            "Run began": f"{_utc_text(recording.started)} UTC, with {config.control.law}",
            "PlottedRun": f"{trace.time[0]:g} s to {trace.time[-1]:g} s, {len(trace.time)} scans",
            "Period": f"{config.control.period * 1e3:g} ms",
            "Recorded by": f"Surgeline {recording.release}",
            **{name.replace("_", " ").capitalize(): m for name, m in least_surge_margins(config, trace).items()},
        }
    )
    if len(stretches) > 1 or stretches[0].first_scan:
        kept = ", ".join(f"{stretch.start:g} to {stretch.end:g} s" for stretch in stretches[-_MOST_LISTED:])
        more = "…, " if len(stretches) > _MOST_LISTED else ""
        page.text(f"The size cap has removed scans, or they could not be stored. It holds {more}{kept}.", "warning")


def _closed_loop_periods(run: PlottedRun) -> list[tuple[int, int]]:
    """The first and the last row of each period of running in auto. A gap in the recording ends a period."""
    trace = run.trace
    closed = (trace["Control.mode"] == Mode.AUTO) & (trace["Control.sequence"] == Phase.RUNNING)
    starts = np.union1d(np.flatnonzero(np.diff(closed)) + 1, np.searchsorted(trace.time, [-math.inf, *run.breaks]))
    ends = [*starts[1:], len(closed)]
    return [(start, end - 1) for start, end in zip(starts, ends, strict=True) if end - start > 1 and closed[start]]


def _add_measures(page: Page, run: PlottedRun) -> None:
    """Errors from the set point have a meaning only while the loop is closed, so each such period has a column."""
    trace = run.trace
    periods = _closed_loop_periods(run)
    longest_first = sorted(periods, key=lambda rows: rows[1] - rows[0], reverse=True)
    longest = sorted(longest_first[:MOST_PERIODS])
    page.section("Measures")
    if not longest:
        page.text("The machine never ran in auto, so there are none.")
        return
    which = "each period" if longest == periods else f"the {MOST_PERIODS} longest of {len(periods)} periods"
    page.text(f"From the estimates, for {which} of running in auto.")
    spans = [trace.time[list(rows)] for rows in longest]
    add_measures(page, [(f"{a:g} to {b:g} s", summary(run.config, trace.between(a, b))) for a, b in spans])


def _add_timing(page: Page, recording: Recording, after: float, before: float) -> None:
    names = [f"Scan.{span}" for span in TIMING_SPANS]
    trace = recording.trace([*names, "Scan.timed", "Scan.elapsed"], after, before)
    timed = trace["Scan.timed"] > 0
    if not timed.any():
        return
    page.section("Timing")
    page.text(f"{timed.sum()} scans ran, and {(trace['Scan.elapsed'][timed] - 1).sum():.0f} more were missed.")
    rows = []
    for name in names:
        values = trace.shown(name)[timed & np.isfinite(trace[name])]
        if len(values):
            figures = np.percentile(values, [50, 99, 99.9, 100])
            rows.append([trace.tags[name].description, *(f"{figure:.0f} µs" for figure in figures)])
    page.table(["Of the scans that ran", "p50", "p99", "p99.9", "max"], rows, numeric=True)
    late = line(_shown(recording, trace), names[0], "lateness", np.where(timed, trace[names[0]], np.nan), color=GREY)
    add_trend(page, "Lateness", trace.tags[names[0]], [late], trace.time[[0, -1]].tolist(), "run")


def _event_text(event: Event, times: int) -> object:
    if event.kind == "alarm":
        tone: Tone = "bad" if event.severity >= Severity.HIGH else "warning"
        return Marked(f"raised: {event.text}", tone) if event.new == "true" else "cleared"
    if event.name == FIRST_TRIP:
        return event.text
    change = " → ".join(filter(None, (event.old, event.new)))
    what = change if event.kind == "state" else "; ".join(filter(None, (change, event.text)))
    return f"{what} ({times} times)" if times > 1 else what


def _add_events(page: Page, recording: Recording, after: float, before: float) -> None:
    # An event before the first scan counts as at time 0. The window has 1 µs of tolerance at each end.
    events = [(at, event) for at, event in recording.timed_events() if after <= max(at, 0) + 1e-6 <= before + 2e-6]
    repeats = [list(same) for _, same in groupby(events, lambda timed: replace(timed[1], time=0.0))]
    page.section("Events")
    if len(repeats) > MOST_EVENTS:
        page.text(f"The last {MOST_EVENTS} of {len(repeats)}; narrow the time to see the others.")
    rows = [
        [f"{at:.3f}", _utc_text(e.time).partition(" ")[2], e.name, _event_text(e, 1 + len(more)), e.actor]
        for (at, e), *more in repeats[-MOST_EVENTS:]
    ]
    page.table(["Time [s]", "UTC", "Tag", "What", "Who"], rows)


def _add_trip_banner(page: Page, run: PlottedRun, trips: list[float]) -> None:
    causes = {time: f" ({cause})" for time, cause in first_trips(run)}
    times = ", ".join(f"{time:g} s{causes.get(time, '')}" for time in trips[-_MOST_LISTED:])
    plural = "s" if len(trips) > 1 else ""
    more = "…, " if len(trips) > _MOST_LISTED else ""
    page.text(f"{len(trips)} trip{plural}: {more}{times}", "bad")


def recording_report(recording: Recording, after: float = 0.0, before: float = math.inf) -> Page:
    """The report of a recording from `after` to `before`, in s of the run. That range must hold at least one scan."""
    trace = recording.trace(_report_tags(recording), after, before)
    run = _shown(recording, trace)
    trips = [time for time in recording.trips if after <= time <= before]
    page = Page(f"Recording {recording.path.name}", written_now())
    if trips:
        _add_trip_banner(page, run, trips)
    _add_facts(page, recording, trace)
    _add_measures(page, run)
    page.section("Trends")
    add_trends(page, [run], "run", trips[-_MOST_MARKED:])
    add_maps(page, [run])
    period = recording.config.control.period
    for trip in trips[-MOST_TRIPS:]:
        close_up = trace.between(trip - _BEFORE_TRIP * period, trip + _AFTER_TRIP * period)
        if 0 < len(close_up.time) < len(trace.time) / 2:
            page.section(f"The trip at {trip:g} s")
            add_trends(page, [_shown(recording, close_up)], f"trip {trip}", [trip])
    _add_timing(page, recording, after, before)
    _add_events(page, recording, after, before)
    page.listing("The effective config, as the run began", tomli_w.dumps(recording.config_table))
    return page


def replay_report(replay: Replay, commands: Trace, findings: Sequence[str]) -> Page:
    """The report of a finished replay.

    Args:
        commands: A trace with each command as recorded and as replayed.
        findings: The paragraphs for the top of the page.
    """
    recording = replay.recording
    page = Page(f"Replay of {recording.path.name}", written_now())
    for finding in findings:
        page.text(finding)
    run = _shown(recording, commands)
    span = commands.time[[0, -1]].tolist()
    page.section("Commands")
    for name in replay.commands:
        replayed_column = replayed_name(name)
        tag = commands.tags[name]
        lines = [
            line(run, name, "recorded", color=COLOURS[0]),
            line(run, replayed_column, "replayed", color=COLOURS[1]),
        ]
        add_trend(page, name, tag, lines, span, "run")
        difference = line(run, name, "replayed less recorded", commands[replayed_column] - commands[name], color=GREY)
        add_trend(page, "Difference", tag, [difference], span, "run")
    page.section("The recorded run")
    recorded_run = _shown(recording, recording.trace(_report_tags(recording)))
    add_trends(page, [recorded_run], "run", recording.trips[-_MOST_MARKED:])
    return page
