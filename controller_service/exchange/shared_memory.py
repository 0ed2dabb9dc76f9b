"""The memory that the scan process and the server process share.

Each word has only one writer at a time, so neither process takes a lock. The memory has four parts, in this order:

    control words   64-bit counters and flags
    request queue   QUEUE_SLOTS pairs of (code, value), from the server process to the scan
    status          JSON text, padded with spaces, from the scan process to the server process
    telemetry ring  one row of 64-bit floats for each scan, from the scan to the server process
"""

import json
import mmap
import os
import sys
import tempfile
import uuid
from typing import Any

import numpy as np

from surgeline_core.trace import Array

RING_BYTES = 12 * 2**20
QUEUE_SLOTS = 64
_STATUS_BYTES = 8192
# Positions of the control words. Counters only grow; the slot in the ring or queue is the counter modulo its size.
_ROWS_WRITTEN, _ROWS_READ, _REQUESTS_PUT, _REQUESTS_TAKEN, _STATUS_VERSION, _READY = range(6)
# Offsets of the other parts, and the total size, in bytes.
_QUEUE_AT = 64
_STATUS_AT = _QUEUE_AT + QUEUE_SLOTS * 16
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
        self._queue = np.frombuffer(self._memory, np.float64, QUEUE_SLOTS * 2, _QUEUE_AT).reshape(-1, 2)
        self.capacity = RING_BYTES // (8 * columns)
        self._ring = np.frombuffer(self._memory, np.float64, self.capacity * columns, _RING_AT).reshape(-1, columns)

    # For the scan process.

    def prefault_for_writing(self) -> None:
        """Write to every page of the ring, so that the page faults happen now and not during scans."""
        self._ring[:] = 0.0

    def publish(self, row: Array) -> None:
        """Add one scan's row to the ring. This never waits: a reader that is a whole ring behind loses rows."""
        written = self._words[_ROWS_WRITTEN]
        self._ring[written % self.capacity] = row
        self._words[_ROWS_WRITTEN] = written + 1

    def take_request(self) -> tuple[int, int, float] | None:
        """Remove the oldest request from the queue, and return its id, code and SI value. None if there is none."""
        taken = self._words[_REQUESTS_TAKEN]
        if taken == self._words[_REQUESTS_PUT]:
            return None
        code, value = self._queue[taken % QUEUE_SLOTS].tolist()
        self._words[_REQUESTS_TAKEN] = taken + 1
        return taken + 1, int(code), value

    def set_status(self, status: dict[str, Any]) -> None:
        """Replace the status. A status whose JSON is longer than _STATUS_BYTES is dropped."""
        text = json.dumps(status).encode()
        if len(text) <= _STATUS_BYTES:
            # A sequence lock: the version is odd while the text is being written.
            self._words[_STATUS_VERSION] += 1
            self._memory[_STATUS_AT:_RING_AT] = text.ljust(_STATUS_BYTES)
            self._words[_STATUS_VERSION] += 1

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

    def rows_between(self, first: int, end: int) -> Array:
        """Return a copy of the rows numbered `first` to `end - 1`, except those that the scan has overwritten."""
        start = max(first, end - self.capacity)
        rows = self._ring[np.arange(start, end) % self.capacity]
        # The scan may have overwritten the oldest rows during the copy. The + 1 is the row that it may be writing now.
        overwritten = max(0, self._words[_ROWS_WRITTEN] + 1 - self.capacity - start)
        return rows[overwritten:]

    def new_rows(self) -> tuple[Array, int]:
        """Return a copy of the rows that no server process has read yet, and the number of rows that were lost."""
        first, end = self._words[_ROWS_READ], self._words[_ROWS_WRITTEN]
        rows = self.rows_between(first, end)
        self._words[_ROWS_READ] = end
        return rows, end - first - len(rows)

    def put_request(self, code: int, value: float) -> int | None:
        """Add a request to the queue. `code` is its position in `layout.requests`, and `value` is in SI.

        Returns the request's id, which counts from 1, or None if the queue is full.
        """
        put = self._words[_REQUESTS_PUT]
        if put - self._words[_REQUESTS_TAKEN] >= QUEUE_SLOTS:
            return None
        self._queue[put % QUEUE_SLOTS] = code, value
        self._words[_REQUESTS_PUT] = put + 1
        return put + 1

    def status_after(self, version: int) -> tuple[int, dict[str, Any]] | None:
        """Return the version and the status. None if it is still at `version`, or if it is being written."""
        newest = self._words[_STATUS_VERSION]
        if newest == version or newest % 2:
            return None
        text = self._memory[_STATUS_AT:_RING_AT]
        return (newest, json.loads(text)) if newest == self._words[_STATUS_VERSION] else None
