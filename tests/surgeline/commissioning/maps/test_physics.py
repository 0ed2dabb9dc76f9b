"""A map that no compressor can have is refused or warned of, by its line."""

import re

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from surgeline.commissioning.maps.gas import DataSheetGas, InletState
from surgeline.commissioning.maps.map_points import Conditions
from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config
from surgeline_core.config.map_warnings import map_warnings
from surgeline_core.errors import BadInputError
from tests.support.examples import seeded
from tests.support.running import invoke
from tests.support.saving import as_csv
from tests.surgeline.commissioning.maps.samples import HEADER, LINES, POINTS, assert_is_the_map, fan_law_map, measure

IN_AIR = Conditions(inlet=InletState(1e5, 300.0), gas=DataSheetGas(0.029, 1.4))


@st.composite
def good_maps(draw):
    speeds = sorted(draw(st.sets(st.sampled_from(range(20000, 60001, 5000)), min_size=1, max_size=6)))
    shape = draw(st.integers(3, 9)), draw(st.floats(1.2, 3.5)), draw(st.floats(0.1, 5)), draw(st.floats(0, 0.3))
    rows = fan_law_map(speeds, *shape)
    if draw(st.booleans()):
        return HEADER, rows
    with_head = [[speed, flow, 25 * (ratio - 1), 0.75] for speed, flow, ratio in rows]
    return [*HEADER[:2], "polytropic head [kJ/kg]", "polytropic efficiency [-]"], with_head


@seeded(200)
@given(good_maps(), st.floats(0, 1, exclude_max=True), st.integers(0, 3), st.sampled_from([0.1, 10]))
def test_a_slipped_decimal_point_is_named_by_its_line_or_leaves_the_surge_line(
    tmp_path_factory, good_map, where, column, factor
):
    (header, rows), folder = good_map, tmp_path_factory.getbasetemp()
    good = measure(folder, [header, *rows], IN_AIR)
    assert good.warnings == []
    rows[row := int(where * len(rows))][column % len(header)] *= factor
    try:
        slipped = measure(folder, [header, *rows], IN_AIR)
    except BadInputError as error:
        assert re.match(r".*map\.csv:\d+: ", str(error))
        return
    if slipped.warnings:
        assert any(warning.startswith("warning: ") and f"csv:{row + 2}: " in warning for warning in slipped.warnings)
        return
    for before, after in zip(good.lines, slipped.lines, strict=True):
        limits = [[line.speed, line.flow[0], line.ratio[0], line.flow[line.ratio.argmax()]] for line in (before, after)]
        assert limits[1] == pytest.approx(limits[0], rel=0.02)


def changed(line, flow=1.0, head=1.0):
    return [[speed, flow * w, 1 + head * (ratio - 1)] for speed, w, ratio in line]


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ([*LINES[0], *changed(LINES[1], flow=0.7), *LINES[2]], "7: the surge flow falls from 0.42 kg/s at 21000 rpm"),
        ([*LINES[0], *LINES[1], *changed(LINES[2], head=0.6)], "12: the highest pressure ratio falls"),
        ([*POINTS[:12], [35000, 1.0, 1.3]], "28000 rpm and 35000 rpm cross"),
        ([*POINTS, *changed(LINES[2], flow=1.1, head=0.85)], "or this speed holds two curves"),
    ],
)
def test_each_rule(tmp_path, rows, warning):
    assert any(warning in text for text in measure(tmp_path, [HEADER, *rows]).warnings)


def test_two_settings_of_the_guide_vanes_are_named_and_the_flag_picks_one(tmp_path):
    rows = [["vanes", *HEADER], *([0.0, *row] for row in POINTS), *([30.0, *row] for row in changed(POINTS, 0.85, 0.9))]
    with pytest.raises(BadInputError, match=r':17: 21000 rpm holds two curves.*\'vanes\'.*--where "vanes=0.0"'):
        measure(tmp_path, rows)
    assert_is_the_map(chosen := measure(tmp_path, rows, where={"Vanes": "0"}))
    assert "Left out lines 17 to 31: not chosen by --where." in chosen.notes
    repeated = [["day", *HEADER], *([day, *row] for day in ("Mon", "Tue") for row in POINTS)]
    assert_is_the_map(measure(tmp_path, repeated))


def test_efficiency_islands_are_not_speed_lines(tmp_path):
    angles = np.linspace(0, 6, 9)
    rows = [
        [level, 1 + size * np.cos(a), 2 + size * np.sin(a)] for level, size in ((0.7, 0.5), (0.75, 0.2)) for a in angles
    ]
    with pytest.raises(BadInputError, match=r"not speed lines.*efficiency islands"):
        measure(tmp_path, [HEADER, *rows])


def test_the_warning_is_printed_and_stays_with_the_config(tmp_path):
    rows = [row[:] for row in POINTS]
    rows[5][1] /= 10
    (source := tmp_path / "map.csv").write_text(as_csv([HEADER, *rows]))
    out = tmp_path / "fitted.toml"
    assert f"warning: {source}:7: the surge flow falls" in invoke("fit-map", source, "--out", out).stdout
    assert re.search(
        r"warning: .*fitted\.toml:\d+: parameters\.map\.lines\[2\]\.surge_flow: the surge flow falls",
        invoke("check", out).stdout,
    )
    (scenario := tmp_path / "run.toml").write_text('duration = "0.02 s"')
    assert "the surge flow falls" in invoke("simulate", scenario, "--config", out).stderr


@pytest.mark.parametrize(
    ("line", "key", "factor", "words"),
    [(0, "surge_flow", 0.1, "leaps"), (3, "surge_flow", 0.1, "falls"), (4, "peak_ratio", 0.7, "ratio falls")],
)
def test_the_emulators_own_map_is_checked_too(tmp_path, line, key, factor, words):
    table = load_config("gt2252_garrett").document.table["parameters"]["map"]
    table = table | {"lines": [dict(own) for own in table["lines"]]}
    value = table["lines"][line][key]
    table["lines"][line][key] = f"{float(value.split()[0]) * factor} kg/s" if isinstance(value, str) else value * factor
    (path := tmp_path / "rig.toml").write_text(
        tomli_w.dumps({"extends": "gt2252", "plant": {"parameters": {"map": table}}})
    )
    expected = f"plant.parameters.map.lines[{line + 1}].{key}"
    assert any(expected in warning and words in warning for warning in map_warnings(load_config(str(path))))


def test_the_surge_line_of_a_polynomial_map_is_checked():
    line = [["80000 rpm", "0.06 kg/s"], ["120000 rpm", "0.009 kg/s"], ["190000 rpm", "0.15 kg/s"]]
    assert "surge_line[2]" in map_warnings(load_config().with_settings({"parameters.map.surge_line": line}))[0]


def test_no_preset_gets_a_warning():
    assert [warning for name in shipped("presets") for warning in map_warnings(load_config(name))] == []
