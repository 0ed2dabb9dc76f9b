import json
from dataclasses import asdict

import numpy as np
import pytest

from surgeline_core.analysis.map_view import map_views
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config


def test_the_gt2252s_lines_are_the_printed_polynomial():
    (view,) = map_views(load_config("gt2252"))
    line = next(curve for curve in view.speed_lines if curve.label == "140000 rpm")
    w, n = np.array(line.flow), 140
    printed = 0.737 - 1.43 * w + 0.00426 * n - 88.2 * w**2 + 0.145 * w * n - 1.34e-5 * n**2
    np.testing.assert_allclose(line.ratio, printed)
    assert w[0] == pytest.approx((0.145 * n - 1.43) / (2 * 88.2))
    np.testing.assert_allclose(view.control_line.flow, 1.1 * np.array(view.surge_line.flow))


@pytest.mark.parametrize("preset", shipped("presets"))
def test_every_presets_operating_point_lies_on_its_map(preset):
    config = load_config(preset)
    signals, views = operating_point(config, config.dynamics).signals, map_views(config)
    assert len(views) == len(config.model.machines)
    for view in views:
        json.dumps(asdict(view), allow_nan=False)
        flow, ratio = signals[view.flow_signal], signals[view.ratio_signal]
        slowest, fastest = view.speed_lines[0], view.speed_lines[-1]
        assert np.interp(flow, slowest.flow, slowest.ratio) < ratio < max(fastest.ratio)
        assert view.surge_line.flow[0] < flow < fastest.flow[-1]
