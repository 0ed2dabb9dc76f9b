"""Flags that several commands share, and what they mean."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline_core.errors import BadInputError
from surgeline_core.units import TIME, parse_quantity

if TYPE_CHECKING:
    from surgeline_core.config.document import Layer

DEFAULT_STATE_DIR = Path("surgeline-state")

ConfigName = Annotated[str, typer.Argument(metavar="CONFIG", help="A shipped preset or the path of a config file.")]
Law = Annotated[str | None, typer.Option("--law", metavar="NAME", help="The control law.")]
Laws = Annotated[list[str] | None, typer.Option("--law", metavar="NAME", help="The control law; repeat it to compare.")]
PlantUrl = Annotated[str | None, typer.Option("--plant", metavar="URL", help="The OPC UA endpoint of the plant.")]
Period = Annotated[str | None, typer.Option("--period", metavar="TIME", help="The scan period, such as 5ms.")]
Duration = Annotated[str | None, typer.Option("--duration", metavar="TIME", help="How long to run, such as 20s.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one config key; may be repeated.")
]
StateDir = Annotated[
    Path, typer.Option("--state-dir", metavar="DIR", help="Where recordings, retained state and accounts are kept.")
]
KeptStateDir = Annotated[
    Path | None, typer.Option("--state-dir", metavar="DIR", help="Keep the recordings here; a rig's always are kept.")
]
AllowUnjudged = Annotated[
    bool, typer.Option("--allow-unjudged", help="Let a run pass although some expectations cannot be judged.")
]
AllowWrites = Annotated[bool, typer.Option("--allow-writes", help="Let the controller command a real plant.")]
Emulate = Annotated[bool, typer.Option("--emulate", help="Use the emulator, even if the config names a rig.")]
Out = Annotated[Path | None, typer.Option("--out", metavar="FILE.csv", help="Write every tag of every scan.")]
Report = Annotated[Path | None, typer.Option("--report", metavar="FILE.html", help="Write an offline HTML report.")]
Junit = Annotated[Path | None, typer.Option("--junit", metavar="FILE.xml", help="Write the verdicts as JUnit XML.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


def seconds(flag: str, text: str | None) -> float | None:
    """A flag's positive time."""
    if text is None:
        return None
    try:
        value = parse_quantity(text, TIME)
    except ValueError as error:
        raise BadInputError(f"{flag}: {error}") from None
    if value <= 0:
        raise BadInputError(f"{flag}: should be greater than 0")
    return value


def layers(
    settings: Sequence[str] | None,
    law: str | None = None,
    period: str | None = None,
    flags: Mapping[str, tuple[str, object]] | None = None,
) -> list["Layer"]:
    """The config layers of a command line. `flags` gives each further flag's key and value; None means not given."""
    from surgeline_core.config.document import Layer

    named = {"--law": ("control.law", law), "--period": ("control.period", period), **(flags or {})}
    return [
        *map(Layer.assignment, settings or ()),
        *(Layer.setting(key, value, flag) for flag, (key, value) in named.items() if value is not None),
    ]


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: dict[str, Any]) -> None:
    """JSON has no NaN or infinity, so they become null."""
    print(json.dumps(_finite(document), allow_nan=False))
