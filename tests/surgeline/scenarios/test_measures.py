"""The measures on signals whose answers are known in closed form, and the events of a scenario."""

import math

import numpy as np
import pytest

from surgeline.scenarios.measures import MEASURES
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.errors import BadInputError

TIME = np.arange(0, 20, 1e-3)
STEP = 1 + (TIME >= 1) * 1.0
SINCE = np.maximum(TIME - 1, 0)


def measure(name, values, band=None):
    return MEASURES[name].compute(TIME, values, STEP, band)


def test_a_first_order_response():
    values = 2 - np.exp(-SINCE / 0.5)
    assert measure("ise", values) == pytest.approx(0.5 / 2, rel=0.01)
    assert measure("settling_time", values) == pytest.approx(0.5 * math.log(50), abs=0.002)
    assert measure("settling_time", values, band=0.1) == pytest.approx(0.5 * math.log(10), abs=0.002)
    assert measure("overshoot", values) == 0


def test_a_second_order_response():
    damping, root = 0.3, math.sqrt(1 - 0.3**2)
    values = 2 - np.exp(-damping * SINCE) * (np.cos(root * SINCE) + damping / root * np.sin(root * SINCE))
    assert measure("overshoot", values) == pytest.approx(math.exp(-math.pi * damping / root), rel=1e-4)


def test_a_signal_that_never_settles():
    values = STEP + 0.1 * np.cos(2 * np.pi * TIME)
    assert measure("settling_time", values) == math.inf
    assert measure("rms_error", values) == pytest.approx(0.1 / math.sqrt(2))


def test_travel_adds_the_moves_in_both_directions():
    assert measure("travel", 0.1 * np.cos(2 * np.pi * TIME)) == pytest.approx(20 * 0.4, rel=1e-3)
    assert measure("travel", STEP) == 1
    assert MEASURES["travel"].compute(TIME[:1], STEP[:1], STEP[:1], None) == 0


def test_travel_is_an_expectation_and_a_figure_of_each_command(tmp_path):
    text = """
        initial = { "Control.mode" = "manual" }
        event = [
          { at = "0.1 s", tag = "Manual.recycle_opening", to = "20 %" },
          { at = "0.4 s", tag = "Manual.recycle_opening", to = "50 %" },
        ]
        expect = [
          { tag = "Commands.recycle_opening", measure = "travel", near = "50 %", within = "0.1 %" },
          { tag = "Commands.recycle_opening", measure = "travel", after = "0.3 s", max = "29 %" },
        ]
    """
    result = simulate(written(tmp_path, text))
    assert [verdict.passed for verdict in result.verdicts] == [True, False]
    travels = {name: str(figure) for name, figure in result.measures.items() if name.endswith(".travel")}
    assert travels == {"speed.travel": "0 rpm", "recycle_opening.travel": "50 %"}


def written(tmp_path, text):
    (path := tmp_path / "test.toml").write_text(f'duration = "1 s"\n{text}\n')
    return load_scenario(str(path))


def test_steps_ramps_and_sines(tmp_path):
    events = """event = [
        { at = "0.2 s", tag = "Disturbances.throttle_opening", to = "90 %", over = "0.4 s" },
        { at = "0.1 s", tag = "Disturbances.head_error", to = -0.01 },
        { at = "0 s", tag = "Disturbances.back_pressure", amplitude = "1 kPa", frequency = "2 Hz", until = "0.5 s" },
    ]"""
    trace = simulate(written(tmp_path, events)).trace
    time = trace.time
    assert trace["Disturbances.throttle_opening"] == pytest.approx(np.interp(time, [0.2, 0.6], [1, 0.9]))
    assert trace["Disturbances.head_error"] == pytest.approx(-0.01 * (time > 0.099))
    assert trace["Disturbances.back_pressure"] == pytest.approx(121590 + 1e3 * np.sin(4 * np.pi * time) * (time < 0.5))


def test_each_kind_of_expectation_can_fail(tmp_path):
    expectations = """expect = [
        { tag = "Truth.discharge_pressure", min = "2.1 bar" },
        { tag = "Truth.discharge_pressure", near = "1 barg", within = "5 mbar" },
        { tag = "Control.mode", equals = "safe", ever = true },
        { tag = "Sensors.discharge_pressure", measure = "rms_error", max = "0.005 bar" },
        { tag = "Sensors.discharge_pressure", measure = "rms_error", max = "0.015 bar" },
    ]"""
    assert [v.passed for v in simulate(written(tmp_path, expectations)).verdicts] == [False] * 4 + [True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[event]]\nat = "0 s"\ntag = "Disturbances.throtle_opening"\nto = "1 %"', r":4: .*throttle_opening"),
        ('[[event]]\nat = "0 s"\ntag = "Truth.speed"\nto = "1 rpm"', r":4: .*cannot be written"),
        ('[[event]]\nat = "2 s"\ntag = "Control.mode"\nto = "safe"', r":3: .*after the end"),
        ('[initial]\n"Setpoints.discharge_pressure" = "9 bar"', r":3: .*outside the range"),
        ('[[expect]]\ntag = "Truth.speed"', r":2: .*give `min` or `max`"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(BadInputError, match=message):
        written(tmp_path, text)


def test_with_the_throttle_shut_all_gas_is_recycled_and_with_it_open_none(tmp_path):
    for opening, share in (("0 %", 1), ("100 %", 0)):
        result = simulate(written(tmp_path, f'[initial]\n"Disturbances.throttle_opening" = "{opening}"'))
        assert result.measures["recycled_share"].value == pytest.approx(share, abs=0.005)
