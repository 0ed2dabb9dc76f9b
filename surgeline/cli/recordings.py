"""The commands that read what the controller has stored: report, export, replay and audit."""

import math
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from surgeline.cli import options
from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.output import check_writable
from surgeline_core.tags import Tag
from surgeline_core.units import TIME

if TYPE_CHECKING:
    from controller_service.recording.reader import Recording

app = typer.Typer()
RecordingPath = Annotated[
    Path, typer.Argument(metavar="RECORDING", help="A recording, or a state directory for its newest one.")
]
After = Annotated[
    str | None, typer.Option("--after", metavar="TIME", help="Begin at this time of the run; -30s counts from the end.")
]
Before = Annotated[str | None, typer.Option("--before", metavar="TIME", help="End at this time of the run.")]


def _open(path: Path, *outputs: Path | None) -> "Recording":
    """Open a recording that has scans, after checking that the command's `outputs` can be written."""
    from controller_service.recording.reader import is_recording, open_recording

    check_writable(*outputs)
    for output in outputs:
        if output and output.is_file() and is_recording(output):
            raise BadInputError(f"{output}: is a recording, and will not be overwritten")
    recording = open_recording(path)
    if not recording.blocks:
        recording.close()
        raise BadInputError(f"{recording.path}: holds no scans")
    return recording


def _window(recording: "Recording", after: str | None, before: str | None) -> tuple[float, float]:
    """The times of `--after` and `--before`, in s of the run. Raises BadInputError if no scan lies between."""
    start, end = recording.blocks[0].start, recording.blocks[-1].end

    def moment(flag: str, text: str | None, default: float) -> float:
        value = default if text is None else options.quantity(flag, text, TIME)
        return value + end if value < 0 else value

    window = moment("--after", after, 0.0), moment("--before", before, math.inf)
    if not any(len(part.time) for part in recording.parts([], *window)):
        gaps = ", with gaps" if len(recording.stretches) > 1 else ""
        raise BadInputError(f"{recording.path}: has no scan in that time; it holds {start:g} s to {end:g} s{gaps}")
    return window


@app.command()
def report(
    path: RecordingPath = options.DEFAULT_STATE_DIR,
    out: Annotated[
        Path | None,
        typer.Option("--report", "--out", metavar="FILE.html", help="By default, the recording's name with .html."),
    ] = None,
    after: After = None,
    before: Before = None,
    as_json: options.Json = False,
) -> None:
    """Write an offline HTML report of a recording."""
    from surgeline.reports.recording import recording_report

    with _open(path, out) as recording:
        out = out or Path(f"{recording.path.stem}.html")
        recording_report(recording, *_window(recording, after, before)).write(out)
        _print_written(recording, out, as_json)


def _print_written(recording: "Recording", out: Path, as_json: bool) -> None:
    if as_json:
        stretches = [{"start_s": s.start, "end_s": s.end, "scans": s.scans} for s in recording.stretches]
        facts = {"started": recording.started, "stretches": stretches, "trips_s": recording.trips}
        options.print_json({"recording": str(recording.path), "written": str(out), **facts})
    else:
        typer.echo(f"{recording.path} -> {out}", err=not out.is_file())


def _matching_tags(tags: Iterable[Tag], patterns: Sequence[str]) -> list[Tag]:
    known = {tag.name: tag for tag in tags}
    chosen: dict[str, Tag] = {}
    for pattern in patterns:
        found = {name: tag for name, tag in known.items() if fnmatchcase(name.lower(), pattern.lower())}
        if not found:
            raise BadInputError(f"--tag: {unknown('tag', pattern, known)}")
        chosen |= found
    return list(chosen.values())


@app.command()
def export(
    path: RecordingPath = options.DEFAULT_STATE_DIR,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE.csv|FILE.mat", help="By default, the recording's name with .csv."),
    ] = None,
    patterns: Annotated[
        list[str] | None,
        typer.Option("--tag", metavar="NAME", help="Only these, such as 'Sensors.*'; may be repeated."),
    ] = None,
    after: After = None,
    before: Before = None,
    as_json: options.Json = False,
) -> None:
    """Write a recording's scans as CSV, or for MATLAB."""
    from surgeline_core.files.trace_csv import write_csv

    with _open(path, out) as recording:
        out = out or Path(f"{recording.path.stem}.csv")
        if out.suffix.lower() not in ("", ".csv", ".mat"):
            raise BadInputError(f"--out {out}: the name must end in .csv or .mat")
        tags = _matching_tags(recording.tags.values(), patterns or ["*"])
        window = _window(recording, after, before)
        if out.suffix.lower() == ".mat":
            from surgeline.scenarios.mat_export import write_mat

            write_mat(out, recording, tags, *window)
        else:
            write_csv(out, tags, ((part, {}) for part in recording.parts([tag.name for tag in tags], *window)))
        _print_written(recording, out, as_json)


@app.command()
def replay(
    path: RecordingPath = options.DEFAULT_STATE_DIR,
    law: Annotated[
        str | None, typer.Option("--law", metavar="NAME", help="Show what this law would have commanded.")
    ] = None,
    settings: options.Settings = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE.csv", help="Write the recorded and the replayed commands.")
    ] = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Put a recording's inputs and requests through the scan again, and compare the commands."""
    from surgeline.cli.run_replay import replay_and_finish
    from surgeline.scenarios.replay import Replay

    with _open(path, out, report) as recording:
        replay_and_finish(Replay(recording, options.layers(settings, law)), out=out, report=report, as_json=as_json)


def _printable(text: str) -> str:
    """Escape control characters, so that a client's text cannot fake a line or control the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


@app.command()
def audit(
    state_dir: options.StateDir = options.DEFAULT_STATE_DIR,
    last: Annotated[int | None, typer.Option("--last", min=1, metavar="N", help="Only the newest entries.")] = None,
    as_json: options.Json = False,
) -> None:
    """Show the audit trail: who changed what and when, from which value to which."""
    from collections import deque

    from controller_service.recording.audit import as_entry, read_audit

    if not state_dir.is_dir():
        raise BadInputError(f"--state-dir {state_dir}: no such folder")
    entries = map(as_entry, deque(read_audit(state_dir), last) if last else read_audit(state_dir))
    if as_json:
        options.print_json({"entries": list(entries)})
        return
    entry = None
    for entry in entries:
        change = " -> ".join(filter(None, (entry["old"], entry["new"])))
        cells = (entry["when"], entry["who"], entry["what"], change, entry["outcome"])
        print(_printable("  ".join(filter(None, cells))))
    if entry is None:
        typer.echo("The audit trail is empty.", err=True)
