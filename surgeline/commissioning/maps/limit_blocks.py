"""The blocks that list a map's surge or choke limit apart from its speed lines, as SAE and GT-Power files have them."""

from collections.abc import Container
from contextlib import suppress
from itertools import pairwise, takewhile

from surgeline_core.files.cells import Cell
from surgeline_core.files.find_columns import is_data
from surgeline_core.files.headings import words
from surgeline_core.files.left_out import left_out_note
from surgeline_core.files.rows import Row, Rows

_ENDS = {"surge": "surge", "stall": "surge", "choke": "choke", "stonewall": "choke"}
_LIMITS = (*_ENDS, "surge control", "anti surge", "anti surge control", "control", "trip")
_OTHER_WORDS = frozenset({"line", "limit", "limits", "point", "points", "data", "curve", "block", "compressor", "the"})
_LONGEST_HEADER = 3  # rows between a block's title and its numbers


def limit_named(cells: list[Cell]) -> str | None:
    """Return the limit whose title these cells are, such as "surge"."""
    own = (word for cell in cells[:6] for word in words(str(cell)) if not word.isdecimal() and word not in _OTHER_WORDS)
    name = " ".join(word.removesuffix("line") for word in own)
    return name if name in _LIMITS else None


def _share_a_speed(one: Row, other: Row) -> bool:
    """Whether two rows have almost the same number in one of their first columns."""
    for pair in zip(one.cells[:3], other.cells, strict=False):
        with suppress(ValueError):
            first, second = (float(str(cell).replace(",", ".")) for cell in pair)
            if abs(first - second) <= 0.005 * abs(first):
                return True
    return False


def _block_after(rows: list[Row], title: int, widest: int) -> tuple[int, list[Row]]:
    """Return the index after the block with this title, and its points. There are none if they are a speed line's."""
    below = range(title + 1, min(title + 2 + _LONGEST_HEADER, len(rows)))
    if (first := next((place for place in below if is_data(rows[place])), None)) is None:
        return title, []
    width = len(rows[first].cells)
    following = (rows[place] for place in range(first, len(rows)))
    points = list(takewhile(lambda row: is_data(row) and len(row.cells) == width, following))
    is_block = width < widest or (len(points) > 1 and not any(_share_a_speed(*pair) for pair in pairwise(points)))
    return (first + len(points), points) if is_block else (title, [])


def without_limit_blocks(rows: Rows, kept_lines: Container[int] = ()) -> tuple[Rows, dict[str, list[Row]]]:
    """Return the other rows, with a note on each block, and the blocks' points under "surge" and "choke".

    The points on `kept_lines` stay. They go to the end, so that they come below the header.
    """
    every = list(rows)
    widest = max((len(row.cells) for row in every if is_data(row)), default=0)
    others: list[Row] = []
    ends: dict[str, list[Row]] = {"surge": [], "choke": []}
    notes: list[str] = []
    place = 0
    while place < len(every):
        limit = None if is_data(every[place]) else limit_named(every[place].cells)
        end, points = _block_after(every, place, widest) if limit else (place, [])
        lines = [row.line for row in points if row.line not in kept_lines]
        notes += left_out_note(lines, f"the {limit} line, which is not a speed line")
        if limit in _ENDS:
            ends[_ENDS[limit]] += points
        others += [] if points else [every[place]]
        place = max(end, place + 1)
    if len(others) == len(every) or not any(map(is_data, others)):
        return rows, {end: [] for end in ends}
    others += [row for points in ends.values() for row in points if row.line in kept_lines]
    return Rows(rows.name, rows.delimiter, rows.limits, lambda: iter(others), (*rows.notes, *notes)), ends
