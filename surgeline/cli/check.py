"""The command that validates a config, and with --connect its tags and its link: check."""

import json
import math
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from surgeline.cli import options
from surgeline.cli.plain_text import print_columns
from surgeline_core.errors import BadInputError

if TYPE_CHECKING:
    from surgeline.commissioning.tuning.link_verdict import LinkVerdict
    from surgeline.hil.wiring import Wire
    from surgeline.timing.link_survey import LinkSurvey
    from surgeline_core.config.document import Layer
    from surgeline_core.config.validated import Config

app = typer.Typer()


def _is_scenario(name: str) -> bool:
    """Whether a name or path stands for a scenario, not a config. Only a scenario file has a `duration`."""
    from surgeline_core.config.document import Layer, shipped

    if name in shipped("scenarios"):
        return True
    if name in shipped("presets") or len(name) > 255 or not Path(name).is_file():  # a longer name raises OSError
        return False
    return "duration" in Layer.read(Path(name)).table


def _load_and_build(name: str, layers: list["Layer"]) -> "Config":
    """Load a config, and build what a run needs. A law or a steady state can fail although the file is valid."""
    from controller_service.scan.controller import Controller
    from plant_emulator.start import starting_point
    from surgeline.scenarios.scenario import load_scenario
    from surgeline.scenarios.simulation import Simulation
    from surgeline_core.config.load import load_config
    from surgeline_core.points.wired import wired_points

    if _is_scenario(name):
        return Simulation(load_scenario(name, layers)).scenario.config
    config = load_config(name, layers)
    try:
        Controller(config)
        starting_point(config, ())
    except BadInputError:
        options.warn_of_maps(config)  # they are the likely cause
        raise
    wired_points(config)
    return config


def _tuning_cautions(name: str, config: "Config") -> list[str]:
    """A caution if the tuning is a rehearsal's or out of date, and one for each limit that the config overrides."""
    from surgeline.cli.cautions import rehearsal_cautions
    from surgeline.commissioning.tuning.provenance import can_be_tuned, outdated_tuning, overlong_period
    from surgeline.commissioning.tuning.user_limits import overridden_limits

    cautions = rehearsal_cautions(config)
    cautions += filter(None, [overlong_period(config)])
    if outdated := outdated_tuning(config):
        can_run_tune = can_be_tuned(config) and not _is_scenario(name)
        advice = f"run: surgeline tune {name} --out FILE.toml" if can_run_tune else "prove it with `surgeline simulate`"
        if config.tag_mappings and (
            unmapped := [f"Sensors.{sensor}" for sensor in config.true_sensors if sensor not in config.sensors]
        ):
            advice = f"[io.tags] lacks {', '.join(unmapped)}, so map what the rig has; otherwise {advice}"
        cautions.append(f"{outdated}; {advice}")
    return cautions + [f"{limit}; tune again" for limit in overridden_limits(config)]


def _raw_text(raw: object) -> str:
    if raw is None:
        return ""
    return f"{raw:.7g}" if isinstance(raw, float) else str(raw)


def _print_wires(wires: list["Wire"]) -> None:
    rows = [["tag", "label", "node", "type", "access", "raw", "value", "status"]]
    for wire in wires:
        raw = _raw_text(wire.raw)
        value = "" if wire.value is None else f"{wire.value:.6g} {wire.unit}"
        rows.append([wire.tag, wire.label, wire.node, wire.type, wire.access, raw, value, wire.status])
    if not any(wire.label for wire in wires):
        rows = [[tag, *others] for tag, _label, *others in rows]
    print_columns(rows)
    for wire in wires:
        for note in wire.notes:
            print(f"note  {wire.tag}: {note}")
    for wire in wires:
        if wire.problem:
            print(f"FAIL  {wire.tag}: {wire.problem}")


def _print_survey(survey: "LinkSurvey") -> None:
    from surgeline.commissioning.tuning.link_verdict import time_text

    times = f"{time_text(survey.read_time)} (nine in ten under {time_text(survey.slow_read_time)})"
    if survey.read_requests:
        requests = f"{survey.read_requests} to read and {survey.write_requests} to write"
        print(f"link  reading takes {times}; a scan's requests: {requests}")
    else:
        print(f"link  the time between samples is {times}")
    if survey.changes_with_each_read:
        print("link  the values change with every reading")
    elif math.isnan(survey.cycle):
        print("link  the values are too quiet to show the PLC's cycle")
    else:
        print(f"link  the values change every {time_text(survey.cycle)}")
    if not math.isnan(survey.renewal_time):
        pause = f"readings are at most {time_text(survey.renewal_pause)} apart meanwhile"
        print(f"link  renewing the secure channel takes {time_text(survey.renewal_time)}; {pause}")


def _print_verdict(verdict: "LinkVerdict", name: str, out: Path | None) -> None:
    for caution in verdict.cautions:
        print(f"caution: {caution}")
    for problem in verdict.problems:
        print(f"FAIL  link: {problem}")
    if verdict.settings:
        where = f"They are in {out}" if out else f"With --out FILE.toml, they go into a config that extends {name}"
        print(f"These settings would work. {where}:")
        for key, value in verdict.settings.items():
            print(f"  {key} = {json.dumps(value, ensure_ascii=False)}")
    for remark in verdict.remarks:
        print(remark)


def _print_pass(config: "Config", caution_count: int) -> None:
    from surgeline.cli.cautions import watches_a_contact

    if not watches_a_contact(config):
        print("hint: no interlock watches an emergency stop; add one under [inputs] and [interlocks]")
    if caution_count:
        print("passed with cautions: read them above before you run the machine.")
    else:
        print("passed: every tag is usable, and the link is fast enough. Compare the values with the gauges.")


def _check_link(config: "Config", state_dir: Path) -> tuple["LinkSurvey", "LinkVerdict"]:
    from surgeline.commissioning.tuning.link_verdict import judge_link
    from surgeline.timing.link_survey import survey_link

    survey = survey_link(config, state_dir)
    return survey, judge_link(config, survey)


def _write_settings(out: Path, name: str, flags: list["Layer"], verdict: "LinkVerdict") -> None:
    from surgeline.commissioning.config_text import config_text, nested
    from surgeline_core.config.document import merged
    from surgeline_core.files.output import write_text

    table = reduce(merged, [*(flag.table for flag in flags), nested(verdict.settings)])
    comments = ["What `surgeline check --connect` found that the link needs.", *verdict.remarks]
    write_text(out, config_text(table, comments, name, out))


@app.command()
def check(
    name: Annotated[str, typer.Argument(metavar="CONFIG", help="A config or a scenario: a name or a path.")] = "gt2252",
    connect: Annotated[bool, typer.Option("--connect", help="Also check every tag, and time the link.")] = False,
    plant: options.PlantUrl = None,
    out: Annotated[
        Path | None, options.option("--out", "FILE.toml", "If the link fails, write a config that would work.")
    ] = None,
    law: options.Law = None,
    period: options.Period = None,
    settings: options.Settings = None,
    state_dir: options.StateDir = options.DEFAULT_STATE_DIR,
    as_json: options.Json = False,
) -> None:
    """Validate a config or a scenario. Nothing is ever written to a plant."""
    from surgeline.cli.cautions import wiring_cautions
    from surgeline.commissioning.config_text import check_outputs
    from surgeline.hil.wiring import inspect_wiring
    from surgeline_core.config.map_warnings import map_warnings

    if out and (not connect or _is_scenario(name)):
        raise BadInputError("--out goes with --connect and a config")
    check_outputs(out, None, [name] if out else [])
    flags = options.layers(settings, law, period, {"--plant": ("io.endpoint", plant)})
    config = _load_and_build(name, flags)
    cautions = wiring_cautions(config) + _tuning_cautions(name, config)
    warnings = [f"warning: {warning}" for warning in map_warnings(config)]
    wires = inspect_wiring(config, state_dir) if connect else []
    passed = not any(wire.problem for wire in wires)
    control = config.control
    if not as_json:
        print(f"{name} is valid: {config.model_name} with {control.law} every {control.period * 1e3:g} ms")
        for line in (*(f"caution: {caution}" for caution in cautions), *warnings):
            print(line)
        if wires:
            _print_wires(wires)
    link = None
    if connect and passed:  # with a tag that fails, the scan may get no connection to time
        survey, verdict = _check_link(config, state_dir)
        passed, link = not verdict.problems, vars(survey) | vars(verdict)
        if out and verdict.settings:
            _write_settings(out, name, flags, verdict)
        if not as_json:
            _print_survey(survey)
            _print_verdict(verdict, name, out)
            if passed:
                _print_pass(config, len(cautions) + len(warnings) + len(verdict.cautions))
    if as_json:
        found = {
            "model": config.model_name,
            "law": control.law,
            "period_s": control.period,
            "cautions": cautions + warnings,
        }
        options.print_json({"passed": passed, **found, "tags": [vars(wire) for wire in wires], "link": link})
    raise typer.Exit(0 if passed else 1)
