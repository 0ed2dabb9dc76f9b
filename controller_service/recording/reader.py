"""Reading a recording, also while it is being written or after its writer was killed."""

import json
import math
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from controller_service.exchange.events import Event
from controller_service.recording import schema
from surgeline_core.config.document import Table
from surgeline_core.config.load import Config, config_from_table
from surgeline_core.errors import BadInputError
from surgeline_core.tags import find_tag
from surgeline_core.trace import Array, Trace

_PART_SCANS = 10_000
_ROUNDING = 1e-9


class Block(NamedTuple):
    first_scan: int  # counted from 0, the run's first
    scans: int
    start: float  # Scan.time of its first and last row
    end: float
    wall_start: float
    wall_end: float


@dataclass(frozen=True)
class Stretch:
    """Scans that follow one another with none left out, from `start` to `end` in seconds of the run."""

    first_scan: int
    scans: int
    start: float
    end: float


class Recording:
    """One run, as it stood when it was opened. Values are in SI, and times in seconds from the run's first scan."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading():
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
        with self._reading():
            (run,) = self._query("SELECT started, release, config, tags, requests FROM run")
            self.started, self.release = float(run[0]), str(run[1])  # seconds since 1970, UTC; who wrote it
            self.config_table: Table = json.loads(run[2])
            self.tags = {tag.name: tag for tag in schema.decode_tags(run[3])}
            self.requests: list[str] = json.loads(run[4])  # the tag behind each Request.code
        self.index = {name: place for place, name in enumerate(self.tags)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise BadInputError(f"{self.path}: the recording is damaged or cannot be read: {error}") from None

    def _query(self, query: str, *values: object) -> list[Any]:
        """All rows at once, since an open query would keep the writer from emptying its log."""
        with self._reading():
            return self._db.execute(query, values).fetchall()

    @cached_property
    def config(self) -> Config:
        """The effective config, with flags and retained values, as the run began."""
        return config_from_table(self.config_table, f"{self.path}: its config")

    @cached_property
    def blocks(self) -> list[Block]:
        return self.blocks_on_the_clock(-math.inf, math.inf)

    def blocks_on_the_clock(self, earliest: float, latest: float) -> list[Block]:
        """The blocks that touch a range of seconds since 1970."""
        query = f"SELECT {', '.join(Block._fields)} FROM blocks INDEXED BY blocks_in_time"
        found = self._query(f"{query} WHERE wall_end >= ? AND wall_start <= ? ORDER BY first_scan", earliest, latest)
        return [Block(*row) for row in found]

    @cached_property
    def stretches(self) -> list[Stretch]:
        """More than one, or a first that does not begin with scan 0, means that scans were removed or lost."""
        stretches: list[Stretch] = []
        for block in self.blocks:
            stretch = Stretch(*block[:4])
            if stretches and stretches[-1].first_scan + stretches[-1].scans == block.first_scan:
                earlier = stretches.pop()
                stretch = Stretch(earlier.first_scan, earlier.scans + block.scans, earlier.start, block.end)
            stretches.append(stretch)
        return stretches

    @property
    def trips(self) -> list[float]:
        return [time for (time,) in self._query("SELECT time FROM trips ORDER BY time")]

    def events(self) -> list[Event]:
        """Their times are in seconds since 1970."""
        return [Event(*row) for row in self._query("SELECT * FROM events ORDER BY time, rowid")]

    def read(self, block: Block, names: Sequence[str]) -> Array:
        """One row of values for each name; they are empty if the size cap has removed the block meanwhile."""
        columns = np.array([self.index[name] for name in names])
        query = "SELECT scans, checksum, steady, varying FROM blocks WHERE first_scan = ?"
        for scans, checksum, steady, varying in self._query(query, block.first_scan):
            try:
                return schema.decode_block(scans, checksum, steady, varying, len(self.index), columns)
            except ValueError as error:
                place = f"the scans from {block.start:g} s to {block.end:g} s"
                raise BadInputError(f"{self.path}: {place} are damaged ({error}); pick a time without them") from None
        return np.empty((len(names), 0))

    def _names(self, names: Iterable[str] | None) -> list[str]:
        try:
            return list(self.tags) if names is None else [find_tag(self.tags.values(), name).name for name in names]
        except ValueError as error:
            raise BadInputError(f"{self.path}: {error}") from None

    def _between(self, after: float, before: float) -> list[Block]:
        return [block for block in self.blocks if block.end >= after - _ROUNDING and block.start <= before + _ROUNDING]

    def _trace(self, blocks: Sequence[Block], names: Sequence[str]) -> Trace:
        values, filled = np.empty((1 + len(names), sum(block.scans for block in blocks))), 0
        for block in blocks:
            part = self.read(block, ["Scan.time", *names])
            values[:, filled : filled + part.shape[1]] = part
            filled += part.shape[1]
        time, *columns = values[:, :filled]
        return Trace(time, {name: self.tags[name] for name in names}, dict(zip(names, columns, strict=True)))

    def trace(self, names: Iterable[str] | None = None, after: float = 0.0, before: float = math.inf) -> Trace:
        """Some tags, or all, in memory at once: 8 bytes for each tag and scan. See `stretches` for gaps."""
        return self._trace(self._between(after, before), self._names(names)).between(after, before)

    def parts(
        self, names: Iterable[str] | None = None, after: float = 0.0, before: float = math.inf
    ) -> Iterator[Trace]:
        """The same as `trace`, a few thousand scans at a time."""
        names, blocks, scans = self._names(names), [], 0
        for block in self._between(after, before):
            blocks.append(block)
            if (scans := scans + block.scans) >= _PART_SCANS:
                yield self._trace(blocks, names).between(after, before)
                blocks, scans = [], 0
        if blocks:
            yield self._trace(blocks, names).between(after, before)


def _connect(path: Path) -> sqlite3.Connection:
    # On a read-only medium SQLite cannot make its lock file, and nothing can be writing there either.
    frozen = not os.access(path.parent, os.W_OK) and not Path(f"{path}-shm").exists()
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro&immutable={frozen:d}", uri=True)


def _newest(folder: Path) -> Path | None:
    return next(reversed(schema.recordings_in(schema.folder_of(folder)) or schema.recordings_in(folder)), None)


def is_recording(path: Path) -> bool:
    """Whether this is for `open_recording` rather than, say, a CSV reader: an SQLite file, or a state directory."""
    try:
        if path.is_dir():
            return _newest(path) is not None
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def open_recording(path: Path) -> Recording:
    """Open a recording, or the newest one of a state directory, for use in `with`. Raises BadInputError."""
    try:
        if path.is_dir():
            if (newest := _newest(path)) is None:
                raise BadInputError(f"{path}: this folder holds no recording")
            return Recording(newest)
        path.open("rb").close()
    except OSError as error:
        raise BadInputError(f"{path}: cannot be read: {error.strerror}") from None
    if not is_recording(path):
        raise BadInputError(f"{path}: not a Surgeline recording; those are in recordings/ under the state directory")
    return Recording(path)
