"""The recording's format: an SQLite file for each run. docs/reference/state-directory.md describes it."""

import json
import sqlite3
import zlib
from collections.abc import Iterable
from dataclasses import astuple
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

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


def recordings_folder(state_dir: Path) -> Path:
    """Return the folder that holds the recordings of a state directory."""
    return state_dir / "recordings"


def path_of(state_dir: Path, started: float) -> Path:
    """Return the path of the recording of the run that began at `started`, in seconds since 1970, UTC.

    The file's name is that time, so names sort by age.
    """
    stamp = datetime.fromtimestamp(started, UTC).strftime("%Y-%m-%dT%H%M%S.%f")[:-3]
    return recordings_folder(state_dir) / f"{stamp}Z{SUFFIX}"


def recordings_in(folder: Path) -> list[Path]:
    """Return the recordings in a folder, oldest first.

    A file that a user has renamed is not listed, so the size cap never removes it.
    """
    return sorted(folder.glob(f"????-??-??T??????.???Z{SUFFIX}"))


def connect_for_writing(path: Path) -> sqlite3.Connection:
    """Open or create a recording. Any thread may use the connection, but only one at a time."""
    db = sqlite3.connect(path, timeout=1.0, check_same_thread=False)
    try:
        for setting in (f"page_size = {PAGE_BYTES}", "synchronous = NORMAL", "secure_delete = OFF", "cache_size = 128"):
            db.execute(f"PRAGMA {setting}")
    except sqlite3.Error:
        db.close()
        raise
    return db


def encode_tags(tags: Iterable[Tag]) -> str:
    """Return the JSON for the `tags` column of the `run` table."""
    return json.dumps([[t.name, t.description, astuple(t.dimension), t.kind.value, t.choices] for t in tags])


def decode_tags(text: str) -> list[Tag]:
    """Return the tags that `encode_tags` stored. Their ranges and roles are not stored."""
    return [
        Tag(name, description, Dimension(*dimension), kind=Kind(kind), choices=tuple(choices))
        for name, description, dimension, kind, choices in json.loads(text)
    ]


class EncodedBlock(NamedTuple):
    """Consecutive rows of telemetry, as the `blocks` table stores them.

    Most columns are constant through a block, so they are stored once. The others are noisy and do not compress.
    """

    checksum: int  # CRC-32 of `varying`
    steady: bytes  # compressed: one byte for each column (1 if it varies), then the value of each constant column
    varying: bytes  # all values of the columns that vary, one column after the other


def encode_block(rows: Array) -> EncodedBlock:
    """Encode rows of telemetry, one row for each scan."""
    rows = rows.astype("<f8", copy=False)
    bits = rows.view("<u8")  # compare bit patterns, so that NaN equals NaN
    varies = (bits != bits[0]).any(axis=0)
    varying = rows.T[varies].tobytes()
    steady = zlib.compress(varies.tobytes() + rows[0, ~varies].tobytes())
    return EncodedBlock(zlib.crc32(varying), steady, varying)


def decode_block(
    scans: int, checksum: int, steady: bytes, varying: bytes, width: int, columns: NDArray[np.intp]
) -> Array:
    """Decode some columns of a block.

    Args:
        scans: The number of scans in the block.
        checksum, steady, varying: The fields of an `EncodedBlock`.
        width: The number of columns that the block has.
        columns: The positions of the columns to decode.

    Returns:
        One row for each of `columns`, with one value for each scan.

    Raises:
        ValueError: The block is damaged.
    """
    try:
        # A valid steady part has at most 1 + 8 bytes for each column. The limit keeps a damaged one out of memory.
        unpacked = zlib.decompressobj().decompress(steady, 9 * width + 1)
        intact = zlib.crc32(varying) == checksum
    except (zlib.error, TypeError):
        intact = False
    if not intact:
        raise ValueError("its checksum is wrong")

    varies = np.frombuffer(unpacked, np.bool_, width)
    constants = np.empty(width)
    constants[~varies] = np.frombuffer(unpacked, "<f8", offset=width)
    values = np.empty((len(columns), scans))
    values[:] = constants[columns, None]

    stored_columns = np.frombuffer(varying, "<f8").reshape(-1, scans)
    stored_position = varies.cumsum() - 1  # of each varying column, in `stored_columns`
    is_varying = varies[columns]
    values[is_varying] = stored_columns[stored_position[columns[is_varying]]]
    return values
