"""Keeping all the recordings of a folder under one size. The oldest scans go first, but those round a trip go last."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from controller_service.recording import schema

# Past this share of the cap the oldest trips go too, or they would leave no room for the time before the next one.
TRIPS_SHARE = 0.5
_MOST_AT_ONCE = 16e6  # so that a cap that was lowered is reached in steps, and recording goes on meanwhile
_RECOUNT_PERIOD = 10.0
_NEAR_TRIP = "EXISTS (SELECT 1 FROM trips WHERE keep_until >= start AND keep_from <= end)"
_BLOCKS = "blocks INDEXED BY blocks_in_time"


@dataclass(frozen=True)
class _Usage:
    size: int
    near_trips: float  # bytes
    has_spare: bool


def _companions(path: Path) -> list[Path]:
    return [Path(f"{path}{ending}") for ending in ("-wal", "-shm", "-journal")]


def _size_on_disk(path: Path) -> int:
    size = 0
    for part in (path, *_companions(path)):
        with suppress(FileNotFoundError):
            size += part.stat().st_size
    return size


def _size_in_use(db: sqlite3.Connection) -> int:
    pages, free = (db.execute(f"PRAGMA {count}").fetchone()[0] for count in ("page_count", "freelist_count"))
    return (pages - free) * schema.PAGE_BYTES


def _usage(db: sqlite3.Connection, size: int) -> _Usage:
    blocks, near_trips = db.execute(f"SELECT count(*), total({_NEAR_TRIP}) FROM {_BLOCKS}").fetchone()
    return _Usage(size, size * near_trips / max(blocks, 1), has_spare=near_trips < blocks or not blocks)


def _remove_blocks(db: sqlite3.Connection, wanted: float, *, spare_only: bool) -> int:
    """Remove the oldest blocks until some bytes are free, and return how many are."""
    before, freed = _size_in_use(db), 0
    oldest = f"SELECT first_scan FROM {_BLOCKS} WHERE NOT (? AND {_NEAR_TRIP}) ORDER BY first_scan LIMIT 10000"
    for block in db.execute(oldest, (spare_only,)).fetchall():
        db.execute("DELETE FROM blocks WHERE first_scan = ?", block)
        if (freed := before - _size_in_use(db)) >= wanted:
            break
    if not spare_only:
        db.execute(f"DELETE FROM trips WHERE keep_until < (SELECT start FROM {_BLOCKS} ORDER BY first_scan LIMIT 1)")
    return freed


@contextmanager
def _earlier_run(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(schema.connect_for_writing(path)) as db, db:
        if db.execute("PRAGMA user_version").fetchone()[0] != schema.FORMAT_VERSION:
            raise sqlite3.DatabaseError("another version")
        yield db


class SizeCap:
    def __init__(self, own: Path, max_size: float) -> None:
        self._own = own
        self.log_bytes = int(min(max_size / 32, 4e6))  # the write-ahead log is emptied at this size
        self._room = max_size - 2 * self.log_bytes - 100e3
        self._ahead = min(max_size / 50, 4e6)  # freed beyond need, so that this is not work for every block
        self._others: dict[Path, _Usage] = {}
        self._others_size, self._recount_at = 0, 0.0

    def _recount(self) -> None:
        known, self._others = self._others, {}
        for path in schema.recordings_in(self._own.parent):
            if path != self._own and (size := _size_on_disk(path)):
                self._others[path] = known[path] if path in known and known[path].size == size else self._survey(path)
        self._others_size = sum(usage.size for usage in self._others.values())
        self._recount_at = time.monotonic() + _RECOUNT_PERIOD

    @staticmethod
    def _survey(path: Path) -> _Usage:
        size = _size_on_disk(path)
        try:
            with _earlier_run(path) as db:
                return _usage(db, size)
        except sqlite3.Error:  # nobody knows what is in it, so it counts as precious
            return _Usage(size, size, has_spare=False)

    def make_room(self, db: sqlite3.Connection, needed: int) -> None:
        """Free space for a block that is about to go into `db`, the present run."""
        if time.monotonic() > self._recount_at:
            self._recount()
        # The block is in the write-ahead log as well, for a while, with the pages that move to close the gaps.
        excess = self._others_size + _size_in_use(db) + 4 * needed - self._room
        if excess <= 0:
            return
        wanted = min(excess + self._ahead, _MOST_AT_ONCE)
        near_trips = sum(usage.near_trips for usage in (*self._others.values(), _usage(db, _size_in_use(db))))
        for spare_only in (True, False) if near_trips <= TRIPS_SHARE * self._room else (False,):
            for path, usage in self._others.items():
                if wanted > 0 and (usage.has_spare or not spare_only):
                    wanted -= self._shrink(path, wanted, spare_only=spare_only)
            if wanted > 0:
                wanted -= _remove_blocks(db, wanted, spare_only=spare_only)
        self._recount()

    @staticmethod
    def _shrink(path: Path, wanted: float, *, spare_only: bool) -> int:
        before = _size_on_disk(path)
        if not before:
            return 0
        try:
            with _earlier_run(path) as db:
                _remove_blocks(db, wanted, spare_only=spare_only)
                empty = not db.execute("SELECT 1 FROM blocks LIMIT 1").fetchall()
            # A write-ahead log outlives our connection only if somebody else has the file open.
            finished = empty and not _companions(path)[0].exists()
        except sqlite3.OperationalError:  # busy, read-only or out of space: the file itself may be sound
            finished = False
        except sqlite3.DatabaseError:
            finished = not spare_only
        for part in (path, *_companions(path)) if finished else ():
            with suppress(OSError):
                part.unlink()
        return max(0, before - _size_on_disk(path))
