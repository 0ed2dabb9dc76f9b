"""The controller as a service: everything is built and checked first, and then the scan runs in this process."""

import secrets
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from controller_service.exchange.shared_memory import SharedMemory
from controller_service.field.cycle import Cycle
from controller_service.field.heartbeat import Heartbeat
from controller_service.field.link import LiveLink
from controller_service.runtime.scan_loop import ScanLoop
from controller_service.runtime.server_process import ServerProcess
from controller_service.scan.controller import Controller
from surgeline_core.access.exposure import anonymous_role, check_port_free
from surgeline_core.config.load import Config
from surgeline_core.errors import RunError
from surgeline_core.realtime.clock import Pacer
from surgeline_core.realtime.setup import enter_realtime, own_cpu
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.tags import COUNTER_MAX


def _link(config: Config, state_dir: Path) -> LiveLink:
    if config.io.transport == "pubsub":
        from controller_service.field.pubsub.pubsub_link import PubSubLink

        return PubSubLink(config)
    from controller_service.field.opcua_client.client_link import ClientLink

    return ClientLink(config, state_dir)


def run_controller(
    config: Config,
    servers: ServerProcess,
    state_dir: Path,
    stop: StopRequest,
    duration: float | None = None,
    *,
    demo: bool = False,
    retain: bool = True,
) -> None:
    """Control until asked to stop, and leave the plant safe. The caller ends the servers."""
    for address in (config.servers.scada, config.servers.http):
        anonymous_role(config, address, state_dir)
        check_port_free(address)
    orders: dict[str, Any] = {"config": config.document.table, "started": time.time(), "state_dir": str(state_dir)}
    controller = Controller(config)
    shared = SharedMemory(servers.handle, len(controller.row))
    shared.touch()
    with closing(_link(config, state_dir)) as link:
        servers.begin(orders | {"demo": demo, "retain": retain, "summary": True})
        servers.wait_until_ready(shared)
        cycle = Cycle(controller, link, Heartbeat(config, first=1 + secrets.randbelow(COUNTER_MAX)))
        realtime, spare = config.realtime, own_cpu(config.control.period, 0)
        grants = enter_realtime(realtime.priority, realtime.controller_cpu, enabled=realtime.enabled, else_cpu=spare)
        link.start()
        loop = ScanLoop(cycle, link, shared, link.pace or Pacer(config.control.period, realtime.spin).wait)
        loop.run(stop, duration, grants)
    if loop.reached_at is None and not stop.wanted:
        raise RunError(f"the plant never answered: {link.problem}")
