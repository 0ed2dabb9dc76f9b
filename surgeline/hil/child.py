"""One service as a child process, which ends when this process does."""

import json
import random
import socket
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from surgeline_core.errors import BadInputError, RunError

# These ports lie below the range that the system uses for outgoing connections.
# In that range, a connection could take a port before its server has bound it.
_PORTS = range(15000, 32000)
_given_out: set[int] = set()


def free_port() -> int:
    """Return a loopback port that is free for TCP and UDP, and that this process has not returned before."""
    while True:
        port = random.SystemRandom().choice(_PORTS)
        with suppress(OSError), socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            for probe in (tcp, udp):
                probe.bind(("127.0.0.1", port))
            if port not in _given_out:
                _given_out.add(port)
                return port


class Child:
    """A `surgeline` command in a child process. It starts at once, and runs until its standard input closes.

    Args:
        name: What error messages and the log call the service.
        arguments: The command line after `surgeline`.
        on_log: Is called with each line of the child's JSON log, from another thread.
    """

    def __init__(self, name: str, arguments: Sequence[object], on_log: Callable[[dict[str, Any]], None]) -> None:
        self.name = name
        self._on_log = on_log
        self._other_lines: deque[str] = deque(maxlen=5)  # the last lines of standard error that are not JSON
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "surgeline", *map(str, arguments), "--json", "--until-stdin-closes"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            # Ctrl-C must reach only this process, so that it can stop the controller before the plant.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._output = ""
        self._readers = [threading.Thread(target=read, daemon=True) for read in (self._read_log, self._read_output)]
        for reader in self._readers:
            reader.start()

    def _read_log(self) -> None:
        assert self.process.stderr
        with self.process.stderr as lines:
            for line in lines:
                try:
                    self._on_log({"service": self.name} | json.loads(line))
                except (ValueError, TypeError):
                    self._other_lines.append(line.strip())

    def _read_output(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            self._output = output.read()

    def check(self) -> None:
        """If the child has ended, raise its error: BadInputError if its input was wrong, or else RunError."""
        if (status := self.process.poll()) is None:
            return
        self._readers[0].join(1.0)
        message = self._other_lines[-1].removeprefix("error: ") if self._other_lines else ""
        if status == BadInputError.exit_status and message:
            raise BadInputError(message)
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        raise RunError(f"the {self.name} {how}" + (f": {message}" if message else ""))

    def stop(self, timeout: float | None) -> dict[str, Any]:
        """Ask the child to stop, and return its JSON summary. That is empty if it had failed or had to be killed.

        Args:
            timeout: The time after which the child is killed, in s. None waits without a limit.
        """
        assert self.process.stdin
        self.process.stdin.close()
        try:
            self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        for reader in self._readers:
            reader.join(10.0)
        return json.loads(self._output) if self._output.startswith("{") and not self.process.returncode else {}
