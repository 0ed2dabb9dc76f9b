"""A scenario's run in virtual time, stored as the recorder stores a live one. For tests and benchmarks."""

from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from controller_service.protection.modes import Refusal
from controller_service.recording.recorder import FLUSH_PERIOD
from controller_service.recording.writer import RecordingWriter
from controller_service.scan.controller import never_late
from surgeline.scenarios.scenario import Scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.trace import Array

STARTED = 1_800_000_000.0  # seconds since 1970, UTC
# What the live loop adds to each row, as far as it has a meaning in virtual time.
_LOOP_TAGS = (
    *("Scan.time", "Scan.wall_time", "Timing.scans"),
    *("Request.id", "Request.code", "Request.value", "Request.refusal"),
)


class VirtualRun(Simulation):
    """A simulation whose rows look like a live run's that began at `started`, in seconds since 1970.

    Requests wait in a queue, and one is taken before each scan, as from SCADA.
    """

    def __init__(self, scenario: Scenario, started: float = STARTED) -> None:
        self._requests: deque[tuple[str, float]] = deque()
        self.started, self.scans = started, 0
        super().__init__(scenario)
        self._places = [self.controller.layout.index[name] for name in _LOOP_TAGS]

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
    config, stored = run.controller.config, 0
    writer = RecordingWriter(config, run.controller.layout, state_dir, started)
    block: list[Array] = []
    for _ in run.play():
        if len(block) == config.control.scans(FLUSH_PERIOD):
            writer.add_scans(stored, np.array(block))
            block, stored = [], stored + len(block)
        block.append(run.controller.row.copy())
    writer.add_scans(stored, np.array(block))
    writer.close()
    return writer.path
