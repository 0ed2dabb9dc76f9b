"""A recording as a MATLAB file, in which a tag's name is its path through structs: `Sensors.speed`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from controller_service.recording.reader import Recording
from surgeline_core.errors import BadInputError
from surgeline_core.files.output import replacing
from surgeline_core.tags import Kind, Tag

MOST_BYTES = 2**31 - 2**20  # of one variable, in version 5 of the format


def _identifier(name: str) -> str:
    """Turn one part of a tag's name into a valid MATLAB field name."""
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    return (plain if plain[:1].isalpha() else f"x{plain}")[:60]


def _append(file: Any, variables: dict[str, Any]) -> None:
    savemat(file, variables, long_field_names=True, do_compression=True, oned_as="column")


def _structs(values: dict[str, Any]) -> dict[str, Any]:
    """Nest the values by the parts of their dotted names. A field name that is taken gets an underscore added."""
    root: dict[str, Any] = {}
    for name, value in values.items():
        *path, leaf = map(_identifier, name.split("."))
        branch = root
        for part in path:
            branch = branch.setdefault(part, {})
        while leaf in branch:
            leaf += "_"
        branch[leaf] = value
    return root


def _is_logical(tag: Tag) -> bool:
    """Whether a tag is stored as a MATLAB logical. A Boolean input is not: it is NaN while it has no reading."""
    return tag.kind is Kind.FLAG and not tag.name.startswith("Inputs.")


def _columns(recording: Recording, tags: list[Tag], after: float, before: float) -> dict[str, Any]:
    pieces: dict[str, list[Any]] = {tag.name: [] for tag in tags}
    for part in recording.parts(pieces, after, before):
        for tag in tags:
            pieces[tag.name].append(part[tag.name] > 0 if _is_logical(tag) else part.shown(tag.name))
    return {tag.name: np.concatenate(pieces.pop(tag.name)) for tag in tags}


def write_mat(path: Path, recording: Recording, tags: Sequence[Tag], after: float, before: float) -> None:
    """Write the tags' scans from `after` to `before` (in s of the run), in their display units.

    Only one group of tags, such as `Sensors`, is in memory at a time. Raises BadInputError if a group is too large
    for the format, or if scans are removed from the recording during the export.
    """
    groups: dict[str, list[Tag]] = {}
    for tag in tags:
        groups.setdefault(tag.name.partition(".")[0], []).append(tag)
    time = recording.trace([], after, before).time
    for group, members in groups.items():
        if len(time) * sum(1 if _is_logical(tag) else 8 for tag in members) > MOST_BYTES:
            raise BadInputError(f"{path}: {group} would pass a MAT file's 2 GB; use --after, --before or --tag, or CSV")
    # MATLAB, Octave and SciPy do not read characters outside ASCII in the same way.
    to_ascii = str.maketrans({"µ": "u", "·": "*", "²": "^2", "³": "^3", "°": "deg"})
    metadata = {
        "time": time,
        "started": recording.started,
        "units": _structs({tag.name: tag.dimension.display.translate(to_ascii) for tag in tags}),
        "choices": _structs({tag.name: np.array(tag.choices, dtype=object) for tag in tags if tag.choices}),
    }
    with replacing(path) as draft, draft.open("wb") as file:
        _append(file, metadata)
        for members in groups.values():
            columns = _columns(recording, members, after, before)
            if any(len(column) != len(time) for column in columns.values()):
                raise BadInputError(
                    f"{recording.path}: the size cap removed scans meanwhile; begin later, with --after"
                )
            _append(file, _structs(columns))
