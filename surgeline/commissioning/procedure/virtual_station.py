"""A simulated plant under the real scan and recorder, in virtual time."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from controller_service.field.cycle import Cycle, Link
from controller_service.field.heartbeat import Heartbeat
from controller_service.protection.modes import Refusal
from controller_service.scan.controller import Controller
from controller_service.scan.layout import SHUT_DOWN
from plant_emulator.rig import Rig
from plant_emulator.start import starting_point
from surgeline.commissioning.procedure.station import POLL_PERIOD, THROTTLE_COMMAND, TagCheck
from surgeline.commissioning.tuning.envelope import DRIVE
from surgeline.commissioning.tuning.rules import PERIODS
from surgeline.hil.stand import AbortedError
from surgeline.scenarios.simulation import RigLink
from surgeline.scenarios.virtual_recording import LOOP_TAGS, VirtualRecorder
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError

COASTING_LAGS = 5  # a shaft whose command is safe counts as stopped after this many of its drive's lags


class SimulatedPlant(Protocol):
    """A plant that moves only when it is told to. `throttle` is its throttle's command, from 0 to 1."""

    throttle: float

    def link(self, config: Config) -> Link:
        """Return the link for a controller with this config."""

    def advance(self, duration: float) -> None:
        """Let this much time pass, in s."""


class EmulatedPlant:
    """The config's emulator as a `SimulatedPlant`. It starts at the config's set point."""

    def __init__(self, config: Config) -> None:
        step = min(config.control.period, *PERIODS)
        self.rig = Rig(config, starting_point(config, [])[0], step, config.plant.seed)
        self._time = 0.0

    @property
    def throttle(self) -> float:
        return self.rig[THROTTLE_COMMAND]

    @throttle.setter
    def throttle(self, opening: float) -> None:
        self.rig.write(self.rig.index[THROTTLE_COMMAND], opening)

    def link(self, config: Config) -> Link:
        return RigLink(self.rig)

    def advance(self, duration: float) -> None:
        self._time += duration
        while self.rig.time < self._time - self.rig.step_size / 2:
            self.rig.step()


class _VirtualController:
    """One controller with its recorder. Each scan is followed by one period of the plant."""

    def __init__(self, config: Config, plant: SimulatedPlant, state_dir: Path) -> None:
        self.controller = Controller(config.with_settings({"control.mode": "shadow"}))
        self._plant = plant
        self._cycle = Cycle(self.controller, plant.link(config), Heartbeat(config, first=1))
        self._started = time.time()
        self.recorder = VirtualRecorder(self.controller, state_dir, self._started)
        self._loop_places = [self.controller.layout.index[name] for name in LOOP_TAGS]
        self._scans = 0
        self.time = 0.0

    def scan(self, request: str | None = None, value: float = 1.0) -> Refusal:
        controller, period = self.controller, self.controller.config.control.period
        refusal = controller.request(request, value) if request else Refusal.NONE
        self._cycle.run()
        if controller.error:
            raise RunError(f"the scan raised {controller.error!r}") from controller.error
        self._scans += 1
        taken = (self._scans, controller.layout.request_codes[request], value) if request else (0, 0, 0.0)
        controller.row[self._loop_places] = (self.time, self._started + self.time, self._scans, *taken, refusal)
        self.recorder.add_row()
        self._plant.advance(period)
        self.time = self._scans * period
        return refusal

    def shut_down(self) -> None:
        """Run the safe action to its end, as the live service does, and let the shaft coast."""
        controller = self.controller
        config = controller.config
        try:
            deadline = self.time + config.supervision.shutdown_timeout
            self.scan(SHUT_DOWN.name)
            while controller.modes.writes and not controller.commands_are_safe and self.time < deadline:
                self.scan()
        finally:
            self.recorder.close()
        self._plant.advance(COASTING_LAGS * config.actuators[DRIVE].lag)


class VirtualStation:
    """A `Station` on a simulated plant.

    Args:
        config: Says which tags the plant has.
        state_dir: Where the recordings are kept.
        is_interrupted: Whether the user has asked to stop.
    """

    def __init__(
        self, config: Config, plant: SimulatedPlant, state_dir: Path, is_interrupted: Callable[[], bool]
    ) -> None:
        self._config, self._plant, self._state_dir = config, plant, state_dir
        self._is_interrupted = is_interrupted
        self._first_throttle = plant.throttle
        self._running: _VirtualController | None = None
        self.recordings: list[Path] = []

    @property
    def _present(self) -> _VirtualController:
        assert self._running
        return self._running

    def check_tags(self) -> TagCheck:
        config = self._config
        reading = self._plant.link(config).read()
        names = [*(f"Sensors.{name}" for name in config.sensors), *(f"Commands.{name}" for name in config.actuators)]
        values = dict(zip(names, [*reading.values, *reading.present_commands], strict=True))
        bad = [name for name, quality in zip(names, reading.qualities, strict=False) if quality]
        bad += [name for name, value in values.items() if math.isnan(value)]
        return TagCheck({name: values[name] for name in values if name not in bad}, dict.fromkeys(bad, "reads Bad"))

    def start_controller(self, config: Config) -> None:
        self.stop_controller()
        self._running = _VirtualController(config, self._plant, self._state_dir)
        self.recordings.append(self._running.recorder.path)
        self._running.scan()

    def stop_controller(self) -> None:
        running, self._running = self._running, None
        if running:
            running.shut_down()

    @property
    def time(self) -> float:
        return self._present.time

    def wait(self) -> None:
        self.check_interrupt()
        running = self._present
        until = running.time + POLL_PERIOD - 1e-9
        while running.time < until:
            running.scan()

    def check_interrupt(self) -> None:
        if self._is_interrupted():
            raise AbortedError("interrupted")

    def wait_for_recorder(self) -> None:
        self._present.recorder.flush()

    def read(self, names: tuple[str, ...]) -> list[float]:
        controller = self._present.controller
        return [controller.row.item(controller.layout.index[name]) for name in names]

    def text(self, name: str) -> str:
        layout = self._present.controller.layout
        return layout.tags[layout.index[name]].text(self.read((name,))[0])

    def request(self, name: str, value: float) -> str | None:
        refusal = self._present.scan(name, value)
        return refusal.reason if refusal else None

    def read_throttle(self) -> float:
        return self._plant.throttle

    def write_throttle(self, opening: float) -> str | None:
        self._plant.throttle = opening
        return None

    def finish(self) -> list[str]:
        try:
            self.stop_controller()
        except RunError as error:
            return [f"the machine is stopped: {error}"]
        self._plant.throttle = self._first_throttle
        return []
