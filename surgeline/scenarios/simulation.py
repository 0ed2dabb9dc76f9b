"""Running a scenario in virtual time: the real rig and the real scan, with no network and no clock."""

import struct
import time
from collections.abc import Callable, Iterator

import numpy as np

from controller_service.field.cycle import UNDELIVERED, Cycle
from controller_service.field.heartbeat import Heartbeat
from controller_service.scan.controller import Controller, never_late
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
        self._reads_every_sensor = self._sensors == list(range(rig.sensor_count))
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
        values = image[: rig.sensor_count] if self._reads_every_sensor else [image[i] for i in self._sensors]
        reading = Reading(values, qualities, image[self._commands], image[self._beat])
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
    """A rig and a controller at the scenario's starting point, and the loop that runs them in virtual time.

    `run` plays the scenario's events and judges the result. `advance` goes on by one scan, with no events.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        mode = scenario.tags["Control.mode"].text(scenario.initial["Control.mode"])
        config = scenario.config.with_settings({"control.mode": mode if mode != "safe" else "shadow"})
        self.rig = Rig(scenario.config, scenario.start(), config.control.period, scenario.seed)
        self.controller = Controller(config)
        self.cycle = Cycle(self.controller, RigLink(self.rig), Heartbeat(config, first=1, listen=False))
        self.scan_count = round(scenario.duration / self.rig.step_size) + 1
        self._request_verdicts: dict[float, Verdict] = {}
        for name, value in scenario.initial.items():
            implied = name.partition(".")[0] in ("Commands", "Manual") or (name == "Control.mode" and mode != "safe")
            if not implied and (refusal := self.write(name, value)):
                with scenario.document.locating_errors():
                    raise SettingError(("initial", name), refusal)

    def value(self, name: str) -> float:
        """The present SI value of a tag of the plant, or else of the controller."""
        if name in self.rig.index:
            return self.rig[name]
        return float(self.controller.row[self.controller.layout.index[name]])

    def write(self, name: str, value: float) -> str | None:
        """Write an SI value to the plant or the controller, whichever has the tag. Returns the reason for a refusal."""
        if name in self.rig.index:
            self.rig.write(self.rig.index[name], value)
            return None
        refusal = self.controller.request(name, value)
        return refusal.reason if refusal else None

    def scan(self, elapsed: int = 1, is_late: Callable[[], bool] = never_late) -> None:
        """Run the controller's cycle once, while the rig stands still. The arguments are those of `Cycle.run`."""
        self.cycle.run(elapsed, is_late)

    def advance(self, periods: int = 1, is_late: Callable[[], bool] = never_late) -> None:
        """Run one scan, and then the rig for some periods. With more than 1, the scans between are missed."""
        self.scan(periods, is_late)
        for _ in range(periods):
            self.rig.step()

    def play(self) -> Iterator[int]:
        """Play the scenario's events. Yields each scan's number, while the rig is still as that scan has read it."""
        player, rig = Player(self.scenario.events, self.value), self.rig
        for number in range(self.scan_count):
            for event, value in player.due(number * rig.step_size):
                if verdict := request_verdict(event, value, self.write(event.tag.name, value)):
                    self._request_verdicts.setdefault(event.at, verdict)
            self.scan()
            yield number
            rig.step()

    def run(self, on_progress: Callable[[float], None] = lambda share: None) -> Result:
        """Play the scenario, and keep every scan. `on_progress` gets the share that is done, from time to time."""
        began = time.perf_counter()
        scenario, rig, controller, count = self.scenario, self.rig, self.controller, self.scan_count
        own, plant = np.empty((count, len(controller.row))), np.empty((count, len(rig.image)))
        # Packing a list into the array's memory is several times as fast as assigning it to a row.
        pack, memory, row_bytes = struct.Struct(f"{len(rig.image)}d").pack_into, plant.data, plant.strides[0]
        for number in self.play():
            own[number] = controller.row
            pack(memory, number * row_bytes, *rig.image)
            if not number % _PROGRESS_SCANS:
                on_progress(number / count)
        if controller.error:
            raise RunError(f"{scenario.name}: the scan raised {controller.error!r}") from controller.error
        verdicts = list(self._request_verdicts.values())
        return Result(scenario, self._trace(own, plant), time.perf_counter() - began, verdicts)

    def _trace(self, own: np.ndarray, plant: np.ndarray) -> Trace:
        """Join the controller's rows and the plant's. For a tag that both have, the plant's value is taken."""
        layout, shows = self.controller.layout, self.scenario.shows
        own[:, layout.index["Timing.scans"]] = np.arange(1, len(own) + 1)
        columns = {name: plant[:, place] for name, place in self.rig.index.items() if shows(name)}
        columns |= {name: own[:, place] for name, place in layout.index.items() if shows(name) and name not in columns}
        return self.scenario.trace(np.arange(len(own), dtype=float) * self.rig.step_size, columns)


def simulate(scenario: Scenario, on_progress: Callable[[float], None] = lambda share: None) -> Result:
    """Run a scenario from its start. `on_progress` is as in `Simulation.run`."""
    return Simulation(scenario).run(on_progress)
