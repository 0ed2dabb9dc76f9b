"""Dead time and dead band, step by step."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surgeline_core.physics.command_path import CommandPaths
from surgeline_core.schema.section import validate
from surgeline_core.schema.signals import Actuator
from surgeline_core.units import FRACTION
from tests.support.examples import seeded

STEP = 0.01


def acting(commands, start=0.5, extra_delay=0.0, **table):
    actuator = validate(Actuator, {"min": "0 %", "max": "100 %", "safe": "100 %", **table}, signal=FRACTION)
    paths = CommandPaths([actuator], STEP, extra_delay)
    paths.restart([start])
    return [paths.advance([command])[0] for command in commands]


@pytest.mark.parametrize(
    ("dead_time", "extra", "expected"),
    [
        ("0 s", 0, [0.9, 0.9, 0.9, 0.9]),
        ("30 ms", 0, [0.5, 0.5, 0.5, 0.9]),
        ("12.5 ms", 0, [0.5, 0.8, 0.9, 0.9]),
        ("10 ms", 0.005, [0.5, 0.7, 0.9, 0.9]),
    ],
)
def test_a_step_arrives_after_the_dead_time(dead_time, extra, expected):
    assert acting([0.9] * 4, extra_delay=extra, dead_time=dead_time) == pytest.approx(expected)


def test_a_reversal_within_the_dead_band_moves_nothing_but_the_ends_are_reached():
    commands = [0.51, 0.6, 0.57, 0.56, 0.5, 0.0, 1.0]
    assert acting(commands, deadband="4 %") == pytest.approx([0.5, 0.58, 0.58, 0.58, 0.52, 0.0, 1.0])


def test_a_valve_with_a_dead_time_shuts_and_opens_fully():
    for start, end in ((0.5, 0.0), (0.5, 1.0)):
        assert acting([end] * 4, start, dead_time="20 ms", deadband="4 %")[2:] == pytest.approx([end, end])


@seeded(100)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.floats(0, 0.1), st.floats(0, 0.25))
def test_what_acts_is_in_range_and_within_half_the_band_of_the_delayed_command(commands, dead_time, band):
    found = np.array(acting(commands, dead_time=f"{dead_time:.6f} s", deadband=f"{100 * band:.6f} %"))
    times = STEP * np.arange(-1, len(commands))
    delayed = np.interp(times[1:] - round(dead_time, 6), times, [0.5, *commands])
    assert np.abs(found - delayed).max() <= band / 2 + 1e-6
    assert ((found >= 0) & (found <= 1)).all()
