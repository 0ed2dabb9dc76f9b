"""The table that `make bench` prints."""

import shutil
from typing import NamedTuple


class Row(NamedTuple):
    name: str
    ours: str
    peer: str
    figure: str
    target: str
    met: bool | None  # None for a figure that has no target


class MissingToolError(Exception):
    """This benchmark cannot run on this machine."""


def tool(name: str, package: str) -> str:
    if (path := shutil.which(name)) is None:
        raise MissingToolError(f"needs {name}, from the package {package}")
    return path


def as_markdown(rows: list[Row]) -> str:
    verdicts = {True: "met", False: "**missed**", None: ""}
    lines = [("Measure", "Surgeline", "Peer", "Figure", "Target", ""), ("---",) * 6]
    lines += [(*row[:5], verdicts[None if row.met is None else bool(row.met)]) for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
