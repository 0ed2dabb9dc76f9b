"""A proven tuning as a config, as text, as JSON and as a page."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from surgeline.commissioning.config_text import nested
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE
from surgeline.commissioning.tuning.hardware_limits import slowest_parts
from surgeline.commissioning.tuning.loops import Margins
from surgeline.commissioning.tuning.proof import CLOSURES, Tuning
from surgeline.commissioning.tuning.provenance import tuned_for
from surgeline.commissioning.tuning.settings import quantity
from surgeline.commissioning.tuning.trials import Trial
from surgeline.reports.page import COLOURS, GREY, RED, Page, Plot
from surgeline.scenarios.measures import while_turning
from surgeline_core import units
from surgeline_core.config.document import Table

MARGINS_HEADER = ("loop", "gain margin", "phase margin", "crossover")
ANTI_SURGE = "anti-surge"
MOST_POINTS = 3000


def config_table(tuning: Tuning) -> Table:
    config, settings, limits = tuning.derivation.config, tuning.derivation.settings, tuning.derivation.limits
    return {"tuned_for": tuned_for(config, limits.checksums(settings))} | nested(settings)


def _margins(tuning: Tuning) -> dict[str, Margins]:
    designs = tuning.derivation.laws | {ANTI_SURGE: tuning.derivation.anti_surge}
    return {name: design.margins for name, design in designs.items()}


def margin_rows(tuning: Tuning) -> list[tuple[str, ...]]:
    return [
        (
            name if name == ANTI_SURGE else f"pressure, {name}",
            f"{20 * math.log10(m.gain):.0f} dB" if math.isfinite(m.gain) else "unlimited",
            f"{m.phase_degrees:.0f}°" if math.isfinite(m.phase_degrees) else "unlimited",
            f"{m.crossover:.2g} rad/s" if math.isfinite(m.crossover) else "none",
        )
        for name, m in _margins(tuning).items()
    ]


def _bar(pressure: float) -> str:
    return quantity(pressure, units.PRESSURE)


def findings(tuning: Tuning) -> list[str]:
    config = tuning.derivation.config
    throttle, protection, percent = config.disturbances[THROTTLE], config.protection, units.FRACTION.show
    pressures = " and at ".join(map(_bar, sorted({t.trace[f"Setpoints.{PRESSURE}"][0] for t in tuning.closures})))
    first, *others = slowest_parts(config)
    limit = "No faster one was tried." if tuning.closure == CLOSURES[0] else f"What limits it: {first}."
    return [
        f"The fastest closure that this hardware survives takes {tuning.closure:g} s, "
        f"from {percent(throttle.nominal)} to {percent(throttle.min)} of the throttle, at {pressures}.",
        limit + (f" Next: {'; '.join(others)}." if others and tuning.closure > CLOSURES[0] else ""),
        f"The control line is at a surge margin of {percent(protection.control_line)}, and the trip line at "
        f"{percent(protection.trip_line)}. The least margin in any trial was {100 * tuning.least_margin:.1f} %.",
    ]


def cautions(tuning: Tuning) -> list[str]:
    derivation = tuning.derivation
    found = [
        f"{key} stays at your {given}, which is tighter than the derived {derived}"
        for key, (given, derived) in derivation.limits.kept.items()
    ]
    found += [
        f"at {run.speed / units.RPM:.0f} rpm, surge is too faint for the pressure transmitter, and goes undetected"
        for run, cycles in zip(derivation.detection.runs, derivation.detection.detected, strict=True)
        if not cycles
    ]
    found += [
        f"{law} keeps its gains, which were not proven" for law in derivation.config.laws if law not in derivation.laws
    ]
    safe, setpoint = derivation.envelope.highest_safe_pressure, derivation.config.setpoints[PRESSURE]
    if safe < setpoint.min:
        found.append("if the recycle valve is smaller than its data sheet says, it cannot take a full closure")
    elif safe < setpoint.max:
        found.append(
            f"above {_bar(safe)} the recycle valve may be too small for a full closure; "
            f"if the throttle can shut, lower setpoints.{PRESSURE}.max"
        )
    found += [
        f"interlocks.{name} trips below actuators.{DRIVE}.max, so the law may run into it; lower that range"
        for name, interlock in derivation.config.interlocks.items()
        if interlock.signal == DRIVE and interlock.max is not None and interlock.max < derivation.envelope.drive.max
    ]
    if derivation.config.disturbances["back_pressure"].nominal > 1.02 * derivation.envelope.suction:
        found.append(
            "the back pressure is above the suction pressure, so gas flows backwards through the machine at low speed "
            "unless a check valve stops it; if the throttle vents freely, lower disturbances.back_pressure.nominal"
        )
    if not derivation.config.measures_flow:
        found.append(
            "nothing measures the flow, so the surge margin rests on the valves' data sheets; fit a flow element"
        )
    return found


def as_json(tuning: Tuning) -> dict[str, Any]:
    return {
        "margins": {
            name: {"gain": m.gain, "phase_deg": m.phase_degrees, "crossover_rad_s": m.crossover}
            for name, m in _margins(tuning).items()
        },
        "fastest_closure_s": tuning.closure,
        "limited_by": slowest_parts(tuning.derivation.config),
        "least_surge_margin": tuning.least_margin,
        "cautions": cautions(tuning),
    }


def _axis(title: str, **more: object) -> Plot:
    return {"title": {"text": title}, **more}


def _line(x: Any, y: Any, name: str, colour: str, **style: object) -> Plot:
    line = {"color": colour, "width": 1.5, **style}
    return {"x": x, "y": y, "name": name, "showlegend": bool(name), "mode": "lines", "line": line}


def _add_bode(page: Page, name: str, margins: Margins) -> None:
    gains, phases = [], []
    for loop, colour in zip(margins.loops, COLOURS, strict=False):
        gains.append(_line(loop.frequencies, 20 * np.log10(np.abs(loop.response)), loop.label, colour))
        phases.append(_line(loop.frequencies, np.degrees(np.unwrap(np.angle(loop.response))), "", colour))
    ends = margins.loops[0].frequencies[[0, -1]]
    middle = margins.crossover if math.isfinite(margins.crossover) else ends[1] / 100
    shown = np.log10([middle / 20, min(100 * middle, ends[1])]).tolist()
    frequency = _axis("Frequency [rad/s]", type="log", range=shown, dtick=1)
    gains.append(_line(ends, [0, 0], "", RED, dash="dot"))
    phases.append(_line(ends, [-180, -180], "", RED, dash="dot"))
    page.figure(gains, {"xaxis": frequency, "yaxis": _axis("Gain [dB]", range=[-50, 35])}, height=280, group=name)
    page.figure(phases, {"xaxis": frequency, "yaxis": _axis("Phase [°]", range=[-300, 0])}, height=230, group=name)


def _add_trends(page: Page, group: str, runs: dict[str, Trial]) -> None:
    first = next(iter(runs.values()))
    signals, rows = first.config.model.signals, slice(None, None, len(first.trace.time) // MOST_POINTS + 1)
    guides = {
        PRESSURE: (f"Setpoints.{PRESSURE}", "set point"),
        "surge_margin": ("Protection.control_line", "control line"),
        VALVE: (f"Truth.{THROTTLE}", "throttle"),
    }
    for signal, title in (
        (PRESSURE, "Pressure"),
        ("surge_margin", "Surge margin"),
        (VALVE, "Recycle valve"),
        (DRIVE, "Speed"),
    ):
        unit, lines = signals[signal].dimension, []
        for (label, trial), colour in zip(runs.items(), COLOURS, strict=False):
            values = (
                while_turning(trial.config, trial.trace, trial.config.model.machines[0], f"Truth.{signal}")
                if signal == "surge_margin"
                else trial.trace[f"Truth.{signal}"]
            )
            lines.append(_line(trial.trace.time[rows], values[rows] / unit.scale, label * (signal == PRESSURE), colour))
        if signal in guides:
            tag, label = guides[signal]
            lines.append(_line(first.trace.time[rows], first.trace[tag][rows] / unit.scale, label, GREY, dash="dash"))
        layout = {"xaxis": _axis("Time [s]"), "yaxis": _axis(f"{title} [{unit.display}]")}
        page.figure(lines, layout, height=230, group=group)


def _add_trials(page: Page, tuning: Tuning) -> None:
    page.section("The fastest closure")
    hardest = min(tuning.closures, key=lambda trial: trial.least_margin)
    page.text(f"The hardest case: {hardest.law}, on a plant with {hardest.plant.label}.")
    runs = {f"in {tuning.closure:g} s": hardest}
    if tuning.too_fast and tuning.too_fast.danger:
        page.text(f"With a faster one, {tuning.too_fast.explain(tuning.too_fast.danger)}.")
        runs["faster"] = tuning.too_fast
    _add_trends(page, "closure", runs)
    for law in tuning.derivation.laws:
        page.section(f"Steps and load changes with {law}")
        _add_trends(page, law, {trial.plant.label: trial for trial in tuning.operations if trial.law == law})
    page.section("Stop and start")
    _add_trends(page, "sequences", {trial.plant.label: trial for trial in tuning.sequences})


def write_report(path: Path, name: str, tuning: Tuning, config: str) -> None:
    page = Page("Tuning", name)
    page.text(" ".join(findings(tuning)), "good")
    for caution in cautions(tuning):
        page.text(f"Caution: {caution}.", "warning")
    page.section("Stability margins")
    page.text("Each is the least over the operating points below. A loop is robust from about 8 dB and 35°.")
    page.table(MARGINS_HEADER, margin_rows(tuning), numeric=True)
    for loop, margins in _margins(tuning).items():
        page.section(f"The open loop of {loop}", 3)
        _add_bode(page, f"bode {loop}", margins)
    _add_trials(page, tuning)
    page.listing("The config", config)
    page.write(path)
