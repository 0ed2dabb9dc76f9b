"""A small map that follows the fan laws, and reading it as `fit-map` does."""

import numpy as np

from surgeline.commissioning.maps.map_file import read_map
from surgeline.commissioning.maps.map_points import Conditions, measured_map
from surgeline_core.files.table import Hints
from surgeline_core.units import RPM
from tests.support.saving import as_csv

HEADER = ["speed [rpm]", "flow [kg/s]", "pressure ratio"]
SPEEDS = (21000, 28000, 35000)


def fan_law_map(speeds=SPEEDS, points=5, width=2.0, head=0.9, rise=0.0):
    """`width` is the highest flow over the lowest, and `rise` is where the peak lies along each line."""
    rows = []
    for speed in speeds:
        share = speed / speeds[-1]
        for along in np.linspace(0, 1, points).tolist():
            ratio = 1 + head * share**2 * (1 - 0.45 * (along - rise) ** 2)
            rows.append([speed, round(0.7 * share * (1 + (width - 1) * along), 5), round(ratio, 5)])
    return rows


POINTS = fan_law_map()
LINES = [POINTS[at : at + 5] for at in (0, 5, 10)]


def measure(folder, content, conditions=None, rated_speed=None, **hints):
    """`content` is bytes or rows."""
    (path := folder / "map.csv").write_bytes(content if isinstance(content, bytes) else as_csv(content).encode())
    return measured_map(read_map(path, Hints(**hints), rated_speed=rated_speed), conditions or Conditions())


def assert_is_the_map(measured, rtol=1e-9):
    points = [[line.speed / RPM, *point] for line in measured.lines for point in zip(*line[1:], strict=True)]
    np.testing.assert_allclose(points, POINTS, rtol=rtol)
    assert measured.warnings == []
