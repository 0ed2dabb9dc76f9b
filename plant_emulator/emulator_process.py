"""The emulator as a service: the rig on the wall clock, behind OPC UA."""

import asyncio
import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import structlog

from plant_emulator.fast_path import FastProtocol
from plant_emulator.paced_rig import PacedRig
from plant_emulator.publisher import Publisher
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.load import Config
from surgeline_core.opcua.server import TagServer
from surgeline_core.realtime.clock import ticking
from surgeline_core.realtime.event_loop import run_event_loop
from surgeline_core.realtime.setup import enter_realtime, own_cpu
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.tags import PLANT_NAMESPACE, Tag

HOUSEKEEPING_PERIOD = 0.05
_ROUNDS_PER_REFRESH = 100  # the statistics take half a millisecond, which at the shortest periods costs steps

log = structlog.get_logger()


async def _keep_house(plant: PacedRig, stop: StopRequest, duration: float) -> None:
    rig, tripped, rounds = plant.rig, False, 0
    while not stop.wanted and rig.time < duration:
        await asyncio.sleep(HOUSEKEEPING_PERIOD)
        if plant.error:
            raise plant.error
        if not (rounds := rounds + 1) % _ROUNDS_PER_REFRESH:
            plant.refresh()
        if tripped != (rig.watchdog.tripped_at is not None):
            tripped = not tripped
            if tripped:
                log.warning("the heartbeat stopped, so the watchdog applies the safe action")
            else:
                log.info("the watchdog was released")


async def _serve(plant: PacedRig, state_dir: Path, stop: StopRequest, duration: float) -> dict[str, Any]:
    rig, config = plant.rig, plant.rig.config
    publisher = Publisher(plant) if config.io.transport == "pubsub" else None
    protocol = type("Protocol", (FastProtocol,), {"plant": plant})
    endpoint, realtime = config.servers.plant, config.realtime

    def step_and_publish() -> None:
        plant.catch_up()
        publisher.publish()  # type: ignore[union-attr]

    server = TagServer("Surgeline plant", PLANT_NAMESPACE, plant.tags, plant, config, endpoint, state_dir, protocol)
    async with server:
        # Just below the controller, which waits for it.
        spare = own_cpu(config.control.period, 1)
        grants = enter_realtime(realtime.priority - 1, realtime.plant_cpu, enabled=realtime.enabled, else_cpu=spare)
        log.info("plant ready", endpoint=endpoint, model=config.model_name, step_ms=rig.step_size * 1e3)
        plant.start()
        with ExitStack() as stack:
            stack.enter_context(ticking(plant.origin, rig.step_size, step_and_publish if publisher else plant.catch_up))
            if publisher:
                loop = asyncio.get_running_loop()
                loop.add_reader(stack.enter_context(publisher.port.socket), publisher.take)
                stack.callback(loop.remove_reader, publisher.port.socket)
            await _keep_house(plant, stop, duration)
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
    notes: Mapping[Tag, float] | None = None,
) -> dict[str, Any]:
    """Serve until asked to stop, and return the emulator's timing."""
    return run_event_loop(_serve(PacedRig(config, start, notes or {}), state_dir, stop, duration or math.inf))
