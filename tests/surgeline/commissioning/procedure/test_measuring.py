"""The parts of commissioning that need no rig: the surge line's settings, the PLC's cycle, and likely mistakes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surgeline.commissioning.procedure.controls import Controls
from surgeline.commissioning.procedure.look import survey_settings, watch
from surgeline.commissioning.procedure.plausibility import Snapshot
from surgeline.commissioning.procedure.station import RigFaultError
from surgeline.commissioning.procedure.surge_line import SurgePoint, line_through, surge_flow
from surgeline.commissioning.procedure.virtual_station import EmulatedPlant, VirtualStation
from surgeline_core.config.load import load_config
from surgeline_core.units import RPM

CONFIGS = {name: load_config(name) for name in ("gt2252", "gt2252_lab")}


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(list(CONFIGS)), st.lists(st.floats(0.85, 1.2), min_size=3, max_size=3))
def test_a_measured_line_has_no_point_on_its_right_and_stays_near_them(name, factors):
    config, speeds = CONFIGS[name], np.array([90e3, 120e3, 150e3]) * RPM
    points = [SurgePoint(n, k * surge_flow(config, n), 2.0, 1) for n, k in zip(speeds.tolist(), factors, strict=True)]
    measured = config.with_settings(line_through(config, points))
    ratios = [surge_flow(measured, point.speed) / point.flow for point in points]
    assert min(ratios) >= 0.999
    assert max(ratios) <= 1.02 + 0.6 * np.ptp(factors)


@pytest.mark.parametrize(("cycle", "stored"), [(0.02, None), (0.05, "0.05 s")])
def test_a_slow_plc_and_a_noisy_transmitter_are_measured(tmp_path, cycle, stored):
    sheet = CONFIGS["gt2252_lab"]
    plant = EmulatedPlant(sheet.with_settings({"io.cycle": f"{cycle} s", "plant.sensors.speed.noise": "400 rpm"}))
    survey = watch(Controls(VirtualStation(sheet, plant, tmp_path, lambda: False), sheet), at_rest=False)
    found = survey_settings(sheet, survey, sheet.control.period)
    assert survey.cycle == pytest.approx(cycle, rel=0.02)
    assert found.pop("io.cycle", None) == stored
    assert float(found.pop("sensors.speed.noise").split()[0]) == pytest.approx(400, rel=0.25)
    assert found == {}


def test_a_plc_that_is_too_slow_for_the_link_timeout_is_refused(tmp_path):
    sheet = CONFIGS["gt2252_lab"]
    station = VirtualStation(sheet, EmulatedPlant(sheet.with_settings({"io.cycle": "0.1 s"})), tmp_path, lambda: False)
    with pytest.raises(RigFaultError, match=r"only every 0\.1 s"):
        watch(Controls(station, sheet), at_rest=False)


@pytest.mark.parametrize(
    ("tag", "wrong", "mistake"),
    [
        ("Sensors.speed", lambda speed: speed / 60, "rpm and Hz"),
        ("Sensors.speed", lambda speed: -speed, "a wrong sign"),
        ("Sensors.back_pressure", lambda p: p + 101325, "absolute pressure that is entered as gauge"),
        ("Sensors.discharge_pressure", lambda p: 100 * p, "kPa and bar"),
        ("Sensors.throttle_opening", lambda opening: opening / 100, "per cent and shares of 1"),
        ("Sensors.flow_dp", lambda dp: -dp, "its sign is wrong"),
    ],
)
def test_a_running_rigs_likely_mistake_is_named(tag, wrong, mistake):
    config = CONFIGS["gt2252_lab"]
    rig = EmulatedPlant(config).rig
    values = dict(zip(rig.index, rig.image, strict=True))
    assert Snapshot(config, values).problems() == {}
    problems = Snapshot(config, values | {tag: wrong(values[tag])}).problems()
    assert list(problems) == [tag]
    assert mistake in problems[tag]
