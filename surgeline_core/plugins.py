"""Finding plants and laws through entry points. The shipped ones are found in the same way as a user's."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from surgeline_core.errors import unknown

PluginKind = Literal["plant", "law"]


@cache
def installed(kind: PluginKind) -> dict[str, EntryPoint]:
    """Return the entry points of all installed plants or laws, sorted by name. Nothing is imported."""
    return {entry.name: entry for entry in sorted(entry_points(group=f"surgeline.{kind}s"), key=lambda e: e.name)}


def load_plugin(kind: PluginKind, name: str) -> Any:
    """Import a plant's or a law's class. Raises ValueError with a readable cause."""
    if name not in installed(kind):
        raise ValueError(unknown(kind, name, installed(kind)))
    entry = installed(kind)[name]
    try:
        return entry.load()
    except Exception as error:
        raise ValueError(f"the {kind} {name!r} could not be imported from {entry.value}: {error}") from error
