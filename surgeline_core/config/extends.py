"""Reading a preset or a config file together with the files that it `extends`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from surgeline_core.config.document import MAX_NESTING, Document, Layer, Table, locate, merged
from surgeline_core.errors import BadInputError
from surgeline_core.schema.section import SettingError, at_key

# The keys of `[io.security]` that hold a path.
_PATH_KEYS = ("certificate", "private_key", "trust_list", "password_file", "user_certificate", "user_private_key")


def _with_absolute_paths(table: Table, folder: Path) -> Table:
    """Resolve the paths in a file's table, which are relative to that file's `folder`."""
    io: Any = table.get("io")
    security = io.get("security") if isinstance(io, dict) else None
    if not isinstance(security, dict):
        return table
    paths = {key: str(folder.resolve() / security[key]) for key in _PATH_KEYS if isinstance(security.get(key), str)}
    return merged(table, {"io": {"security": paths}})


def _read_layers(path: Path, chain: tuple[Path, ...] = ()) -> list[Layer]:
    """Read a file and those that it extends, the base first. `chain` holds the files that led here, to find a cycle."""
    layer = Layer.read(path)
    table = _with_absolute_paths(dict(layer.table), path.parent)
    extends = table.pop("extends", None)
    own = replace(layer, table=table)
    if extends is None:
        return [own]
    with Document((layer,)).locating_errors():
        base = at_key(("extends",), locate, "presets", str(extends), path.parent)
        chain = (*chain, path.resolve())
        if base.resolve() in chain or len(chain) > MAX_NESTING:
            raise SettingError(("extends",), f"the files extend each other in a circle, or over {MAX_NESTING} deep")
    return [*_read_layers(base, chain), own]


def read_document(name: str, beside: Path = Path()) -> Document:
    """Read a preset or a file, with those that it extends, without validating it. Raises BadInputError.

    `name` is a preset's name, or a path relative to the folder `beside`.
    """
    try:
        return Document(tuple(_read_layers(locate("presets", name, beside))))
    except ValueError as error:
        raise BadInputError(str(error)) from None
