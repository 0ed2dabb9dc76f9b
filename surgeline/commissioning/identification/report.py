"""An identification in words, as a config, and as a page."""

from pathlib import Path
from typing import Any

import numpy as np

from surgeline.commissioning.config_text import nested
from surgeline.commissioning.identification.output_error import Channel, Estimate, Identification
from surgeline.reports.page import COLOURS, GREY, Marked, Page, Plot
from surgeline_core.config.document import Table
from surgeline_core.trace import Array

ESTIMATE_HEADER = ("parameter", "config", "fitted", "± (95 %)", "verdict")
CHANNEL_HEADER = ("sensor", "RMS error before", "after", "noise")
PLOTTED_POINTS = 8000


def _verdict(estimate: Estimate) -> str:
    others = ", ".join(estimate.confused_with[:3])
    if estimate.status == "determined":
        return "determined"
    if estimate.status == "doubtful":
        return "doubtful: the model does not follow this run by itself"
    if estimate.status == "conditional":
        return f"holds only if the config is right about {others}"
    return (
        f"not determined: acts like {others}" if others else "not determined: its effect does not stand out in this run"
    )


def estimate_rows(result: Identification) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for estimate in result.estimates:
        unknown, value = estimate.unknown, estimate.value
        spread = f"{estimate.uncertainty:.2g}" if unknown.additive else f"{100 * estimate.uncertainty / value:.2g} %"
        fitted = ("–", "–") if estimate.status == "undetermined" else (str(unknown.written(value)), spread)
        rows.append((unknown.name, str(unknown.written(unknown.start)), *fitted, _verdict(estimate)))
    return rows


def channel_rows(result: Identification) -> list[tuple[str, ...]]:
    return [
        (
            c.name,
            *(f"{x / c.dimension.scale:.4g} {c.dimension.display}" for x in (c.rms(c.before), c.rms(c.after), c.noise)),
        )
        for c in result.channels
    ]


def title(result: Identification) -> str:
    time = result.log.time
    return f"{result.log.name}: {len(time)} samples from {time[0]:g} s to {time[-1]:g} s"


def warning(result: Identification) -> str | None:
    if not result.unexplained:
        return None
    return (
        f"The fitted model does not explain {' and '.join(result.unexplained)}, so do not trust these values. "
        "Look for surge, a faulty sensor or valve, a gauge pressure, or an input that the log lacks."
    )


def config_table(result: Identification) -> Table:
    fitted = (estimate for estimate in result.estimates if estimate.status != "undetermined")
    return nested({estimate.unknown.key: estimate.unknown.written(estimate.value) for estimate in fitted})


def config_comments(result: Identification) -> list[str]:
    lines = [
        f"{name}: {'' if spread == '–' else f'± {spread}, '}{verdict}"
        for name, _, _, spread, verdict in estimate_rows(result)
    ]
    source = f"Fitted to {Path(result.log.name).name} by `surgeline identify`; uncertainties are at 95 %."
    return [source, *filter(None, [warning(result)]), *lines, *result.notes]


def as_json(result: Identification) -> dict[str, Any]:
    parameters = {
        e.unknown.name: {
            "key": e.unknown.key,
            "unit": e.unknown.dimension.display,
            "config": e.unknown.start / e.unknown.dimension.scale,
            "value": e.value / e.unknown.dimension.scale,
            "uncertainty": e.uncertainty / e.unknown.dimension.scale,
            "status": e.status,
            "confused_with": e.confused_with,
        }
        for e in result.estimates
    }
    sensors = {
        c.name: {
            "unit": c.dimension.display,
            "rms_before": c.rms(c.before) / c.dimension.scale,
            "rms": c.rms(c.after) / c.dimension.scale,
            "noise": c.noise / c.dimension.scale,
        }
        for c in result.channels
    }
    time = result.log.time
    span = {"samples": len(time), "from_s": float(time[0]), "to_s": float(time[-1])}
    return span | {
        "explained": not result.unexplained,
        "parameters": parameters,
        "sensors": sensors,
        "notes": result.notes,
    }


def _series(time: Array, values: Array, name: str, colour: str, width: float) -> Plot:
    """A long run is drawn by the least and the greatest value of each stretch, so that no spike is lost."""
    time, values = time[~np.isnan(values)], values[~np.isnan(values)]
    if (size := 2 * len(time) // PLOTTED_POINTS) > 2:
        stretches = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
        kept = np.unique([stretches.argmin(axis=1), stretches.argmax(axis=1)] + size * np.arange(len(stretches)))
        time, values = time[kept], values[kept]
    line = {"color": colour, "width": width}
    return {"x": time, "y": values.astype(np.float32), "name": name, "mode": "lines", "line": line}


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


def write_report(path: Path, result: Identification, config: str) -> None:
    page = Page("Identified parameters", title(result))
    if text := warning(result):
        page.text(text, "bad")
    rows = [
        (*row[:-1], Marked(row[-1], "good" if estimate.status == "determined" else "warning"))
        for row, estimate in zip(estimate_rows(result), result.estimates, strict=True)
    ]
    page.table(ESTIMATE_HEADER, rows)
    for note in result.notes:
        page.text(note)
    page.section("The model under the logged commands and disturbances")
    page.table(CHANNEL_HEADER, channel_rows(result), numeric=True)
    for channel in result.channels:
        _add_channel(page, result.log.time[1:], channel)
    page.listing("The config", config)
    page.write(path)
