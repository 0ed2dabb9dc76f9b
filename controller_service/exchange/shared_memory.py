"""The memory that the scan process and the server process share.

Each word has only one writer at a time, so neither process takes a lock. The memory has five parts, in this order:

    control words   64-bit counters and flags
    request queue   QUEUE_SLOTS triples of (code, value, checksum), from the server process to the scan
    status          JSON text, padded with spaces, from the scan process to the server process
    telemetry ring  one row of 64-bit floats for each scan, from the scan to the server process
    row checksums   one 32-bit word for each row of the ring

Python has no memory barrier, and on a processor such as ARM a counter may become visible before the entry that it
counts. So each entry has a checksum over its content and its number. A reader that finds it wrong looks again later.
"""

import json
import mmap
import os
import struct
import sys
import tempfile
import uuid
from itertools import takewhile
from typing import Any
from zlib import crc32

import numpy as np

from surgeline_core.trace import Array

RING_BYTES = 12 * 2**20
QUEUE_SLOTS = 64
_STATUS_BYTES = 8192
_MOST_LOOKS = 3  # an entry that is still wrong at this look is damaged, and is dropped
# Positions of the control words. Counters only grow; the slot in the ring or queue is the counter modulo its size.
_ROWS_WRITTEN, _ROWS_READ, _REQUESTS_PUT, _REQUESTS_TAKEN, _STATUS_VERSION, _STATUS_CHECKSUM, _READY = range(7)
# Offsets of the other parts, and the total size, in bytes.
_QUEUE_AT = 64
_STATUS_AT = _QUEUE_AT + QUEUE_SLOTS * 24
_RING_AT = _STATUS_AT + _STATUS_BYTES
SIZE = _RING_AT + RING_BYTES

Handle = int | str  # an inherited file descriptor, or the name of a mapping on Windows


def new_handle() -> Handle:
    """Return the handle of a new block of memory, which both processes pass to `SharedMemory`.

    The memory has no name in the file system, so even `kill -9` leaves nothing behind.
    """
    if sys.platform == "win32":
        return f"surgeline-{uuid.uuid4()}"
    if sys.platform == "linux":
        descriptor = os.memfd_create("surgeline")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, SIZE)
    return descriptor


def _request_checksum(number: int, code: float, value: float) -> int:
    return crc32(struct.pack("<qdd", number, code, value))


class SharedMemory:
    """One process's access to the telemetry ring, the request queue and the status.

    Args:
        handle: From `new_handle`.
        columns: The number of values in a row of telemetry.

    Attributes:
        capacity: The number of rows that the ring holds.
    """

    def __init__(self, handle: Handle, columns: int) -> None:
        self._memory = mmap.mmap(handle, SIZE) if isinstance(handle, int) else mmap.mmap(-1, SIZE, handle)  # type: ignore[arg-type]
        self._words = memoryview(self._memory)[:_QUEUE_AT].cast("q")
        self._queue = np.frombuffer(self._memory, np.float64, QUEUE_SLOTS * 3, _QUEUE_AT).reshape(-1, 3)
        self.capacity = RING_BYTES // (8 * columns + 4)
        self._ring = np.frombuffer(self._memory, np.float64, self.capacity * columns, _RING_AT).reshape(-1, columns)
        checksums_at = _RING_AT + self._ring.nbytes
        self._row_checksums = memoryview(self._memory)[checksums_at : checksums_at + 4 * self.capacity].cast("I")
        self._failed_row_looks = self._failed_request_looks = 0  # in a row

    # For the scan process.

    def prefault_for_writing(self) -> None:
        """Write to every page of the ring, so that the page faults happen now and not during scans."""
        np.frombuffer(self._memory, np.uint8, offset=_RING_AT).fill(0)

    def publish(self, row: Array) -> None:
        """Add one scan's row to the ring. This never waits: a reader that is a whole ring behind loses rows."""
        written = self._words[_ROWS_WRITTEN]
        slot = written % self.capacity
        self._ring[slot] = row
        self._row_checksums[slot] = crc32(row, written)  # type: ignore[arg-type]
        self._words[_ROWS_WRITTEN] = written + 1

    def take_request(self) -> tuple[int, int, float] | None:
        """Remove the oldest request from the queue, and return its id, code and SI value. None if there is none."""
        taken = self._words[_REQUESTS_TAKEN]
        if taken == self._words[_REQUESTS_PUT]:
            return None
        code, value, checksum = self._queue[taken % QUEUE_SLOTS].tolist()
        is_intact = checksum == _request_checksum(taken, code, value)
        if not is_intact and self._failed_request_looks + 1 < _MOST_LOOKS:
            self._failed_request_looks += 1
            return None
        self._failed_request_looks = 0
        self._words[_REQUESTS_TAKEN] = taken + 1
        return (taken + 1, int(code), value) if is_intact else None

    def set_status(self, status: dict[str, Any]) -> None:
        """Replace the status. A status whose JSON is longer than _STATUS_BYTES is dropped."""
        text = json.dumps(status).encode().ljust(_STATUS_BYTES)
        if len(text) == _STATUS_BYTES:
            version = self._words[_STATUS_VERSION] + 1
            self._memory[_STATUS_AT:_RING_AT] = text
            self._words[_STATUS_CHECKSUM] = crc32(text, version)
            self._words[_STATUS_VERSION] = version

    @property
    def servers_ready(self) -> bool:
        """Whether the server process has started its servers. The scan process clears this if that process ends."""
        return bool(self._words[_READY])

    @servers_ready.setter
    def servers_ready(self, ready: bool) -> None:
        self._words[_READY] = ready

    # For the server process.

    def prefault_for_reading(self) -> None:
        """Read every page of the ring, so that all are mapped now.

        Otherwise the reader's resident memory would grow until the ring first wraps, and that looks like a leak.
        """
        self._ring.any(axis=0)

    @property
    def rows_read(self) -> int:
        """How many rows of the run have been read or lost, by all server processes together."""
        return self._words[_ROWS_READ]

    def _copy_rows(self, first: int, end: int) -> tuple[int, Array, list[bool]]:
        """Copy the rows numbered `first` to `end - 1`, except those that the scan has overwritten.

        Returns the number of the first row that is left, the rows, and whether each one is intact.
        """
        start = max(first, end - self.capacity)
        rows = self._ring[np.arange(start, end) % self.capacity]
        checksums = self._row_checksums
        intact = [crc32(row, number) == checksums[number % self.capacity] for number, row in enumerate(rows, start)]
        # The scan may have overwritten the oldest rows during the copy. The + 1 is the row that it may be writing now.
        overwritten = min(max(0, self._words[_ROWS_WRITTEN] + 1 - self.capacity - start), len(rows))
        return start + overwritten, rows[overwritten:], intact[overwritten:]

    def rows_between(self, first: int, end: int) -> Array:
        """Return a copy of the rows numbered `first` to `end - 1`, or of as many of the last ones as are intact."""
        _, rows, intact = self._copy_rows(first, end)
        return rows[len(rows) - sum(takewhile(bool, reversed(intact))) :]

    def new_rows(self) -> tuple[Array, int]:
        """Return a copy of the rows that no server process has read yet, and the number of rows that were lost."""
        first = self._words[_ROWS_READ]
        start, rows, intact = self._copy_rows(first, self._words[_ROWS_WRITTEN])
        self._failed_row_looks = self._failed_row_looks + 1 if intact and not intact[0] else 0
        damaged = 0
        if self._failed_row_looks >= _MOST_LOOKS:
            damaged, self._failed_row_looks = [*intact, True].index(True), 0
        end = damaged + sum(takewhile(bool, intact[damaged:]))
        self._words[_ROWS_READ] = start + end
        return rows[damaged:end], start + damaged - first

    def put_request(self, code: int, value: float) -> int | None:
        """Add a request to the queue. `code` is its position in `layout.requests`, and `value` is in SI.

        Returns the request's id, which counts from 1, or None if the queue is full.
        """
        put = self._words[_REQUESTS_PUT]
        if put - self._words[_REQUESTS_TAKEN] >= QUEUE_SLOTS:
            return None
        self._queue[put % QUEUE_SLOTS] = code, value, _request_checksum(put, code, value)
        self._words[_REQUESTS_PUT] = put + 1
        return put + 1

    def status_after(self, version: int) -> tuple[int, dict[str, Any]] | None:
        """Return the version and the status. None if it is still at `version`, or if it is being written."""
        newest = self._words[_STATUS_VERSION]
        if newest == version:
            return None
        text = self._memory[_STATUS_AT:_RING_AT]
        return (newest, json.loads(text)) if crc32(text, newest) == self._words[_STATUS_CHECKSUM] else None
