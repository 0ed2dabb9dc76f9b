"""Writes the recording of one run. The calls block, and only one thread at a time may make them."""

import json
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple
from importlib.metadata import version
from pathlib import Path

import numpy as np

from controller_service.exchange.events import EdgeFinder, Event
from controller_service.recording import schema
from controller_service.recording.size_cap import SizeCap
from controller_service.scan.layout import SHUT_DOWN, Layout
from surgeline_core.config.validated import Config
from surgeline_core.files.output import create_folder
from surgeline_core.trace import Array

# Committed data survives a crash of the process. After a checkpoint, which waits for the disk, it survives a power cut.
CHECKPOINT_PERIOD = 2.0  # s
_BYTES_PER_EVENT = 200  # an estimate
_EVENTS_SHARE = 0.1  # the share of the size cap that events may take


class RecordingWriter:
    """Creates the file of the run that began at `started` (seconds since 1970, UTC), or continues it if it exists.

    The methods raise OSError or sqlite3.Error. After an error, the same call can be tried again.
    """

    def __init__(self, config: Config, layout: Layout, state_dir: Path, started: float) -> None:
        self._config = config
        self._layout = layout
        self._started = started
        self.path = schema.path_of(state_dir, started)
        self._cap = SizeCap(self.path, config.recorder.max_size)
        self._max_events = int(_EVENTS_SHARE * config.recorder.max_size / _BYTES_PER_EVENT)
        self._db: sqlite3.Connection | None = None
        self._next_scan = 0
        self._checkpoint_at = 0.0
        self._shutting_down = False

    def _open(self) -> sqlite3.Connection:
        create_folder(self.path.parent)
        self._db = db = schema.connect_for_writing(self.path)
        db.execute("PRAGMA auto_vacuum = FULL")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA wal_autocheckpoint = {self._cap.log_bytes // schema.PAGE_BYTES}")
        db.execute(f"PRAGMA journal_size_limit = {2 * self._cap.log_bytes}")
        if not db.execute("PRAGMA user_version").fetchone()[0]:
            self._create_tables(db)
        self._resume_after_last_block(db)
        return db

    def _create_tables(self, db: sqlite3.Connection) -> None:
        config = json.dumps(self._config.document.table)
        requests = json.dumps([tag.name for tag in self._layout.requests])
        header = (self._started, version("surgeline"), config, schema.encode_tags(self._layout.tags), requests)
        db.executescript(schema.TABLES)
        db.execute("INSERT INTO run VALUES (?, ?, ?, ?, ?)", header)
        db.commit()

    def _resume_after_last_block(self, db: sqlite3.Connection) -> None:
        """Set the next scan's number and the edge finder from the last block in the file, if there is one."""
        self._edges = EdgeFinder(self._layout)
        self._next_scan = 0
        width = len(self._layout.tags)
        newest = "SELECT first_scan, scans, checksum, steady, varying FROM blocks ORDER BY first_scan DESC LIMIT 1"
        for first_scan, scans, checksum, steady, varying in db.execute(newest).fetchall():
            self._next_scan = first_scan + scans
            with suppress(ValueError):  # the block is damaged
                rows = schema.decode_block(scans, checksum, steady, varying, width, np.arange(width)).T
                self._edges.continue_from(rows[-1])  # or the active alarms and states would be stored again

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Open the file if needed, and run one transaction. After an error, the next call opens the file again."""
        try:
            if not self.path.exists():  # it was not created yet, or somebody has removed it
                self._disconnect()
            db = self._db or self._open()
            with db:
                yield db
            if time.perf_counter() > self._checkpoint_at:
                self._checkpoint_at = time.perf_counter() + CHECKPOINT_PERIOD
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        except BaseException:
            self._disconnect()
            raise

    def next_scan(self) -> int:
        """Return the number of the scan that follows the last one in the file."""
        with self._transaction():
            return self._next_scan

    def add_scans(self, first_scan: int, rows: Array) -> None:
        """Store consecutive rows as one block, with the alarms, changes of state and trips that they contain.

        Args:
            first_scan: The number of the first row. The run's first scan has the number 0.
            rows: One row of SI values for each scan. The columns are `layout.tags`.
        """
        with self._transaction() as db:
            if first_scan < self._next_scan:  # an earlier call stored these rows, although it raised an error
                rows = rows[self._next_scan - first_scan :]
                first_scan = self._next_scan
            if not len(rows):
                return
            self._insert_block(db, first_scan, rows)
            events = list(self._edges.events(rows))
            self._insert_events(db, events)
            self._insert_trips(db, self._trip_times(rows, events))
            self._next_scan = first_scan + len(rows)

    def _column(self, rows: Array, name: str) -> Array:
        return rows[:, self._layout.index[name]]

    def _insert_block(self, db: sqlite3.Connection, first_scan: int, rows: Array) -> None:
        block = schema.encode_block(rows)
        self._cap.make_room(db, len(block.steady) + len(block.varying))
        times = self._column(rows, "Scan.time")
        wall_times = self._column(rows, "Scan.wall_time")
        position = (first_scan, len(rows), times[0], times[-1], wall_times.min(), wall_times.max())
        db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (*position, *block))

    def _insert_trips(self, db: sqlite3.Connection, times: list[float]) -> None:
        """Store each trip with the range of time round it that the size cap removes last."""
        before, after = self._config.recorder.keep_before_trip, self._config.recorder.keep_after_trip
        for trip in times:
            db.execute("INSERT OR IGNORE INTO trips VALUES (?, ?, ?)", (trip, trip - before, trip + after))

    def _trip_times(self, rows: Array, events: list[Event]) -> list[float]:
        """Return each Scan.time at which safe mode began. The controller's own shut-down is not a trip."""
        has_request = self._column(rows, "Request.id") > 0
        is_shut_down = self._column(rows, "Request.code") == self._layout.request_codes[SHUT_DOWN.name]
        # True in every row from the shut-down request on, which may have been in an earlier block.
        shutting_down = np.maximum.accumulate(has_request & is_shut_down) | self._shutting_down
        self._shutting_down = bool(shutting_down[-1])

        times = []
        for event in events:
            if event.name == "Control.mode" and event.new == "safe":
                row = np.argmax(self._column(rows, "Scan.wall_time") == event.time)
                if not shutting_down[row]:
                    times.append(float(self._column(rows, "Scan.time")[row]))
        return times

    def add_events(self, events: Iterable[Event]) -> None:
        """Store events that do not show in the rows, such as who asked for a change."""
        with self._transaction() as db:
            self._insert_events(db, list(events))

    def _insert_events(self, db: sqlite3.Connection, events: list[Event]) -> None:
        if events:
            db.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)", map(astuple, events))
            # Keep only the newest events.
            db.execute("DELETE FROM events WHERE rowid <= (SELECT max(rowid) FROM events) - ?", (self._max_events,))

    def _disconnect(self) -> None:
        db, self._db = self._db, None
        if db:
            with suppress(sqlite3.Error):
                db.close()

    def close(self) -> None:
        """Close the recording. Its write-ahead log is merged into it and removed, unless a reader has it open."""
        if self._db:
            with suppress(sqlite3.Error):
                self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                self._db.execute("PRAGMA journal_mode = DELETE")
        self._disconnect()
