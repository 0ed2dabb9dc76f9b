"""The real scan step, rig, shared memory and hub in one process. Scans run when the test says so."""

import os
import time

from controller_service.exchange.hub import Hub, Run
from controller_service.exchange.shared_memory import SharedMemory, new_handle
from controller_service.scan.layout import TIMING_SPANS
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.config.document import Layer

LATENESS = 42e-6


class SteppedController:
    def __init__(self, state_dir, preset="gt2252", settings=None, *, started=None, demo=False):
        (scenario := state_dir.parent / f"{state_dir.name}.toml").write_text(f'config = "{preset}"\nduration = "1 s"\n')
        layers = [Layer.setting(key, value) for key, value in (settings or {}).items()]
        self.simulation = Simulation(load_scenario(str(scenario), layers))
        self.controller, self.rig = self.simulation.controller, self.simulation.rig
        self.config, self.layout = self.controller.config, self.controller.layout
        self.state_dir, self.started, self.scans, self.events = state_dir, started or time.time(), 0, []
        self._handle = new_handle()
        self._shared = SharedMemory(self._handle, len(self.layout.tags))
        self.new_hub(demo=demo)

    def close(self):
        if isinstance(self._handle, int):
            os.close(self._handle)

    def new_hub(self, **run):
        """As a new server process would have."""
        self.hub = Hub(self.config, self.layout, self._shared, Run(self.started, self.state_dir, **run))
        self.hub.event_listeners.append(self.events.append)
        return self.hub

    def time_of(self, scan):
        return self.started + scan * self.config.control.period

    def _scan(self, request):
        number, code, value = request or (0, 0, 0.0)
        refusal = self.controller.request(self.layout.requests[code].name, value) if number else 0
        self.simulation.cycle.run()
        self.rig.step()
        told = {
            "Scan.time": self.scans * self.config.control.period,
            "Scan.wall_time": self.time_of(self.scans),
            "Scan.timed": 1,
            "Timing.scans": self.scans + 1,
            "Request.id": number,
            "Request.code": code,
            "Request.value": value,
            "Request.refusal": refusal,
        } | {f"Scan.{span}": LATENESS for span in TIMING_SPANS}
        self.controller.row[[self.layout.index[name] for name in told]] = list(told.values())
        self.scans += 1
        self._shared.publish(self.controller.row)

    def scan(self, count=1):
        """The hub does not see these until it polls."""
        for _ in range(count):
            self._scan(self._shared.take_request())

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
