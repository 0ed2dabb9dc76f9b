"""The flags that several commands share, the functions that parse them, and the JSON output."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline_core.errors import BadInputError
from surgeline_core.units import TIME, Dimension, parse_quantity

if TYPE_CHECKING:
    from surgeline_core.config.document import Layer
    from surgeline_core.config.validated import Config

DEFAULT_STATE_DIR = Path("surgeline-state")

ConfigName = Annotated[str, typer.Argument(metavar="CONFIG", help="A shipped preset or the path of a config file.")]
ScenarioNames = Annotated[
    list[str], typer.Argument(metavar="SCENARIO...", help="Shipped names, folders of them, or paths.")
]
ConfigOverride = Annotated[
    str | None, typer.Option("--config", metavar="CONFIG", help="Use this in place of each scenario's config.")
]
Law = Annotated[str | None, typer.Option("--law", metavar="NAME", help="The control law.")]
Laws = Annotated[list[str] | None, typer.Option("--law", metavar="NAME", help="The control law; repeat it to compare.")]
PlantUrl = Annotated[
    str | None, typer.Option("--plant", metavar="URL", help="The plant's endpoint: opc.tcp:// or modbus://.")
]
Period = Annotated[str | None, typer.Option("--period", metavar="TIME", help="The scan period, such as 5ms.")]
Duration = Annotated[str | None, typer.Option("--duration", metavar="TIME", help="How long to run, such as 20s.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one config key; may be repeated.")
]
StateDir = Annotated[
    Path, typer.Option("--state-dir", metavar="DIR", help="Where recordings, retained state and accounts are kept.")
]
KeptStateDir = Annotated[
    Path | None, typer.Option("--state-dir", metavar="DIR", help="Keep the recordings here. A rig's are always kept.")
]
AllowUnjudged = Annotated[
    bool, typer.Option("--allow-unjudged", help="Let a run pass although some expectations cannot be judged.")
]
AllowWrites = Annotated[bool, typer.Option("--allow-writes", help="Let the controller command a real plant.")]
Emulate = Annotated[bool, typer.Option("--emulate", help="Use the emulator, even if the config names a rig.")]
Out = Annotated[Path | None, typer.Option("--out", metavar="FILE.csv", help="Write every tag of every scan.")]
ConfigOut = Annotated[Path | None, typer.Option("--out", metavar="FILE.toml", help="Write the result as a new config.")]
Report = Annotated[Path | None, typer.Option("--report", metavar="FILE.html", help="Write an offline HTML report.")]
Junit = Annotated[Path | None, typer.Option("--junit", metavar="FILE.xml", help="Write the verdicts as JUnit XML.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


def option(name: str, metavar: str, description: str) -> Any:
    """A short form of `typer.Option`, for a flag that takes a value."""
    return typer.Option(name, metavar=metavar, help=description)


def quantity(flag: str, text: str, dimension: Dimension) -> float:
    """Parse a flag's text, such as "5ms", to SI. Raises BadInputError, which names the flag."""
    try:
        return parse_quantity(text, dimension)
    except ValueError as error:
        raise BadInputError(f"{flag}: {error}") from None


def quantity_in_range(flag: str, text: str, dimension: Dimension, low: float, high: float) -> float:
    """As `quantity`, for a value that must lie from `low` to `high`, in SI."""
    value = quantity(flag, text, dimension)
    if not low <= value <= high:
        raise BadInputError(f"{flag}: should be from {dimension.show(low)} to {dimension.show(high)}")
    return value


def seconds(flag: str, text: str | None) -> float | None:
    """Parse a flag's time, which must be positive, to s. Returns None if the flag was not given."""
    if text is None:
        return None
    value = quantity(flag, text, TIME)
    if value <= 0:
        raise BadInputError(f"{flag}: should be greater than 0")
    return value


def layers(
    settings: Sequence[str] | None,
    law: str | None = None,
    period: str | None = None,
    flags: Mapping[str, tuple[str, object]] | None = None,
) -> list["Layer"]:
    """Turn a command line's flags into config layers. The named flags take priority over `--set`.

    Args:
        settings: The `KEY=VALUE` texts of `--set`.
        law: The text of `--law`.
        period: The text of `--period`, with its unit.
        flags: The config key and the value of each further flag, by flag. A value of None means that it was not given.
    """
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


def warn_of_maps(*configs: "Config") -> None:
    """Log a warning for each point of the configs' compressor maps that breaks the physics."""
    import structlog

    from surgeline_core.config.map_warnings import map_warnings

    for warning in dict.fromkeys(warning for config in configs for warning in map_warnings(config)):
        structlog.get_logger().warning(warning)


def print_json(document: dict[str, Any]) -> None:
    """Print one JSON object. NaN and infinity become null, because JSON has neither."""
    print(json.dumps(_finite(document), allow_nan=False))
