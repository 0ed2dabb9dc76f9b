"""One service as a child process, which cannot outlive us."""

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

# Below the range that the system hands out to outgoing connections, which could take a port before its server does.
_PORTS = range(15000, 32000)
_given_out: set[int] = set()


def free_port() -> int:
    while True:
        port = random.SystemRandom().choice(_PORTS)
        with suppress(OSError), socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            for probe in (tcp, udp):
                probe.bind(("127.0.0.1", port))
            if port not in _given_out:
                _given_out.add(port)
                return port


class Child:
    """Runs a `surgeline` command until its standard input closes. `on_log` gets each line of its log."""

    def __init__(self, name: str, arguments: Sequence[object], on_log: Callable[[dict[str, Any]], None]) -> None:
        self.name, self._on_log = name, on_log
        self._other_lines: deque[str] = deque(maxlen=5)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "surgeline", *map(str, arguments), "--json", "--until-stdin-closes"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            # Ctrl-C reaches only us, so that the controller is stopped before its plant.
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
        """Raises the child's own error if it has ended."""
        if (status := self.process.poll()) is None:
            return
        self._readers[0].join(1.0)
        said = self._other_lines[-1].removeprefix("error: ") if self._other_lines else ""
        if status == BadInputError.exit_status and said:
            raise BadInputError(said)
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        raise RunError(f"the {self.name} {how}" + (f": {said}" if said else ""))

    def stop(self, timeout: float | None) -> dict[str, Any]:
        """Returns its summary, which is empty if it had died or had to be killed."""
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
