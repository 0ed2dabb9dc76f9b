"""A trace as CSV: `time [s]`, then `Name [unit]` for each tag."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from surgeline_core.files.output import replacing
from surgeline_core.tags import Kind, Tag
from surgeline_core.trace import Array, Trace

_BLOCK_ROWS = 5000  # rows that are formatted at a time, which limits the memory


def as_text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _cells(tag: Tag, values: Array) -> list[str]:
    if tag.choices:
        names = [as_text_cell(choice) for choice in tag.choices]
        return ["" if math.isnan(value) else names[int(value)] for value in values.tolist()]
    # Counters and clock times need more digits than any measurement has.
    number_format = "{:.12g}" if tag.kind is Kind.ANALOG and tag.name != "Scan.wall_time" else "{:.16g}"
    return list(map(number_format.format, (values / tag.dimension.scale).tolist()))


def write_csv(
    path: Path, tags: Iterable[Tag], parts: Iterable[tuple[Trace, Mapping[str, str]]], labels: Sequence[str] = ()
) -> None:
    """Write traces to one CSV file, one below the other, in display units.

    Args:
        tags: The columns after the time. A column is empty in the rows of a trace that does not have its tag.
        parts: Each trace, with its text for each of the `labels`.
        labels: The headings of extra text columns at the right, which tell the traces apart.
    """
    tags = list(tags)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time [s]", *(as_text_cell(tag.heading) for tag in tags), *labels])
        for trace, label_texts in parts:
            for start in range(0, len(trace.time), _BLOCK_ROWS):
                rows = slice(start, start + _BLOCK_ROWS)
                times = list(map("{:.12g}".format, trace.time[rows].tolist()))
                columns = [_cells(t, trace[t.name][rows]) if t.name in trace else [""] * len(times) for t in tags]
                columns += [[as_text_cell(label_texts[label])] * len(times) for label in labels]
                writer.writerows(zip(times, *columns, strict=True))
