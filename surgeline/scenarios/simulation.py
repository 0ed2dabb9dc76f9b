"""Running a scenario in virtual time: the real rig and the real scan, with no network and no clock."""

import struct
import time
from collections.abc import Callable

import numpy as np

from controller_service.field.cycle import UNDELIVERED, Cycle
from controller_service.field.heartbeat import Heartbeat
from controller_service.scan.controller import Controller
from controller_service.signals.reading import Reading
from plant_emulator.rig import Rig
from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.player import Player
from surgeline.scenarios.result import Result, request_verdict
from surgeline.scenarios.scenario import Scenario
from surgeline_core.errors import RunError
from surgeline_core.schema.section import SettingError
from surgeline_core.tags import HEARTBEAT
from surgeline_core.trace import Trace

_PROGRESS_SCANS = 500


class RigLink:
    """The controller's link to a rig in the same process."""

    def __init__(self, rig: Rig) -> None:
        self._rig, config = rig, rig.config
        self._sensors = [rig.index[f"Sensors.{name}"] for name in config.sensors]
        self._beat = rig.index[HEARTBEAT]
        self._commands = slice(self._beat - len(config.actuators), self._beat)
        self._good = [0] * len(self._sensors)
        self._inputs = [(rig.index[tag.name], list(config.true_inputs).index(n)) for n, tag in config.inputs.items()]

    def read(self) -> Reading:
        rig = self._rig
        if rig.loses_message():
            return Reading.nothing(len(self._sensors), len(rig.config.actuators), len(self._inputs))
        image, bad = rig.image, rig.bad_status
        qualities = [int(bad[place]) for place in self._sensors] if True in bad else self._good
        reading = Reading([image[i] for i in self._sensors], qualities, image[self._commands], image[self._beat])
        if self._inputs:
            reading.inputs = [image[place] for place, _ in self._inputs]
            reading.input_qualities = [int(rig.bad_inputs[i]) for _, i in self._inputs]
        return reading

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        if self._rig.loses_message():
            return UNDELIVERED
        self._rig.write_commands(commands or (), heartbeat)
        return 0


class Simulation:
    """A rig and a controller at the scenario's starting point."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        mode = scenario.tags["Control.mode"].text(scenario.initial["Control.mode"])
        config = scenario.config.with_settings({"control.mode": mode if mode != "safe" else "shadow"})
        self.rig = Rig(scenario.config, scenario.start(), config.control.period, scenario.seed)
        self.controller = Controller(config)
        self.cycle = Cycle(self.controller, RigLink(self.rig), Heartbeat(config, first=1, listen=False))
        for name, value in scenario.initial.items():
            implied = name.partition(".")[0] in ("Commands", "Manual") or (name == "Control.mode" and mode != "safe")
            if not implied and (refusal := self.write(name, value)):
                with scenario.document.blame():
                    raise SettingError(("initial", name), refusal)

    def value(self, name: str) -> float:
        if name in self.rig.index:
            return self.rig[name]
        return float(self.controller.row[self.controller.layout.index[name]])

    def write(self, name: str, value: float) -> str | None:
        """Write to the plant or to the controller, whichever has the tag. Returns the reason for a refusal."""
        if name in self.rig.index:
            self.rig.write(self.rig.index[name], value)
            return None
        refusal = self.controller.request(name, value)
        return refusal.reason if refusal else None

    def run(self, on_progress: Callable[[float], None] = lambda share: None) -> Result:
        began = time.perf_counter()
        scenario, rig, controller, scan = self.scenario, self.rig, self.controller, self.cycle.run
        period = rig.step_size
        count = round(scenario.duration / period) + 1
        player, surprises = Player(scenario.events, self.value), dict[float, Verdict]()
        own, plant = np.empty((count, len(controller.row))), np.empty((count, len(rig.image)))
        pack, memory, row_bytes = struct.Struct(f"{len(rig.image)}d").pack_into, plant.data, plant.strides[0]
        for k in range(count):
            for event, value in player.due(k * period):
                if verdict := request_verdict(event, value, self.write(event.tag.name, value)):
                    surprises.setdefault(event.at, verdict)
            scan()
            own[k] = controller.row
            pack(memory, k * row_bytes, *rig.image)
            rig.step()
            if not k % _PROGRESS_SCANS:
                on_progress(k / count)
        if controller.error:
            raise RunError(f"{scenario.name}: the scan raised {controller.error!r}") from controller.error
        return Result(scenario, self._trace(own, plant), time.perf_counter() - began, list(surprises.values()))

    def _trace(self, own: np.ndarray, plant: np.ndarray) -> Trace:
        """The plant's view of a tag that both have."""
        layout, shows = self.controller.layout, self.scenario.shows
        own[:, layout.index["Timing.scans"]] = np.arange(1, len(own) + 1)
        columns = {name: plant[:, place] for name, place in self.rig.index.items() if shows(name)}
        columns |= {name: own[:, place] for name, place in layout.index.items() if shows(name) and name not in columns}
        return self.scenario.trace(np.arange(len(own), dtype=float) * self.rig.step_size, columns)


def simulate(scenario: Scenario, on_progress: Callable[[float], None] = lambda share: None) -> Result:
    return Simulation(scenario).run(on_progress)
