"""Keeps the scan supplied with a connection. All that has to wait for the plant is done in a thread."""

import threading
import time
from collections.abc import Callable
from queue import SimpleQueue

from controller_service.field.polling.connection import Connector, LoginRefusedError, UnreachableError
from controller_service.field.polling.scan_requests import ScanRequests
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.points.wired import scan_points

# All these times are in s. The pause between attempts to connect doubles from FIRST_RETRY up to one of the next two.
FIRST_RETRY = 0.05
LONGEST_RETRY = 0.5  # while the server cannot be reached
LONGEST_RETRY_AFTER_REFUSAL = 1.0  # a PLC that is booting may lack its namespace or its nodes for a while
RETRY_LOGIN_AFTER = 30.0  # a PLC may lock an account that keeps trying
LONGEST_CLOSE = 2.0  # the wait for a session that is being opened or closed, so that the PLC is not left with it


def _next_pause(pause: float, error: RunError) -> float:
    """Return the time to wait after a failed attempt to connect, given the previous `pause`. Both are in s."""
    if isinstance(error, LoginRefusedError):
        return RETRY_LOGIN_AFTER
    longest = LONGEST_RETRY if isinstance(error, UnreachableError) else LONGEST_RETRY_AFTER_REFUSAL
    return min(2 * pause, longest)


class ConnectionKeeper:
    """Opens a connection when the scan has none, and a successor for one whose secure channel is due for renewal.

    A small PLC needs up to a second to renew a channel, and answers nothing else on it meanwhile. So the successor is a
    second session on a channel of its own, and the scan goes on with the first until that is ready.

    Only the scan calls the methods, and none of them waits, except `start` and `close`.

    Attributes:
        ready: A new connection. The thread sets it, and the scan takes it with `take`.
        successor_error: Why the last successor could not be opened, or None.
        opening_time: How long the last connection took to open, in s.
    """

    def __init__(self, config: Config, connector: Connector, on_failure: Callable[[str], None]) -> None:
        """`on_failure` is called from the thread, with the reason, after each failed attempt to reconnect."""
        self._config, self._connector, self._on_failure = config, connector, on_failure
        self._points = scan_points(config)
        self.ready: ScanRequests | None = None
        self.successor_error: RunError | None = None
        self.opening_time = 0.0
        self._jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()  # None ends the thread
        self._thread = threading.Thread(target=self._work, name="connect", daemon=True)
        self._needs_connection = self._needs_successor = False
        self._first_attempt_done = threading.Event()
        self._closed = threading.Event()

    def start(self, longest_wait: float) -> None:
        """Begin to connect, and wait up to `longest_wait` s for the first attempt."""
        self.reconnect()
        self._thread.start()
        self._first_attempt_done.wait(longest_wait)

    def reconnect(self) -> None:
        """Try to connect until that succeeds. A successor that has not been begun is no longer needed."""
        self._needs_connection, self._needs_successor = True, False
        self._jobs.put(self._keep_connecting)

    def open_successor(self) -> None:
        """Try once to open a second connection."""
        self.successor_error, self._needs_successor = None, True
        self._jobs.put(self._open_successor)

    def take(self) -> ScanRequests:
        """Return `ready`, which must be set, and clear it."""
        assert self.ready
        self._needs_connection = False  # first, so that the thread never sees a need and no connection
        ready, self.ready = self.ready, None
        return ready

    def in_background(self, job: Callable[[], object]) -> None:
        """Run a job in the thread, after all that were asked for earlier."""
        self._jobs.put(job)

    def close(self) -> None:
        """Let the thread finish its jobs, and close a connection that the scan has not taken."""
        self._closed.set()
        self._needs_successor = False
        self._jobs.put(None)
        if self._thread.is_alive():
            self._thread.join(LONGEST_CLOSE)
        if self.ready:
            self.take().connection.close()

    def _work(self) -> None:
        while job := self._jobs.get():
            job()

    def _open(self) -> ScanRequests:
        """Open a connection, and check that its variables are unchanged and can be used. Raises RunError."""
        began = time.perf_counter()
        connection = None
        try:
            connection = self._connector.open(self._points.values(), identified=True)
            requests = ScanRequests(self._config, connection)
            if self._closed.is_set():
                raise RunError("the link is closed")
        except Exception as error:  # whatever goes wrong, this thread has to try again
            if connection:
                connection.close()
            if isinstance(error, RunError):
                raise
            raise RunError(f"connecting to {self._connector.endpoint} fails: {error!r:.200}") from None
        connection.confirm()
        self.opening_time = time.perf_counter() - began
        return requests

    def _keep_connecting(self) -> None:
        pause = FIRST_RETRY
        # A successor that was under way when the link was lost may have met the need.
        while not self.ready and self._needs_connection and not self._closed.is_set():
            try:
                self.ready = self._open()
                pause = FIRST_RETRY  # so that a server which drops each connection at once is not flooded
            except RunError as error:
                self._on_failure(str(error))
                pause = _next_pause(pause, error)
            self._first_attempt_done.set()
            self._closed.wait(pause)

    def _open_successor(self) -> None:
        if not self._needs_successor:
            return
        self._needs_successor = False
        try:
            self.ready = self._open()
        except RunError as error:
            self.successor_error = error
