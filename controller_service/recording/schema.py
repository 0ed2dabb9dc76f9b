"""The recording's format: an SQLite file for each run. docs/recordings.md describes it."""

import json
import sqlite3
import zlib
from collections.abc import Iterable
from dataclasses import astuple
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from surgeline_core.tags import Kind, Tag
from surgeline_core.trace import Array
from surgeline_core.units import Dimension

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"SRGL")
SUFFIX = ".sqlite"
PAGE_BYTES = 4096
TABLES = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE run (started REAL, release TEXT, config TEXT, tags TEXT, requests TEXT);
CREATE TABLE blocks (
    first_scan INTEGER PRIMARY KEY, scans INTEGER, start REAL, end REAL, wall_start REAL, wall_end REAL,
    checksum INTEGER, steady BLOB, varying BLOB
);
CREATE INDEX blocks_in_time ON blocks (first_scan, scans, start, end, wall_start, wall_end);
CREATE TABLE trips (time REAL PRIMARY KEY, keep_from REAL, keep_until REAL);
CREATE TABLE events (time REAL, kind TEXT, name TEXT, text TEXT, old TEXT, new TEXT, actor TEXT, severity INTEGER);
"""


def folder_of(state_dir: Path) -> Path:
    return state_dir / "recordings"


def path_of(state_dir: Path, started: float) -> Path:
    """Named for the run's start, so that names sort by age."""
    stamp = datetime.fromtimestamp(started, UTC).strftime("%Y-%m-%dT%H%M%S.%f")[:-3]
    return folder_of(state_dir) / f"{stamp}Z{SUFFIX}"


def recordings_in(folder: Path) -> list[Path]:
    """The files that the recorder named, oldest first. One that a user has renamed is no longer the recorder's."""
    return sorted(folder.glob(f"????-??-??T??????.???Z{SUFFIX}"))


def connect_for_writing(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, timeout=1.0, check_same_thread=False)
    try:
        for setting in (f"page_size = {PAGE_BYTES}", "synchronous = NORMAL", "secure_delete = OFF", "cache_size = 128"):
            db.execute(f"PRAGMA {setting}")
    except sqlite3.Error:
        db.close()
        raise
    return db


def encode_tags(tags: Iterable[Tag]) -> str:
    return json.dumps([[t.name, t.description, astuple(t.dimension), t.kind.value, t.choices] for t in tags])


def decode_tags(text: str) -> list[Tag]:
    return [
        Tag(name, description, Dimension(*dimension), kind=Kind(kind), choices=tuple(choices))
        for name, description, dimension, kind, choices in json.loads(text)
    ]


def encode_block(rows: Array) -> tuple[int, bytes, bytes]:
    """Checksum, steady part and varying part.

    Most columns hold still through a block, and are stored once. The rest is noise, which does not compress.
    """
    rows = rows.astype("<f8", copy=False)
    bits = rows.view("<u8")  # so that NaN equals NaN
    varies = (bits != bits[0]).any(axis=0)
    varying = rows.T[varies].tobytes()
    return zlib.crc32(varying), zlib.compress(varies.tobytes() + rows[0, ~varies].tobytes()), varying


def decode_block(
    scans: int, checksum: int, steady: bytes, varying: bytes, width: int, columns: NDArray[np.intp]
) -> Array:
    """Some of the `width` columns, one to a row of the result. Raises ValueError if the block is damaged."""
    try:
        head = zlib.decompressobj().decompress(steady, 9 * width + 1)
        intact = zlib.crc32(varying) == checksum
    except (zlib.error, TypeError):
        intact = False
    if not intact:
        raise ValueError("its checksum is wrong")
    varies = np.frombuffer(head, np.bool_, width)
    first = np.empty(width)
    first[~varies] = np.frombuffer(head, "<f8", offset=width)
    values = np.empty((len(columns), scans))
    values[:] = first[columns, None]
    wanted = varies[columns]
    values[wanted] = np.frombuffer(varying, "<f8").reshape(-1, scans)[varies.cumsum()[columns[wanted]] - 1]
    return values
