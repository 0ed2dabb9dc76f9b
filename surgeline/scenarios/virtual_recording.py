"""A scenario's run in virtual time, stored as the recorder stores a live one."""

from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from controller_service.protection.modes import Refusal
from controller_service.recording.recorder import FLUSH_PERIOD
from controller_service.recording.writer import RecordingWriter
from controller_service.scan.controller import Controller, never_late
from surgeline.scenarios.scenario import Scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.trace import Array

STARTED = 1_800_000_000.0  # seconds since 1970, UTC
# What the live loop adds to each row, as far as it has a meaning in virtual time.
LOOP_TAGS = (
    *("Scan.time", "Scan.wall_time", "Timing.scans"),
    *("Request.id", "Request.code", "Request.value", "Request.refusal"),
)


class VirtualRecorder:
    """Records a controller's rows as a live run's that began at `started`, in seconds since 1970."""

    def __init__(self, controller: Controller, state_dir: Path, started: float) -> None:
        self._controller = controller
        self._writer = RecordingWriter(controller.config, controller.layout, state_dir, started)
        self._block_size = controller.config.control.scans(FLUSH_PERIOD)
        self._block: list[Array] = []
        self._stored = 0
        self.path = self._writer.path

    def add_row(self) -> None:
        """Take the row of the latest scan."""
        self._block.append(self._controller.row.copy())
        if len(self._block) == self._block_size:
            self.flush()

    def flush(self) -> None:
        """Store the rows that were taken so far."""
        self._writer.add_scans(self._stored, np.array(self._block))
        self._stored += len(self._block)
        self._block = []

    def close(self) -> None:
        """Store the last rows, and close the file."""
        self.flush()
        self._writer.close()


class VirtualRun(Simulation):
    """A simulation whose rows look like a live run's that began at `started`, in seconds since 1970.

    Requests wait in a queue, and one is taken before each scan, as from SCADA.
    """

    def __init__(self, scenario: Scenario, started: float = STARTED) -> None:
        self._requests: deque[tuple[str, float]] = deque()
        self.started, self.scans = started, 0
        super().__init__(scenario)
        self._places = [self.controller.layout.index[name] for name in LOOP_TAGS]

    def write(self, name: str, value: float) -> str | None:
        if name in self.rig.index:
            return super().write(name, value)
        self._requests.append((name, value))
        return None

    def next_request(self) -> tuple[int, int, float] | None:
        """The id, code and SI value of the request to take before this scan."""
        if not self._requests:
            return None
        name, value = self._requests.popleft()
        return self.scans + 1, self.controller.layout.request_codes[name], value

    def scan(self, elapsed: int = 1, is_late: Callable[[], bool] = never_late) -> None:
        controller = self.controller
        number, code, value = self.next_request() or (0, 0, 0.0)
        refusal = controller.request(controller.layout.requests[code].name, value) if number else Refusal.NONE
        super().scan(elapsed, is_late)
        time = self.scans * self.rig.step_size
        self.scans += 1
        controller.row[self._places] = (time, self.started + time, self.scans, number, code, value, refusal)


def record(scenario: Scenario, state_dir: Path, started: float = STARTED) -> Path:
    """Run the scenario as if from `started`, in seconds since 1970. Returns the path of its recording."""
    run = VirtualRun(scenario, started)
    recorder = VirtualRecorder(run.controller, state_dir, started)
    for _ in run.play():
        recorder.add_row()
    recorder.close()
    return recorder.path
