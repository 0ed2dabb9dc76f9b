"""Maps as vendors, digitisers and people write them give the points of the plain table."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.optimize import brentq

from surgeline.commissioning.maps.gas import DataSheetGas, InletState, NamedGas
from surgeline.commissioning.maps.map_file import LIMITS
from surgeline.commissioning.maps.map_points import Conditions
from surgeline_core.errors import BadInputError
from surgeline_core.units import RPM
from tests.support.examples import seeded
from tests.support.saving import as_csv, saved
from tests.surgeline.commissioning.maps.samples import HEADER, LINES, POINTS, SPEEDS, assert_is_the_map, measure

UNITS = {"units": {"speed": "rpm", "flow": "kg/s"}}
BY_NUMBER = UNITS | {"columns": {"speed": "1", "flow": "2", "pressure_ratio": "3"}}
AIR, ROOM, POUND = DataSheetGas(0.029, 1.4), InletState(0.95e5, 300.0), 0.45359237
WITH_EFFICIENCY = [[*row, 0.7] for row in POINTS]
SURGE_BLOCK = [[], ["Surge line"], *(line[0] for line in LINES)]
SIDE_BY_SIDE = [[cell for row in rows for cell in row[1:]] for rows in zip(*LINES, strict=True)]
FLOWS = sorted({flow for _, flow, _ in POINTS})
MATRIX = [[w, *(next((r for n, f, r in POINTS if (n, f) == (speed, w)), "") for speed in SPEEDS)] for w in FLOWS]
IN_POUNDS = [[speed, flow / POUND, ratio] for speed, flow, ratio in LINES[2]]
LABELS = ["min", "a", "b", "c", "max"] * 3

# Each layout's rows and hints, and whether it can be divided by spaces.
LAYOUTS = {
    "a title": ([["Stage 3 of type K"], *WITH_EFFICIENCY], BY_NUMBER, True),
    "a title as wide as the table": ([["Type", "K", "stage", "2"], *WITH_EFFICIENCY], BY_NUMBER, True),
    "SAE": ([["Type K"], [0.085, 0.06], ["on air"], *WITH_EFFICIENCY, *SURGE_BLOCK], BY_NUMBER, True),
    "SAE with four sizes": ([["Type K"], [85.5, 60.5, 1, 2], ["on air"], *WITH_EFFICIENCY], BY_NUMBER, True),
    "a sentence": ([["# columns: speed (rpm), flow (kg/s), PR, eff"], *WITH_EFFICIENCY], BY_NUMBER, True),
    "a surge block first": ([*SURGE_BLOCK, ["N[rpm]", "W[kg/s]", "PR"], *POINTS], {}, True),
    "a surge block with a header": ([HEADER, *POINTS, ["Surge limit"], HEADER, *SURGE_BLOCK[2:]], {}, False),
    "surge as a remark": ([HEADER, *(row for line in LINES for row in (["# surge"], *line))], {}, False),
    "surge points apart": (
        [
            HEADER,
            ["# surge points"],
            *SURGE_BLOCK[2:],
            ["# others"],
            *(p for line in LINES for p in line[1:-1]),
            ["Choke"],
            *(line[-1] for line in LINES),
        ],
        {},
        False,
    ),
    "a control line": (
        [HEADER, *POINTS, ["Surge control line"], *([n, 0.9 * w, r] for n, w, r in SURGE_BLOCK[2:])],
        {},
        False,
    ),
    "two title lines": (
        [["Type", "K", "stage", "2"], ["at", 298, "K", "and", 100, "kPa"], *WITH_EFFICIENCY],
        BY_NUMBER,
        True,
    ),
    "a flow in the title": ([["Mass flow", 0.45], HEADER, *POINTS], {}, False),
    "a matrix with units below": (
        [["flow", *(f"{n} rpm" for n in SPEEDS), "note"], ["kg/s", "-", "-", "-"], *MATRIX],
        {},
        False,
    ),
    "pairs with the ratio first": (
        [[c for n in SPEEDS[::-1] for c in (n, "")], HEADER[:0:-1] * 3, *(row[::-1] for row in SIDE_BY_SIDE)],
        UNITS,
        False,
    ),
    "a digitised surge line": (
        [
            [c for n in (*SPEEDS, "Surge line") for c in (n, "")],
            ["X", "Y"] * 4,
            *([*row, 0.1, 1.1] for row in SIDE_BY_SIDE),
        ],
        UNITS,
        False,
    ),
    "RPM": ([["RPM", "flow[kg/s]", "PR"], *POINTS], {}, True),
    "a later unit": ([HEADER, *POINTS[:10], ["speed [rpm]", "flow [lb/s]", "PR"], *IN_POUNDS], {}, False),
    "a later row of units": ([HEADER, *POINTS[:10], ["rpm", "lb/s", "-"], *IN_POUNDS], {}, False),
    "a later order": ([HEADER, *POINTS[:10], HEADER[::-1], *(row[::-1] for row in LINES[2])], {}, False),
    "min and max": ([["point", *HEADER], *([a, *b] for a, b in zip(LABELS, POINTS, strict=True))], {}, False),
    "WebPlotDigitizer": ([[c for n in SPEEDS for c in (n, "")], ["X", "Y"] * 3, *SIDE_BY_SIDE], UNITS, False),
    "named pairs": ([[c for n in SPEEDS for c in (f"N = {n} rpm", "")], HEADER[1:] * 3, *SIDE_BY_SIDE], {}, False),
    "a matrix": ([["flow [kg/s]", *(f"{n // 1000} krpm" for n in SPEEDS)], *MATRIX], {}, False),
    "titled blocks": (
        [r for line in LINES for r in ([f"Test at {line[0][0]} rpm (air)"], HEADER[1:], *(p[1:] for p in line))],
        {},
        False,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@seeded(8)
@given(data=st.data())
def test_each_layout_in_any_way_of_saving(tmp_path_factory, layout, data):
    rows, hints, takes_spaces = LAYOUTS[layout]
    content = data.draw(saved(rows, (",", ";", "\t", "|", "xlsx", *" " * takes_spaces)))
    assert_is_the_map(measure(tmp_path_factory.getbasetemp(), content, **hints))


def test_the_flags_that_a_refusal_gives_for_an_sae_file_work(command, tmp_path):
    (path := tmp_path / "map.sae").write_text(as_csv(LAYOUTS["SAE"][0]).replace(",", "  "))
    with pytest.raises(BadInputError, match="SAE J1826") as refusal:
        command("fit-map", path)
    assert command("fit-map", path, *str(refusal.value).partition("add: ")[2].split())["points"] == 15


def test_rows_that_are_left_out_are_listed(tmp_path):
    rows = [["", *HEADER], *(["", *row] for row in POINTS), ["# 1", 1, 2, 3], ["min", 1, 1, 1], ["mean", 2, 2, 2]]
    assert_is_the_map(measured := measure(tmp_path, [*rows, *SURGE_BLOCK]))
    assert [note.partition(":")[0] for note in measured.notes[1:]] == [
        "Left out lines 22 to 24",
        "Left out lines 18 to 19",
        "Left out line 17",
    ]


def test_a_surge_block_right_of_the_lowest_points_is_warned_of(tmp_path):
    (warning,) = measure(tmp_path, [HEADER, *POINTS, ["surge"], *(line[1] for line in LINES)]).warnings
    assert "25% more flow" in warning


@pytest.mark.parametrize(
    ("later", "hints", "message"),
    [
        (["speed [rpm]", "flow [m3/h]", "pressure ratio"], {}, "from kg/s to m3/h"),
        (["speed [rpm]", "flow [lb/s]", "pressure ratio"], UNITS, "--unit cannot hold for both"),
        (["speed [rpm]", "flow [kg/s]", "head [m]"], {}, "no column for pressure_ratio"),
        (["speed [rpm]", "corrected flow [kg/s]", "PR"], {}, "turns into 'corrected flow"),
    ],
)
def test_a_later_header_that_cannot_be_followed_is_refused_at_its_line(tmp_path, later, hints, message):
    with pytest.raises(BadInputError, match=f":12: .*{message}"):
        measure(tmp_path, [HEADER, *POINTS[:10], later, *LINES[2]], **hints)


def test_a_matrix_follows_its_title_and_its_units_and_loses_no_row(tmp_path):
    header, bars = (
        ["flow [kg/s]", *(f"{n} rpm" for n in SPEEDS)],
        [[w, *(r and 0.95 * r for r in own)] for w, *own in MATRIX],
    )
    for top in ([["Discharge pressure [bar]"], header], [header, ["", "bar", "bar", "bar"]]):
        assert_is_the_map(measure(tmp_path, [*top, *bars], Conditions(inlet=ROOM)))
    in_pounds = [[flow / POUND, *own] for flow, *own in MATRIX[4:]]
    assert_is_the_map(measure(tmp_path, [header, *MATRIX[:4], ["lb/s", "-", "-", "-"], *in_pounds]))
    with pytest.raises(BadInputError, match=":2: the flow is missing"):
        measure(tmp_path, [header, ["n/a", *MATRIX[0][1:]], *MATRIX[1:]])


def test_curves_without_a_speed_or_a_kind_of_value_are_refused(tmp_path):
    with pytest.raises(BadInputError, match=":1: each set of points must be named for its speed"):
        measure(tmp_path, [["Dataset 1", "", "Dataset 2", "", "Dataset 3"], ["X", "Y"] * 3, *SIDE_BY_SIDE], **UNITS)
    heads = [[flow, *(ratio and 40 * ratio for ratio in ratios)] for flow, *ratios in MATRIX]
    with pytest.raises(BadInputError, match="--unit head=UNIT"):
        measure(tmp_path, [["flow", *SPEEDS], *heads], **UNITS)


@pytest.mark.parametrize(
    ("heading", "density"),  # of air with 29 g/mol, per unit of the heading, in kg/s
    [("flow [Nm3/h]", 1.29384 / 3600), ("Q (Sm³/h)", 1.22649 / 3600), ("flow_scfm", 1.22413 * 0.0283168 / 60)],
)
def test_standard_volume_flow(tmp_path, heading, density):
    rows = [[HEADER[0], heading, "PR"], *([speed, flow / density, ratio] for speed, flow, ratio in POINTS)]
    assert_is_the_map(measure(tmp_path, rows, Conditions(inlet=ROOM, gas=AIR)), 1e-4)
    with pytest.raises(BadInputError, match=r"not an actual volume.*--gas"):
        measure(tmp_path, rows)
    with pytest.raises(BadInputError, match="--unit flow=Nm3/h"):
        measure(tmp_path, [[HEADER[0], "normal flow [m3/h]", "PR"], *rows[1:]])


def test_discharge_pressure_and_speed_in_per_cent(tmp_path):
    gauge = [[speed / 350, flow, 0.95 * ratio - 1.01325] for speed, flow, ratio in POINTS]
    rows = [["speed [%]", HEADER[1], "outlet pressure (gauge) [bar]"], *gauge]
    with pytest.raises(BadInputError, match="--rated-speed"):
        measure(tmp_path, rows)
    with pytest.raises(BadInputError, match="--inlet"):
        measure(tmp_path, rows, rated_speed=35000 * RPM)
    assert_is_the_map(measure(tmp_path, rows, Conditions(inlet=ROOM), 35000 * RPM))
    both = [[speed, flow, (100 - flow) * ratio, 100 - flow] for speed, flow, ratio in POINTS]
    assert_is_the_map(measure(tmp_path, [[*HEADER[:2], "p2 [kPa]", "p1 [kPa]"], *both]))


def test_an_isentropic_efficiency_is_converted(tmp_path):
    def polytropic_head(ratio):
        outlet = 300 * (1 + (ratio ** (0.4 / 1.4) - 1) / 0.6)
        n = brentq(lambda n: 300 * ratio ** ((n - 1) / n) - outlet, 1.01, 9)
        return n / (n - 1) * 8.314462618 / 0.029 * (outlet - 300)

    rows = [[speed, flow, polytropic_head(ratio), 60] for speed, flow, ratio in POINTS]
    header = [*HEADER[:2], "polytropic head [J/kg]", "isentropic efficiency [%]"]
    assert_is_the_map(measured := measure(tmp_path, [header, *rows], Conditions(inlet=ROOM, gas=AIR)), 1e-7)
    assert "converted" in measured.notes[-1]


def test_a_gas_with_a_space_in_its_name_and_an_efficiency_as_a_share(command, tmp_path):
    assert NamedGas("methane=90, carbon dioxide=10").molar_mass == pytest.approx(0.01884, rel=1e-3)
    with pytest.raises(BadInputError, match="no fluid 'carbonic acid'"):
        NamedGas("methane=90, carbonic acid=10").at(ROOM)
    rows = [[*HEADER[:2], "polytropic head [kJ/kg]"], *([n, w, 60 * (ratio - 1)] for n, w, ratio in POINTS)]
    (path := tmp_path / "map.csv").write_text(as_csv(rows))
    flags = ["--inlet=1 bar, 20 degC", "--molar-mass=29 g/mol", "--kappa=1.4"]
    share, per_cent = (command("fit-map", path, *flags, f"--efficiency={text}") for text in ("0.75", "75%"))
    assert share == per_cent


def mat(variables, **options):
    savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


N, W, PR = np.array(POINTS).T
GRID = {"W": W.reshape(3, 5), "PR": PR.reshape(3, 5)}
LINE_STRUCTS = np.array(
    [(*np.array(line).T[1:], line[0][0]) for line in LINES], [(k, object) for k in ("w", "pr", "n")]
)


@pytest.mark.parametrize(
    ("variables", "hints"),
    [
        ({"speed": N, "flow": W, "PR": PR, "name": "stage 3", "diameter": 0.1}, UNITS),
        ({"map": {"N": N, "W": W, "PR": PR, "units": {"N": "rpm", "W": "kg/s"}}}, {}),
        ({"speed_rpm": np.array(SPEEDS), "flow_kg_s": GRID["W"].T, "PR": GRID["PR"].T}, {}),
        ({"data": np.array(POINTS)}, BY_NUMBER),
        ({"lines": LINE_STRUCTS}, UNITS),
        ({"old": np.ones((9, 3)), "new": np.array(POINTS).T}, BY_NUMBER | {"sheet": "NEW"}),
    ],
)
@pytest.mark.parametrize("compressed", [False, True])
def test_mat_files(tmp_path, variables, hints, compressed):
    assert_is_the_map(measure(tmp_path, mat(variables, do_compression=compressed), **hints))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"MATLAB 7.3 MAT-file" + bytes(600), "version 7.3.*-v7"),
        (lambda: mat({"N": N, "W": W})[:-9], "damaged or cut short"),
        (lambda: mat({"name": "stage 3"}), "no arrays of numbers"),
        (lambda: mat({"N": np.ones(LIMITS.rows + 1)}), "limit of 50000 rows"),
        (lambda: mat({"s": {"N": np.zeros(LIMITS.bytes + 1)}}, do_compression=True), "limit of 64 MiB"),
    ],
)
def test_a_mat_file_that_cannot_be_read_says_why(tmp_path, make, message):
    with pytest.raises(BadInputError, match=message):
        measure(tmp_path, make())
