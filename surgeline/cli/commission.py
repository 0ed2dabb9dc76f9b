"""The command that takes a rig from its data sheet to a verified config: commission."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline.cli import options
from surgeline.cli.plain_text import text_table
from surgeline_core.errors import BadInputError, RunError

if TYPE_CHECKING:
    from surgeline.commissioning.procedure.findings import Findings
    from surgeline.commissioning.procedure.plan import Plan, ThrottleKind
    from surgeline.commissioning.procedure.station import Station
    from surgeline_core.config.document import Layer
    from surgeline_core.config.validated import Config

app = typer.Typer()


def _throttle_kind(config: "Config", *, on_terminal: bool, emulate: bool) -> "ThrottleKind":
    from surgeline.commissioning.procedure.plan import ThrottleKind
    from surgeline.commissioning.procedure.station import THROTTLE_COMMAND

    if config.is_wired(THROTTLE_COMMAND) or (on_terminal and emulate):  # a rehearsal turns a hand valve by itself
        return ThrottleKind.WRITTEN
    return ThrottleKind.BY_HAND if on_terminal else ThrottleKind.FIXED


def _plan_text(name: str, plan: "Plan") -> str:
    from surgeline.commissioning.procedure import summary

    table = text_table(summary.PLAN_HEADER, summary.plan_rows(plan))
    return "\n".join([f"The plan for {name}:", table, *summary.plan_notes(plan)])


def _check_request(config: "Config", out: Path | None) -> None:
    from surgeline.cli.cautions import warn_before_running_a_rig

    if not config.io.names_a_rig:
        raise BadInputError("the config names no rig; give its address with --plant, or rehearse with --emulate")
    if out is None:
        raise BadInputError("give --out FILE.toml for the config that commissioning writes")
    warn_before_running_a_rig(config)


@contextmanager
def _station(config: "Config", cautious: "Config", state_dir: Path | None, *, emulate: bool) -> Iterator["Station"]:
    from tempfile import TemporaryDirectory

    from surgeline.commissioning.procedure.live_station import LiveStation
    from surgeline.commissioning.procedure.virtual_station import EmulatedPlant, VirtualStation
    from surgeline.hil.stand import Stand
    from surgeline_core.files.output import make_folder
    from surgeline_core.realtime.stopping import StopRequest

    stop = StopRequest(with_suspend=True)  # a suspended test would leave the valve where it is
    if state_dir:
        make_folder(state_dir)
    if not emulate:
        with Stand(config, state_dir, stop=stop) as stand:
            yield LiveStation(stand)
        return
    plant = EmulatedPlant(config.with_settings({"plant.substep": f"{cautious.plant.substep!r} s"}))
    with TemporaryDirectory(prefix="surgeline-") as scratch:
        yield VirtualStation(config, plant, state_dir or Path(scratch), lambda: stop.requested)


def _write_files(
    name: str, findings: "Findings", flags: list["Layer"], out: Path | None, report: Path | None
) -> dict[str, Path]:
    """Write the config and the report, and replace nothing. After a failure, `out` is left free for the next try."""
    from surgeline.commissioning.procedure import summary
    from surgeline.commissioning.procedure.report_page import report_html
    from surgeline_core.files.output import write_new_text

    if out and not findings.is_verified:
        out = out.with_stem(f"{out.stem}.unverified")
    written, text = {}, None
    if out and findings.measured:
        written["config"] = write_new_text(out, lambda path: summary.config_file(findings, flags, name, path))
        text = written["config"].read_text(encoding="utf-8")
    if report := report or (out.with_suffix(".html") if out else None):
        written["report"] = write_new_text(report, lambda path: report_html(name, findings, text))
    return written


def _print_findings(findings: "Findings", written: dict[str, Path]) -> None:
    from surgeline.commissioning.procedure import summary

    tables = (
        (summary.HARDWARE_HEADER, summary.hardware_rows(findings)),
        (summary.SURGE_HEADER, summary.surge_rows(findings)),
    )
    lines = [text_table(header, rows) for header, rows in tables if rows]
    lines += [*summary.conclusions(findings), *summary.not_determined(findings)]
    lines += [f"caution: {caution}" for caution in summary.cautions(findings)]
    if findings.is_verified:
        lines.append(summary.outcome(findings))
    if findings.recordings:
        lines.append(f"The recordings are in {findings.recordings[0].parent}.")
    if written:
        lines.append(f"Wrote {' and '.join(map(str, written.values()))}.")
    print(*lines, sep="\n")


def _raise_problems(findings: "Findings") -> None:
    problems = [f"check by hand that {problem}" for problem in findings.not_restored]
    if findings.error:
        message = "; ".join([f'in the stage "{findings.stage}": {findings.error}', *problems])
        raise type(findings.error)(message)
    if problems:
        raise RunError("; ".join(problems))


@app.command()
def commission(
    name: options.ConfigName,
    allow_writes: options.AllowWrites = False,
    surge_test: Annotated[
        bool, typer.Option("--surge-test", help="Also measure the surge line, by going to the edge of surge.")
    ] = False,
    emulate: options.Emulate = False,
    plant: options.PlantUrl = None,
    out: options.ConfigOut = None,
    report: options.Report = None,
    law: options.Law = None,
    period: options.Period = None,
    settings: options.Settings = None,
    state_dir: options.KeptStateDir = None,
    as_json: options.Json = False,
) -> None:
    """Measure a rig, tune for it and verify the tuning. Without --allow-writes or --emulate, only print the plan."""
    from surgeline.cli.terminal_operator import has_terminal, terminal_operator
    from surgeline.cli.tuning import config_to_tune
    from surgeline.commissioning.config_text import check_outputs
    from surgeline.commissioning.procedure import summary
    from surgeline.commissioning.procedure.findings import Findings
    from surgeline.commissioning.procedure.plan import make_plan
    from surgeline.commissioning.procedure.sequence import Commissioning
    from surgeline.commissioning.procedure.stage_configs import cautious_config
    from surgeline.hil.stand import on_the_emulator

    check_outputs(out, report, [name])
    if report and report.is_file():
        raise BadInputError(f"{report}: exists already, and commissioning overwrites nothing; give another name")
    flags = options.layers(settings, law, period, {"--plant": ("io.endpoint", plant)})
    config = config_to_tune(name, flags)
    throttle = _throttle_kind(config, on_terminal=has_terminal(), emulate=emulate)
    if emulate:
        config = on_the_emulator(config)
    elif allow_writes:
        _check_request(config, out)
        state_dir = state_dir or options.DEFAULT_STATE_DIR
    cautious = cautious_config(config)
    plan = make_plan(config, cautious, throttle, surge_test=surge_test)

    if not (allow_writes or emulate):
        if as_json:
            options.print_json({"plan": summary.plan_json(plan)})
        else:
            advice = "Nothing has been written. Add --allow-writes to go ahead, or --emulate to rehearse."
            print(_plan_text(name, plan), advice, sep="\n")
        return

    print(_plan_text(name, plan), end="\n\n", file=sys.stderr, flush=True)
    findings = Findings(config, plan, is_rehearsal=emulate)
    with _station(config, cautious, state_dir, emulate=emulate) as station:
        Commissioning(findings, cautious, station, terminal_operator()).run()
    if state_dir is None:
        findings.recordings = []  # they were in a temporary folder
    written = _write_files(name, findings, flags, out, report)
    if as_json:
        files: dict[str, Any] = {kind: str(path) for kind, path in written.items()}
        options.print_json(summary.as_json(findings) | {"files": files})
    else:
        _print_findings(findings, written)
    _raise_problems(findings)
