"""The ways in which a service is asked to end."""

import os
import signal
import sys
import threading
from contextlib import suppress


class StopRequest:
    """`wanted` becomes true on SIGINT, SIGTERM or SIGHUP, and with `with_stdin` when standard input closes.

    A parent that holds the other end of standard input cannot leave the service behind, even if it is killed.
    """

    def __init__(self, *, with_stdin: bool = False) -> None:
        self.wanted = False
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # as under nohup
                signal.signal(number, self._note)
        if with_stdin:
            threading.Thread(target=self._watch_stdin, name="stdin", daemon=True).start()

    def _note(self, *_: object) -> None:
        self.wanted = True

    def _watch_stdin(self) -> None:
        with suppress(OSError):
            while os.read(sys.stdin.fileno(), 64):
                pass
        self.wanted = True
