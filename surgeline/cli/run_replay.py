"""The work of the replay command: run the replay, write its files, and print what it found."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import typer

from surgeline.cli import options
from surgeline.cli.progress import progress_bar
from surgeline.reports.recording import replay_report
from surgeline.scenarios.replay import TOLERANCE, Outcome, Replay, replayed_name
from surgeline_core.files.trace_csv import write_csv
from surgeline_core.trace import Trace


def _reproduced(replay: Replay) -> bool | None:
    """Whether the replay matches the recording. None if settings were changed, or the run's start is missing."""
    exact = [outcome for outcome in replay.outcomes if outcome.from_start and not replay.overrides]
    return exact[0].within_tolerance if exact else None


def _differs_across_releases(replay: Replay) -> bool:
    differs = not all(outcome.within_tolerance for outcome in replay.outcomes)
    return differs and replay.recording.release != version("surgeline")


def _stretch_lines(replay: Replay, outcome: Outcome) -> Iterator[str]:
    stretch = outcome.stretch
    heading = f"{stretch.start:g} s to {stretch.end:g} s, {stretch.scans} scans and {outcome.requests} requests"
    if outcome.compared_from > stretch.end:
        yield f"{heading}: too short to warm up on"
        return
    yield heading + (":" if outcome.from_start else f", compared from {outcome.compared_from:g} s after a warm-up:")
    for name, difference in outcome.differences.items():
        unit = replay.tags[name].dimension.display
        found = "is identical"
        if difference.largest:
            found = f"differs by up to {difference.largest:.4g} {unit}, at {difference.at:g} s"
        if difference.largest > TOLERANCE:
            found += f"; RMS {difference.rms:.4g} {unit}"
            if outcome.from_start and not replay.overrides:
                found += f"; first at {difference.first_at:g} s"
        yield f"  {name} {found}"


def _release_note(replay: Replay) -> str:
    recorded, present = replay.recording.release, version("surgeline")
    if recorded == present:
        return f"It was recorded by this release, Surgeline {present}."
    return (
        f"It was recorded by Surgeline {recorded}, and this is {present}. "
        f"The difference may come from the newer release; replay it with {recorded} to check."
    )


def _findings(replay: Replay) -> Iterator[str]:
    for outcome in replay.outcomes:
        yield from _stretch_lines(replay, outcome)
    whole = all(outcome.from_start for outcome in replay.outcomes)
    if not whole:
        yield (
            "Scans are missing, removed by the size cap or never stored. After a gap the controller's inner state "
            "is rebuilt from the recording, so the replay there is close but not exact, and has no verdict."
        )
    if replay.overrides:
        yield (
            "The plant did not answer to the replayed commands: they show how the controller would have reacted "
            "to the recorded run, not how the run would have gone."
        )
    elif _reproduced(replay):
        yield f"Reproduced within {TOLERANCE:g}{'' if whole else ' up to the first gap'}."
    elif _reproduced(replay) is False:
        yield f"NOT reproduced within {TOLERANCE:g}. {_release_note(replay)}"
    if _reproduced(replay) is None and _differs_across_releases(replay):
        yield _release_note(replay)


def _as_json(replay: Replay) -> dict[str, Any]:
    stretches: list[dict[str, Any]] = [
        {
            "start_s": outcome.stretch.start,
            "end_s": outcome.stretch.end,
            "scans": outcome.stretch.scans,
            "requests": outcome.requests,
            "from_start": outcome.from_start,
            "compared_from_s": outcome.compared_from,
            "commands": {
                name: {"max": d.largest, "at_s": d.at, "rms": d.rms, "unit": replay.tags[name].dimension.display}
                for name, d in outcome.differences.items()
                if d.scans
            },
        }
        for outcome in replay.outcomes
    ]
    largest = [command["max"] for stretch in stretches for command in stretch["commands"].values()]
    return {
        "recording": str(replay.recording.path),
        "law": replay.config.control.law,
        "reproduced": _reproduced(replay),
        "recorded_by": replay.recording.release,
        "replayed_by": version("surgeline"),
        "note": _release_note(replay) if _differs_across_releases(replay) else None,
        "max_difference": max(largest, default=None),
        "stretches": stretches,
    }


def replay_and_finish(replay: Replay, *, out: Path | None, report: Path | None, as_json: bool) -> None:
    """Replay, write the files, print the findings, and raise typer.Exit: 1 if the run was not reproduced."""
    command_columns = [name for command in replay.commands for name in (command, replayed_name(command))]
    kept = []  # the time and the commands of each part, for the report
    total = sum(stretch.scans for stretch in replay.recording.stretches)

    def parts() -> Iterator[tuple[Trace, dict[str, str]]]:
        with progress_bar("replay") as show:
            done = 0
            for part in replay.parts():
                done += len(part.time)
                show(done / total)
                if report:
                    kept.append(np.array([part.time, *(part[name] for name in command_columns)]))
                yield part, {}

    if out:
        context = [name for name in replay.tags if name.startswith(("Sensors.", "Setpoints.", "Control."))]
        write_csv(out, [replay.tags[name] for name in (*command_columns, *context)], parts())
    else:
        for _ in parts():  # the replay advances only as its parts are taken
            pass
    findings = list(_findings(replay))
    if report:
        time, *columns = np.hstack(kept)
        replay_report(
            replay, Trace(time, replay.tags, dict(zip(command_columns, columns, strict=True))), findings
        ).write(report)
    if as_json:
        options.print_json(_as_json(replay))
    else:
        print(replay.recording.path, *findings, sep="\n")
    raise typer.Exit(1 if _reproduced(replay) is False else 0)
