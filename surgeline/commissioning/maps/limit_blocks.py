"""The blocks that list a map's surge or choke limit apart from its speed lines, as SAE and GT-Power files have them."""

from collections.abc import Iterator
from itertools import pairwise, takewhile

from surgeline_core.files.cells import is_value
from surgeline_core.files.find_columns import is_data
from surgeline_core.files.headings import words
from surgeline_core.files.left_out import left_out_note
from surgeline_core.files.rows import Row, Rows

_LIMITS = frozenset({"surge", "stall", "choke", "stonewall"})
_OTHER_WORDS = frozenset({"line", "limit", "limits", "point", "points", "data", "curve", "block", "compressor", "the"})
_LONGEST_HEADER = 3  # rows between a block's title and its numbers


def _limit_named(row: Row) -> str | None:
    """Return the limit whose title this row is, such as "surge"."""
    own = {word for cell in row.cells[:6] for word in words(str(cell)) if not word.isdecimal()}
    names = {word.removesuffix("line") for word in own - _OTHER_WORDS}
    return names.pop() if len(names) == 1 and names <= _LIMITS and not is_data(row) else None


def _block_after(rows: list[Row], title: int, widest: int) -> tuple[int, list[Row]]:
    """Return the index after the block with this title, and its points. There are none if they are a speed line's."""
    below = range(title + 1, min(title + 2 + _LONGEST_HEADER, len(rows)))
    if (first := next((place for place in below if is_data(rows[place])), None)) is None:
        return title, []
    width = len(rows[first].cells)
    following = (rows[place] for place in range(first, len(rows)))
    points = list(takewhile(lambda row: is_data(row) and len(row.cells) == width, following))
    repeats = any(
        a == b and is_value(a) for one, two in pairwise(points) for a, b in zip(one.cells[:3], two.cells, strict=False)
    )
    is_block = len(points) > 1 and not repeats if width >= widest else True
    return (first + len(points), points) if is_block else (title, [])


def without_limit_blocks(rows: Rows) -> tuple[Rows, list[Row]]:
    """Return the other rows, with a note on each block, and the points of the surge block."""
    every = list(rows)
    widest = max((len(row.cells) for row in every if is_data(row)), default=0)
    kept: list[Row] = []
    surge_points: list[Row] = []
    notes: list[str] = []
    place = 0
    while place < len(every):
        limit = _limit_named(every[place]) if isinstance(every[place].cells[0], str) else None
        end, points = _block_after(every, place, widest) if limit else (place, [])
        if points:
            notes += left_out_note([row.line for row in points], f"the {limit} limit, which is not a speed line")
            surge_points += points * (limit in ("surge", "stall"))
        else:
            kept.append(every[place])
        place = max(end, place + 1)

    def read() -> Iterator[Row]:
        return iter(kept)

    if not notes or not any(map(is_data, kept)):
        return rows, []
    return Rows(rows.name, rows.delimiter, rows.limits, read, (*rows.notes, *notes)), surge_points
