"""What a table's cell holds: a number as people write it, or a time of day."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Literal

Cell = str | float
DecimalMark = Literal[".", ","]

_MISSING = frozenset({"", "-", "--", "---", "–", "—", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "bad"})
_SEPARATORS = re.compile(r"(?<=\d)[ '’_](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"([-+]?(?:\d[\d.,]{0,40}|[.,]\d{1,40})(?:[eE][-+]?\d{1,3})?) ?((?:[^\W\d_]|[%°])[^,;:]{0,20})?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN = {
    ".": re.compile(r"[-+]?(?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d*)?(?:[eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d*)(?:,\d*)?(?:[eE][-+]?\d+)?"),
}
_CLOCK = re.compile(
    r"(?:(.{6,30}?)[ T_,]+)?(\d{1,2}):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?([AP]M)? ?(?:Z|UTC)?", re.IGNORECASE
)
DAY = 86400.0


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def split_number(text: str) -> tuple[str, str] | None:
    """The digits of a cell that holds a number, and the unit after them."""
    match = _NUMBER.fullmatch(_SEPARATORS.sub("", text.replace("−", "-").removeprefix("'")))
    return (match[1], match[2] or "") if match else None


def is_value(cell: Cell) -> bool:
    """Whether the cell holds a number or a time, and not a word."""
    return not isinstance(cell, str) or bool(split_number(cell) or _CLOCK.match(cell))


def decimal_evidence(cells: Iterable[Cell]) -> tuple[dict[DecimalMark, int], set[str]]:
    """How many cells can only be read with each decimal mark, and the marks of those that read both ways: 1,234."""
    votes: dict[DecimalMark, int] = {".": 0, ",": 0}
    unclear = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and (parts := split_number(cell)):
            if _EITHER.fullmatch(parts[0]):
                unclear.add(parts[0][-4])
            else:
                for mark in votes:
                    votes[mark] += bool(_WRITTEN[mark].fullmatch(parts[0]))
    return votes, unclear


def number(cell: Cell, mark: DecimalMark) -> tuple[float, str]:
    """A cell's number, NaN if it is missing, and the unit written after it. Raises ValueError."""
    if not isinstance(cell, str):
        return cell, ""
    if is_missing(cell):
        return math.nan, ""
    if not (parts := split_number(cell)):
        raise ValueError(f"{cell[:40]!r} is not a number")
    digits, unit = parts
    if not _WRITTEN[mark].fullmatch(digits):
        name = "point" if mark == "." else "comma"
        raise ValueError(f"{cell[:40]!r} is not a number with a decimal {name}, as the file's others are")
    value = float(digits.replace(",", "") if mark == "." else digits.replace(".", "").replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is not finite")
    return value, unit


def is_clock(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_CLOCK.match(cell))


class Clock:
    """Turns a column of time stamps into seconds.

    A date that is not ISO 8601 is never interpreted, as 01/02 reads two ways; it must change at midnight and only then.
    """

    def __init__(self) -> None:
        self._first: datetime | None = None
        self._dates: dict[int, str] = {}
        self._last: float | None = None

    def seconds(self, cell: Cell) -> float:
        text = str(cell)
        if is_missing(text):
            return math.nan
        if text[4:5] == "-" and self._last is None:
            try:
                stamp = datetime.fromisoformat(text.removesuffix(" UTC"))
            except ValueError:
                pass
            else:
                stamp = stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)
                self._first = self._first or stamp
                return (stamp - self._first).total_seconds()
        if self._first or not (match := _CLOCK.fullmatch(text)):
            raise ValueError(f"{text[:40]!r} is not a time stamp like the others")
        return self._time_of_day(*match.groups(default=""))

    def _time_of_day(self, date: str, first: str, second: str, third: str, fraction: str, half: str) -> float:
        # A spreadsheet shows 12:34.5 for minutes and seconds.
        hours, minutes, seconds = map(
            int, ("0", first, second) if fraction and not third else (first, second, third or "0")
        )
        if half:
            hours = hours % 12 + 12 * (half.upper() == "PM")
        time = 3600 * hours + 60 * minutes + seconds + float(f"0.{fraction or 0}")
        if self._last is not None:
            time += DAY * round((self._last - time) / DAY)
        self._last = time
        if self._dates.setdefault(int(time // DAY), date) != date:
            raise ValueError("the date changes, and not at midnight; write dates as 2025-12-31, or split the log")
        return time
