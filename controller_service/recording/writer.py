"""Writing one run's recording. This blocks, and is used from one thread at a time."""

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
from surgeline_core.config.load import Config
from surgeline_core.trace import Array

# A commit survives the death of the process. A checkpoint, which waits for the disk, survives a power cut too.
CHECKPOINT_PERIOD = 2.0
_BYTES_PER_EVENT = 200
_EVENTS_SHARE = 0.1  # of the size cap


class RecordingWriter:
    """Creates the run's file, or carries on with it. Raises OSError or sqlite3.Error, and can then be tried again."""

    def __init__(self, config: Config, layout: Layout, state_dir: Path, started: float) -> None:
        self._config, self._layout, self._started = config, layout, started
        self.path = schema.path_of(state_dir, started)
        self._cap = SizeCap(self.path, config.recorder.max_size)
        self._most_events = int(_EVENTS_SHARE * config.recorder.max_size / _BYTES_PER_EVENT)
        self._db: sqlite3.Connection | None = None
        self._next_scan, self._checkpoint_at = 0, 0.0
        self._shutting_down = False

    def _open(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._db = db = schema.connect_for_writing(self.path)
        db.execute("PRAGMA auto_vacuum = FULL")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA wal_autocheckpoint = {self._cap.log_bytes // schema.PAGE_BYTES}")
        db.execute(f"PRAGMA journal_size_limit = {2 * self._cap.log_bytes}")
        if not db.execute("PRAGMA user_version").fetchone()[0]:
            config, layout = json.dumps(self._config.document.table), self._layout
            requests = json.dumps([tag.name for tag in layout.requests])
            header = (self._started, version("surgeline"), config, schema.encode_tags(layout.tags), requests)
            db.executescript(schema.TABLES)
            db.execute("INSERT INTO run VALUES (?, ?, ?, ?, ?)", header)
            db.commit()
        self._edges, self._next_scan = EdgeFinder(self._layout), 0
        newest = "SELECT first_scan, scans, checksum, steady, varying FROM blocks ORDER BY first_scan DESC LIMIT 1"
        for first_scan, scans, checksum, steady, varying in db.execute(newest).fetchall():
            self._next_scan, width = first_scan + scans, len(self._layout.tags)
            with suppress(ValueError):
                rows = schema.decode_block(scans, checksum, steady, varying, width, np.arange(width)).T
                list(self._edges.events(rows[-1:]))  # what was already so is no news
        return db

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            if not self.path.exists():  # not yet, or somebody has removed it
                self._disconnect()
            db = self._db or self._open()
            with db:
                yield db
            if time.monotonic() > self._checkpoint_at:
                self._checkpoint_at = time.monotonic() + CHECKPOINT_PERIOD
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        except BaseException:
            self._disconnect()
            raise

    def next_scan(self) -> int:
        """The number of the first scan that the file does not have yet."""
        with self._transaction():
            return self._next_scan

    def add_scans(self, first_scan: int, rows: Array) -> None:
        """Store consecutive rows as one block, with the alarms, changes of state and trips that show in them."""
        with self._transaction() as db:
            if first_scan < self._next_scan:  # a failed attempt got further than it seemed to
                first_scan, rows = self._next_scan, rows[self._next_scan - first_scan :]
            if not len(rows):
                return
            checksum, steady, varying = schema.encode_block(rows)
            self._cap.make_room(db, len(steady) + len(varying))
            times, clock = (rows[:, self._layout.index[name]] for name in ("Scan.time", "Scan.wall_time"))
            place = (first_scan, len(rows), times[0], times[-1], clock.min(), clock.max())
            db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (*place, checksum, steady, varying))
            events = list(self._edges.events(rows))
            self._insert_events(db, events)
            before, after = self._config.recorder.keep_before_trip, self._config.recorder.keep_after_trip
            for trip in self._trips(rows, events):
                db.execute("INSERT OR IGNORE INTO trips VALUES (?, ?, ?)", (trip, trip - before, trip + after))
            self._next_scan = first_scan + len(rows)

    def _trips(self, rows: Array, events: list[Event]) -> list[float]:
        """When safe mode began, unless that was only the controller's own shut-down."""
        names = ("Scan.time", "Scan.wall_time", "Request.id", "Request.code")
        times, clock, number, code = (rows[:, self._layout.index[name]] for name in names)
        ending = np.maximum.accumulate((number > 0) & (code == self._layout.request_codes[SHUT_DOWN.name]))
        ending |= self._shutting_down
        self._shutting_down = bool(ending[-1])
        safe = (np.argmax(clock == e.time) for e in events if e.name == "Control.mode" and e.new == "safe")
        return [float(times[row]) for row in safe if not ending[row]]

    def add_events(self, events: Iterable[Event]) -> None:
        """Store events that do not show in the rows, such as who asked for a change."""
        with self._transaction() as db:
            self._insert_events(db, list(events))

    def _insert_events(self, db: sqlite3.Connection, events: list[Event]) -> None:
        if events:
            db.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)", map(astuple, events))
            db.execute("DELETE FROM events WHERE rowid <= (SELECT max(rowid) FROM events) - ?", (self._most_events,))

    def _disconnect(self) -> None:
        db, self._db = self._db, None
        if db:
            with suppress(sqlite3.Error):
                db.close()

    def close(self) -> None:
        """Leave one file that stands alone, unless a reader is still holding it."""
        if self._db:
            with suppress(sqlite3.Error):
                self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                self._db.execute("PRAGMA journal_mode = DELETE")
        self._disconnect()
