"""Commissioning the simulated lab rig in virtual time. The rig's truth is watched, but the product never sees it."""

import random
from dataclasses import dataclass, field

from surgeline.commissioning.procedure.findings import Findings
from surgeline.commissioning.procedure.plan import ThrottleKind, make_plan
from surgeline.commissioning.procedure.sequence import Commissioning
from surgeline.commissioning.procedure.stage_configs import cautious_config
from surgeline.commissioning.procedure.station import Operator
from surgeline.commissioning.procedure.virtual_station import VirtualStation
from tests.support.lab_rig import LabLink, rig_module

CYCLE = 0.01  # s, of the rig's PLC


class LabPlant:
    """`before_cycle` and `after_cycle` get the rig's tags, and may change them to make a fault."""

    def __init__(self, speed=0.0, **hardware):
        self.rig = rig_module().Rig(speed, **hardware)
        self.tags = self.rig.tags
        self.before_cycle = self.after_cycle = lambda tags: None
        self.time = self._due = 0.0

    @property
    def throttle(self):
        return self.tags["HV102"] / 100

    @throttle.setter
    def throttle(self, opening):
        self.tags["HV102"] = 100 * opening

    def link(self, config):
        return LabLink(config, self.rig)

    def advance(self, duration):
        self._due += duration
        while self.time < self._due - CYCLE / 2:
            self.before_cycle(self.tags)
            self.rig.cycle()
            self.after_cycle(self.tags)
            self.time += CYCLE


@dataclass
class LabRun:
    """One commissioning. `cycles` has the rig's count of surge cycles at each line that the operator was told."""

    plant: LabPlant
    lines: list = field(default_factory=list)
    cycles: list = field(default_factory=list)
    interrupted: bool = False
    on_line: object = None  # gets the rig's tags

    def tell(self, line):
        self.lines.append(line)
        self.cycles.append(self.plant.tags["Truth.surge_cycles"])
        if self.on_line:
            self.on_line(self.plant.tags)

    def run(self, config, state_dir, *, surge_test=True, throttle=ThrottleKind.WRITTEN, operator=None):
        cautious = cautious_config(config)
        self.findings = Findings(
            config, make_plan(config, cautious, throttle, surge_test=surge_test), is_rehearsal=False
        )
        station = VirtualStation(config, self.plant, state_dir, lambda: self.interrupted)
        Commissioning(self.findings, cautious, station, operator or Operator(self.tell)).run()
        self.tell("end")
        return self.findings

    @property
    def cycles_by_speed(self):
        """The true surge cycles of each approach."""
        ends = [i for i, line in enumerate(self.lines) if line.lstrip().startswith("At ")]
        return [self.cycles[i] - self.cycles[i - 1] for i in ends]

    @property
    def other_cycles(self):
        return self.cycles[-1] - sum(self.cycles_by_speed)


def drawn_rig(seed):
    """The true hardware of a rig, and a data sheet that is up to 50 % wrong and up to 0.1 s short in dead time."""
    draw = random.Random(seed)
    trim, rangeability = [("equal_percentage", 30), ("linear", 1)][seed % 2]
    hardware = {
        "seed": seed,
        "surge_shift": draw.uniform(1.0, 1.15),
        "volume": draw.uniform(0.015, 0.06),
        "drive_lag": draw.uniform(0.3, 1.2),
        "throttle_kvs": draw.uniform(14, 18),
        "blow_off_kvs": draw.uniform(22, 30),
        "rangeability": rangeability,
        "dead_time": draw.uniform(0.1, 0.2),
        "opening_time": draw.uniform(1, 2),
        "closing_time": draw.uniform(2, 5),
        "transmitter_lag": draw.uniform(0.03, 0.08),
    }

    def wrong(value):
        return float(f"{value * draw.uniform(0.5, 1.5):.3g}")

    sheet = {
        "parameters.plenum_volume": f"{wrong(hardware['volume'])} m^3",
        "actuators.speed.lag": f"{wrong(hardware['drive_lag'])} s",
        "actuators.recycle_opening": {
            "rate": f"{100 / wrong(hardware['opening_time']):.3g} %/s",
            "fall_rate": f"{100 / wrong(hardware['closing_time']):.3g} %/s",
            "dead_time": f"{hardware['dead_time'] - draw.uniform(0, 0.1):.3f} s",
        },
        "valves.throttle_opening": {"kvs": wrong(hardware["throttle_kvs"]), "trim": trim},
        "valves.recycle_opening": {"kvs": wrong(hardware["blow_off_kvs"]), "trim": trim},
    }
    lag = f"{wrong(hardware['transmitter_lag'])} s"
    return hardware, sheet | {f"sensors.{name}.lag": lag for name in ("discharge_pressure", "flow_dp")}
