"""The demo: both services, a looping scenario, and live values."""

import itertools
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from controller_service.scan.layout import FIRST_TRIP, START_BLOCKED_BY
from surgeline.hil.stand import AbortedError, Stand, on_the_emulator
from surgeline.hil.terminal_view import DemoView
from surgeline.scenarios.player import Player
from surgeline.scenarios.scenario import Scenario, load_scenario
from surgeline_core.access.exposure import check_port_free, needs_encryption
from surgeline_core.config.document import Document, Layer
from surgeline_core.config.load import Config
from surgeline_core.errors import BadInputError, RunError
from surgeline_core.realtime.stopping import StopRequest

TICK = 0.02
TICKS_PER_VIEW = 10
_TAKEN_OVER_BY = ("Setpoints.", "Disturbances.", "Faults.")
_TEXT_TAGS = ("Control.law", FIRST_TRIP, START_BLOCKED_BY)


class Autopilot:
    """Plays a scenario round and round, until somebody else changes anything."""

    def __init__(self, stand: Stand, scenario: Scenario | None) -> None:
        assert stand.plant and stand.controller
        self._stand, self._scenario = stand, scenario
        # The controller's inputs follow the plant's a scan later, so only the plant's are watched.
        self._watched = [
            (server, tuple(name for name in server.tags if name.startswith(groups)))
            for server, groups in ((stand.plant, (*_TAKEN_OVER_BY, "Inputs.")), (stand.controller, _TAKEN_OVER_BY))
        ]
        self._server_of = {name: server for server in (stand.controller, stand.plant) for name in server.tags}
        self._ours = {f"Setpoints.{name}": setpoint.initial for name, setpoint in stand.config.setpoints.items()}
        self._round = -1
        self.playing = scenario is not None

    def _is_taken_over(self) -> bool:
        for server, names in self._watched:
            for name, value in zip(names, server.read(names), strict=True):
                if value == value and not math.isclose(value, self._ours.setdefault(name, value), abs_tol=1e-12):
                    return True
        changes = (line for line in self._stand.log.copy() if line["event"] == "change")
        return any(not line["tag"].startswith(("Setpoints.", "Alarms.")) for line in changes)

    def play(self, elapsed: float) -> None:
        scenario = self._scenario
        if not self.playing or scenario is None:
            return
        if self._is_taken_over():
            self.playing = False
            return
        this_round, moment = divmod(elapsed, scenario.duration)
        if this_round != self._round:
            self._round = int(this_round)
            self._player = Player(scenario.events, lambda name: self._server_of[name].value(name))
        for event, value in self._player.due(moment):
            name = event.tag.name
            if name in self._server_of and not self._server_of[name].write(name, value):
                self._ours[name] = value


def _prepared(config: Config) -> Config:
    servers = config.servers
    for address in (servers.plant, servers.scada):
        if needs_encryption(config, address):
            raise BadInputError(
                f"the demo works {address} without a login, so it must be on loopback; "
                "run 'surgeline plant' and 'surgeline control' instead, or add --set servers.open=true"
            )
    for address, flag in ((servers.plant, "--plant"), (servers.scada, "--endpoint"), (servers.http, "--http")):
        try:
            check_port_free(address)
        except BadInputError as error:
            raise BadInputError(str(error).replace("--endpoint", flag)) from None
    # A laptop that sleeps or stalls should find the demo running again.
    resumes = Layer.setting("supervision.on_reconnect", "resume")
    emulated = on_the_emulator(config).document
    return Config(Document((resumes, *emulated.layers)))


def _shown_tags(config: Config) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What the view needs from the plant, and from the controller."""
    signals = [*config.setpoints]
    signals += [m.signal(name) for m in config.model.machines for name in ("mass_flow", "surge_margin", "speed")]
    signals = list(dict.fromkeys([*signals, *config.actuators, *config.disturbances]))
    plant = [f"Truth.{name}" for name in signals]
    controller = [f"{group}.{name}" for name in signals for group in ("Setpoints", "Commands", "Sensors", "Estimates")]
    timing = ["scans", "missed", *(f"{span}_{p}" for span in ("lateness", "latency") for p in ("p50", "p99", "max"))]
    controller += ["Control.mode", "Control.sequence", *(f"Timing.{n}" for n in timing)]
    return (*plant, "Emulator.time"), tuple(controller)


def _watch(stand: Stand, view: DemoView, autopilot: Autopilot, duration: float) -> None:
    plant, controller = stand.plant, stand.controller
    assert plant and controller
    plant_names, wanted = _shown_tags(stand.config)
    own_names = tuple(name for name in controller.tags if name in wanted or name.startswith("Alarms."))
    view.tags, began = controller.tags | plant.tags, time.monotonic()
    for tick in itertools.count():
        stand.check()
        if (elapsed := time.monotonic() - began) >= duration:
            return
        autopilot.play(elapsed)
        if not tick % TICKS_PER_VIEW:
            values = dict(zip(plant_names, plant.read(plant_names), strict=True))
            values |= zip(own_names, controller.read(own_names), strict=True)
            view.show(values | {name: controller.value(name) for name in _TEXT_TAGS}, playing=autopilot.playing)
        time.sleep(TICK)


def run_demo(config: Config, state_dir: Path, duration: float | None, quiet: bool) -> dict[str, Any]:
    """Returns the last values and the timing of both services."""
    stop, config = StopRequest(), _prepared(config)
    scenario = load_scenario(config.demo) if config.demo else None
    with DemoView(config, quiet) as view, Stand(config, state_dir, view.log, stop) as stand:
        stand.start_emulator()
        stand.start_controller("auto", "--in-demo")
        with suppress(AbortedError):
            stand.connect()
            end = time.monotonic() + (duration or math.inf)
            autopilot = Autopilot(stand, scenario)
            while (left := end - time.monotonic()) > 0:
                try:
                    _watch(stand, view, autopilot, left)
                except RunError:  # control outlives the server process, and so does the demo
                    stand.reconnect()
                    autopilot = Autopilot(stand, None)
        view.say_goodbye()
    shown = {name: view.tags[name].shown(value) for name, value in view.values.items() if value == value}
    return {"values": shown, **stand.summaries}
