"""What passes between the scan and the server process. Each word has one writer, so nobody takes a lock."""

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
_ROWS_WRITTEN, _ROWS_READ, _REQUESTS_PUT, _REQUESTS_TAKEN, _STATUS_VERSION, _READY = range(6)
_QUEUE_AT = 64
_STATUS_AT = _QUEUE_AT + QUEUE_SLOTS * 16
_RING_AT = _STATUS_AT + _STATUS_BYTES
SIZE = _RING_AT + RING_BYTES

Handle = int | str  # an inherited file descriptor, or the name of a mapping on Windows


def new_handle() -> Handle:
    """Memory with no name in the file system, so that even kill -9 leaves nothing behind."""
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
    """A ring of telemetry rows going out, a queue of requests coming in, and a short status text."""

    def __init__(self, handle: Handle, columns: int) -> None:
        self._memory = mmap.mmap(handle, SIZE) if isinstance(handle, int) else mmap.mmap(-1, SIZE, handle)  # type: ignore[arg-type]
        self._words = memoryview(self._memory)[:_QUEUE_AT].cast("q")
        self._queue = np.frombuffer(self._memory, np.float64, QUEUE_SLOTS * 2, _QUEUE_AT).reshape(-1, 2)
        self.capacity = RING_BYTES // (8 * columns)
        self._ring = np.frombuffer(self._memory, np.float64, self.capacity * columns, _RING_AT).reshape(-1, columns)

    # The scan's side.

    def touch(self) -> None:
        """Fault the ring's pages in now rather than during scans."""
        self._ring[:] = 0.0

    def publish(self, row: Array) -> None:
        """Never waits: a reader that has fallen a whole ring behind loses the oldest rows."""
        written = self._words[_ROWS_WRITTEN]
        self._ring[written % self.capacity] = row
        self._words[_ROWS_WRITTEN] = written + 1

    def take_request(self) -> tuple[int, int, float] | None:
        """The next request's id, code and value."""
        taken = self._words[_REQUESTS_TAKEN]
        if taken == self._words[_REQUESTS_PUT]:
            return None
        code, value = self._queue[taken % QUEUE_SLOTS].tolist()
        self._words[_REQUESTS_TAKEN] = taken + 1
        return taken + 1, int(code), value

    def set_status(self, status: dict[str, Any]) -> None:
        text = json.dumps(status).encode()
        if len(text) <= _STATUS_BYTES:
            self._words[_STATUS_VERSION] += 1
            self._memory[_STATUS_AT:_RING_AT] = text.ljust(_STATUS_BYTES)
            self._words[_STATUS_VERSION] += 1

    @property
    def servers_ready(self) -> bool:
        return bool(self._words[_READY])

    @servers_ready.setter
    def servers_ready(self, ready: bool) -> None:
        self._words[_READY] = ready

    # The server process's side.

    def look_over(self) -> None:
        """Map the ring's pages now, or the reader's memory would seem to leak until the ring first wraps."""
        self._ring.any(axis=0)

    @property
    def rows_read(self) -> int:
        return self._words[_ROWS_READ]

    def rows_between(self, first: int, end: int) -> Array:
        """A copy of those rows that the ring still has; they end just before the one numbered `end`."""
        start = max(first, end - self.capacity)
        rows = self._ring[np.arange(start, end) % self.capacity]
        overwritten = max(0, self._words[_ROWS_WRITTEN] + 1 - self.capacity - start)  # while we copied
        return rows[overwritten:]

    def new_rows(self) -> tuple[Array, int]:
        """A copy of the rows since the last call, by this process or the one before it, and how many were lost."""
        first, end = self._words[_ROWS_READ], self._words[_ROWS_WRITTEN]
        rows = self.rows_between(first, end)
        self._words[_ROWS_READ] = end
        return rows, end - first - len(rows)

    def put_request(self, code: int, value: float) -> int | None:
        """Returns the request's id, or None if the queue is full."""
        put = self._words[_REQUESTS_PUT]
        if put - self._words[_REQUESTS_TAKEN] >= QUEUE_SLOTS:
            return None
        self._queue[put % QUEUE_SLOTS] = code, value
        self._words[_REQUESTS_PUT] = put + 1
        return put + 1

    def status_after(self, version: int) -> tuple[int, dict[str, Any]] | None:
        """The status and its version, if it has changed and is not being written."""
        newest = self._words[_STATUS_VERSION]
        if newest == version or newest % 2:
            return None
        text = self._memory[_STATUS_AT:_RING_AT]
        return (newest, json.loads(text)) if newest == self._words[_STATUS_VERSION] else None
