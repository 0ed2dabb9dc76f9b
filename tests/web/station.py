"""A whole controller and rig on one event loop, in a thread: the real scan step, hub and servers, in virtual time."""

import asyncio
import os
import socket
import ssl
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AsyncExitStack
from pathlib import Path

import httpx

from controller_service.scan.layout import TIMING_SPANS
from controller_service.scan.shared_memory import SharedMemory, new_handle
from controller_service.supervisory.hub import Hub, Run
from controller_service.web.service import serve_web
from surgeline.bench.scenario import load_scenario
from surgeline.bench.simulation import Simulation
from surgeline_core.access.certificates import own_identity
from surgeline_core.access.exposure import needs_encryption
from surgeline_core.config.document import Layer
from surgeline_core.opcua.server import Sample, TagServer
from surgeline_core.realtime.event_loop import run_event_loop
from surgeline_core.tags import PLANT_NAMESPACE

TICK = 0.02
LATENESS = 42e-6
PATIENCE = 60
PASSWORD = "correct horse, æøå"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Station:
    """Scans run at about the pace of the wall clock, but none is ever late or missed."""

    def __init__(self, state_dir: Path, preset: str = "gt2252", *, demo: bool = False, settings: dict | None = None):
        self.state_dir, self.port, self._demo = state_dir, free_port(), demo
        addresses = {"servers.http": f"127.0.0.1:{self.port}", "io.endpoint": f"opc.tcp://127.0.0.1:{free_port()}"}
        layers = [Layer.setting(key, value) for key, value in (addresses | (settings or {})).items()]
        (scenario := state_dir / "steady.toml").write_text(f'config = "{preset}"\nduration = "1 s"\n')
        self.simulation = Simulation(load_scenario(str(scenario), layers))
        self.config, self.rig = self.simulation.scenario.config, self.simulation.rig
        self._tls = needs_encryption(self.config, self.config.servers.http)
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{self.port}"
        self.scanning, self.events, self._scans = True, [], 0

    def __enter__(self):
        ready = Future()
        self._thread = threading.Thread(target=lambda: run_event_loop(self._run(ready)), daemon=True)
        self._thread.start()
        ready.result(PATIENCE)
        return self

    def __exit__(self, *_):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._ending.set)
            self._thread.join(PATIENCE)

    async def _run(self, ready: Future) -> None:
        self._loop, self._ending = asyncio.get_running_loop(), asyncio.Event()
        layout, handle = self.simulation.controller.layout, new_handle()
        self._shared = SharedMemory(handle, len(layout.tags))
        self.hub = Hub(self.config, layout, self._shared, Run(time.time(), self.state_dir, self._demo))
        self.hub.event_listeners.append(self.events.append)
        async with AsyncExitStack() as services, AsyncExitStack() as self._emulator:
            if isinstance(handle, int):
                services.callback(os.close, handle)
            try:
                await services.enter_async_context(serve_web(self.hub))
                if self._demo:
                    await self._serve_emulator()
            except Exception as error:
                ready.set_exception(error)
                return
            self._advance(0.3)
            ready.set_result(None)
            while not self._ending.is_set():
                await asyncio.sleep(TICK)
                if self.scanning:
                    self._advance(TICK)

    async def _serve_emulator(self) -> None:
        where = (self.config.with_settings({"servers.secure": False}), self.config.io.endpoint, self.state_dir)
        await self._emulator.enter_async_context(TagServer("Rig", PLANT_NAMESPACE, self.rig.tags, self, *where))

    def sample(self) -> Sample:
        return Sample(self.rig.image, [0] * len(self.rig.image), time.time())

    async def write(self, items, actor):
        for tag, value in items:
            self.rig.write(self.rig.index[tag.name], value)
        return [0] * len(items)

    def _advance(self, seconds: float) -> None:
        controller, period = self.simulation.controller, self.config.control.period
        layout = controller.layout
        for _ in range(max(1, round(seconds / period))):
            number, code, value = self._shared.take_request() or (0, 0, 0.0)
            refusal = controller.request(layout.requests[code].name, value) if number else 0
            self.simulation.cycle.run()
            self.rig.step()
            now, self._scans = self._scans * period, self._scans + 1
            service = {
                "Scan.time": now,
                "Scan.wall_time": self.hub.run.started + now,
                "Scan.timed": 1,
                "Timing.scans": self._scans,
                "Request.id": number,
                "Request.refusal": refusal,
            } | {f"Scan.{span}": LATENESS for span in TIMING_SPANS}
            controller.row[[layout.index[name] for name in service]] = list(service.values())
            self._shared.publish(controller.row)
            if not self._scans % 1000:
                self.hub.poll()
        self.hub.poll()

    def call(self, function: Callable, *arguments):
        """Run a function, or a coroutine function, on the station's loop."""

        async def run():
            result = function(*arguments)
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(run(), self._loop).result(PATIENCE)

    def advance(self, seconds: float) -> None:
        self.call(self._advance, seconds)

    def put(self, name: str, value: float, then: float = 0.0) -> None:
        """Write an SI value behind the page's back, and let some time pass."""
        assert self.call(self.simulation.write, name, value) is None
        self.advance(then)

    def stop_emulator(self) -> None:
        self.call(self._emulator.aclose)

    def start_emulator(self) -> None:
        self.call(self._serve_emulator)

    def audit(self) -> list[tuple[str, str, str, str, str]]:
        return [(e.actor, e.name, e.old, e.new, e.text) for e in self.events if e.kind == "change"]

    def client(self, **options) -> httpx.Client:
        """With TLS, it trusts the server's own certificate and no other."""
        trust = self._tls and ssl.create_default_context(cafile=own_identity(self.state_dir, "web").certificate)
        return httpx.Client(base_url=self.url, verify=trust, timeout=PATIENCE, trust_env=False, **options)
