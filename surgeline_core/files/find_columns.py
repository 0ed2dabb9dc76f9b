"""Finding a table's header, and the column of each quantity under it.

`choices` holds the user's `--column KEY=NAME` flags: a column's name or number, by the key of a quantity.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.cells import Cell, is_clock, is_missing, is_value
from surgeline_core.files.headings import Heading, Quantity
from surgeline_core.files.rows import HEAD_ROWS, Row, Rows

NO_COLUMN = "none"  # `--column KEY=none` says that the file has no column for this quantity
_TITLE_ROWS = 12


class FoundColumn(NamedTuple):
    """A column's index from 0, and the unit in its heading, which may be ""."""

    place: int
    unit: str


class _HeaderScore(NamedTuple):
    """How much a row looks like the header. Scores compare field by field."""

    known_names: int  # the cells that name a quantity or a chosen column
    form: int  # one point for being as wide as the data, and one for not being a comment


def is_data(row: Row) -> bool:
    """Whether a row is no comment, and has two or more values. Without a time stamp, they must be a third of all."""
    filled = [cell for cell in row.cells if not is_missing(cell)]
    values = sum(map(is_value, filled))
    return not row.comment and values >= 2 and (values >= len(filled) / 3 or any(map(is_clock, filled)))


def _chosen_names(choices: Mapping[str, str]) -> set[str]:
    return {name.strip().lower() for name in choices.values() if not name.strip().isdecimal()} - {NO_COLUMN}


def _score(row: Row, data_width: int, quantities: Sequence[Quantity], chosen_names: set[str]) -> _HeaderScore:
    known_names = 0
    for cell in row.cells:
        heading = Heading.parse(str(cell))
        is_chosen = heading.text.lower() in chosen_names or heading.name.lower() in chosen_names
        if is_chosen or any(quantity.unit_in(heading) is not None for quantity in quantities):
            known_names += 1
    return _HeaderScore(known_names, form=[len(row.cells) == data_width, not row.comment].count(True))


def _header_and_data_start(
    head: list[Row], quantities: Sequence[Quantity], choices: Mapping[str, str]
) -> tuple[int | None, int | None]:
    """Return the index in `head` of the header, and that of the first data row below it. Each may be None."""
    chosen_names = _chosen_names(choices)
    header = first_data = None
    best_score = _HeaderScore(0, 0)
    for place, row in enumerate(head):
        if is_data(row):
            if first_data is None:
                first_data = place
            if best_score.known_names > 1:
                break
            continue  # these numbers may belong to a preamble, with the real header still to come
        data_width = next((len(later.cells) for later in head[place:] if is_data(later)), 0)
        score = _score(row, data_width, quantities, chosen_names)
        # Of two equal rows that name something, the lower one wins.
        is_best = score > best_score or (score == best_score and score.known_names > 0)
        # Below a row of numbers, only a row with two or more known names can be the header.
        is_possible = data_width > 0 and (score.known_names > 1 or first_data is None)
        if is_best and is_possible:
            header = place
            best_score = score
            first_data = None
    return header, first_data


def _after_preamble(head: list[Row], start: int) -> int:
    """Return the index of the first row of the table. Numbers may also stand in the few lines of a file's title.

    The table begins with three rows that have equally many values. Rows before those belong to it too, unless they
    have fewer values, or text comes in between.
    """
    counts = [sum(map(is_value, row.cells)) if is_data(row) else 0 for row in head[: start + _TITLE_ROWS]]
    first = next((i for i in range(start, len(counts)) if counts[i] and counts[i : i + 3] == [counts[i]] * 3), start)
    while first > start and (head[first - 1].comment or counts[first - 1] >= counts[first] > 0):
        first -= 1
        counts[first] = counts[first + 1]
    return next(i for i in range(first, len(head)) if is_data(head[i]))


def _is_title(rows: Rows, row: Row, width: int, quantities: Sequence[Quantity], choices: Mapping[str, str]) -> bool:
    """Whether the best row for a header is a title all the same. `width` is the usual one of the data."""
    by_number = any(name.strip().isdecimal() for name in choices.values())
    known = _score(row, width, quantities, _chosen_names(choices)).known_names
    if rows.delimiter == " " or row.comment:
        has_mark = len(row.cells) == width + 1 and row.cells[0] in ("#", "%")
        is_aligned = len(row.cells) == width or has_mark
        return not is_aligned and (not known or (by_number and (rows.delimiter == " " or len(row.cells) < width)))
    return len(row.cells) < width and (len(row.cells) == 1 or (by_number and known < 2))


def find_header(rows: Rows, quantities: Sequence[Quantity], choices: Mapping[str, str]) -> tuple[list[Heading], int]:
    """Return the headings, and the number of the line on which the data begin. Raises BadInputError.

    The header is the row above the data that names the most quantities. A row of units may follow it. If the file has
    no header, each column gets an empty heading.
    """
    head = list(islice(rows, HEAD_ROWS))
    header_index, data_index = _header_and_data_start(head, quantities, choices)
    if data_index is None:
        raise BadInputError(f"{rows.name}: holds no table of numbers in its first {HEAD_ROWS} rows")
    usual_width = Counter(len(row.cells) for row in head[data_index:] if is_data(row)).most_common(1)[0][0]
    if header_index is None or _is_title(rows, head[header_index], usual_width, quantities, choices):
        data_index = _after_preamble(head, data_index)
        width = max(len(row.cells) for row in head[data_index:] if is_data(row))
        return [Heading("", "", "")] * width, head[data_index].line

    header = head[header_index]
    is_unknown = not _score(header, usual_width, quantities, _chosen_names(choices)).known_names
    if is_unknown or rows.delimiter == " ":  # it may be a title that happens to be as wide as the table
        data_index = _after_preamble(head, data_index) if len(head[data_index].cells) != usual_width else data_index
    first_data = head[data_index]
    names = [str(cell) for cell in header.cells]
    between = [row for row in head[header_index + 1 : data_index] if not is_data(row)]
    units: Sequence[Cell] = next((row.cells for row in between if _is_unit_row(row, quantities)), [])
    width = len(first_data.cells)
    if is_unknown and rows.delimiter == " " and len(units) != width:  # a second line of the title
        units = []
    if rows.delimiter == " " or (header.comment and len(names) != width):
        names = _matched_to_columns(rows, header, names, width)
        units = _matched_to_columns(rows, header, units, width)
    pairs = zip_longest(names, units[: len(names)], fillvalue="")
    return [Heading.parse(name, _unit_text(unit)) for name, unit in pairs], first_data.line


def _unit_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


def _matched_to_columns(rows: Rows, header: Row, cells: Sequence[Cell], width: int) -> list[str]:
    """Return names or units that only spaces divide, without a leading comment mark.

    A name may have a space in it. So the cells can be matched to the `width` columns only if their number fits.
    """
    texts = [str(cell) for cell in cells]
    if len(cells) == width + 1 and cells[0] in ("#", "%"):
        del texts[0]
    if texts and len(texts) != width and (rows.delimiter == " " or len(texts) < width):
        raise BadInputError(
            f"{rows.name}:{header.line}: {len(texts)} names or units stand over {width} columns; "
            "divide the columns with tabs, or put each name in quotation marks. "
            "If this line is a title, give the columns by number, as in --column speed=1"
        )
    return texts


def _is_unit_row(row: Row, quantities: Sequence[Quantity]) -> bool:
    """Whether the row has several cells, and at least one is a unit of one of the quantities."""

    def is_unit(text: str) -> bool:
        if not text.strip("-–= "):  # empty, or a line that is drawn under the header
            return False
        return any(quantity.has_unit(text) for quantity in quantities)

    return len(row.cells) > 1 and any(is_unit(Heading.parse("", _unit_text(cell)).unit) for cell in row.cells)


def chosen_place(file_name: str, flag: str, choice: str, headings: list[Heading]) -> int:
    """Return the index of the column that a flag names or numbers. Raises BadInputError."""
    text = " ".join(choice.lower().split())
    if text.isdecimal() and len(text) < 6 and 1 <= int(text) <= len(headings):
        return int(text) - 1
    places = [i for i, heading in enumerate(headings) if text in (heading.text.lower(), heading.name.lower())]
    if len(places) == 1:
        return places[0]
    if text.isdecimal() and not places:
        raise BadInputError(f"{file_name}: {flag}: the table has {len(headings)} columns, which count from 1")
    problem = "several columns have that name" if places else unknown("column", choice, (h.text for h in headings))
    raise BadInputError(f"{file_name}: {flag}: {problem}; a column's number, from 1, will also do")


def find_columns(
    file_name: str, headings: list[Heading], quantities: Sequence[Quantity], choices: Mapping[str, str]
) -> dict[Quantity, list[FoundColumn]]:
    """Return the columns that fit each quantity that the table has. Raises BadInputError for a wrong choice."""
    chosen = {
        key: chosen_place(file_name, f"--column {key}", choice, headings)
        for key, choice in choices.items()
        if choice.strip().lower() != NO_COLUMN
    }
    free = [(place, heading) for place, heading in enumerate(headings) if place not in chosen.values()]
    found = {}
    for quantity in quantities:
        if quantity.key in chosen:
            place = chosen[quantity.key]
            found[quantity] = [FoundColumn(place, quantity.unit_after_any_name(headings[place]))]
        elif quantity.key not in choices:
            for unit_of in (quantity.unit_as_name, quantity.unit_in):  # the second has priority
                if matches := [FoundColumn(i, unit) for i, heading in free if (unit := unit_of(heading)) is not None]:
                    found[quantity] = matches
    return found


def only_column(file_name: str, headings: list[Heading], key: str, matches: list[FoundColumn]) -> FoundColumn:
    """Return the one column that fits the quantity with this key. Raises BadInputError if there are more."""
    if len(matches) > 1:
        listing = " and ".join(f"{place + 1} ({headings[place].text!r})" for place, _ in matches[:4])
        raise BadInputError(f"{file_name}: columns {listing} could each be {key}; choose with --column {key}=NUMBER")
    return matches[0]
