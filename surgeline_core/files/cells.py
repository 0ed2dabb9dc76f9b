"""Reading one cell of a table: a number in any common notation, or a time stamp."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Literal

Cell = str | float  # only a workbook has cells that are floats
DecimalMark = Literal[".", ","]

_EMPTY = frozenset({"", "-", "--", "---", "–", "—", "nan", "null", "none"})
_MISSING = _EMPTY | {"na", "n/a", "n.a.", "#n/a", "#nv", "bad"}
# A space, an apostrophe or an underscore between groups of three digits.
_GROUP_SEPARATOR = re.compile(r"(?<=\d)[ '’_](?=\d{3}(?!\d))")
# Digits with any points and commas, and then perhaps a unit.
_NUMBER = re.compile(r"([-+]?(?:\d[\d.,]{0,40}|[.,]\d{1,40})(?:[eE][-+]?\d{1,3})?) ?((?:[^\W\d_]|[%°])[^,;:]{0,20})?")
# Such as 1,234 or 1.234, where the mark can be a decimal mark or a thousands separator.
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A valid number for each decimal mark. The other mark may separate thousands.
_NUMBER_BY_MARK = {
    ".": re.compile(r"[-+]?(?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d*)?(?:[eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d*)(?:,\d*)?(?:[eE][-+]?\d+)?"),
}
# The groups are: a date, two or three fields with colons between them, a fraction of a second, and AM or PM.
_CLOCK = re.compile(
    r"(?:(.{6,30}?)[ T_,]+)?(\d{1,2}):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?([AP]M)? ?(?:Z|UTC)?", re.IGNORECASE
)
DAY = 86400.0  # s


def is_empty(cell: Cell) -> bool:
    """Whether the cell is empty, or holds what programs write in place of an empty cell."""
    return isinstance(cell, str) and cell.lower() in _EMPTY


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or holds a word for a missing value such as "n/a"."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def split_number(text: str) -> tuple[str, str] | None:
    """Return a number's digits and the unit after them, which may be "". Return None if the text is not a number."""
    match = _NUMBER.fullmatch(_GROUP_SEPARATOR.sub("", text.replace("−", "-").removeprefix("'")))
    return (match[1], match[2] or "") if match else None


def is_value(cell: Cell) -> bool:
    """Whether the cell holds a number or a time, and not a word."""
    return not isinstance(cell, str) or bool(split_number(cell) or _CLOCK.match(cell))


def decimal_evidence(cells: Iterable[Cell]) -> tuple[dict[DecimalMark, int], set[str]]:
    """Collect what these cells show about the file's decimal mark.

    Returns:
        For each mark, the number of cells that can be read only with that decimal mark. And the marks that occur in
        ambiguous cells, such as the comma in 1,234.
    """
    votes: dict[DecimalMark, int] = {".": 0, ",": 0}
    ambiguous_marks = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and (parts := split_number(cell)):
            digits = parts[0]
            if _AMBIGUOUS_NUMBER.fullmatch(digits):
                ambiguous_marks.add(digits[-4])
                continue
            for mark in votes:
                if _NUMBER_BY_MARK[mark].fullmatch(digits):
                    votes[mark] += 1
    return votes, ambiguous_marks


def number(cell: Cell, mark: DecimalMark) -> tuple[float, str]:
    """Return a cell's number, or NaN if it is missing, and the unit written after it. Raises ValueError.

    `mark` is the file's decimal mark. The number is not converted to SI.
    """
    if not isinstance(cell, str):
        return cell, ""
    if is_missing(cell):
        return math.nan, ""
    if not (parts := split_number(cell)):
        raise ValueError(f"{cell[:40]!r} is not a number")
    digits, unit = parts
    if not _NUMBER_BY_MARK[mark].fullmatch(digits):
        name = "point" if mark == "." else "comma"
        raise ValueError(f"{cell[:40]!r} is not a number with a decimal {name}, as the file's others are")
    value = float(digits.replace(",", "") if mark == "." else digits.replace(".", "").replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is not finite")
    return value, unit


def is_clock(cell: Cell) -> bool:
    """Whether the cell begins with a time of day, with or without a date."""
    return isinstance(cell, str) and bool(_CLOCK.match(cell))


class Clock:
    """Converts the time stamps of one column, in order, to seconds from an arbitrary start.

    Only an ISO 8601 date is interpreted, because a date such as 01/02 can be read in two ways. With any other date, the
    time of day alone is used, and the date's text must change at midnight and only then.
    """

    def __init__(self) -> None:
        self._first_stamp: datetime | None = None  # set if the column has ISO 8601 stamps
        self._dates: dict[int, str] = {}  # the date's text, by the number of the day
        self._last_time: float | None = None  # in s; set if the column has times of day

    def seconds(self, cell: Cell) -> float:
        """Return the time of the column's next cell in s, or NaN if it is missing. Raises ValueError."""
        text = str(cell)
        if is_missing(text):
            return math.nan
        if text[4:5] == "-" and self._last_time is None:
            try:
                stamp = datetime.fromisoformat(text.removesuffix(" UTC"))
            except ValueError:
                pass
            else:
                stamp = stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)
                self._first_stamp = self._first_stamp or stamp
                return (stamp - self._first_stamp).total_seconds()
        if self._first_stamp or not (match := _CLOCK.fullmatch(text)):
            raise ValueError(f"{text[:40]!r} is not a time stamp like the others")
        return self._time_of_day(*match.groups(default=""))

    def _time_of_day(self, date: str, first: str, second: str, third: str, fraction: str, am_pm: str) -> float:
        """Convert the groups of `_CLOCK` to seconds since the first day's midnight."""
        if fraction and not third:  # a spreadsheet writes minutes and seconds as 12:34.5
            hours, minutes, seconds = 0, int(first), int(second)
        else:
            hours, minutes, seconds = int(first), int(second), int(third or "0")
        if am_pm:
            hours = hours % 12 + 12 * (am_pm.upper() == "PM")
        time = 3600 * hours + 60 * minutes + seconds + float(f"0.{fraction or 0}")
        if self._last_time is not None:
            # Take the day that puts this time nearest to the one before it.
            time += DAY * round((self._last_time - time) / DAY)
        self._last_time = time
        if self._dates.setdefault(int(time // DAY), date) != date:
            raise ValueError("the date changes, and not at midnight; write dates as 2025-12-31, or split the log")
        return time
