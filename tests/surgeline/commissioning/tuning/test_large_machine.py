"""A blower with a hundred times the GT2252's flow, from its map, its data sheet and `tune`."""

import numpy as np
import pytest

from surgeline_core.config.load import load_config
from surgeline_core.units import RPM
from tests.support.running import run, surgeline, unmet

DATA_SHEET = """
extends = "mapped.toml"
disturbances.back_pressure.nominal = "1.01 bar"
io.cycle = "50 ms"
parameters = { plenum_volume = "15 m^3", duct_area = "0.2 m^2", duct_length = "12 m" }
valves = { throttle_opening = { kvs = 1600, trim = "butterfly" }, recycle_opening = { cv = 2900 } }
flow_element = { flow = "22 kg/s", differential_pressure = "50 mbar", pressure = "1.01 bar", temperature = "293 K" }

[actuators]
speed = { lag = "2 s", rate = "585 rpm/s" }
recycle_opening = { lag = "0.2 s", rate = "50 %/s", fall_rate = "12 %/s", dead_time = "0.3 s", deadband = "0.5 %" }

[sensors]
flow_dp = { min = "0 mbar", max = "60 mbar", noise = "0.1 mbar", lag = "0.15 s" }
discharge_pressure = { noise = "0.002 bar", lag = "0.15 s" }
"""
DAY = """
config = "tuned.toml"
duration = "290 s"
initial = { "Setpoints.discharge_pressure" = "2 bar" }
event = [
  { at = "1 s", tag = "Control.stop", to = true },
  { at = "60 s", tag = "Control.start", to = true },
  { at = "170 s", tag = "Disturbances.throttle_opening", to = "20 %", over = "20 s" },
  { at = "200 s", tag = "Disturbances.throttle_opening", to = "80 %", over = "20 s" },
  { at = "235 s", tag = "Control.stop", to = true },
]
expect = [
  { tag = "Truth.speed", after = "59 s", before = "60 s", max = "100 rpm" },
  { tag = "Truth.discharge_pressure", after = "165 s", before = "235 s", near = "2 bar", within = "0.06 bar" },
  { tag = "Truth.discharge_pressure", after = "232 s", before = "235 s", near = "2 bar", within = "0.01 bar" },
  { tag = "Truth.speed", after = "289 s", max = "100 rpm" },
  { tag = "Truth.surge_cycles", max = 0 },
  { tag = "Alarms.safe_mode", equals = false },
]

[set]
"plant.parameters.plenum_volume" = "17 m^3"
"plant.valves.recycle_opening.cv" = 2500
"plant.actuators.recycle_opening.dead_time" = "0.35 s"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, garrett = tmp_path_factory.mktemp("blower"), load_config("gt2252_garrett").model.parameters.map
    rows = [
        f"{line.speed / RPM / 10:.0f},{100 * flow:.4f},{float(garrett.pressure_ratio(flow, line.speed)):.4f}\n"
        for line in garrett.lines
        for flow in np.linspace(line.surge_flow, line.end_flow, 10).tolist()
    ]
    (folder / "map.csv").write_text("speed [rpm],flow [kg/s],pressure_ratio\n" + "".join(rows))
    (folder / "sheet.toml").write_text(DATA_SHEET)
    (folder / "day.toml").write_text(DAY)
    for command in ("fit-map map.csv --surge-limit published --out mapped.toml", "tune sheet.toml --out tuned.toml"):
        done = surgeline(*command.split(), cwd=folder)
        assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize("law", ["gain_scheduling", "pi", "nmpc"])
def test_it_starts_holds_its_pressure_through_load_changes_and_stops(folder, law):
    assert not unmet(run(str(folder / "day.toml"), {"control.law": law}))


def test_its_slow_surge_is_detected(folder):
    slam = [(1, "Faults.recycle_opening.stuck", True), (1, "Disturbances.throttle_opening", "30 %")]
    trace = run(str(folder / "day.toml"), duration=8, events=slam).trace
    assert trace["Truth.surge_cycles"][-1] >= trace["Protection.surge_cycles"][-1] >= 2
