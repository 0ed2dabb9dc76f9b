"""The derived tuning on rigs drawn at random, whose data sheets are up to 20 % wrong."""

import random

import pytest

from surgeline.commissioning.tuning.derivation import Derivation
from surgeline_core.config.load import load_config
from tests.support.lab_rig import LabTrial, data_sheet_in, needs_lab_rig

pytestmark = needs_lab_rig


@pytest.fixture(scope="module")
def data_sheet(tmp_path_factory):
    return load_config(str(data_sheet_in(tmp_path_factory.mktemp("lab"))))


def drawn(seed):
    """The rig's true hardware, and what its data sheet says."""
    draw = random.Random(seed)
    volume, drive_lag, opening_time = draw.uniform(0.015, 0.06), draw.uniform(0.3, 1.2), draw.uniform(1, 2)
    trim, rangeability = [("linear", 1), ("equal_percentage", 30)][seed % 2]

    def wrong(value):
        return float(f"{value * draw.uniform(0.8, 1.2):.3g}")

    sheet = {
        "parameters.plenum_volume": f"{wrong(volume)} m^3",
        "actuators.speed.lag": f"{wrong(drive_lag)} s",
        "actuators.recycle_opening": {"rate": f"{wrong(100 / opening_time)} %/s", "dead_time": f"{wrong(0.1)} s"},
        "valves.throttle_opening": {"kvs": wrong(16), "trim": trim},
        "valves.recycle_opening": {"kvs": wrong(25), "trim": trim},
    }
    return {"volume": volume, "drive_lag": drive_lag, "opening_time": opening_time, "rangeability": rangeability}, sheet


@pytest.mark.parametrize("seed", range(4))
def test_each_law_holds_a_rig_whose_data_sheet_is_wrong(data_sheet, seed):
    hardware, sheet = drawn(seed)
    tuned = Derivation(data_sheet.with_settings(sheet)).config
    for law in tuned.laws:
        trial = LabTrial(tuned.with_settings({"control.law": law}), **hardware)
        found = f"{law} on {hardware}: {trial}"
        assert trial.margin.min() > 0, found
        assert trial.closure_max <= 0.08, found
        assert trial.end_rms <= 0.015, found
        assert trial.top_speed <= 170_000, found
        assert trial.blow_off_swing <= 5, found
        assert "safe_mode" not in trial.alarms, found
