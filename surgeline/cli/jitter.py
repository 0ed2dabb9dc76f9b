"""The command that measures the timing of the real loop: jitter."""

import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline.cli import options
from surgeline_core.errors import BadInputError
from surgeline_core.units import FRACTION

if TYPE_CHECKING:
    from surgeline_core.config.validated import Config

app = typer.Typer()
LONGEST_STALL = 10.0  # s
DEFAULT_DURATION = 10.0  # s


class Load(StrEnum):
    """The values of `--load`."""

    NONE = "none"
    CPU = "cpu"
    SCADA = "scada"


def _missed_share(text: str | None) -> float | None:
    """Parse `--max-missed` to a share of 1. Zero needs no unit."""
    if text is None:
        return None
    share = 0.0 if text.strip() == "0" else options.quantity("--max-missed", text, FRACTION)
    if not 0 <= share <= 1:
        raise BadInputError("--max-missed: should be from 0 % to 100 %")
    return share


def _time_flag(description: str) -> Any:
    return typer.Option(metavar="TIME", help=description)


@app.command()
def jitter(
    name: options.ConfigName = "gt2252",
    transport: Annotated[str | None, typer.Option(metavar="NAME", help="client-server, pubsub or modbus.")] = None,
    load: Annotated[Load, typer.Option(help="Busy processes, or SCADA clients and the page.")] = Load.NONE,
    load_size: Annotated[
        int | None, typer.Option(min=1, max=64, metavar="N", help="How many: one for each core, or 10 clients.")
    ] = None,
    plant: options.PlantUrl = None,
    allow_writes: options.AllowWrites = False,
    emulate: options.Emulate = False,
    stall: Annotated[str | None, _time_flag("Stop the scan for this long, halfway through.")] = None,
    max_lateness: Annotated[str | None, _time_flag("Fail if p99 lateness is longer.")] = None,
    max_latency: Annotated[str | None, _time_flag("Fail if p99 latency is longer.")] = None,
    max_missed: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Fail if more are missed, as in 0.1%.")
    ] = None,
    sweep: Annotated[bool, typer.Option("--sweep", help="Find the shortest period that this host holds.")] = False,
    law: options.Law = None,
    period: options.Period = None,
    duration: options.Duration = None,
    settings: options.Settings = None,
    state_dir: options.KeptStateDir = None,
    out: options.Out = None,
    report: options.Report = None,
    junit: options.Junit = None,
    as_json: options.Json = False,
) -> None:
    """Time the real loop, for 10 s unless told otherwise: on the emulator, or in shadow on a given plant."""
    from surgeline.cli.progress import progress_bar
    from surgeline.reports.junit import Suite, write_junit
    from surgeline.reports.timing import print_timing, timing_report
    from surgeline.scenarios.expectations import Verdict
    from surgeline.timing import measurement
    from surgeline_core.config.load import load_config
    from surgeline_core.files.output import check_writable
    from surgeline_core.realtime.stopping import StopRequest

    check_writable(out, report, junit)
    flags = {"--transport": ("io.transport", transport), "--plant": ("io.endpoint", plant)}
    config = load_config(name, options.layers(settings, law, period, flags))
    on_rig = config.io.names_a_rig and not emulate
    stall_time = options.seconds("--stall", stall)
    if on_rig and allow_writes and (stall_time or sweep):
        raise BadInputError("--stall and --sweep make the scan fail on purpose, so they never write to a real plant")
    if stall_time and (stall_time > LONGEST_STALL or sys.platform == "win32"):
        raise BadInputError(f"--stall: at most {LONGEST_STALL:g} s, and not on Windows")
    if sweep and out:
        raise BadInputError("--out takes the scans of one run, so it does not go with --sweep")
    length = options.seconds("--duration", duration) or DEFAULT_DURATION
    if state_dir is None and on_rig:
        state_dir = options.DEFAULT_STATE_DIR
    writes = allow_writes or not on_rig
    plan = measurement.Plan(length, on_rig, writes, load.value, load_size, stall_time, state_dir, out)
    limits = measurement.Limits(
        options.seconds("--max-lateness", max_lateness),
        options.seconds("--max-latency", max_latency),
        _missed_share(max_missed),
    )
    stop = StopRequest()

    def run_at(config: "Config") -> dict[str, Any]:
        with progress_bar(f"every {config.control.period * 1e3:g} ms") as show:
            return measurement.measure(config, plan, stop, show)

    swept = list(measurement.sweep(config, limits, run_at)) if sweep else []
    held = [run for run in swept if run["holds"]]
    if held:
        run = held[-1]  # the shortest period that the host holds
    elif swept:
        run = swept[0]
    else:
        run = run_at(config)
    verdicts = limits.judge(run)
    if sweep:
        found = f"down to {run['period_us'] / 1e3:g} ms" if held else "not even the first"
        verdicts.append(Verdict("this host holds a period", bool(held), found))
    passed = all(verdict.passed for verdict in verdicts)
    if report:
        timing_report(run, verdicts, swept).write(report)
    if junit:
        write_junit(junit, [Suite("jitter", length, verdicts)])
    if as_json:
        more = {"sweep": swept, "shortest_period_us": run["period_us"] if held else None} if sweep else {}
        options.print_json(run | more | {"limits": [vars(verdict) for verdict in verdicts], "passed": passed})
    else:
        print_timing(run, verdicts, swept)
    raise typer.Exit(0 if passed else 1)
