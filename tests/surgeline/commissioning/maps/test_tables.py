"""Tables as people save them give what a clean one gives, or one error that names the cause."""

import io
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surgeline.commissioning.maps.map_file import LIMITS, read_map
from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Clock, number
from surgeline_core.files.table import Hints
from surgeline_core.units import RPM
from tests.support.examples import seeded
from tests.support.saving import saved, workbook

NAMES, UNITS = ["Speed", "Volume flow", "Pressure ratio"], ["rpm", "m³/h", "-"]
POINTS = [[9000, 1200.5, 1.52], [9000, 1500, 1.48], [9000, 1800.25, 1.375], [11000, 1600, 1.9], [11000, 2100, 1.75]]
HEADER = "speed [rpm],flow [kg/s],pressure ratio\n"
BLOCK_UNITS = Hints(units={"speed": "rpm", "flow": "kg/s", "pressure_ratio": "-"})


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "map.csv"

    def read(content, hints=None):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        file = read_map(path, hints or Hints())
        return np.array(sorted(zip(file["speed"] / RPM, file["flow"], file[file.value_key], strict=True)))

    return read


@st.composite
def saved_maps(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    case, order = pick(str, str.upper, str.lower), draw(st.permutations(range(3)))
    names = [case(name) for name in NAMES]
    header = pick(
        [[f"{name} [{unit}]" for name, unit in zip(names, UNITS, strict=True)]],
        [[f"{name} ({unit})" for name, unit in zip(names, UNITS, strict=True)]],
        [names, UNITS],
        [names, ["# [rpm]", "[m³/h]", "[-]"]],
    )
    remark = pick([], ["checked"])
    rows = [[row[i] for i in order] + remark for row in (*header, *draw(st.permutations(POINTS)))]
    rows.insert(draw(st.integers(len(header), len(rows))), pick([], ["", "", ""], ["# 20 °C, 1 bar, run 2"]))
    rows = pick([], [["Prüfstand 3"], []], [["Date", "2026-03-04"], ["Operator", "A. Berg"]]) + rows
    return draw(saved(rows, cases=(str,)))


@seeded(150)
@given(saved_maps())
def test_any_way_of_saving_gives_the_same_points(read, content):
    np.testing.assert_allclose(read(content) * [1, 3600, 1], POINTS, rtol=1e-12)


@seeded(150)
@given(saved_maps(), st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=4), st.integers(0, 8)), max_size=4))
def test_a_damaged_file_gives_sane_points_or_one_error(read, content, edits):
    for share, inserted, removed in edits:
        place = int(share * len(content))
        content = content[:place] + inserted + content[place + removed :]
    with suppress(BadInputError):
        points = read(content)
        assert np.isfinite(points).all() and (points > 0).all()


@seeded(150)
@given(st.integers(-(10**10), 10**10), st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")]))
def test_numbers_read_back_with_any_separators(hundredths, marks):
    written = f"{hundredths / 100:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]})
    assert number(written, marks[1]) == (hundredths / 100, "")


@pytest.mark.parametrize(
    "stamps",
    [
        ("2026-03-04T23:59:59.5+01:00", "2026-03-04T23:00:01Z"),
        ("04.03.2026 23:59:59,5", "05.03.2026 00:00:01"),
        ("3/4/2026 11:59:59.500 PM", "3/5/2026 12:00:01 AM"),
        ("10:59.5", "11:01.0"),
    ],
)
def test_time_stamps(stamps):
    first, second = map(Clock().seconds, stamps)
    assert second - first == 1.5


def test_a_stray_byte_and_trailing_zeros_do_not_spoil_utf8(read):
    content = b"# 20 \xb0C\n" + "speed [rpm],flow [m³/s],pr\n9000,2,1.5\n".encode() + bytes(30)
    np.testing.assert_allclose(read(content), [[9000, 2, 1.5]])


def test_a_column_of_no_use_is_not_read(read):
    np.testing.assert_allclose(read("N [rpm],w [kg/s],PR,eff (ts),head\n9000,2,1.5,#DIV/0!,7\n"), [[9000, 2, 1.5]])


AMBIGUOUS = {
    "--unit flow=UNIT": ("speed [rpm],flow,pr\n9000,1.5,1.25\n", Hints(units={"flow": "kg/s"})),
    "--column flow=NUMBER": ("n [rpm],q [m3/h],w [kg/s],pr\n9000,7,1.5,1.25\n", Hints(columns={"flow": "3"})),
    "--column flow=NAME": ("n [rpm],FT101 [kg/s],pr\n9000,1.5,1.25\n", Hints(columns={"flow": "ft101"})),
    "--decimal comma": ("n [rpm];w [kg/s];pr\n9000;1,500;1,250\n", Hints(decimal=",")),
    "--unit speed=UNIT": ("x,9000\n1.5,1.25\n", BLOCK_UNITS),
}


@pytest.mark.parametrize("flag", AMBIGUOUS)
def test_the_flag_that_the_error_names_settles_it(read, flag):
    content, hints = AMBIGUOUS[flag]
    with pytest.raises(BadInputError, match=flag):
        read(content)
    np.testing.assert_allclose(read(content, hints), [[9000, 1.5, 1.25]])


def test_one_of_two_sheets_must_be_chosen(read):
    header = HEADER.strip().split(",")
    content = workbook(old=[header, [1, 2, 3], [4, 5, 6]], new=[header, *POINTS])
    with pytest.raises(BadInputError, match="--sheet"):
        read(content)
    np.testing.assert_allclose(read(content, Hints(sheet="NEW")), POINTS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "9000,1,2\n9000,,2\n", r":3: the flow is missing"),
        (HEADER + "9000,1,2\n#DIV/0!,2,2\n", r":3: column 1.*#DIV/0!"),
        (HEADER + "9000,1,2\n9000,1,5,2,1\n", r":3: 5 cells stand under 3 headings"),
        (HEADER + '9000,1,2\n9000,"2,2\n', r":3: a quotation mark"),
        ("x,Curve1\n1,2\n2,1.5\nx,9000\n1,2\n", r":1: a curve must be named for its speed"),
        ("x,9000\n1,2\n2,1.5\nx,Curve2\n1,3\n", r":4: a curve must be named for its speed"),
        ("1,2\nx,9000\n1,2\n", r":1: this point comes before"),
        ("", "holds no table"),
        (b"PK\x03\x04 cut off", "not an xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
    ],
)
def test_no_point_is_dropped_or_misplaced_in_silence(read, content, message):
    with pytest.raises(BadInputError, match=message):
        read(content, BLOCK_UNITS)


def _swelling_workbook() -> bytes:
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(8 * LIMITS.bytes + 1))
    return data.getvalue()


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: b"1" * (LIMITS.bytes + 1), "8 MiB"),
        (lambda: HEADER + "1,2,3\n" * LIMITS.rows, "50000 rows"),
        (lambda: HEADER + "1," * 2001, "2000 columns"),
        (lambda: HEADER + "1" * 2**18, "131072 characters"),
        (_swelling_workbook, "64 MiB"),
    ],
)
def test_limits(read, make, limit):
    with pytest.raises(BadInputError, match=f"limit of {limit}"):
        read(make())


@pytest.mark.parametrize("delimiter", ["\t", ";", ",", "|"])
def test_a_comment_line_with_only_empty_cells_is_skipped(read, delimiter):
    rows = HEADER + "9000,0.1,1.5\n9000,0.2,1.4\n9000,0.3,1.2\n"
    assert (read(("#,\n" + rows + "#,,\n").replace(",", delimiter)) == read(rows)).all()
