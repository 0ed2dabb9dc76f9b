"""Which rows of a table are not data, and how the user is told of them."""

from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import groupby

from surgeline_core.files.rows import Row

_TOTALS = frozenset({"total", "totals", "sum", "mean", "average", "avg", "median", "stdev", "std dev", "count"})
_EXTREMES = frozenset({"min", "max", "minimum", "maximum"})
_LABELS = _TOTALS | _EXTREMES
_MOST_LISTED = 12


def line_list(lines: Iterable[float]) -> str:
    """Return a text such as "lines 3 and 7 to 9". A long list is cut short, and gives the count."""
    numbers = sorted({int(line) for line in lines})
    runs = [[line for _, line in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_MOST_LISTED]]
    if len(runs) > _MOST_LISTED:
        texts.append(f"others, {len(numbers)} in all")
    listing = f"{', '.join(texts[:-1])} and {texts[-1]}" if len(texts) > 1 else texts[0]
    return f"line{'s' * (len(numbers) > 1)} {listing}"


def left_out_note(lines: Sequence[float], reason: str) -> list[str]:
    """Return a note on these lines, or no note if there are none."""
    return [f"Left out {line_list(lines)}: {reason}."] if len(lines) else []


def _label(row: Row) -> str:
    first = row.cells[0]
    return first.lower().rstrip(":.") if isinstance(first, str) and not row.comment else ""


def is_summary(row: Row) -> bool:
    """Whether a row begins with a word such as "total" or "max"."""
    return _label(row) in _LABELS


def without_summaries(rows: Iterable[Row], read_places: Container[int], left_out: list[int]) -> Iterator[Row]:
    """Yield the rows that are not totals or statistics. The lines of the others are added to `left_out`.

    "min" and "max" may also label a point. They mark statistics only beside a total, in a column of numbers, or if
    they occur nowhere but at the end.
    """
    run: list[Row] = []
    point_labels: set[str] = set()
    for row in rows:
        if is_summary(row):
            run.append(row)
            continue
        if run:
            yield from _points_among(run, point_labels, left_out, may_be_points=0 not in read_places)
            run = []
        yield row
    may_be_points = 0 not in read_places and bool(point_labels)
    yield from _points_among(run, point_labels, left_out, may_be_points=may_be_points)


def _points_among(run: list[Row], point_labels: set[str], left_out: list[int], *, may_be_points: bool) -> list[Row]:
    """Return the points in a run of rows that have such labels. Statistics begin with the first total."""
    labels = [_label(row) for row in run]
    count = len(run) if may_be_points else 0
    if totals := [place for place, label in enumerate(labels) if label in _TOTALS]:
        count = min(count, totals[0], 1 if point_labels else 0)
    point_labels.update(labels[:count])
    left_out += [row.line for row in run[count:]]
    return run[:count]
