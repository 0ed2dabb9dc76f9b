"""The server process. It reads its settings as one line of JSON, and ends when standard input closes."""

import asyncio
import gc
import json
import os
import sys
import threading
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import structlog

from controller_service.exchange.hub import Hub, Run
from controller_service.exchange.shared_memory import SharedMemory
from controller_service.recording.recorder import serve_recorder
from controller_service.scada.opcua_server import serve_scada
from controller_service.scan.layout import Layout
from controller_service.servers.event_log import EventLog
from controller_service.web.http_server import serve_web
from surgeline_core.access.exposure import page_address
from surgeline_core.config.load import config_from_table
from surgeline_core.errors import SurgelineError
from surgeline_core.logs import configure_logging
from surgeline_core.opcua.lazy_nodes import standard_nodes
from surgeline_core.realtime.event_loop import run_event_loop

log = structlog.get_logger()


async def _scan_has_ended() -> None:
    loop, ended = asyncio.get_running_loop(), asyncio.Event()

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 64):
            pass
        loop.call_soon_threadsafe(ended.set)

    threading.Thread(target=watch, daemon=True).start()
    await ended.wait()


async def _serve(settings: dict[str, Any]) -> None:
    config = config_from_table(settings["config"], "the controller's config")
    layout = Layout(config)
    shared = SharedMemory(settings["memory"], len(layout.tags))
    shared.prefault_for_reading()
    run = Run(
        settings["started"],
        Path(settings["state_dir"]),
        settings["demo"],
        settings["restarts"],
        settings["retain"],
    )
    hub = Hub(config, layout, shared, run)
    EventLog(hub)
    async with AsyncExitStack() as services:
        for serve in (serve_recorder, serve_scada, serve_web):
            await services.enter_async_context(serve(hub))
        sys.setswitchinterval(1e-3)  # how long a thread that reads history can keep the interpreter from the servers
        gc.freeze()
        gc.enable()
        shared.servers_ready = True
        log.info("controller ready", scada=config.servers.scada, page=page_address(config))
        polling = asyncio.create_task(hub.keep_polling())
        await _scan_has_ended()
        polling.cancel()
        hub.poll()
    _report(_summary(hub, layout))


def _report(message: dict[str, Any]) -> None:
    """Send the final JSON object to the scan process."""
    try:
        with open(sys.stdout.fileno(), "w", encoding="utf-8", closefd=False) as pipe:  # leaves nothing to flush at exit
            print(json.dumps(message), file=pipe)
    except OSError:
        log.error("the scan process was killed, so it took no safe action; only the plant's watchdog stops the machine")


def _summary(hub: Hub, layout: Layout) -> dict[str, Any]:
    """What `control --json` prints at the end of the run."""
    hub.update_statistics()
    summary = hub.timing.report() | hub.status | {"lost_rows": hub.lost_rows}
    if hub.latest is not None:
        mode = layout.tags[layout.index["Control.mode"]]
        summary["mode"] = mode.text(hub.latest[hub.index[mode.name]])
        counters = [name for name in hub.index if name.startswith("Timing.datagrams_")]
        summary["datagrams"] = {name.partition("_")[2]: int(hub.latest[hub.index[name]]) for name in counters}
    summary["alarms"] = [state.alarm.name for state in hub.alarms.values() if state.raised_at]
    return summary


def run_servers() -> None:
    """Serve until the scan process ends. An error at the start is printed as JSON, for that process to report."""
    configure_logging()
    # These are slow and need no settings, so they are built while the scan process builds the controller.
    standard_nodes()
    if line := sys.stdin.readline():
        try:
            run_event_loop(_serve(json.loads(line)))
        except SurgelineError as error:
            _report({"error": str(error)})
            if json.loads(line)["restarts"]:  # at the first start, the scan process reports it
                log.error("the server process cannot start again", cause=str(error))
            sys.exit(error.exit_status)
