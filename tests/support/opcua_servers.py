"""Our two servers on free loopback ports, with time in the test's hands."""

import asyncio
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import cache
from unittest.mock import patch

from controller_service.exchange import hub
from controller_service.recording.writer import RecordingWriter
from controller_service.scada.opcua_server import serve_scada
from surgeline_core.access.certificates import own_identity
from surgeline_core.config.load import load_config
from surgeline_core.opcua.server import Sample, TagServer
from surgeline_core.plant_tags import plant_tags
from surgeline_core.tags import PLANT_NAMESPACE
from tests.support.running import free_endpoint
from tests.support.stepped import SteppedController

SECURE = {"servers.secure": True}


@cache
def _config(settings):
    return load_config().with_settings(dict(settings))


def config_with(settings=None):
    return _config(tuple((settings or {}).items()))


class _Served:
    async def tick(self, count=1):
        for _ in range(count):
            await self.server.subscriptions.tick()


async def _enter(stack, server, ticking):
    if not ticking:
        server._keep_ticking = asyncio.Event().wait
    return await stack.enter_async_context(server)


class Plant(_Served):
    """The emulator's tags, with values that stay where they are put."""

    def __init__(self, state, config):
        self.state, self.url, self.tags = state, free_endpoint(), plant_tags(config)
        self.certificate = own_identity(state, "plant").certificate
        self.index = {tag.name: place for place, tag in enumerate(self.tags)}
        self.values, self.statuses = [0.0] * len(self.tags), [0] * len(self.tags)
        self.samples, self.written = 0, []

    def put(self, name, shown):
        self.values[self.index[name]] = shown * self.tags[self.index[name]].dimension.scale

    def sample(self):
        self.samples += 1
        return Sample(self.values, self.statuses, time.time())

    async def write(self, items, actor):
        for tag, value in items:
            self.values[self.index[tag.name]] = value
            self.written.append((tag.name, tag.shown(value), actor))
        return [0] * len(items)


@asynccontextmanager
async def plant_server(state, settings=None, *, ticking=False, **options):
    config = config_with(settings)
    plant = Plant(state, config)
    async with AsyncExitStack() as stack:
        server = TagServer("Plant", PLANT_NAMESPACE, plant.tags, plant, config, plant.url, state, **options)
        plant.server = await _enter(stack, server, ticking)
        yield plant


class ScadaController(_Served, SteppedController):
    """A scan also runs whenever a request waits."""

    def __init__(self, state, preset, settings):
        self.state, self.url, self.stalled = state, free_endpoint(), False
        self.certificate = own_identity(state, "controller").certificate
        super().__init__(state, preset, {"servers.scada": self.url, **settings}, started=time.time() - 60)

    def record(self):
        writer = self.writer = RecordingWriter(self.config, self.layout, self.state, self.started)
        self.hub.row_listeners.append(lambda rows: writer.add_scans(self.hub.rows_seen - len(rows), rows))
        return writer

    def fault(self, name, value, then=0.2):
        self.put(name, value, then)

    async def answer_requests(self):
        while True:
            await asyncio.sleep(0.002)
            if not self.stalled and self.simulation.waiting_request():
                self.scan()
                self.hub.poll()


@asynccontextmanager
async def scada_server(state, settings=None, preset="gt2252", *, ticking=False, recording=False, warm_up=0.3):
    async with AsyncExitStack() as stack:
        stack.enter_context(patch.multiple(hub, STALE_AFTER=600, ANSWER_TIMEOUT=60))
        controller = stack.enter_context(closing(ScadaController(state, preset, settings or {})))
        if recording:
            stack.callback(controller.record().close)
        controller.server = await _enter(stack, serve_scada(controller.hub), ticking)
        stack.callback(asyncio.create_task(controller.answer_requests()).cancel)
        if warm_up:
            controller.run(warm_up)
        yield controller
