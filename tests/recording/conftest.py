import asyncio
import os
import shutil
from collections.abc import Callable
from pathlib import Path

import pytest

from controller_service.scan.shared_memory import SharedMemory, new_handle
from controller_service.supervisory.hub import Hub, Run
from surgeline.bench.scenario import load_scenario
from surgeline.bench.virtual_recording import STARTED, VirtualRun, record

EVENTFUL = """
duration = "12 s"
event = [
    { at = "0.5 s", tag = "Setpoints.discharge_pressure", to = "2.2 bar" },
    { at = "1 s", tag = "Control.law", to = "pi" },
    { at = "1.5 s", tag = "Tuning.pi.gain", to = "30 krpm/bar" },
    { at = "2 s", tag = "Control.mode", to = "manual" },
    { at = "2.1 s", tag = "Manual.speed", to = "145000 rpm" },
    { at = "2.5 s", tag = "Control.mode", to = "auto" },
    { at = "3 s", tag = "Faults.link.loss", to = "10 %" },
    { at = "3.5 s", tag = "Faults.link.loss", to = "0 %" },
    { at = "4 s", tag = "Faults.speed.bad_status", to = true },
    { at = "4.5 s", tag = "Faults.speed.bad_status", to = false },
    { at = "9 s", tag = "Setpoints.discharge_pressure", to = "2.4 bar" },
    { at = "11 s", tag = "Faults.discharge_pressure.dropout", to = true },
]
"""


@pytest.fixture(scope="session")
def eventful_scenario(tmp_path_factory) -> Path:
    """Every kind of request, a lossy link, a bad sensor, and a trip just after 11 s."""
    path = tmp_path_factory.mktemp("scenario") / "eventful.toml"
    path.write_text(EVENTFUL)
    return path


@pytest.fixture(scope="session")
def eventful(tmp_path_factory, eventful_scenario) -> Path:
    return record(load_scenario(str(eventful_scenario)), tmp_path_factory.mktemp("state"))


@pytest.fixture
def own_copy(eventful, tmp_path) -> Path:
    return Path(shutil.copy(eventful, tmp_path))


class Station:
    """The real scan step and shared memory, stepped by the test, with a hub on the other side."""

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self._run = VirtualRun(load_scenario("gt2252/acceptance/throttle_closure", duration=1000.0))
        self.controller, self._rows = self._run.controller, self._run.rows(STARTED)
        self.handle = new_handle()
        self._shared = SharedMemory(self.handle, len(self.controller.row))
        self.scans = 0

    def new_hub(self, **run) -> Hub:
        controller = self.controller
        self.hub = Hub(controller.config, controller.layout, self._shared, Run(STARTED, self.state_dir, **run))
        return self.hub

    def scan(self, count: int = 1) -> None:
        layout = self.controller.layout
        for _ in range(count):
            if request := self._shared.take_request():
                self._run.write(layout.requests[request[1]].name, request[2])
            row = next(self._rows)
            if request:
                row[layout.index["Request.id"]] = request[0]
            self._shared.publish(row)
            self.scans += 1

    async def until(self, condition: Callable[[], object]) -> None:
        async with asyncio.timeout(60):
            while not condition():
                self.scan(2)
                self.hub.poll()
                await asyncio.sleep(0.01)

    async def ask(self, name: str, value: float, actor: str = "anna") -> None:
        await self.until(lambda: not self.hub.stale)
        layout = self.controller.layout
        asking = asyncio.create_task(self.hub.request(layout.requests[layout.request_codes[name]], value, actor))
        await self.until(asking.done)
        asking.result()


@pytest.fixture
def station(tmp_path):
    station = Station(tmp_path / "state")
    station.scan()  # takes the scenario's own set point
    yield station
    if isinstance(station.handle, int):
        os.close(station.handle)
