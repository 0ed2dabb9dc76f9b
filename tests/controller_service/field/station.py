"""A rig's config, and the real link and scan in lockstep with the PLC's rig."""

from functools import cached_property

import tomli_w

from controller_service.field.cycle import Cycle
from controller_service.field.heartbeat import Heartbeat
from controller_service.field.transports import open_link
from controller_service.scan.controller import Controller
from surgeline_core.config.document import merged
from surgeline_core.units import RPM
from tests.controller_service.field.plc import BEAT, ENABLE, ESTOP, LAMP, OIL, PRESSURE, READY, SPEED, VALVE, node
from tests.support.hardware import configured
from tests.support.inputs import INPUTS
from tests.support.patience import PATIENT_IO, wait

TAGS = {
    "Sensors.discharge_pressure": {"node": node(PRESSURE), "unit": "barg"},
    "Commands.speed": {"node": node(SPEED), "raw": [0, 27648], "range": ["0 rpm", "200000 rpm"]},
    "Commands.recycle_opening": {"node": node(VALVE), "unit": "%"},
    "Commands.heartbeat": {"node": node(BEAT)},
}
DISCRETE = {
    "Inputs.estop_ok": {"node": node(ESTOP)},
    "Inputs.drive_ready": {"node": node(READY)},
    "Inputs.oil_pressure": {"node": node(OIL), "raw": [0, 27648], "range": ["0 bar", "10 bar"]},
    "Outputs.run": {"node": node(ENABLE)},
    "Outputs.fault": {"node": node(LAMP)},
}
COMMANDS = [140_000 * RPM, 0.25]


def exchange(station, commands=COMMANDS):
    assert station.read().link_ok
    return station.link.write(commands, 7)


def write_config(folder, endpoint, tags=None, **io):
    """`tags` replace those of TAGS; None leaves one out. With inputs among them, those of INPUTS are declared."""
    mapped = {name: mapping for name, mapping in (TAGS | (tags or {})).items() if mapping}
    table = {"extends": "gt2252", "io": merged(PATIENT_IO, {"endpoint": endpoint, "tags": mapped, **io})}
    if any(name.startswith("Inputs.") for name in mapped):
        for key, declared in INPUTS.items():
            table.setdefault(key.partition(".")[0], {})[key.partition(".")[2]] = declared
    (path := folder / "rig.toml").write_text(tomli_w.dumps(table))
    return path


class PlcStation:
    """A controller in auto, with a real client link to the stand-in PLC."""

    def __init__(self, plc, path, state, settings):
        self.plc, self.config = plc, configured(str(path), {"control.mode": "auto", **settings})
        self.link = open_link(self.config, state)
        self.link.start()

    @cached_property
    def controller(self):
        return Controller(self.config)

    @cached_property
    def cycle(self):
        return Cycle(self.controller, self.link, Heartbeat(self.config, first=2**32 - 20))

    def read(self):
        reading = self.link.read()
        self.link.keep_alive()
        return reading

    def connected(self):
        wait(lambda: self.read().link_ok)
        return self

    def says(self, words, meanwhile=None):
        """The link's problem, once it has these words in it."""
        return wait(lambda: ((meanwhile or self.read)(), words in (self.link.problem or ""))[1] and self.link.problem)

    def scan(self, seconds=0.0):
        for _ in range(self.config.control.scans(seconds)):
            self.cycle.heartbeat.top = self.link.heartbeat_top
            self.cycle.run()
            self.link.keep_alive()
            self.plc.rig.step()
        return self

    def in_control(self):
        self.connected().scan(0.3)
        assert self.mode == "auto", self.alarms
        return self

    @property
    def mode(self):
        return self.controller.modes.mode.name.lower()

    @property
    def alarms(self):
        return self.controller.alarms.active
