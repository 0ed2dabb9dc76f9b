"""The real scan on the simulated lab rig of ../shared/rig, in virtual time. That rig shares no equations with us."""

import importlib.util
import math
import shutil
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from controller_service.field.cycle import Cycle
from controller_service.field.heartbeat import Heartbeat
from controller_service.scan.controller import Controller
from controller_service.signals.reading import Reading
from surgeline_core.units import conversion
from tests.support.paths import SHARED
from tests.support.running import surgeline

needs_lab_rig = pytest.mark.skipif(not (SHARED / "rig").is_dir(), reason="../shared/rig is absent")
FIT_MAP = [
    *("fit-map", SHARED / "maps/gt2252_speed_lines.csv", "--reference", "0.9618 bar, 302.8 K"),
    *("--inlet", "1.005 bar, 295 K", "--surge-limit", "published", "--out", "mapped.toml"),
]
STEP_AT, CLOSE_AT, HOLD = 5, 17, 12  # as in the rig's own trial


@cache
def rig_module():
    spec = importlib.util.spec_from_file_location("lab_rig", SHARED / "rig/lab_rig.py")
    sys.modules["lab_rig"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def data_sheet_in(folder):
    """The rig's data sheet and its map, made as its heading says."""
    assert surgeline(*FIT_MAP, cwd=folder).returncode == 0
    return Path(shutil.copyfile(SHARED / "rig/datasheet.toml", folder / "datasheet.toml"))


class LabLink:
    """The rig's tags through the config's own `[io.tags]`."""

    def __init__(self, config, rig):
        def wire(group, name):
            mapping = config.tag_mappings[f"{group}.{name}"]
            return mapping.node.rpartition("=")[2], *conversion(mapping.unit, config.model.signals[name].dimension)

        self.tags = rig.tags
        self._sensors = [wire("Sensors", name) for name in config.sensors]
        self._commands = [wire("Commands", name) for name in config.actuators]

    def read(self):
        values, commands = ([self.tags[t] * k + c for t, k, c in wires] for wires in (self._sensors, self._commands))
        return Reading(values, [0] * len(values), commands, self.tags["Heartbeat"])

    def write(self, commands, heartbeat):
        self.tags["Heartbeat"] = heartbeat
        self.tags.update({t: (x - c) / k for (t, k, c), x in zip(self._commands, commands or (), strict=False)})
        return 0


class LabTrial:
    """Auto at 2.0 bar, a step to 2.2 bar, and then the throttle from 100 to 30 %. Pressures are in bar."""

    def __init__(self, config, closure=20.0, **hardware):
        rig, controller = rig_module().Rig(**hardware), Controller(config.with_settings({"control.mode": "auto"}))
        cycle = Cycle(controller, LabLink(config, rig), Heartbeat(config, first=1, listen=False))
        period, rows, truths = config.control.period, [], []
        self.time = np.arange(round((CLOSE_AT + closure + HOLD) / period)) * period
        for now in self.time.tolist():
            if math.isclose(now, STEP_AT):
                controller.request("Setpoints.discharge_pressure", 2.2e5)
            rig.tags["HV102"] = 100 - 70 * min(max((now - CLOSE_AT) / closure, 0), 1)
            cycle.run()
            for _ in range(round(period / 0.01)):
                rig.cycle()
            rows.append(controller.row.copy())
            truths.append([rig.tags[name] for name in ("Truth.pressure", "Truth.surge_margin", "ST101", "FV101")])
        assert controller.error is None
        self.columns = dict(zip(controller.layout.index, np.array(rows).T, strict=True))
        self.pressure, self.margin, speed, blow_off = np.array(truths).T
        error, at_end = self.pressure - 2.2, self.time > self.time[-1] - 5
        self.closure_max = np.abs(error[self.time >= CLOSE_AT]).max()
        self.end_rms = np.sqrt(np.mean(error[at_end] ** 2))
        self.top_speed, self.blow_off_swing = speed.max(), np.ptp(blow_off[at_end])
        self.surge_cycles = rig.tags["Truth.surge_cycles"]
        self.alarms = [name[7:] for name, values in self.columns.items() if name.startswith("Alarms.") and values.any()]

    def __str__(self):
        return (
            f"margin {self.margin.min():.1f} % (last {self.margin[-1]:.0f}), {self.surge_cycles} cycles, closure_max "
            f"{self.closure_max:.3f}, end_rms {self.end_rms:.4f}, {self.top_speed:.0f} rpm, swing "
            f"{self.blow_off_swing:.1f} %, alarms {self.alarms}"
        )
