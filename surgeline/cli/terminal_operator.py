"""Progress and questions on the terminal. Answers are read in a thread, so that the rig is watched meanwhile."""

import os
import sys
import threading
import time
from collections import deque
from contextlib import suppress

from surgeline.commissioning.procedure.station import Operator
from surgeline.commissioning.procedure.summary import minutes
from surgeline_core.errors import RunError


def has_terminal() -> bool:
    """Whether somebody can read a question and answer it."""
    return bool(sys.stdin and sys.stdin.isatty() and sys.stderr.isatty())


class _Answers:
    """The lines that were typed since the last question."""

    def __init__(self) -> None:
        self._lines: deque[str] = deque()
        self._reader: threading.Thread | None = None

    def _read(self) -> None:
        # This reads the file's bytes, as a thread that waits in `sys.stdin` would keep Python from ending cleanly.
        with suppress(OSError):
            while typed := os.read(sys.stdin.fileno(), 1024):
                self._lines.append(typed.decode(errors="replace"))

    def ask(self, question: str) -> None:
        if self._reader is None:
            self._reader = threading.Thread(target=self._read, name="answers", daemon=True)
            self._reader.start()
            time.sleep(0.05)  # for what was typed before the first question
        self._lines.clear()
        _show(f">>> {question}")

    def next(self) -> str | None:
        if self._lines:
            return self._lines.popleft()
        if self._reader and not self._reader.is_alive():
            raise RunError("the terminal's input has ended, so nobody can answer")
        return None


def _show(line: str) -> None:
    with suppress(OSError):  # the terminal may be gone, and the machine must be stopped all the same
        print(line, file=sys.stderr, flush=True)


def terminal_operator() -> Operator:
    """Return the operator at this process's terminal. Without a terminal, progress is shown and nothing is asked."""
    began = time.perf_counter()

    def tell(line: str) -> None:
        _show(f"{minutes(time.perf_counter() - began):>5}  {line}")

    if not has_terminal():
        return Operator(tell)
    answers = _Answers()
    return Operator(tell, answers.ask, answers.next)
