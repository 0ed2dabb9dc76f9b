"""The real scan against the emulated rig in virtual time, with the invariants checked after every scan."""

from typing import NamedTuple

from controller_service.field.cycle import Cycle
from controller_service.field.heartbeat import Heartbeat
from controller_service.scan.controller import Controller
from plant_emulator.start import starting_point
from surgeline_core.errors import RunError
from tests.search.faults import Faults
from tests.search.invariants import INVARIANTS
from tests.search.invariants.base import Verdicts
from tests.search.plc import PlcLink, StoppableRig
from tests.search.scan import Scan


class Step(NamedTuple):
    """Write an SI value, and run for some periods.

    Beside the tags of the controller and the rig, there are `Plc.*`, `Scan.missed` for one gap of so many periods,
    `Scan.every` to run one scan in so many from now on, and `wait`.
    """

    name: str
    value: float = 1.0
    periods: int = 1


class Bench:
    def __init__(self, config):
        self.config = config
        self.rig = StoppableRig(config, starting_point(config, [])[0], config.control.period, config.plant.seed)
        self.controller, self._link = Controller(config), PlcLink(self.rig)
        self._cycle = Cycle(self.controller, self._link, Heartbeat(config, first=1))
        self.faults, self.verdicts = Faults(config, self.rig), Verdicts()
        self.scan = Scan(config, self.rig, self.controller, self.faults)
        self._invariants = [invariant(config, self.verdicts) for invariant in INVARIANTS]
        self._every, self._missed, self._request = 1, 0, None
        self.ended = False
        self.scans, self.visited = 0, set()

    def take(self, step):
        """Returns the controller's reason, if it refuses."""
        refusal = None
        if self.ended:
            return refusal
        try:
            refusal = self._write(step.name, step.value)
            end = self.rig.steps + step.periods
            while self.rig.steps < end and not self.ended:
                self._run_scan()
        except RunError:  # the rig has left the region that its equations cover
            self.ended = True
        return refusal

    def coast(self, periods):
        """Let the rig run on with no scan."""
        for _ in range(periods):
            self.rig.step()
        self._missed += periods

    def _write(self, name, value):
        if name.startswith(("Faults.", "Plc.")):
            self.faults.note(name, value)
        if name in self.rig.index:
            self.rig.write(self.rig.index[name], value)
        elif name.startswith("Plc."):
            self._link.set(name, value)
        elif name == "Scan.missed":
            self.coast(int(value))
        elif name == "Scan.every":
            self._every = int(value)
        elif name != "wait":
            if refusal := self.controller.request(name, value):
                return refusal.reason
            self._request = name, value
        return None

    def _run_scan(self):
        self.coast(self._every - 1)
        scan, periods, self._missed = self.scan, self._missed + 1, 0
        scan.begin(periods, self._request)
        if scan.elapsed >= self.config.supervision.link_timeout:
            self.faults.note_stall()
        self._request = None
        try:
            self._cycle.run(periods)
            error = self.controller.error
        except Exception as escaped:
            error = escaped
        scan.end(self._link, error)
        for invariant in self._invariants:
            invariant.check(scan)
        self.ended = error is not None
        self.scans += 1
        self.visited.add((scan.mode, scan.sequence))
        self.rig.step()
