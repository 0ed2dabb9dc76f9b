"""The result of an identification as text, as a config, as JSON and as an HTML report."""

from pathlib import Path
from typing import Any

import numpy as np

from surgeline.commissioning.identification.output_error import Channel, Estimate, Identification
from surgeline.commissioning.identification.trim_family import TrimVerdict
from surgeline.reports.page import COLOURS, GREY, Marked, Page, Plot, line_trace
from surgeline_core.trace import Array

ESTIMATE_HEADER = ("parameter", "config", "fitted", "± (95 %)", "verdict")
CHANNEL_HEADER = ("sensor", "RMS error before", "after", "noise")
PLOTTED_POINTS = 8000  # a longer series is reduced to about this many points


def _verdict(estimate: Estimate) -> str:
    others = ", ".join(estimate.confused_with[:3])
    if estimate.status == "determined":
        return "determined"
    if estimate.status == "doubtful":
        return "doubtful: the model does not follow this run by itself"
    if estimate.status == "conditional":
        return f"holds only if the config is right about {others}"
    if others:
        return f"not determined: acts like {others}"
    return "not determined: its effect does not stand out in this run"


def _interval(estimate: Estimate) -> str:
    """Format half of the 95 % interval. It is in per cent of the value, unless the value may be zero."""
    if estimate.unknown.additive:
        unit = estimate.unknown.dimension
        return f"{estimate.uncertainty / unit.scale:.2g} {unit.display}".rstrip()
    return f"{100 * estimate.uncertainty / estimate.value:.2g} %"


def _trim_row(trim: TrimVerdict) -> tuple[str, ...]:
    names = [shape if isinstance(shape, str) else "points" for shape in (trim.configured, trim.found)]
    if trim.is_determined:
        return f"{trim.valve}.trim", *names, "–", "determined"
    return f"{trim.valve}.trim", names[0], "–", "–", "not determined: the valve moves too little in this run"


def estimate_rows(result: Identification) -> list[tuple[str, ...]]:
    """Return one row under ESTIMATE_HEADER for each unknown, and for each trim."""
    rows: list[tuple[str, ...]] = []
    for estimate in result.estimates:
        unknown = estimate.unknown
        if estimate.status == "undetermined":
            fitted = interval = "–"
        else:
            fitted = str(unknown.written(estimate.value))
            interval = _interval(estimate)
        rows.append((unknown.name, str(unknown.written(unknown.start)), fitted, interval, _verdict(estimate)))
    return rows + [_trim_row(trim) for trim in result.trims]


def channel_rows(result: Identification) -> list[tuple[str, ...]]:
    """Return one row under CHANNEL_HEADER for each sensor."""
    rows: list[tuple[str, ...]] = []
    for channel in result.channels:
        unit = channel.dimension
        figures = (channel.rms(channel.before), channel.rms(channel.after), channel.noise)
        rows.append((channel.name, *(f"{figure / unit.scale:.4g} {unit.display}" for figure in figures)))
    return rows


def title(result: Identification) -> str:
    """Name the log, and the part of it that was used."""
    time = result.log.time
    return f"{result.log.name}: {len(time)} samples from {time[0]:g} s to {time[-1]:g} s"


def warning(result: Identification) -> str | None:
    """Return a warning if the fitted model does not explain every sensor, or else None."""
    if not result.unexplained:
        return None
    return (
        f"The fitted model does not explain {' and '.join(result.unexplained)}, so do not trust these values. "
        "Look for surge, a faulty sensor or valve, a gauge pressure, or an input that the log lacks."
    )


def fitted_settings(result: Identification) -> dict[str, object]:
    """Return the fitted values by dotted key. Undetermined ones are left out, and so are trims that were right."""
    settings: dict[str, object] = {trim.key: trim.written for trim in result.trims if trim.has_changed}
    fitted = (estimate for estimate in result.estimates if estimate.status != "undetermined")
    return settings | {estimate.unknown.key: estimate.unknown.written(estimate.value) for estimate in fitted}


def config_comments(result: Identification) -> list[str]:
    """Return the comments for the top of the fitted config: its source, any warning, and each verdict."""
    comments = [f"Fitted to {Path(result.log.name).name} by `surgeline identify`; uncertainties are at 95 %."]
    if text := warning(result):
        comments.append(text)
    for estimate in result.estimates:
        interval = "" if estimate.status == "undetermined" else f"± {_interval(estimate)}, "
        comments.append(f"{estimate.unknown.name}: {interval}{_verdict(estimate)}")
    return comments + result.notes


def _estimate_json(estimate: Estimate) -> dict[str, Any]:
    unit = estimate.unknown.dimension
    return {
        "key": estimate.unknown.key,
        "unit": unit.display,
        "config": estimate.unknown.start / unit.scale,
        "value": estimate.value / unit.scale,
        "uncertainty": estimate.uncertainty / unit.scale,
        "status": estimate.status,
        "confused_with": estimate.confused_with,
    }


def _channel_json(channel: Channel) -> dict[str, Any]:
    unit = channel.dimension
    return {
        "unit": unit.display,
        "rms_before": channel.rms(channel.before) / unit.scale,
        "rms": channel.rms(channel.after) / unit.scale,
        "noise": channel.noise / unit.scale,
    }


def as_json(result: Identification) -> dict[str, Any]:
    """Return what `identify --json` prints. Values are in display units."""
    time = result.log.time
    return {
        "samples": len(time),
        "from_s": float(time[0]),
        "to_s": float(time[-1]),
        "explained": not result.unexplained,
        "parameters": {estimate.unknown.name: _estimate_json(estimate) for estimate in result.estimates},
        "sensors": {channel.name: _channel_json(channel) for channel in result.channels},
        "trims": {trim.valve: trim.written if trim.is_determined else None for trim in result.trims},
        "notes": result.notes,
    }


def _series(time: Array, values: Array, name: str, colour: str, width: float) -> Plot:
    """Return one line of a plot. A long run keeps only the extremes of each stretch, so that no spike is lost."""
    time, values = time[~np.isnan(values)], values[~np.isnan(values)]
    if (size := 2 * len(time) // PLOTTED_POINTS) > 2:
        stretches = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
        kept = np.unique([stretches.argmin(axis=1), stretches.argmax(axis=1)] + size * np.arange(len(stretches)))
        time, values = time[kept], values[kept]
    return line_trace(time, values.astype(np.float32), name, colour, width=width)


def _add_channel(page: Page, time: Array, channel: Channel) -> None:
    unit, scale = channel.dimension.display, channel.dimension.scale
    page.section(channel.name, 3)
    traces = [
        _series(time, channel.measured / scale, "measured", GREY, 1),
        _series(time, channel.before / scale, "config", COLOURS[1], 1.2),
        _series(time, channel.after / scale, "fitted", COLOURS[0], 1.6),
    ]
    page.figure(traces, {"yaxis": {"title": {"text": unit}}}, height=300, group="time")
    errors = [
        _series(time, (model - channel.measured) / scale, name, colour, 0.8)
        for model, name, colour in ((channel.before, "config", COLOURS[1]), (channel.after, "fitted", COLOURS[0]))
    ]
    axes = {"xaxis": {"title": {"text": "Time [s]"}}, "yaxis": {"title": {"text": f"model − measured [{unit}]"}}}
    page.figure(errors, axes | {"showlegend": False}, height=220, group="time")


def add_estimates(page: Page, result: Identification) -> None:
    """Add the table of the config's values against the fitted ones, with any warning and the notes."""
    if text := warning(result):
        page.text(text, "bad")
    rows = [
        (*row[:-1], Marked(row[-1], "good" if row[-1] == "determined" else "warning")) for row in estimate_rows(result)
    ]
    page.table(ESTIMATE_HEADER, rows)
    for note in result.notes:
        page.text(note)


def add_channels(page: Page, result: Identification) -> None:
    """Add each sensor's readings against the model, before and after the fit."""
    page.section("The model under the logged commands and disturbances")
    page.table(CHANNEL_HEADER, channel_rows(result), numeric=True)
    for channel in result.channels:
        _add_channel(page, result.log.time[1:], channel)


def write_report(path: Path, result: Identification, config: str) -> None:
    """Write the HTML report. `config` is the text of the fitted config."""
    page = Page("Identified parameters", title(result))
    add_estimates(page, result)
    add_channels(page, result)
    page.listing("The config", config)
    page.write(path)
