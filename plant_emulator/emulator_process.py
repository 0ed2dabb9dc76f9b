"""The emulator as a service: the rig on the wall clock, behind OPC UA and perhaps Modbus."""

import asyncio
import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import structlog

from plant_emulator.fast_path import FastProtocol
from plant_emulator.paced_rig import PacedRig
from plant_emulator.publisher import Publisher
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.validated import Config
from surgeline_core.kernels.machine_code import release_compiler_memory
from surgeline_core.opcua.server import TagServer
from surgeline_core.realtime.clock import step_message, ticking
from surgeline_core.realtime.event_loop import run_event_loop
from surgeline_core.realtime.setup import Grant, default_cpu_for, enter_realtime
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.tags import PLANT_NAMESPACE, Tag

SUPERVISION_PERIOD = 0.05  # s
# The statistics take half a millisecond, which delays steps at the shortest periods, so they are refreshed rarely.
_ROUNDS_PER_REFRESH = 100

log = structlog.get_logger()


async def _supervise(plant: PacedRig, stop: StopRequest, duration: float) -> None:
    """Wait for the end of the run. Meanwhile, raise the rig's error, and watch the wall clock and the watchdog."""
    rig = plant.rig
    was_tripped = was_safe = False
    safe_commands = {f"Commands.{name}": actuator.safe for name, actuator in rig.config.true_actuators.items()}
    rounds = 0
    while not stop.requested and rig.time < duration:
        await asyncio.sleep(SUPERVISION_PERIOD)
        if plant.error:
            raise plant.error
        if step := plant.wall_clock.follow():
            log.warning(step_message(step))
        rounds += 1
        if rounds % _ROUNDS_PER_REFRESH == 0:
            plant.refresh()
        tripped = rig.watchdog.tripped_at is not None
        if tripped and not was_tripped and was_safe:
            log.info("the heartbeat stopped, with the commands already safe")
        elif tripped and not was_tripped:
            log.warning("the heartbeat stopped, so the watchdog applies the safe action")
        elif was_tripped and not tripped:
            log.info("the watchdog was released")
        was_tripped = tripped
        was_safe = all(math.isclose(rig[tag], value, abs_tol=1e-9) for tag, value in safe_commands.items())


@contextmanager
def _stepping(plant: PacedRig, publisher: Publisher | None) -> Iterator[None]:
    """Inside the block, the event loop steps the rig. With a publisher, it also exchanges the datagrams."""
    if publisher is None:
        with ticking(plant.origin, plant.rig.step_size, plant.catch_up):
            yield
        return

    def step_and_publish() -> None:
        plant.catch_up()
        publisher.publish()

    loop = asyncio.get_running_loop()
    with ticking(plant.origin, plant.rig.step_size, step_and_publish), publisher.port.socket as socket:
        loop.add_reader(socket, publisher.take)
        try:
            yield
        finally:
            loop.remove_reader(socket)


def _modbus_server(plant: PacedRig) -> AbstractAsyncContextManager[None]:
    """pymodbus is loaded only if the config asks for it."""
    if (address := plant.rig.config.servers.modbus) is None:
        return nullcontext()
    from plant_emulator.modbus_server import serve_modbus

    return serve_modbus(plant, address)


async def _serve(plant: PacedRig, state_dir: Path, stop: StopRequest, duration: float) -> dict[str, Any]:
    rig, config = plant.rig, plant.rig.config
    publisher = Publisher(plant) if config.io.transport == "pubsub" else None
    protocol = type("Protocol", (FastProtocol,), {"plant": plant})
    endpoint = config.servers.plant
    realtime = config.realtime
    server = TagServer("Surgeline plant", PLANT_NAMESPACE, plant.tags, plant, config, endpoint, state_dir, protocol)
    async with server, _modbus_server(plant):
        priority = realtime.priority - 1  # just below that of the controller, which waits for the emulator
        default_cpu = default_cpu_for(config.control.period, from_last=1)
        release_compiler_memory()
        grants = enter_realtime(priority, realtime.plant_cpu, enabled=realtime.enabled, default_cpu=default_cpu)
        modbus = {"modbus": config.servers.modbus} if config.servers.modbus else {}
        log.info("plant ready", endpoint=endpoint, **modbus, model=config.model_name, step_ms=rig.step_size * 1e3)
        plant.start()
        with _stepping(plant, publisher):
            await _supervise(plant, stop, duration)
    return _timing_report(plant, publisher, grants)


def _timing_report(plant: PacedRig, publisher: Publisher | None, grants: list[Grant]) -> dict[str, Any]:
    rig = plant.rig
    return {
        "step_us": round(rig.step_size * 1e6, 3),
        "steps": rig.steps,
        "missed": int(rig["Emulator.missed_steps"]),
        "lateness_us": {name: round(value * 1e6, 2) for name, value in plant.lateness.summary().items()},
        "histogram_us": [(round(edge * 1e6, 3), count) for edge, count in plant.lateness.bins()],
        "realtime": [asdict(grant) for grant in grants],
        "datagrams": asdict(publisher.port.reader.counts) | {"late": publisher.late} if publisher else None,
    }


def run_plant(
    config: Config,
    start: OperatingPoint,
    state_dir: Path,
    stop: StopRequest,
    duration: float | None = None,
    extra_tags: Mapping[Tag, float] | None = None,
) -> dict[str, Any]:
    """Run the emulator and its OPC UA server until `stop` is requested or `duration` has passed.

    Args:
        start: The steady state at time 0.
        state_dir: The folder with the server's certificates and accounts.
        duration: The emulated time to run for, in s. None or 0 means no limit.
        extra_tags: Further tags with their first SI values. They only hold what is written to them.

    Returns:
        The emulator's timing, as `surgeline plant --json` prints it.
    """
    return run_event_loop(_serve(PacedRig(config, start, extra_tags or {}), state_dir, stop, duration or math.inf))
