"""The model that runs beside the plant in `l1_mpc`."""

import numpy as np
import pytest

from controller_service.laws.base import Situation
from controller_service.laws.mpc.horizon import Horizon
from controller_service.laws.mpc.parallel_model import ParallelModel
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config


@pytest.mark.parametrize(("correction", "predicts_a_ramp"), [(0.0, True), (1.0, False)])
def test_a_torque_that_balances_a_disturbance_predicts_no_ramp_once_corrected(correction, predicts_a_ramp):
    config = load_config("series_train")

    def at_rest(**disturbances):
        point = operating_point(config, config.dynamics, disturbances=disturbances)
        return Situation([point.signals[name] for name in config.dynamics.index], [], [], point.commands.tolist(), [])

    model = ParallelModel(config, Horizon(config.control.period, 5.0, 16), list(config.setpoints))
    model.restart(at_rest())
    loaded = at_rest(load_torque_2=2.0)
    for _ in range(config.control.scans(10.0)):
        model.advance(loaded, correction)
    largest = np.abs(model.drift()).max()
    assert largest > 100 if predicts_a_ramp else largest < 1
