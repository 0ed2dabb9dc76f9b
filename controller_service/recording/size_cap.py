"""Keeps the total size of the recordings in a folder under a cap.

The oldest blocks are removed first. Blocks near a trip are kept until no other block is left, or until they take
more than TRIPS_SHARE of the space.
"""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from controller_service.recording import schema

# Above this share of the cap, blocks near old trips are removed too.
# Otherwise they would leave no room to record the time before the next trip.
TRIPS_SHARE = 0.5
# Bytes. If the cap was lowered, the new size is reached in steps, and recording continues between the steps.
_MAX_FREED_AT_ONCE = 16e6
_RECOUNT_PERIOD = 10.0  # s between two checks of the other recordings' sizes
_NEAR_TRIP = "EXISTS (SELECT 1 FROM trips WHERE keep_until >= start AND keep_from <= end)"
_BLOCKS = "blocks INDEXED BY blocks_in_time"


@dataclass(frozen=True)
class _Usage:
    """The space that one recording takes."""

    size: int  # bytes
    size_near_trips: float  # bytes, estimated from the share of its blocks that are near a trip
    can_shrink: bool  # whether space can be freed without removing a block near a trip


def _side_files(path: Path) -> list[Path]:
    """Return the paths of the files that SQLite keeps beside a database."""
    return [Path(f"{path}{ending}") for ending in ("-wal", "-shm", "-journal")]


def _size_on_disk(path: Path) -> int:
    size = 0
    for part in (path, *_side_files(path)):
        with suppress(FileNotFoundError):
            size += part.stat().st_size
    return size


def _size_in_use(db: sqlite3.Connection) -> int:
    pages, free = (db.execute(f"PRAGMA {count}").fetchone()[0] for count in ("page_count", "freelist_count"))
    return (pages - free) * schema.PAGE_BYTES


def _usage(db: sqlite3.Connection, size: int) -> _Usage:
    blocks, near_trips = db.execute(f"SELECT count(*), total({_NEAR_TRIP}) FROM {_BLOCKS}").fetchone()
    return _Usage(size, size * near_trips / max(blocks, 1), can_shrink=near_trips < blocks or not blocks)


def _remove_blocks(db: sqlite3.Connection, to_free: float, *, keep_trips: bool) -> int:
    """Remove the oldest blocks until `to_free` bytes are free, and return the number of bytes that were freed."""
    before = _size_in_use(db)
    freed = 0
    oldest = f"SELECT first_scan FROM {_BLOCKS} WHERE NOT (? AND {_NEAR_TRIP}) ORDER BY first_scan LIMIT 10000"
    for block in db.execute(oldest, (keep_trips,)).fetchall():
        db.execute("DELETE FROM blocks WHERE first_scan = ?", block)
        if (freed := before - _size_in_use(db)) >= to_free:
            break
    if not keep_trips:  # also remove the trips whose blocks are all gone
        db.execute(f"DELETE FROM trips WHERE keep_until < (SELECT start FROM {_BLOCKS} ORDER BY first_scan LIMIT 1)")
    return freed


@contextmanager
def _open_earlier_run(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(schema.connect_for_writing(path)) as db, db:
        if db.execute("PRAGMA user_version").fetchone()[0] != schema.FORMAT_VERSION:
            raise sqlite3.DatabaseError("another version")
        yield db


class SizeCap:
    """Removes old blocks, from the present run and from earlier runs, to make room for new ones.

    Args:
        own_path: The recording of the present run. The other recordings in its folder count towards the cap too.
        max_size: The cap, in bytes.

    Attributes:
        log_bytes: The size at which the writer must empty its write-ahead log.
    """

    def __init__(self, own_path: Path, max_size: float) -> None:
        self._own_path = own_path
        self.log_bytes = int(min(max_size / 32, 4e6))
        self._usable_bytes = max_size - 2 * self.log_bytes - 100e3  # the rest is for SQLite's side files
        # More is freed than is needed, so that most new blocks need no removal.
        self._extra_to_free = min(max_size / 50, 4e6)
        self._others: dict[Path, _Usage] = {}  # the earlier runs, oldest first
        self._others_size = 0
        self._recount_at = 0.0

    def _recount(self) -> None:
        """Update the usage of the earlier runs. Only a file whose size has changed is opened."""
        known = self._others
        self._others = {}
        for path in schema.recordings_in(self._own_path.parent):
            if path != self._own_path and (size := _size_on_disk(path)):
                unchanged = path in known and known[path].size == size
                self._others[path] = known[path] if unchanged else self._measure(path)
        self._others_size = sum(usage.size for usage in self._others.values())
        self._recount_at = time.perf_counter() + _RECOUNT_PERIOD

    @staticmethod
    def _measure(path: Path) -> _Usage:
        size = _size_on_disk(path)
        try:
            with _open_earlier_run(path) as db:
                return _usage(db, size)
        except sqlite3.Error:  # its content is unknown, so it is kept as if all of it were near a trip
            return _Usage(size, size, can_shrink=False)

    def make_room(self, db: sqlite3.Connection, needed: int) -> None:
        """Free space for a block of `needed` bytes that is about to go into `db`, the present run."""
        if time.perf_counter() > self._recount_at:
            self._recount()
        # The block counts four times: for a while it is also in the write-ahead log, and so are the pages that
        # SQLite moves to close the gaps in the file.
        excess = self._others_size + _size_in_use(db) + 4 * needed - self._usable_bytes
        if excess <= 0:
            return
        to_free = min(excess + self._extra_to_free, _MAX_FREED_AT_ONCE)
        usages = (*self._others.values(), _usage(db, _size_in_use(db)))
        if sum(usage.size_near_trips for usage in usages) <= TRIPS_SHARE * self._usable_bytes:
            to_free = self._free_oldest(db, to_free, keep_trips=True)
        if to_free > 0:
            self._free_oldest(db, to_free, keep_trips=False)
        self._recount()

    def _free_oldest(self, db: sqlite3.Connection, to_free: float, *, keep_trips: bool) -> float:
        """Free `to_free` bytes: first from the earlier runs, then from `db`. Return how many are still to be freed."""
        for path, usage in self._others.items():
            if to_free > 0 and (usage.can_shrink or not keep_trips):
                to_free -= self._shrink(path, to_free, keep_trips=keep_trips)
        if to_free > 0:
            to_free -= _remove_blocks(db, to_free, keep_trips=keep_trips)
        return to_free

    @staticmethod
    def _shrink(path: Path, to_free: float, *, keep_trips: bool) -> int:
        """Remove blocks from an earlier run, and delete its file if none is left. Return the bytes that were freed."""
        before = _size_on_disk(path)
        if not before:
            return 0
        try:
            with _open_earlier_run(path) as db:
                _remove_blocks(db, to_free, keep_trips=keep_trips)
                empty = not db.execute("SELECT 1 FROM blocks LIMIT 1").fetchall()
            # If the write-ahead log still exists after our connection has closed, somebody else has the file open.
            delete = empty and not Path(f"{path}-wal").exists()
        except sqlite3.OperationalError:  # busy, read-only or out of space: the file itself may be intact
            delete = False
        except sqlite3.DatabaseError:  # damaged, or of another version: it may hold a trip
            delete = not keep_trips
        if delete:
            for part in (path, *_side_files(path)):
                with suppress(OSError):
                    part.unlink()
        return max(0, before - _size_on_disk(path))
