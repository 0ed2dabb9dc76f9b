"""A historian's export with one row for each tag and time, as a table with a column for each tag."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell, is_clock, is_missing, is_value
from surgeline_core.files.find_columns import is_data
from surgeline_core.files.headings import Heading, Quantity, heading_text, words
from surgeline_core.files.left_out import left_out_note
from surgeline_core.files.rows import HEAD_ROWS, MAX_COLUMNS, Row, Rows

# The headings of each column, without spaces. An earlier one is preferred.
_TAG = ("tag", "tagname", "tagpath", "pointname", "point", "item", "itemid", "channel", "signal", "variable", "varname",
        "parameter", "name", "sensor", "metric", "measurement", "nodeid", "tagid", "id")  # fmt: skip
_VALUE = ("value", "val", "varvalue", "tagvalue", "reading", "measuredvalue", "floatvalue", "wert")
_UNIT = ("unit", "units", "uom", "eu", "engunits", "engineeringunits", "einheit")
_QUALITY = ("quality", "dataquality", "opcquality", "isgood", "good", "status", "statuscode", "state", "questionable")
_GOOD = ("good", "ok", "valid", "true")
_NOT_GOOD = ("bad", "uncertain", "questionable", "invalid", "error", "false")
_CODE = re.compile(r"-?\d{1,10}|0x[0-9a-f]{1,8}", re.ASCII)
_CLASSIC_GOOD = range(192, 220)  # in OPC Classic, lower numbers are Bad or Uncertain; other systems use 0 for Good
_UA_NOT_GOOD = 0x4000_0000  # the least status code of OPC UA that is Uncertain or Bad


class _Layout(NamedTuple):
    """The places of the columns, from 0. `line` is the header's, or 0."""

    line: int
    width: int
    time_heading: str
    time: int
    tag: int
    value: int
    unit: int | None = None
    quality: int | None = None
    quality_heading: str = ""


_HeaderFinder = Callable[[Row], _Layout | None]


def _from_header(row: Row, time: Quantity, others: Sequence[Quantity]) -> _Layout | None:
    headings = [Heading.parse(str(cell)) for cell in row.cells]
    names = ["".join(words(heading.name)) for heading in headings]
    tag, value, unit, quality = (
        next((names.index(name) for name in known if name in names), None) for known in (_TAG, _VALUE, _UNIT, _QUALITY)
    )
    if tag is None or value is None or any(q.unit_in(heading) is not None for q in others for heading in headings):
        return None
    named = [place for place, heading in enumerate(headings) if time.unit_in(heading) is not None]
    rest = [place for place in range(len(names)) if place not in (tag, value, unit, quality)]
    if not (times := named or [place for place in rest if "time" in names[place]] or rest[:1]):
        return None
    return _Layout(
        row.line,
        len(names),
        headings[times[0]].text,
        times[0],
        tag,
        value,
        unit,
        quality,
        "" if quality is None else names[quality],
    )


def _from_data(head: Sequence[Row]) -> _Layout | None:
    """Without a header, each row must be a time stamp, a tag's name and a number, in any order."""
    kinds = ["time" if is_clock(cell) else "value" if is_value(cell) else "tag" for cell in head[0].cells]
    if sorted(kinds) != ["tag", "time", "value"]:
        return None
    return _Layout(0, 3, "time", kinds.index("time"), kinds.index("tag"), kinds.index("value"))


class _Sample(NamedTuple):
    line: int
    time: Cell
    tag: str
    value: Cell
    unit: str
    quality: str


def _sample(row: Row, layout: _Layout) -> _Sample:
    places = layout.time, layout.tag, layout.value, layout.unit, layout.quality
    time, tag, value, *texts = ("" if at is None else row.cell(at) for at in places)
    tag, unit, quality = (f"{cell:.15g}" if isinstance(cell, float) else cell for cell in (tag, *texts))
    if layout.quality_heading in ("isgood", "good", "questionable") and quality:
        quality = str((quality.lower() in ("true", "1", "yes")) != (layout.quality_heading == "questionable"))
    return _Sample(row.line, time, tag, value, unit, quality.lower())


def _samples(rows: Rows, first: _Layout, find_header: _HeaderFinder, left_out: list[int]) -> Iterator[_Sample]:
    """Yield the samples, under the first header and any later one. `left_out` gets the other lines with numbers."""
    layout = first
    for row in rows:
        if row.line <= first.line:
            continue
        sample = _sample(row, layout)
        is_comment = row.comment and not (layout.unit == 0 and sample.unit == "%")
        if not is_comment and (is_value(sample.time) or (sample.time == "" and is_value(sample.value))):
            if len(row.cells) > layout.width and rows.delimiter in (",", " "):
                raise BadInputError(
                    f"{rows.name}:{row.line}: {len(row.cells)} cells stand under {layout.width} headings"
                )
            yield sample
        elif is_data(row._replace(comment=False)):
            left_out.append(row.line)
        elif later := find_header(row):
            if first.line and later.time_heading.lower() != first.time_heading.lower():
                change = f"{first.time_heading!r} turns into {later.time_heading!r}"
                raise BadInputError(f"{rows.name}:{row.line}: {change}; make the headers alike, or split the file")
            layout = later


def _bad_qualities(qualities: set[str]) -> set[str]:
    """Return those of a file's qualities that are not Good. What a code means shows only beside the others."""
    codes = {text: int(text, 16 if "x" in text else 10) for text in qualities if _CODE.fullmatch(text)}
    is_classic = any(code in _CLASSIC_GOOD for code in codes.values())
    bad = {text for text, code in codes.items() if code >= _UA_NOT_GOOD or code < is_classic * _CLASSIC_GOOD.start}
    texts = qualities - codes.keys() - {""}
    if good := {text for text in texts if text.startswith(_GOOD)}:
        return bad | (texts - good)
    return bad | {text for text in texts if text.startswith(_NOT_GOOD)}


def _widened(rows: Rows, layout: _Layout, find_header: _HeaderFinder) -> Rows:
    tags: dict[str, tuple[str, str]] = {}  # each one's name and unit, by its name in lower case
    qualities: set[str] = set()
    left_out: list[int] = []
    for line, _, tag, value, unit, quality in _samples(rows, layout, find_header, left_out):
        if not tag:
            raise BadInputError(f"{rows.name}:{line}: the tag is missing")
        name, first = tags.get(tag.lower(), (tag, ""))
        if first and unit and unit != first and not is_missing(value):
            raise BadInputError(f"{rows.name}:{line}: the unit of {tag[:60]!r} changes from {first!r} to {unit!r}")
        tags[tag.lower()] = name, first or unit
        qualities.add(quality)
        if len(tags) >= MAX_COLUMNS:
            raise BadInputError(f"{rows.name}:{line}: more than the limit of {MAX_COLUMNS} tags")
    gaps: dict[str, list[Cell]] = {key: [""] * place for place, key in enumerate(tags)}
    bad = _bad_qualities(qualities)

    def read() -> Iterator[Row]:
        yield Row(layout.line, [layout.time_heading, *(heading_text(tag, unit) for tag, unit in tags.values())])
        for line, time, tag, value, _, quality in _samples(rows, layout, find_header, []):
            yield Row(line, [time, *gaps[tag.lower()], "bad" if quality in bad else value])

    note = f"The file has a row for each tag and time, with {len(tags)} tags."
    return rows.rearranged(read, note, *left_out_note(left_out, "comments, or rows without a time"))


def with_a_column_for_each_tag(rows: Rows, time: Quantity, others: Sequence[Quantity]) -> Rows:
    """Rearrange the rows if they are in long format, and else return them as they are. Raises BadInputError."""
    find_header = partial(_from_header, time=time, others=others)
    head = list(islice(rows, HEAD_ROWS))
    layout = next(filter(None, (find_header(row) for row in head if not is_data(row))), None)
    if not layout and len(head) > 2 and all(map(is_data, head[:3])):
        layout = _from_data(head)
    return _widened(rows, layout, find_header) if layout else rows
