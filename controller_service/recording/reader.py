"""Reading a recording, also while it is being written or after its writer was killed."""

import json
import math
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from controller_service.exchange.events import CLOCK_SET, Event
from controller_service.recording import schema
from surgeline_core.config.document import Table
from surgeline_core.config.load import config_from_table
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.tags import find_tag
from surgeline_core.trace import Array, Trace

_PART_SCANS = 10_000  # `Recording.parts` ends a part once it has this many scans
_BLOCKS_IN_A_QUERY = 1000
_ROUNDING = 1e-9  # s of tolerance when times are compared
_CLOCK_STEP = 0.25  # s; a smaller difference between the wall clock and the run's time may be a late scan
_STORED_WITHIN = 1.0  # s; events are stored in the order of time, to within this


class Block(NamedTuple):
    """The position in the run of one stored block of consecutive scans."""

    first_scan: int  # the run's first scan has the number 0
    scans: int
    start: float  # Scan.time of its first row, in s
    end: float  # Scan.time of its last row, in s
    wall_start: float  # its earliest Scan.wall_time, in seconds since 1970, UTC
    wall_end: float  # its latest Scan.wall_time


_SELECT_BLOCKS = f"SELECT {', '.join(Block._fields)} FROM blocks INDEXED BY blocks_in_time"


class _Clock(NamedTuple):
    """A part of the run in which nobody set the wall clock. `start` and `end` are in seconds since the first scan."""

    origin: float  # the wall time at which the run's time would be 0
    start: float
    end: float

    def misfit(self, wall_time: float, earliest: float) -> float:
        """How far a wall time lies outside this part, or before `earliest` in the run's time, in s."""
        time = wall_time - self.origin
        return max(self.start - time, time - self.end, earliest - time, 0.0)


@dataclass(frozen=True)
class Stretch:
    """Consecutive scans with no gap. `start` and `end` are in seconds since the run's first scan."""

    first_scan: int
    scans: int
    start: float
    end: float


class Recording:
    """Read access to the recording of one run. Raises BadInputError if the file is damaged or is not a recording.

    Values are in SI. Times are in seconds since the run's first scan, unless a method says otherwise. `blocks` is
    read only once, so `trace` and `parts` do not return scans that are recorded after that.

    Attributes:
        started: When the run began, in seconds since 1970, UTC.
        release: The version of Surgeline that wrote the file.
        config_table: The run's config, not yet validated.
        tags: The recorded tags, by name.
        index: The column of each tag, by name.
        requests: The name of the tag for each value of `Request.code`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._translate_errors():
            self._db = _connect(path)
        try:
            self._read_header()
        except BaseException:
            self.close()
            raise

    def _read_header(self) -> None:
        if self._query("PRAGMA application_id") != [(schema.APPLICATION_ID,)]:
            raise BadInputError(f"{self.path}: not a Surgeline recording")
        if (found := self._query("PRAGMA user_version")[0][0]) != schema.FORMAT_VERSION:
            raise BadInputError(f"{self.path}: this release reads version {schema.FORMAT_VERSION}, not {found}")
        with self._translate_errors():
            (run,) = self._query("SELECT started, release, config, tags, requests FROM run")
            started, release, config, tags, requests = run
            self.started = float(started)
            self.release = str(release)
            self.config_table: Table = json.loads(config)
            self.tags = {tag.name: tag for tag in schema.decode_tags(tags)}
            self.requests: list[str] = json.loads(requests)
        self.index = {name: place for place, name in enumerate(self.tags)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self._db.close()

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise BadInputError(f"{self.path}: the recording is damaged or cannot be read: {error}") from None

    def _query(self, query: str, *values: object) -> list[Any]:
        """Fetch all rows at once. An open query would keep the writer from emptying its write-ahead log."""
        with self._translate_errors():
            return self._db.execute(query, values).fetchall()

    @cached_property
    def config(self) -> Config:
        """The effective config at the start of the run, including flags and retained values."""
        return config_from_table(self.config_table, f"{self.path}: its config")

    @cached_property
    def blocks(self) -> list[Block]:
        """All blocks, oldest first."""
        return [Block(*row) for row in self._query(f"{_SELECT_BLOCKS} ORDER BY first_scan")]

    def blocks_in_wall_time(self, start: float, end: float, from_scan: int | None = None) -> Iterator[Block]:
        """Yield the blocks that overlap a range of time, in seconds since 1970, UTC. They are looked up as needed.

        If `start` is later than `end`, the newest comes first. With `from_scan`, the first has that scan or follows it.
        """
        is_forward = start <= end
        beyond, order = ("first_scan + scans > ?", "ASC") if is_forward else ("first_scan <= ?", "DESC")
        query = f"{_SELECT_BLOCKS} WHERE wall_end >= ? AND wall_start <= ? AND {beyond} ORDER BY first_scan {order}"
        scan = (0 if is_forward else math.inf) if from_scan is None else from_scan
        while rows := self._query(f"{query} LIMIT {_BLOCKS_IN_A_QUERY}", *sorted((start, end)), scan):
            yield from (Block(*row) for row in rows)
            last = Block(*rows[-1])
            scan = last.first_scan + last.scans if is_forward else last.first_scan - 1

    @cached_property
    def stretches(self) -> list[Stretch]:
        """The parts of the recording that have no gap, oldest first.

        If there is more than one, or if the first does not begin with scan 0, scans were removed or lost.
        """
        stretches: list[Stretch] = []
        for block in self.blocks:
            stretch = Stretch(block.first_scan, block.scans, block.start, block.end)
            if stretches and stretches[-1].first_scan + stretches[-1].scans == block.first_scan:
                earlier = stretches.pop()
                stretch = Stretch(earlier.first_scan, earlier.scans + block.scans, earlier.start, block.end)
            stretches.append(stretch)
        return stretches

    @property
    def trips(self) -> list[float]:
        """The time of each trip, in seconds since the run's first scan."""
        return [time for (time,) in self._query("SELECT time FROM trips ORDER BY time")]

    def events(self) -> list[Event]:
        """Return all events, oldest first. Their times are in seconds since 1970, UTC."""
        return [Event(*row) for row in self._query("SELECT * FROM events ORDER BY time, rowid")]

    def timed_events(self) -> list[tuple[float, Event]]:
        """Return all events in order, each with its time in seconds since the run's first scan.

        If the wall clock was set during the run, an event belongs to the scans with its wall time. After a step back
        there may be two such; the events that were stored before it then decide.
        """
        clocks: list[_Clock] = []
        for block in self.blocks:
            origin = block.wall_start - block.start
            if abs(block.wall_end - block.end - origin) > _CLOCK_STEP and len(self.blocks) > 1:
                continue  # the step lies inside this block
            if clocks and abs(origin - clocks[-1].origin) <= _CLOCK_STEP:
                clocks[-1] = clocks[-1]._replace(end=block.end)
            else:
                clocks.append(_Clock(origin, block.start, block.end))
        timed, latest = [], -math.inf
        for row in self._query("SELECT * FROM events ORDER BY rowid") if clocks else ():
            event = Event(*row)
            if event.name == CLOCK_SET:
                clock = min(clocks, key=lambda clock: abs(clock.origin + clock.start - event.time))
            else:
                clock = min(clocks, key=lambda clock: clock.misfit(event.time, latest - _STORED_WITHIN))
            timed.append((latest := event.time - clock.origin, event))
        return sorted(timed, key=itemgetter(0))

    def read(self, block: Block, names: Sequence[str]) -> Array:
        """Return one row for each tag in `names`, with its value in each scan of the block.

        The rows are empty if the size cap has removed the block since it was listed.
        """
        columns = np.array([self.index[name] for name in names])
        query = "SELECT scans, checksum, steady, varying FROM blocks WHERE first_scan = ?"
        for scans, checksum, steady, varying in self._query(query, block.first_scan):
            try:
                return schema.decode_block(scans, checksum, steady, varying, len(self.index), columns)
            except ValueError as error:
                place = f"the scans from {block.start:g} s to {block.end:g} s"
                raise BadInputError(f"{self.path}: {place} are damaged ({error}); pick a time without them") from None
        return np.empty((len(names), 0))

    def _resolve_names(self, names: Iterable[str] | None) -> list[str]:
        try:
            return list(self.tags) if names is None else [find_tag(self.tags.values(), name).name for name in names]
        except ValueError as error:
            raise BadInputError(f"{self.path}: {error}") from None

    def _blocks_between(self, after: float, before: float) -> list[Block]:
        return [block for block in self.blocks if block.end >= after - _ROUNDING and block.start <= before + _ROUNDING]

    def _trace(self, blocks: Sequence[Block], names: Sequence[str]) -> Trace:
        values = np.empty((1 + len(names), sum(block.scans for block in blocks)))
        filled = 0
        for block in blocks:
            part = self.read(block, ["Scan.time", *names])
            values[:, filled : filled + part.shape[1]] = part
            filled += part.shape[1]
        time, *columns = values[:, :filled]
        return Trace(time, {name: self.tags[name] for name in names}, dict(zip(names, columns, strict=True)))

    def trace(self, names: Iterable[str] | None = None, after: float = 0.0, before: float = math.inf) -> Trace:
        """Read tags into memory, which takes 8 bytes for each tag and scan. See `stretches` for gaps.

        Args:
            names: The tags to read. None reads all.
            after: The start of the range, in seconds since the run's first scan.
            before: The end of the range, likewise.
        """
        return self._trace(self._blocks_between(after, before), self._resolve_names(names)).between(after, before)

    def parts(
        self, names: Iterable[str] | None = None, after: float = 0.0, before: float = math.inf
    ) -> Iterator[Trace]:
        """Yield the same values as `trace`, in parts of about _PART_SCANS scans, to limit the memory in use."""
        names = self._resolve_names(names)
        blocks: list[Block] = []
        scans = 0
        for block in self._blocks_between(after, before):
            blocks.append(block)
            scans += block.scans
            if scans >= _PART_SCANS:
                yield self._trace(blocks, names).between(after, before)
                blocks = []
                scans = 0
        if blocks:
            yield self._trace(blocks, names).between(after, before)


def _connect(path: Path) -> sqlite3.Connection:
    # On a read-only medium SQLite cannot create its lock file. No writer can be active there, so no lock is needed.
    immutable = not os.access(path.parent, os.W_OK) and not Path(f"{path}-shm").exists()
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro&immutable={immutable:d}", uri=True)


def _newest_recording(folder: Path) -> Path | None:
    """`folder` is either a state directory or a folder of recordings."""
    recordings = schema.recordings_in(schema.recordings_folder(folder)) or schema.recordings_in(folder)
    return recordings[-1] if recordings else None


def is_recording(path: Path) -> bool:
    """Return whether `path` is for `open_recording`: an SQLite file, or a directory that has a recording."""
    try:
        if path.is_dir():
            return _newest_recording(path) is not None
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def open_recording(path: Path) -> Recording:
    """Open a recording, or the newest one of a state directory, for use in `with`. Raises BadInputError."""
    try:
        if path.is_dir():
            if (newest := _newest_recording(path)) is None:
                raise BadInputError(f"{path}: this folder holds no recording")
            return Recording(newest)
        path.open("rb").close()
    except OSError as error:
        raise BadInputError(f"{path}: cannot be read: {error.strerror}") from None
    if not is_recording(path):
        raise BadInputError(f"{path}: not a Surgeline recording; those are in recordings/ under the state directory")
    return Recording(path)
