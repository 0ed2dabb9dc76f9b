"""The start of the scan process. Everything is built and checked before the plant is touched."""

import secrets
import time
from contextlib import closing
from pathlib import Path

from controller_service.exchange.shared_memory import SharedMemory
from controller_service.field.cycle import Cycle
from controller_service.field.heartbeat import Heartbeat
from controller_service.field.transports import open_link
from controller_service.runtime.scan_loop import ScanLoop
from controller_service.runtime.server_process import ServerProcess
from controller_service.scan.controller import Controller
from surgeline_core.access.exposure import anonymous_role, check_port_free
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.kernels.machine_code import release_compiler_memory
from surgeline_core.realtime.clock import Pacer
from surgeline_core.realtime.setup import default_cpu_for, enter_realtime
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.tags import COUNTER_MAX


def run_controller(
    config: Config,
    servers: ServerProcess,
    state_dir: Path,
    stop: StopRequest,
    duration: float | None = None,
    *,
    demo: bool = False,
    retain: bool = True,
) -> float:
    """Control until asked to stop, and leave the plant safe. Returns the share of a core that the scans took.

    Args:
        servers: The server process, already started. The caller ends it.
        state_dir: Where recordings, accounts and certificates are kept.
        stop: Ends the run.
        duration: Also end this many seconds after the first contact with the plant.
        demo: Let the page work the emulator's disturbances and faults.
        retain: Store changed set points and tuning for the next run.
    """
    for address in (config.servers.scada, config.servers.http):
        anonymous_role(config, address, state_dir)  # raises if this address needs accounts that do not exist
        check_port_free(address)
    started = time.time()
    controller = Controller(config)
    release_compiler_memory()
    shared = SharedMemory(servers.handle, len(controller.row))
    shared.prefault_for_writing()
    with closing(open_link(config, state_dir)) as link:
        run = {"started": started, "state_dir": str(state_dir), "demo": demo, "retain": retain}
        servers.configure({"config": config.document.table, **run})
        servers.wait_until_ready(shared)
        cycle = Cycle(controller, link, Heartbeat(config, first=1 + secrets.randbelow(COUNTER_MAX)))
        realtime, default_cpu = config.realtime, default_cpu_for(config.control.period, 0)
        grants = enter_realtime(
            realtime.priority, realtime.controller_cpu, enabled=realtime.enabled, default_cpu=default_cpu
        )
        link.start()
        loop = ScanLoop(cycle, link, shared, link.pace or Pacer(config.control.period, realtime.spin).wait)
        began, cpu_before = time.perf_counter(), time.process_time()
        loop.run(stop, duration, grants)
        cpu_share = (time.process_time() - cpu_before) / (time.perf_counter() - began)
    if loop.first_contact is None and not stop.requested:
        raise RunError(f"the plant never answered: {link.problem}")
    return cpu_share
