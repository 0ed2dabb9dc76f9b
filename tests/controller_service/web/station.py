"""A stepped controller with its page, and the emulator's server, on one event loop in a thread."""

import asyncio
import ssl
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AsyncExitStack
from pathlib import Path

import httpx
from asyncua import ua

from controller_service.web.http_server import serve_web
from surgeline.hil.child import free_port
from surgeline_core.access.certificates import own_identity
from surgeline_core.access.exposure import needs_encryption
from surgeline_core.opcua.server import Sample, TagServer
from surgeline_core.realtime.event_loop import run_event_loop
from surgeline_core.tags import PLANT_NAMESPACE
from tests.support.patience import PATIENCE
from tests.support.running import free_endpoint
from tests.support.stepped import SteppedController

TICK = 0.02
PASSWORD = "correct horse, æøå"


class WebStation(SteppedController):
    """Scans run at about the pace of the wall clock, but none is ever late or missed."""

    def __init__(self, state_dir: Path, preset: str = "gt2252", *, demo: bool = False, settings: dict | None = None):
        self.port, self.scanning = free_port(), True
        addresses = {"servers.http": f"127.0.0.1:{self.port}", "io.endpoint": free_endpoint()}
        super().__init__(state_dir, preset, addresses | (settings or {}), demo=demo)
        self._tls = needs_encryption(self.config, self.config.servers.http)
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{self.port}"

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
            self.close()

    async def _run(self, ready: Future) -> None:
        self._loop, self._ending = asyncio.get_running_loop(), asyncio.Event()
        async with AsyncExitStack() as services, AsyncExitStack() as self._emulator:
            try:
                await services.enter_async_context(serve_web(self.hub))
                if self.hub.run.demo:
                    await self._serve_emulator()
            except Exception as error:
                ready.set_exception(error)
                return
            self.run(0.3)
            ready.set_result(None)
            while not self._ending.is_set():
                await asyncio.sleep(TICK)
                if self.scanning:
                    self.run(TICK)

    async def _serve_emulator(self) -> None:
        where = (self.config.with_settings({"servers.secure": False}), self.config.io.endpoint, self.state_dir)
        await self._emulator.enter_async_context(TagServer("Rig", PLANT_NAMESPACE, self.rig.tags, self, *where))

    def sample(self) -> Sample:
        statuses = [0] * len(self.rig.image)
        for tag, bad in zip(self.config.true_inputs.values(), self.rig.bad_inputs, strict=True):
            statuses[self.rig.index[tag.name]] = ua.StatusCodes.BadSensorFailure * bad
        return Sample(self.rig.image, statuses, time.time())

    async def write(self, items, actor):
        for tag, value in items:
            self.rig.write(self.rig.index[tag.name], value)
        return [0] * len(items)

    def call(self, function: Callable, *arguments):
        """Run a function, or a coroutine function, on the station's loop."""

        async def run():
            result = function(*arguments)
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(run(), self._loop).result(PATIENCE)

    def advance(self, seconds: float) -> None:
        self.call(self.run, seconds)

    def put(self, name: str, value: float, then: float = 0.0) -> None:
        self.call(super().put, name, value, then)

    def stop_emulator(self) -> None:
        self.call(self._emulator.aclose)

    def start_emulator(self) -> None:
        self.call(self._serve_emulator)

    def client(self, **options) -> httpx.Client:
        """With TLS, it trusts the server's own certificate and no other."""
        trust = self._tls and ssl.create_default_context(cafile=own_identity(self.state_dir, "web").certificate)
        return httpx.Client(base_url=self.url, verify=trust, timeout=PATIENCE, trust_env=False, **options)
