"""Starting the server process, and starting it again whenever it dies. The scan never waits for any of this."""

import json
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

from controller_service.exchange.shared_memory import SharedMemory, new_handle
from surgeline_core.errors import BadInputError, RunError

# All in s.
START_TIMEOUT = 60.0
END_TIMEOUT = 20.0
FIRST_RETRY, LONGEST_RETRY = 0.1, 10.0
_STEADY_AFTER = 5.0  # a process that has lived this long is restarted after the shortest pause


class ServerProcess:
    """The child process that runs `controller_service.servers`. `handle` names the memory that it shares with us.

    It is started before the config is read, so that both processes load their libraries at the same time.
    """

    def __init__(self) -> None:
        self.handle = new_handle()
        self._process = self._spawn()
        self._settings: dict[str, Any] = {}
        self._ending = threading.Event()
        self._respawning = threading.Lock()

    def _spawn(self) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "controller_service.servers"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[self.handle] if isinstance(self.handle, int) else (),
            # Ctrl-C in a terminal is for the scan, even while this process is still loading.
            process_group=0 if sys.platform != "win32" else None,
        )

    def _send_settings(self) -> None:
        assert self._process.stdin
        line = json.dumps(self._settings | {"memory": self.handle}, default=str)
        with suppress(OSError):  # it has died already, which the caller sees next
            self._process.stdin.write(line.encode() + b"\n")
            self._process.stdin.flush()

    def configure(self, settings: dict[str, Any]) -> None:
        """Send the settings that `servers/start_up.py` reads. Each restarted process gets them too."""
        self._settings = settings | {"restarts": 0}
        self._send_settings()

    def wait_until_ready(self, shared: SharedMemory) -> None:
        """Wait before the first scan, so that a port in use is found before the plant is touched."""
        give_up = time.perf_counter() + START_TIMEOUT
        while not shared.servers_ready:
            if self._process.poll() is not None:
                final_report = self._final_report()
                error = BadInputError if self._process.returncode == BadInputError.exit_status else RunError
                raise error(final_report.get("error", "the server process could not start"))
            if time.perf_counter() > give_up:
                raise RunError(f"the server process was not ready after {START_TIMEOUT:g} s")
            time.sleep(0.01)
        threading.Thread(target=self._restart_when_dead, args=(shared,), name="restart", daemon=True).start()

    def _restart_when_dead(self, shared: SharedMemory) -> None:
        pause = FIRST_RETRY
        while True:
            began = time.perf_counter()
            self._process.wait()
            shared.servers_ready = False
            pause = FIRST_RETRY if time.perf_counter() - began > _STEADY_AFTER else min(2 * pause, LONGEST_RETRY)
            self._ending.wait(pause)
            with self._respawning, suppress(OSError):
                if self._ending.is_set():
                    return
                self._close_pipes()
                self._process = self._spawn()
                self._settings["restarts"] += 1
                self._send_settings()

    def _close_pipes(self) -> None:
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()

    def _final_report(self) -> dict[str, Any]:
        """Close its standard input, which ends it, and return the JSON object that it prints."""
        try:
            output, _ = self._process.communicate(timeout=END_TIMEOUT)
            return json.loads(output)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        except (ValueError, OSError):
            pass
        return {}

    def end(self) -> dict[str, Any]:
        """Let it record the last scans, and end it. Returns its summary of the run, which is empty if it had died."""
        with self._respawning:
            self._ending.set()
        if not self._settings:
            self._process.kill()
        return self._final_report()
