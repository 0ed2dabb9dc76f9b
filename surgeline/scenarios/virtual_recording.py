"""A scenario's run in virtual time, stored as the recorder stores a live one. For tests and benchmarks."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from controller_service.recording.recorder import FLUSH_PERIOD
from controller_service.recording.writer import RecordingWriter
from surgeline.scenarios.player import Player
from surgeline.scenarios.scenario import Scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.trace import Array

STARTED = 1_800_000_000.0


class VirtualRun(Simulation):
    """Requests wait their turn and are taken one before each scan, as they are from SCADA."""

    def __init__(self, scenario: Scenario) -> None:
        self._requests: deque[tuple[str, float]] = deque()
        super().__init__(scenario)

    def write(self, name: str, value: float) -> str | None:
        if name in self.rig.index:
            return super().write(name, value)
        self._requests.append((name, value))
        return None

    def rows(self, started: float) -> Iterator[Array]:
        controller, layout, period = self.controller, self.controller.layout, self.rig.step_size
        names = ("Scan.time", "Scan.wall_time", "Timing.scans", "Request.id", "Request.code", "Request.value")
        places, player = [layout.index[name] for name in names], Player(self.scenario.events, self.value)
        for k in range(round(self.scenario.duration / period) + 1):
            for event, value in player.due(k * period):
                self.write(event.tag.name, value)
            request = (0, 0, 0.0)
            if self._requests:
                name, value = self._requests.popleft()
                controller.row[layout.index["Request.refusal"]] = controller.request(name, value)
                request = (k + 1, layout.request_codes[name], value)
            self.cycle.run()
            controller.row[places] = (k * period, started + k * period, k + 1, *request)
            yield controller.row.copy()
            self.rig.step()


def record(scenario: Scenario, state_dir: Path, started: float = STARTED) -> Path:
    """Run the scenario, and return the path of its recording."""
    run = VirtualRun(scenario)
    config, stored = run.controller.config, 0
    writer = RecordingWriter(config, run.controller.layout, state_dir, started)
    block: list[Array] = []
    for row in run.rows(started):
        if len(block) == config.control.scans(FLUSH_PERIOD):
            writer.add_scans(stored, np.array(block))
            block, stored = [], stored + len(block)
        block.append(row)
    writer.add_scans(stored, np.array(block))
    writer.close()
    return writer.path
