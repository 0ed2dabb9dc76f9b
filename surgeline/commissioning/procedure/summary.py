"""A plan and its findings as text, as JSON and as a config."""

import math
from collections.abc import Sequence
from datetime import date
from functools import reduce
from pathlib import Path
from typing import Any

from surgeline.commissioning.config_text import config_text, nested
from surgeline.commissioning.identification import report as identification_report
from surgeline.commissioning.procedure.findings import Findings
from surgeline.commissioning.procedure.plan import Plan
from surgeline.commissioning.procedure.surge_line import surge_flow
from surgeline.commissioning.tuning import report as tuning_report
from surgeline.commissioning.tuning.provenance import REHEARSAL
from surgeline.commissioning.tuning.settings import percent, quantity, seconds
from surgeline_core import units
from surgeline_core.config.document import Layer, Table, flattened, merged
from surgeline_core.config.validated import Config

Row = tuple[str, ...]
PLAN_HEADER = ("stage", "about", "what it does")
TRANSMITTER_HEADER = ("transmitter", "reading", "zero error", "noise, data sheet", "noise, measured")
STROKE_HEADER = ("valve", "dead time", "dead band", "opens in", "closes in")
HARDWARE_HEADER = ("parameter", "data sheet", "measured", "± (95 %)", "verdict")
SURGE_HEADER = ("corrected speed", "pressure ratio", "map's surge flow", "measured", "difference", "surge cycles")
NOTABLE_FLOW_ZERO = 0.004  # of the transmitter's span


def _bar(pressure: float) -> str:
    return quantity(pressure, units.PRESSURE)


def minutes(duration: float) -> str:
    """Format a time in s as minutes and seconds."""
    return "{}:{:02d}".format(*divmod(round(duration), 60))


def plan_rows(plan: Plan) -> list[Row]:
    """Return one row under PLAN_HEADER for each stage."""
    speeds = ", ".join(f"{speed / units.RPM:.0f}" for speed in plan.speeds) + " rpm"
    tasks = {
        "Look": "checks the tags, the link and the transmitters, and writes nothing",
        "Stroke the valves": f"at standstill, and at {units.SPEED.show(plan.speeds[0])} with a wide margin",
        "Step the drive and the valves": f"at {speeds}, with a wide margin",
        "Find the surge line": f"to the first sign of surge, at {speeds}" if plan.surge_test else "left out",
        "Identify and tune": "with the machine at standstill",
        "Verify": f"a step from {' to '.join(map(_bar, plan.setpoints))} in auto, and a closure",
    }
    return [(stage, minutes(duration) if duration else "", tasks[stage]) for stage, duration in plan.durations.items()]


def plan_notes(plan: Plan) -> list[str]:
    """Return what the plan needs of the rig and of the user."""
    notes = [
        f"It takes about {math.ceil(sum(plan.durations.values()) / 60)} minutes. The tests reach "
        f"{plan.speeds[-1] / units.RPM:.0f} rpm and {_bar(plan.pressures[-1])}. In auto, the law chooses the speed.",
        f"The throttle {plan.throttle.value}.",
    ]
    if not plan.measures_flow:
        notes.append("Nothing measures the flow, so there is no surge test: the map's line gets a wider margin.")
    elif not plan.surge_test:
        notes.append("Without --surge-test, the map's surge line is kept, with a wider margin.")
    return notes


def plan_json(plan: Plan) -> dict[str, Any]:
    """Return the plan in display units."""
    return {
        "speeds_rpm": [round(speed / units.RPM) for speed in plan.speeds],
        "pressures_bar": [pressure / 1e5 for pressure in plan.pressures],
        "setpoints_bar": [pressure / 1e5 for pressure in plan.setpoints],
        "throttle": plan.throttle.name.lower(),
        "surge_test": plan.surge_test,
        "duration_s": sum(plan.durations.values()),
    }


def transmitter_rows(findings: Findings) -> list[Row]:
    """Return one row under TRANSMITTER_HEADER for each transmitter."""
    config, rows = findings.data_sheet, []
    for found in findings.survey.transmitters if findings.survey else ():
        unit = config.model.signals[found.name].dimension
        zero = "–" if math.isnan(found.zero) else quantity(found.zero, unit, 2)
        noises = (quantity(noise, unit, 2) for noise in (config.sensors[found.name].deviation, found.noise))
        rows.append((found.name, quantity(found.mean, unit, 4), zero, *noises))
    return rows


def stroke_rows(findings: Findings) -> list[Row]:
    """Return one row under STROKE_HEADER for each valve that was stroked. The times are those of the whole travel."""
    return [
        (
            s.valve,
            f"{s.dead_time:.2f} s",
            percent(round(s.deadband, 4)),
            *map(seconds, (1 / s.opening_rate, 1 / s.closing_rate)),
        )
        for s in findings.strokes
    ]


def _data_sheet_value(config: Config, key: str) -> str | None:
    value = flattened(config.document.table).get(key)
    return None if value is None or isinstance(value, list) else str(value)


def hardware_rows(findings: Findings) -> list[Row]:
    """Return one row under HARDWARE_HEADER for each identified parameter."""
    if not (result := findings.identification):
        return []
    rows = identification_report.estimate_rows(result)
    for i, estimate in enumerate(result.estimates):
        name, start, fitted, interval, verdict = rows[i]
        key = estimate.unknown.key
        # The fit began from the stroke's values, and not from the data sheet's.
        if any(key in stroke.settings() for stroke in findings.strokes):
            if estimate.status == "undetermined":
                fitted, verdict = start, "from the stroke"
            start = _data_sheet_value(findings.data_sheet, key) or "–"
        rows[i] = (name, start, fitted, interval, verdict)
    return rows


def surge_rows(findings: Findings) -> list[Row]:
    """Return one row under SURGE_HEADER for each surge point."""
    rows: list[Row] = []
    for point in findings.surge_points:
        on_map = surge_flow(findings.data_sheet, point.speed)
        flows = (quantity(flow, units.MASS_FLOW) for flow in (on_map, point.flow))
        difference = f"{100 * (point.flow / on_map - 1):+.1f} %"
        rows.append(
            (quantity(point.speed, units.SPEED), f"{point.pressure_ratio:.3f}", *flows, difference, str(point.cycles))
        )
    return rows


def verification_text(findings: Findings) -> str | None:
    """Describe the verification, if it has run to its end."""
    if not (result := findings.verification):
        return None
    closure = (
        "a closure of the recycle valve" if result.closure_time is None else f"a closure in {result.closure_time:.3g} s"
    )
    step_error, closure_error, final_error = (
        f"{error / 1e5:.3f} bar" for error in (result.step_error, result.closure_error, result.final_error)
    )
    return (
        f"After a step from {' to '.join(map(_bar, result.setpoints))}, the pressure was {step_error} off. "
        f"In {closure} it was at most {closure_error} off, and {final_error} afterwards. The least surge margin was "
        f"{100 * result.least_margin:.1f} %."
    )


def not_determined(findings: Findings) -> list[str]:
    """List what the rig has not shown, so that the data sheet or a wider margin stands in for it."""
    found = list(findings.open_points)
    if names := [row[0] for row in hardware_rows(findings) if row[-1].startswith("not determined")]:
        found.append(f"These stay as the data sheet has them: {', '.join(names)}.")
    if findings.survey and math.isnan(findings.survey.cycle):
        found.append("The readings are too quiet to show the PLC's cycle; io.cycle stays as it is.")
    if points := findings.surge_points:
        found.append(
            f"Above {quantity(points[-1].speed, units.SPEED)}, the map's line is moved as far as at that speed."
        )
    if findings.identification:
        found.append("The transmitters' scales and lags, the flow element and the duct are taken as given.")
    return found


def cautions(findings: Findings) -> list[str]:
    """List what the user should know before running the rig."""
    config, found = findings.data_sheet, []
    flow_sensors = config.flow_sensors(config.model.machines[0])
    # The emulator passes some gas at standstill, which would look like a wrong zero.
    for transmitter in findings.survey.transmitters if findings.survey and not findings.is_rehearsal else ():
        if (
            transmitter.name in flow_sensors
            and transmitter.zero > NOTABLE_FLOW_ZERO * config.sensors[transmitter.name].span
        ):
            zero = quantity(transmitter.zero, config.model.signals[transmitter.name].dimension, 2)
            found.append(f"{transmitter.name} read {zero} at standstill; a wrong zero overstates the margin")
    # The wider lines are commissioning's own, although they reach `tune` as a user's limits.
    from_tuning = tuning_report.cautions(findings.tuning) if findings.tuning else []
    return found + [caution for caution in from_tuning if not caution.startswith(tuple(findings.measured))]


def outcome(findings: Findings) -> str:
    """Say in one sentence how it has ended."""
    if findings.error:
        return f'Not commissioned. In the stage "{findings.stage}": {findings.error}'
    if findings.is_rehearsal:
        return "Rehearsed on the emulator. Nothing was measured or verified on a rig."
    return "Commissioned, and verified on the rig."


def conclusions(findings: Findings) -> list[str]:
    """Describe the tuning's limits and its verification."""
    texts = tuning_report.findings(findings.tuning) if findings.tuning else []
    return [*texts, *filter(None, [verification_text(findings)])]


def config_table(findings: Findings, flags: Sequence[Layer]) -> Table:
    """Return the command line's settings and the measured ones, and the tuning if it is verified."""
    tuning = tuning_report.config_table(findings.tuning) if findings.tuning and findings.is_verified else {}
    if findings.is_rehearsal:
        tuning |= {"description": REHEARSAL}
    return reduce(merged, [*(flag.table for flag in flags), nested(findings.measured), tuning], {})


def config_file(findings: Findings, flags: Sequence[Layer], base: str, out: Path | None) -> str:
    """Return the text of the config. `base` and `out` are as in `config_text`."""
    comments = [f"Written by `surgeline commission` on {date.today()}. {outcome(findings)}"]
    if findings.is_verified:
        comments += [*conclusions(findings), *not_determined(findings)]
    else:
        comments.append("These are the values that were measured until then. They have no tuning.")
    return config_text(config_table(findings, flags), comments, base, out)


def as_json(findings: Findings) -> dict[str, Any]:
    """Return the figures that `commission --json` prints, in display units."""
    survey, verification = findings.survey, findings.verification
    return {
        "passed": findings.is_verified,
        "verified": findings.is_verified and not findings.is_rehearsal,
        "rehearsal": findings.is_rehearsal,
        "stage": findings.stage,
        "problem": str(findings.error) if findings.error else None,
        "duration_s": findings.duration,
        "plan": plan_json(findings.plan),
        "link": survey
        and {"read_s": survey.read_time, "read_p99_s": survey.longest_read_time, "cycle_s": survey.cycle},
        "strokes": {
            s.valve: {
                "dead_time_s": s.dead_time,
                "deadband_percent": 100 * s.deadband,
                "opening_s": 1 / s.opening_rate,
                "closing_s": 1 / s.closing_rate,
            }
            for s in findings.strokes
        },
        "identification": findings.identification and identification_report.as_json(findings.identification),
        "surge_points": [
            {
                "speed_rpm": p.speed / units.RPM,
                "flow_kg_s": p.flow,
                "pressure_ratio": p.pressure_ratio,
                "cycles": p.cycles,
            }
            for p in findings.surge_points
        ],
        "tuning": findings.tuning and tuning_report.as_json(findings.tuning),
        "verification": verification
        and {
            "closure_s": verification.closure_time,
            "step_error_bar": verification.step_error / 1e5,
            "closure_error_bar": verification.closure_error / 1e5,
            "final_error_bar": verification.final_error / 1e5,
            "least_surge_margin": verification.least_margin,
        },
        "not_determined": not_determined(findings),
        "cautions": cautions(findings),
        "not_restored": findings.not_restored,
        "recordings": [str(path) for path in findings.recordings],
    }
