"""The real scan step, rig, shared memory and hub in one process. Scans run when the test says so."""

import os
import time

from controller_service.exchange.hub import Hub, Run
from controller_service.exchange.shared_memory import SharedMemory, new_handle
from controller_service.scan.controller import never_late
from controller_service.scan.layout import TIMING_SPANS
from surgeline.scenarios.simulation import Simulation
from surgeline.scenarios.virtual_recording import VirtualRun
from tests.support.running import scenario

LATENESS = 42e-6  # s, given as every timing span of every scan


class _SharedMemoryRun(VirtualRun):
    """Takes its requests from the shared memory, and publishes each row there, as the live scan does."""

    write = Simulation.write  # at once, and not through a queue

    def __init__(self, scenario, started):
        super().__init__(scenario, started)
        layout = self.controller.layout
        self.handle = new_handle()
        self.shared = SharedMemory(self.handle, len(layout.tags))
        self._waiting = None
        self._timed = layout.index["Scan.timed"]
        self._spans = [layout.index[f"Scan.{span}"] for span in TIMING_SPANS]

    def waiting_request(self):
        """The request that the next scan will take, or None."""
        self._waiting = self._waiting or self.shared.take_request()
        return self._waiting

    def next_request(self):
        request, self._waiting = self.waiting_request(), None
        return request

    def scan(self, elapsed=1, is_late=never_late):
        super().scan(elapsed, is_late)
        row = self.controller.row
        row[self._timed], row[self._spans] = 1, LATENESS
        self.shared.publish(row)


class SteppedController:
    def __init__(self, state_dir, preset="gt2252", settings=None, *, started=None, demo=False):
        (path := state_dir.parent / f"{state_dir.name}.toml").write_text(f'config = "{preset}"\nduration = "1 s"\n')
        self.state_dir, self.started, self.events = state_dir, started or time.time(), []
        self.simulation = _SharedMemoryRun(scenario(str(path), settings), self.started)
        self.controller, self.rig = self.simulation.controller, self.simulation.rig
        self.config, self.layout = self.controller.config, self.controller.layout
        self.new_hub(demo=demo)

    @property
    def scans(self):
        return self.simulation.scans

    def close(self):
        if isinstance(self.simulation.handle, int):
            os.close(self.simulation.handle)

    def new_hub(self, **run):
        """As a new server process would have."""
        self.hub = Hub(self.config, self.layout, self.simulation.shared, Run(self.started, self.state_dir, **run))
        self.hub.event_listeners.append(self.events.append)
        return self.hub

    def time_of(self, scan):
        return self.started + scan * self.config.control.period

    def scan(self, count=1):
        """The hub does not see these until it polls."""
        for _ in range(count):
            self.simulation.advance()

    def run(self, seconds):
        count = max(1, self.config.control.scans(seconds))
        for done in range(0, count, 1000):
            self.scan(min(1000, count - done))
            self.hub.poll()

    def put(self, name, value, then=0.0):
        """Write an SI value behind the servers' backs, and let some time pass."""
        assert self.simulation.write(name, value) is None
        self.run(then)

    def audit(self):
        return [(e.actor, e.name, e.old, e.new, e.text) for e in self.events if e.kind == "change"]
