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
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError, RunError
from surgeline_core.realtime.stopping import StopRequest

_TICK_PERIOD = 0.02  # s
_TICKS_PER_VIEW = 10
_USER_GROUPS = ("Setpoints.", "Disturbances.", "Faults.")  # a user's change to one of these ends the scenario
_TEXT_TAGS = ("Control.law", FIRST_TRIP, START_BLOCKED_BY)  # served as text, so they are read one by one


class Autopilot:
    """Plays a scenario in a loop, until a user changes anything. With no scenario, it does nothing."""

    def __init__(self, stand: Stand, scenario: Scenario | None) -> None:
        assert stand.plant and stand.controller
        self._stand = stand
        self._scenario = scenario
        # The controller's inputs follow the plant's a scan later, so only the plant's are watched.
        self._watched = [
            (server, tuple(name for name in server.tags if name.startswith(groups)))
            for server, groups in ((stand.plant, (*_USER_GROUPS, "Inputs.")), (stand.controller, _USER_GROUPS))
        ]
        self._server_of = {name: server for server in (stand.controller, stand.plant) for name in server.tags}
        # The SI value that each watched tag has while no user interferes: the last one played, or the first one read.
        self._expected = {f"Setpoints.{name}": setpoint.initial for name, setpoint in stand.config.setpoints.items()}
        self._round = -1
        self.playing = scenario is not None

    def _is_taken_over(self) -> bool:
        """Whether a user has changed a watched tag, or has made another request such as a change of mode."""
        for server, names in self._watched:
            for name, value in zip(names, server.read(names), strict=True):
                if math.isnan(value):
                    continue
                expected = self._expected.setdefault(name, value)
                if not math.isclose(value, expected, abs_tol=1e-12):
                    return True
        changes = (line for line in self._stand.log.copy() if line["event"] == "change")
        return any(not line["tag"].startswith(("Setpoints.", "Alarms.")) for line in changes)

    def play(self, elapsed: float) -> None:
        """Write the events that are due. `elapsed` is the time since the first round began, in s."""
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
            if name in self._server_of:
                refusal = self._server_of[name].write(name, value)
                if not refusal:
                    self._expected[name] = value


def _demo_config(config: Config) -> Config:
    """Check that the demo can use the config's addresses, and point the controller at the emulator."""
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
    # The demo should resume after a laptop has slept or stalled. This is the lowest layer, so a config can change it.
    resumes = Layer.setting("supervision.on_reconnect", "resume")
    emulated = on_the_emulator(config).document
    return Config(Document((resumes, *emulated.layers)))


def _shown_tags(config: Config) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the tags that the view needs: the plant's, and the controller's."""
    signals = [*config.setpoints]
    signals += [m.signal(name) for m in config.model.machines for name in ("mass_flow", "surge_margin", "speed")]
    signals = list(dict.fromkeys([*signals, *config.actuators, *config.disturbances]))
    plant = [f"Truth.{name}" for name in signals]
    controller = [f"{group}.{name}" for name in signals for group in ("Setpoints", "Commands", "Sensors", "Estimates")]
    timing = ["scans", "missed", *(f"{span}_{p}" for span in ("lateness", "latency") for p in ("p50", "p99", "max"))]
    controller += ["Control.mode", "Control.sequence", *(f"Timing.{n}" for n in timing)]
    return (*plant, "Emulator.time"), tuple(controller)


def _watch(stand: Stand, view: DemoView, autopilot: Autopilot, duration: float) -> None:
    """Play the scenario and update the view, for `duration` seconds."""
    plant, controller = stand.plant, stand.controller
    assert plant and controller
    plant_names, needed = _shown_tags(stand.config)
    own_names = tuple(name for name in controller.tags if name in needed or name.startswith("Alarms."))
    view.tags = controller.tags | plant.tags
    began = time.perf_counter()
    for tick in itertools.count():
        stand.check()
        if (elapsed := time.perf_counter() - began) >= duration:
            return
        autopilot.play(elapsed)
        if not tick % _TICKS_PER_VIEW:
            values = dict(zip(plant_names, plant.read(plant_names), strict=True))
            values |= zip(own_names, controller.read(own_names), strict=True)
            view.show(values | {name: controller.value(name) for name in _TEXT_TAGS}, playing=autopilot.playing)
        time.sleep(_TICK_PERIOD)


def run_demo(config: Config, state_dir: Path, duration: float | None, quiet: bool) -> dict[str, Any]:
    """Run the demo. Returns the last values, in their display units, and the summaries of both services.

    Args:
        state_dir: Where the services keep the recording and their other state.
        duration: How long to run, in s. None runs until the user stops it.
        quiet: Print nothing on standard output, which the caller needs for JSON.
    """
    stop = StopRequest()
    config = _demo_config(config)
    scenario = load_scenario(config.demo) if config.demo else None
    with DemoView(config, quiet) as view, Stand(config, state_dir, view.log, stop) as stand:
        stand.start_emulator()
        stand.start_controller("auto", "--in-demo")
        with suppress(AbortedError):
            stand.connect()
            end = time.perf_counter() + (duration or math.inf)
            autopilot = Autopilot(stand, scenario)
            while (left := end - time.perf_counter()) > 0:
                try:
                    _watch(stand, view, autopilot, left)
                except RunError:  # control goes on while the server process restarts, so the demo goes on too
                    stand.reconnect()
                    autopilot = Autopilot(stand, None)
        view.announce_stop()
    shown = {name: view.tags[name].shown(value) for name, value in view.values.items() if not math.isnan(value)}
    return {"values": shown, **stand.summaries}
