"""A proven tuning as a config, as text, as JSON and as a page."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from surgeline.commissioning.config_text import nested
from surgeline.commissioning.tuning.derivation import Derivation
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE
from surgeline.commissioning.tuning.hardware_limits import slowest_parts
from surgeline.commissioning.tuning.loops import Margins
from surgeline.commissioning.tuning.proof import CLOSURES, Tuning
from surgeline.commissioning.tuning.provenance import tuned_for
from surgeline.commissioning.tuning.settings import quantity, seconds
from surgeline.commissioning.tuning.trials import SETPOINT_TAG, Trial
from surgeline.commissioning.tuning.user_limits import UserLimits
from surgeline.reports.page import COLOURS, GREY, RED, Page, Plot, line_trace
from surgeline.scenarios.measures import while_turning
from surgeline_core import units
from surgeline_core.config.document import Table, flattened
from surgeline_core.config.validated import Config
from surgeline_core.plants.gt2252 import Gt2252
from surgeline_core.trace import Array

MARGINS_HEADER = ("loop", "gain margin", "phase margin", "crossover")
ANTI_SURGE = "anti-surge"
MAX_PLOTTED_POINTS = 3000  # for each line of a trend
# Each value of the hardware that decides the fastest closure, with every key that can give it.
_DECISIVE_KEYS = (
    ("parameters.plenum_volume",),
    *(
        (f"valves.{valve}.kvs", f"valves.{valve}.cv", f"parameters.{constant}")
        for valve, constant in Gt2252.valves.items()
    ),
    *((f"actuators.{name}",) for name in (f"{VALVE}.rate", f"{VALVE}.dead_time", f"{DRIVE}.rate", f"{DRIVE}.lag")),
)
_TREND_TITLES = {PRESSURE: "Pressure", "surge_margin": "Surge margin", VALVE: "Recycle valve", DRIVE: "Speed"}
# The tag and the label of the dashed line that a trend is compared with.
_GUIDE_LINES = {
    PRESSURE: (SETPOINT_TAG, "set point"),
    "surge_margin": ("Protection.control_line", "control line"),
    VALVE: (f"Truth.{THROTTLE}", "throttle"),
}


def config_table(tuning: Tuning) -> Table:
    """Return the table of the tuned config: the derived settings, and `tuned_for`."""
    derivation = tuning.derivation
    limit_checksums = derivation.limits.checksums(derivation.settings)
    return {"tuned_for": tuned_for(derivation.config, limit_checksums)} | nested(derivation.settings)


def _margins(tuning: Tuning) -> dict[str, Margins]:
    designs = tuning.derivation.laws | {ANTI_SURGE: tuning.derivation.anti_surge}
    return {name: design.margins for name, design in designs.items()}


def margin_rows(tuning: Tuning) -> list[tuple[str, ...]]:
    """Return one row under MARGINS_HEADER for each loop."""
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


def _closure_limit(tuning: Tuning) -> str:
    if tuning.fastest_closure == CLOSURES[0]:
        return "No faster one was tried."
    first, *others = slowest_parts(tuning.derivation.config)
    text = f"What limits it: {first}."
    if others:
        text += f" Next: {'; '.join(others)}."
    return text


def findings(tuning: Tuning) -> list[str]:
    """Describe the fastest closure, what limits it, the surge margins, and what the PLC's watchdog has to do."""
    config = tuning.derivation.config
    throttle = config.disturbances[THROTTLE]
    protection, drive = config.protection, config.actuators[DRIVE]
    percent = units.FRACTION.show
    setpoints = sorted({trial.trace[SETPOINT_TAG][0] for trial in tuning.closures})
    pressures = " and at ".join(map(_bar, setpoints))
    return [
        f"The fastest closure that this hardware survives takes {tuning.fastest_closure:g} s, "
        f"from {percent(throttle.nominal)} to {percent(throttle.min)} of the throttle, at {pressures}.",
        _closure_limit(tuning),
        f"The control line is at a surge margin of {percent(protection.control_line)}. Below the trip line, at "
        f"{percent(protection.trip_line)}, the valve steps open and the machine runs on. "
        f"The least margin in any trial was {100 * tuning.least_margin:.1f} %.",
        f"Program the PLC's watchdog: after {seconds(config.plant.watchdog)} without a heartbeat, open the recycle "
        f"valve, wait {seconds(drive.safe_delay)}, and slow the shaft at "
        f"{quantity(drive.safe_rate, units.SPEED.per_second())}.",
    ]


def _tuning_cautions(derivation: Derivation) -> list[str]:
    found = [
        f"{key} stays at your {limit.given}, which is tighter than the derived {limit.derived}"
        for key, limit in derivation.limits.kept.items()
    ]
    found += [
        f"at {run.speed / units.RPM:.0f} rpm, surge is too faint for the pressure transmitter, and goes undetected"
        for run, cycles in zip(derivation.detection.runs, derivation.detection.detected_cycles, strict=True)
        if not cycles
    ]
    found += [
        f"{law} keeps its gains, which were not proven" for law in derivation.config.laws if law not in derivation.laws
    ]
    return found


def _hardware_cautions(derivation: Derivation) -> list[str]:
    found = []
    safe = derivation.envelope.highest_safe_pressure
    setpoint = derivation.config.setpoints[PRESSURE]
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


def assumed_hardware(config: Config, given: UserLimits) -> list[str]:
    """A caution if the user describes hardware, but leaves a value on which the fastest closure depends to a preset."""
    inherited = flattened(config.document.table)
    assumed = [
        f"{keys[0]} = {inherited.get(keys[0], 'none')}"
        for keys in _DECISIVE_KEYS
        if not any(map(given.is_set_by_user, keys))
    ]
    if not assumed or all(layer.is_shipped for layer in config.document.layers):
        return []
    return [f"the data sheet lacks values that decide the fastest closure, so these are assumed: {'; '.join(assumed)}"]


def cautions(tuning: Tuning) -> list[str]:
    """List what the user should know before running the rig with this tuning."""
    derivation = tuning.derivation
    assumed = assumed_hardware(derivation.config, derivation.limits)
    return assumed + _tuning_cautions(derivation) + _hardware_cautions(derivation)


def as_json(tuning: Tuning) -> dict[str, Any]:
    """Return the figures that `tune --json` prints."""
    return {
        "margins": {
            name: {"gain": m.gain, "phase_deg": m.phase_degrees, "crossover_rad_s": m.crossover}
            for name, m in _margins(tuning).items()
        },
        "fastest_closure_s": tuning.fastest_closure,
        "limited_by": slowest_parts(tuning.derivation.config),
        "least_surge_margin": tuning.least_margin,
        "cautions": cautions(tuning),
    }


def _axis(title: str, **more: object) -> Plot:
    return {"title": {"text": title}, **more}


def _add_bode(page: Page, name: str, margins: Margins) -> None:
    gains, phases = [], []
    for loop, colour in zip(margins.loops, COLOURS, strict=False):
        gains.append(line_trace(loop.frequencies, 20 * np.log10(np.abs(loop.response)), loop.label, colour))
        phases.append(line_trace(loop.frequencies, np.degrees(np.unwrap(np.angle(loop.response))), "", colour))
    ends = margins.loops[0].frequencies[[0, -1]]
    middle = margins.crossover if math.isfinite(margins.crossover) else ends[1] / 100
    log_range = np.log10([middle / 20, min(100 * middle, ends[1])]).tolist()
    frequency = _axis("Frequency [rad/s]", type="log", range=log_range, dtick=1)
    gains.append(line_trace(ends, [0, 0], "", RED, dash="dot"))
    phases.append(line_trace(ends, [-180, -180], "", RED, dash="dot"))
    page.figure(gains, {"xaxis": frequency, "yaxis": _axis("Gain [dB]", range=[-50, 35])}, height=280, group=name)
    page.figure(phases, {"xaxis": frequency, "yaxis": _axis("Phase [°]", range=[-300, 0])}, height=230, group=name)


def _true_values(trial: Trial, signal: str) -> Array:
    tag = f"Truth.{signal}"
    if signal == "surge_margin":  # it has no meaning at standstill
        return while_turning(trial.config, trial.trace, trial.config.model.machines[0], tag)
    return trial.trace[tag]


def _add_trends(page: Page, group: str, runs: dict[str, Trial]) -> None:
    """Plot each of _TREND_TITLES against time, with one line for each run. `runs` is keyed by the line's label."""
    first = next(iter(runs.values()))
    rows = slice(None, None, len(first.trace.time) // MAX_PLOTTED_POINTS + 1)
    for signal, title in _TREND_TITLES.items():
        unit = first.config.model.signals[signal].dimension
        lines = []
        for (label, trial), colour in zip(runs.items(), COLOURS, strict=False):
            legend = label if signal == PRESSURE else ""  # only the top plot names the runs
            lines.append(
                line_trace(trial.trace.time[rows], _true_values(trial, signal)[rows] / unit.scale, legend, colour)
            )
        if signal in _GUIDE_LINES:
            tag, label = _GUIDE_LINES[signal]
            lines.append(
                line_trace(first.trace.time[rows], first.trace[tag][rows] / unit.scale, label, GREY, dash="dash")
            )
        layout = {"xaxis": _axis("Time [s]"), "yaxis": _axis(f"{title} [{unit.display}]")}
        page.figure(lines, layout, height=230, group=group)


def _add_trials(page: Page, tuning: Tuning) -> None:
    page.section("The fastest closure")
    hardest = min(tuning.closures, key=lambda trial: trial.least_margin)
    page.text(f"The hardest case: {hardest.law}, on a plant with {hardest.plant.label}.")
    runs = {f"in {tuning.fastest_closure:g} s": hardest}
    if tuning.too_fast and tuning.too_fast.safety_problem:
        page.text(f"With a faster one, {tuning.too_fast.explain(tuning.too_fast.safety_problem)}.")
        runs["faster"] = tuning.too_fast
    _add_trends(page, "closure", runs)
    for law in tuning.derivation.laws:
        page.section(f"Steps and load changes with {law}")
        _add_trends(page, law, {trial.plant.label: trial for trial in tuning.operations if trial.law == law})
    page.section("Stop and start")
    _add_trends(page, "sequences", {trial.plant.label: trial for trial in tuning.sequences})


def write_report(path: Path, name: str, tuning: Tuning, config: str) -> None:
    """Write the HTML report. `name` is the config that was tuned, and `config` is the text of the tuned config."""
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
