"""The ways in which a service is asked to end."""

import os
import signal
import sys
import threading
from contextlib import suppress


class StopRequest:
    """Records that the process was asked to stop, by SIGINT, SIGTERM, SIGHUP or SIGBREAK.

    Args:
        with_stdin: Also stop when standard input closes. If the parent process holds the other end, the service
            then ends with the parent, even if the parent is killed.
        with_suspend: Also stop on Ctrl-Z, in place of being suspended.

    Attributes:
        requested: True once a stop was requested.
    """

    def __init__(self, *, with_stdin: bool = False, with_suspend: bool = False) -> None:
        self.requested = False
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK", *(["SIGTSTP"] if with_suspend else [])):
            number = getattr(signal, name, None)
            if number is None:  # this platform has no such signal
                continue
            if name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN:  # started with nohup
                continue
            signal.signal(number, self._on_signal)
        if with_stdin:
            threading.Thread(target=self._watch_stdin, name="stdin", daemon=True).start()

    def _on_signal(self, *_: object) -> None:
        self.requested = True

    def _watch_stdin(self) -> None:
        with suppress(OSError):
            while os.read(sys.stdin.fileno(), 64):
                pass
        self.requested = True
