import asyncio
import shutil
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import pytest

from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.virtual_recording import STARTED, record
from tests.support.patience import wait_async
from tests.support.stepped import SteppedController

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


class RecorderStation(SteppedController):
    """Scans run only while the test waits for something."""

    async def until(self, condition: Callable[[], object]) -> None:
        def scan_and_poll():
            self.scan(2)
            self.hub.poll()

        await wait_async(condition, scan_and_poll)

    async def ask(self, name: str, value: float, actor: str = "anna") -> None:
        await self.until(lambda: not self.hub.stale)
        layout = self.layout
        asking = asyncio.create_task(self.hub.request(layout.requests[layout.request_codes[name]], value, actor))
        await self.until(asking.done)
        asking.result()


@pytest.fixture
def station(tmp_path):
    with closing(RecorderStation(tmp_path / "state", started=STARTED)) as station:
        yield station
