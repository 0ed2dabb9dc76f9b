"""Running a replay for the command line, and saying what it found."""

from collections import deque
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import typer

from surgeline.cli import options
from surgeline.cli.results import progress_bar
from surgeline.reports.recording import replay_report
from surgeline.scenarios.replay import TOLERANCE, Outcome, Replay, replayed_name
from surgeline_core.files.trace_csv import write_csv
from surgeline_core.trace import Trace


def _reproduced(replay: Replay) -> bool | None:
    """None if nothing could be put to the test."""
    exact = [outcome for outcome in replay.outcomes if outcome.from_start and not replay.overrides]
    return exact[0].within_tolerance if exact else None


def _differs_across_releases(replay: Replay) -> bool:
    differs = not all(outcome.within_tolerance for outcome in replay.outcomes)
    return differs and replay.recording.release != version("surgeline")


def _about_stretch(replay: Replay, outcome: Outcome) -> Iterator[str]:
    stretch = outcome.stretch
    heading = f"{stretch.start:g} s to {stretch.end:g} s, {stretch.scans} scans and {outcome.requests} requests"
    if outcome.compared_from > stretch.end:
        yield f"{heading}: too short to warm up on"
        return
    yield heading + (":" if outcome.from_start else f", compared from {outcome.compared_from:g} s after a warm-up:")
    for name, difference in outcome.differences.items():
        unit = replay.tags[name].dimension.display
        found = f"differs by up to {difference.largest:.4g} {unit}, at {difference.at:g} s"
        found += f"; RMS {difference.rms:.4g} {unit}" if difference.largest > TOLERANCE else ""
        if difference.largest > TOLERANCE and outcome.from_start and not replay.overrides:
            found += f"; first at {difference.first_at:g} s"
        yield f"  {name} {found if difference.largest else 'is identical'}"


def _about_release(replay: Replay) -> str:
    recorded, present = replay.recording.release, version("surgeline")
    if recorded == present:
        return f"It was recorded by this release, Surgeline {present}."
    return (
        f"It was recorded by Surgeline {recorded}, and this is {present}. "
        f"The difference may come from the newer release; replay it with {recorded} to check."
    )


def _findings(replay: Replay) -> Iterator[str]:
    for outcome in replay.outcomes:
        yield from _about_stretch(replay, outcome)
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
        yield f"NOT reproduced within {TOLERANCE:g}. {_about_release(replay)}"
    if _reproduced(replay) is None and _differs_across_releases(replay):
        yield _about_release(replay)


def _as_json(replay: Replay) -> dict[str, Any]:
    stretches = [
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
    largest = [command["max"] for stretch in stretches for command in stretch["commands"].values()]  # type: ignore[attr-defined]
    return {
        "recording": str(replay.recording.path),
        "law": replay.config.control.law,
        "reproduced": _reproduced(replay),
        "recorded_by": replay.recording.release,
        "replayed_by": version("surgeline"),
        "note": _about_release(replay) if _differs_across_releases(replay) else None,
        "max_difference": max(largest, default=None),
        "stretches": stretches,
    }


def run_and_finish(replay: Replay, *, out: Path | None, report: Path | None, as_json: bool) -> None:
    """Replay, write the files that were asked for, print the findings, and end with the exit status."""
    pairs = [name for command in replay.commands for name in (command, replayed_name(command))]
    kept, total = [], sum(stretch.scans for stretch in replay.recording.stretches)

    def parts() -> Iterator[tuple[Trace, dict[str, str]]]:
        with progress_bar("replay") as show:
            done = 0
            for part in replay.parts():
                show((done := done + len(part.time)) / total)
                if report:
                    kept.append(np.array([part.time, *(part[name] for name in pairs)]))
                yield part, {}

    if out:
        context = [name for name in replay.tags if name.startswith(("Sensors.", "Setpoints.", "Control."))]
        write_csv(out, [replay.tags[name] for name in (*pairs, *context)], parts())
    else:
        deque(parts(), maxlen=0)
    findings = list(_findings(replay))
    if report:
        time, *columns = np.hstack(kept)
        replay_report(replay, Trace(time, replay.tags, dict(zip(pairs, columns, strict=True))), findings).write(report)
    if as_json:
        options.print_json(_as_json(replay))
    else:
        print(replay.recording.path, *findings, sep="\n")
    raise typer.Exit(1 if _reproduced(replay) is False else 0)
