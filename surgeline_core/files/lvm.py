"""LabVIEW's measurement files (LVM) as a plain table.

A file has one or more segments. Each may begin with a header of its own, which gives every channel's unit, first time
and time step. The times are in one column (X_Value), in one before each channel, or in none.
"""

import math
from collections.abc import Iterator

from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell, Clock, is_value
from surgeline_core.files.headings import heading_text
from surgeline_core.files.rows import Row, Rows

_TIME = "x_value"


def is_lvm(rows: Rows) -> bool:
    """Whether these are the rows of such a file."""
    first = next(iter(rows), None)
    return first is not None and " ".join(map(str, first.cells)).lower().startswith("labview measurement")


def _number(cell: Cell) -> float:
    """LabVIEW writes no thousands separators. NaN if the cell is not a number."""
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return math.nan


class _Segment:
    """The channels of one segment.

    Args:
        names: The row that begins with X_Value.
        settings: The rows of the headers so far, by their first cell in lower case.
    """

    def __init__(self, names: list[Cell], settings: dict[str, list[Cell]]) -> None:
        self._settings, self._count = settings, 0
        self._time_places: dict[int, int] = {}  # for each channel's place, that of its times
        unit = str(self.setting("x_unit_label", 1))
        self.is_in_seconds = unit.lower() in ("", "time", "s", "sec", "seconds")
        self.headings: list[Cell] = [heading_text(str(names[0]), "s" if self.is_in_seconds else unit)]
        time_place = 0
        for place, name in enumerate(map(str, names[1:]), 1):
            if name.lower() == _TIME:
                time_place = place
            elif not (name.lower() == "comment" and place == len(names) - 1):
                self._time_places[place] = time_place
            unit = str(self.setting("y_unit_label", place)) if place in self._time_places else ""
            self.headings.append("" if place == time_place else heading_text(name, unit))

    def setting(self, key: str, place: int) -> Cell:
        """Return a channel's entry in the header. It stands above the channel, or above its times."""
        cells = self._settings.get(key, [])
        places = (at for at in (place, self._time_places.get(place)) if at and at < len(cells))
        return next((cells[at] for at in places if cells[at] != ""), "")

    def samples(self, cells: list[Cell]) -> dict[float, dict[int, Cell]]:
        """Return the values in the segment's next row, by their time in s and their place. Raises ValueError."""
        samples: dict[float, dict[int, Cell]] = {}
        for place, time_place in self._time_places.items():
            if place < len(cells) and cells[place] != "":
                time = _number(cells[time_place])
                if cells[time_place] == "":
                    time = _number(self.setting("x0", place)) + self._count * _number(self.setting("delta_x", place))
                if not math.isfinite(time):
                    raise ValueError("this row has no X_Value, and its header has no X0 and Delta_X")
                samples.setdefault(time, {})[place] = cells[place]
        self._count += 1
        return samples


def _table_rows(rows: Rows) -> Iterator[Row]:
    settings: dict[str, list[Cell]] = {}
    segment, clock = None, Clock()
    first_start = start = last_time = math.nan  # the first two are on `clock`
    shift: float | None = None  # what is added to this segment's times
    for line, cells, _ in rows:
        try:
            key = str(cells[0]).lower()
            if key == _TIME:
                segment, shift = _Segment(cells, settings), None
                if is_value(began := segment.setting("time", 1)):
                    start = clock.seconds(began)
                    first_start = start if math.isnan(first_start) else first_start
                yield Row(line, list(segment.headings))
            elif key and not is_value(cells[0]):
                settings[key] = cells
            elif segment:
                for time, values in segment.samples(cells).items():
                    if shift is None:  # in a segment whose times begin again, they count from its header's Time
                        begins_again = time <= last_time and segment.is_in_seconds and not math.isnan(start)
                        shift = start - first_start if begins_again else 0.0
                    last_time = round(time + shift, 9)
                    yield Row(line, [last_time, *(values.get(place, "") for place in range(1, max(values) + 1))])
        except ValueError as error:
            raise BadInputError(f"{rows.name}:{line}: {error}") from None
    if segment is None:
        raise BadInputError(f"{rows.name}: this LabVIEW file has no row of names that begins with X_Value")


def as_table(rows: Rows) -> Rows:
    """Return a header and one row for each time. Columns keep their places, and the first is the time."""
    return rows.rearranged(lambda: _table_rows(rows))
