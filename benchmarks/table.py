"""One line of the table that `make bench` prints."""

from typing import NamedTuple


class Row(NamedTuple):
    name: str
    ours: str
    peer: str
    figure: str
    target: str
    met: bool | None  # None for a figure that has no target
