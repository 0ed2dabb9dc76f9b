"""A real rig, with the controller as a process of its own."""

import time
from contextlib import suppress
from pathlib import Path

from controller_service.recording.reader import Block, Recording
from controller_service.recording.recorder import FLUSH_PERIOD
from surgeline.commissioning.procedure.station import POLL_PERIOD, THROTTLE_COMMAND, TagCheck
from surgeline.hil.remote_tags import RemoteTags
from surgeline.hil.restoring import Restorer
from surgeline.hil.stand import START_TIMEOUT, Stand, connect_to_plant, on_free_ports
from surgeline.hil.wiring import inspect_wiring
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError, RunError
from surgeline_core.plant_tags import plant_tags

KEEP_ALIVE_PERIOD = 5.0  # s between two reads of a throttle that is not being moved
RECORDER_TIMEOUT = 40 * FLUSH_PERIOD  # s


class LiveStation:
    """A `Station` on the rig that the stand's config names. The stand must have been entered, and run nothing yet."""

    def __init__(self, stand: Stand) -> None:
        self._stand = stand
        self._restorer: Restorer | None = None
        self._first_scan_at = 0.0  # on the monotonic clock
        self._next_poll = self._keep_alive_at = 0.0
        self.recordings: list[Path] = []

    @property
    def _controller(self) -> RemoteTags:
        assert self._stand.controller
        return self._stand.controller

    @property
    def _plant(self) -> RemoteTags:
        if not (self._stand.plant and THROTTLE_COMMAND in self._stand.plant.tags):
            raise RunError(f"the plant has no {THROTTLE_COMMAND}")
        return self._stand.plant

    def check_tags(self) -> TagCheck:
        config = self._stand.config
        scales = {tag.name: tag.dimension.scale for tag in plant_tags(config)}
        wires = inspect_wiring(config, self._stand.state_dir)
        return TagCheck(
            values={wire.tag: wire.value * scales.get(wire.tag, 1.0) for wire in wires if wire.value is not None},
            problems={wire.tag: wire.problem for wire in wires if wire.problem},
        )

    def start_controller(self, config: Config) -> None:
        stand = self._stand
        try:
            stand.replace_controller(on_free_ports(config, emulated=False))
            stand.wait_until(self._last_block, START_TIMEOUT, "the controller's scans were not recorded")
        finally:
            self.recordings += filter(None, [stand.recording])
        block = self._last_block()
        assert block
        self._first_scan_at = time.perf_counter() - (time.time() - block.wall_start) - block.start
        if config.is_wired(THROTTLE_COMMAND):
            self._connect_to_throttle(config)

    def _connect_to_throttle(self, config: Config) -> None:
        """Open a new session for each controller, as the server may have dropped an idle one in between."""
        stand = self._stand
        if stand.plant:
            stand.plant.reconnect()
            return
        stand.plant = connect_to_plant(config, stand.state_dir)
        if stand.plant and THROTTLE_COMMAND in stand.plant.tags:
            self._restorer = Restorer(stand, [THROTTLE_COMMAND], under_our_control=True)

    def _last_block(self) -> Block | None:
        if self._stand.recording and self._stand.recording.exists():
            with suppress(BadInputError), Recording(self._stand.recording) as recording:  # it may have no tables yet
                return recording.blocks[-1] if recording.blocks else None
        return None

    def stop_controller(self) -> None:
        self._stand.stop_controller()

    @property
    def time(self) -> float:
        return time.perf_counter() - self._first_scan_at

    def wait(self) -> None:
        self._next_poll = max(self._next_poll + POLL_PERIOD, time.perf_counter())
        time.sleep(max(self._next_poll - time.perf_counter(), 0.0))
        self._stand.check()
        if self._restorer and time.perf_counter() > self._keep_alive_at:
            self._keep_alive_at = time.perf_counter() + KEEP_ALIVE_PERIOD
            self.read_throttle()

    def check_interrupt(self) -> None:
        self._stand.check()

    def wait_for_recorder(self) -> None:
        now = self.time

        def is_recorded() -> bool:
            block = self._last_block()
            return block is not None and block.end >= now

        self._stand.wait_until(is_recorded, RECORDER_TIMEOUT, "the recorder did not store the latest scans")

    def read(self, names: tuple[str, ...]) -> list[float]:
        return self._controller.read(names)

    def text(self, name: str) -> str:
        return self._controller.tags[name].text(self._controller.value(name))

    def request(self, name: str, value: float) -> str | None:
        return self._controller.write(name, value)

    def read_throttle(self) -> float:
        return self._plant.value(THROTTLE_COMMAND)

    def write_throttle(self, opening: float) -> str | None:
        return self._plant.write(THROTTLE_COMMAND, opening)

    def finish(self) -> list[str]:
        if self._restorer is None:
            self._stand.stop()
            return []
        return [f"{verdict.expectation}: {verdict.found}" for verdict in self._restorer.stop_and_restore()]
