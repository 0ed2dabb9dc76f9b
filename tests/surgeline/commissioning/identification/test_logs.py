"""Logs as loggers and historians write them give the samples of the plain table."""

import io
import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nptdms import ChannelObject, TdmsWriter
from pyarrow.parquet import write_table
from scipy.io import savemat

from surgeline.commissioning.identification import run_log
from surgeline.commissioning.identification.historian import filled_in, is_stored_on_change
from surgeline.commissioning.identification.run_log import load_run
from surgeline_core.errors import BadInputError
from surgeline_core.files.rows import Limits
from surgeline_core.files.table import Hints
from surgeline_core.units import RPM
from tests.support.examples import seeded
from tests.support.running import SURGELINE
from tests.support.saving import as_csv, saved

COUNT, NOISE = 120, np.random.default_rng(1).normal(size=(3, 120))
TIME = np.round(np.arange(COUNT) * 0.01, 2)
SPEED = np.round(120_000 + 9000 * TIME + 40 * NOISE[0])
PRESSURE = np.round(1.6 + 0.1 * TIME + 0.01 * NOISE[1], 4)
VALVE = np.where(TIME < 0.5, 40.0, np.where(TIME < 0.8, 55.0, 70.0))
CHANNELS = {"speed": ("rpm", SPEED), "discharge pressure": ("bar", PRESSURE), "recycle opening": ("%", VALVE)}
HEADER = ["time [s]", *(f"{name} [{unit}]" for name, (unit, _) in CHANNELS.items())]
ROWS = np.column_stack([TIME, SPEED, PRESSURE, VALVE]).tolist()
MOMENTS = [datetime(2026, 5, 6, 7, 8, 9, tzinfo=UTC) + timedelta(seconds=t) for t in TIME]
STAMPS = [f"{moment:%Y-%m-%d %H:%M:%S.%f}" for moment in MOMENTS]
P, N, V = "Sensors.discharge_pressure", "Sensors.speed", "Sensors.recycle_opening"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log"

    def read(content, **hints):
        path.write_bytes(content if isinstance(content, bytes) else as_csv(content).encode())
        return load_run(path, hints=Hints(**hints)).log

    return read


def assert_is_the_log(log, pressure=PRESSURE):
    found = [log.time, log.columns[N] / RPM, log.columns[P] / 1e5, log.columns[V] * 100]
    np.testing.assert_allclose(found, [TIME, SPEED, pressure, VALVE], rtol=1e-9, atol=1e-9)


def lvm(x_columns, segments=1):
    rows = [["LabVIEW Measurement", ""], ["Separator", "Tab"], ["X_Columns", x_columns], ["***End_of_Header***"]]
    names, units = list(CHANNELS), [unit for unit, _ in CHANNELS.values()]

    def spread(first, cells, between=""):
        return [first, *(cells if x_columns != "Multi" else [c for cell in cells for c in (cell, between)][:-1])]

    for part in np.array_split(np.arange(COUNT), segments):
        began = [STAMPS[part[0]][11:]] * 3
        rows += [[], ["Channels", 3], spread("Time", began), spread("Y_Unit_Label", units), spread("X0", [0.0] * 3)]
        rows += [
            spread("Delta_X", [0.01] * 3),
            ["***End_of_Header***"],
            [*spread("X_Value", names, "X_Value"), "Comment"],
        ]
        for t, row in zip(TIME.tolist(), part, strict=False):
            rows.append(spread("" if x_columns == "No" else t, ROWS[row][1:], t))
    return rows


SAMPLES = [
    (name, unit, s, v)
    for name, (unit, values) in CHANNELS.items()
    for s, v in zip(STAMPS, values.tolist(), strict=True)
]
BY_TIME = sorted(SAMPLES, key=lambda sample: sample[2])
UNITS = {"units": {name: unit for name, (unit, _) in CHANNELS.items()}}
GAUGE = [[t, n, round(p - 1.01325, 5), v] for t, n, p, v in ROWS[70:]]
ON_CHANGE = [[*row[:3], row[3] if not i or row[3] != ROWS[i - 1][3] else ""] for i, row in enumerate(ROWS)]
LAYOUTS = {
    "LVM": (lvm("One"), {}),
    "LVM by number": (lvm("One"), {"columns": {"time": "1", "speed": "2", "discharge_pressure": "3"}}),
    "LVM with times for each channel": (lvm("Multi"), {}),
    "LVM without times, in segments": (lvm("No", 3), {}),
    "long": ([["timestamp", "tag", "value", "unit"], *([s, name, v, unit] for name, unit, s, v in BY_TIME)], {}),
    "long by tag": (
        [["TagName", "DateTime", "Value", "Quality"], *([n, s, v, "Good"] for n, _, s, v in SAMPLES)],
        UNITS,
    ),
    "long with the unit first, and a later header": (
        [
            ["unit", "value", "tag", "time"],
            *([u, v, n, s] for n, u, s, v in BY_TIME[:90]),
            ["tag", "unit", "time", "value"],
            *BY_TIME[90:],
        ],
        {},
    ),
    "long without a header": ([[name, s, v] for name, _, s, v in BY_TIME], UNITS),
    "a later unit": ([HEADER, *ROWS[:70], [h.replace("[bar]", "[barg]") for h in HEADER], *GAUGE], {}),
    "a row for each channel": (
        [HEADER, *([t, *(v if i == j else "n/a" for j, v in enumerate(own))] for t, *own in ROWS for i in range(3))],
        {},
    ),
    "on change": ([HEADER, *ON_CHANGE], {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@seeded(6)
@given(data=st.data())
def test_each_layout_in_any_way_of_saving(read, layout, data):
    rows, hints = LAYOUTS[layout]
    assert_is_the_log(read(data.draw(saved(rows)), **hints))


def tdms(groups):
    with TdmsWriter(file := io.BytesIO()) as writer:
        writer.write_segment([ChannelObject(group, *channel) for group, own in groups.items() for channel in own])
    return file.getvalue()


def waveform(name, every=1):
    unit, values = CHANNELS[name]
    return name, values[::every], {"unit_string": unit, "wf_increment": 0.01 * every}


def parquet(columns):
    write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def mat(variables):
    savemat(file := io.BytesIO(), variables, do_compression=True)
    return file.getvalue()


WIDE = {heading: values for heading, (_, values) in zip(HEADER[1:], CHANNELS.values(), strict=True)}
NUMPY_STAMPS = np.array(STAMPS, "datetime64[us]")
IN_MATLAB = {name.replace(" ", "_"): entry for name, entry in CHANNELS.items()}
BINARY = {
    "TDMS waveforms": lambda: tdms({"rig": map(waveform, CHANNELS)}),
    "TDMS in ms": lambda: tdms(
        {"rig": [(n, v, {"wf_increment": 10.0, "wf_xunit_string": "ms"}) for n, v in WIDE.items()]}
    ),
    "TDMS with time stamps": lambda: tdms({"rig": [("Time", NUMPY_STAMPS), *WIDE.items()]}),
    "Parquet": lambda: parquet({"timestamp": pa.array(MOMENTS, pa.timestamp("ns", "Europe/Oslo")), **WIDE}),
    "Parquet, long": lambda: parquet(
        dict(zip(("tag", "unit", "time", "value"), zip(*SAMPLES, strict=True), strict=True))
    ),
    "MAT": lambda: mat(
        {
            "time_s": TIME,
            "Sensors": {name: values for name, (_, values) in IN_MATLAB.items()},
            "units": {"Sensors": {name: unit for name, (unit, _) in IN_MATLAB.items()}},
        }
    ),
}


@pytest.mark.parametrize("kind", BINARY)
def test_each_binary_format_with_its_limits_and_when_it_is_cut_short(read, kind, monkeypatch):
    content = BINARY[kind]()
    assert_is_the_log(read(content))
    with pytest.raises(BadInputError):
        read(content[:200])
    monkeypatch.setattr(run_log, "LIMITS", Limits(2**20, COUNT - 1))
    with pytest.raises(BadInputError, match="limit of 119 rows"):
        read(content)


def test_tdms_groups_are_joined_or_chosen(read):
    fast, slow = [waveform("speed"), waveform("recycle opening")], [waveform("discharge pressure", 2)]
    assert_is_the_log(read(tdms({"fast": fast, "slow": slow})), np.where(np.arange(COUNT) % 2, np.nan, PRESSURE))
    twice = tdms({"run 1": fast, "run 2": map(waveform, CHANNELS)})
    with pytest.raises(BadInputError, match="'run 1', 'run 2' all hold numbers; choose one with --sheet"):
        read(twice)
    assert_is_the_log(read(twice, sheet="Run 2"))


def test_parquet_without_pyarrow_names_the_extra(read, monkeypatch):
    content = BINARY["Parquet"]()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(BadInputError, match=r"surgeline\[parquet\]"):
        read(content)


def with_cells(column, cells):
    return [HEADER, *([*row[:column], cells.get(i, row[column]), *row[column + 1 :]] for i, row in enumerate(ROWS))]


@pytest.mark.parametrize("code", ["I/O Timeout", "n/a", "#DIV/0!", "inf", -9999, 3.4e38])
def test_words_and_sentinels_are_skipped_and_counted(read, code):
    log = read(with_cells(2, dict.fromkeys((0, 30, 31), code)))
    assert_is_the_log(log, np.where(np.isin(np.arange(COUNT), (0, 30, 31)), np.nan, PRESSURE))
    assert (log.notes[0][:20], log.notes[0][-21:]) == ("Skipped 3 samples of", "lines 2 and 32 to 33.")


def test_a_column_of_words_and_a_changed_unit_in_long_format_are_refused(read):
    with pytest.raises(BadInputError, match=r"column 4.*mostly text, such as 'Open'"):
        read(with_cells(3, dict.fromkeys(range(70), "Open")))
    with pytest.raises(BadInputError, match=":362: the unit of 'speed' changes"):
        read([*LAYOUTS["long"][0], [STAMPS[-1], "speed", 2000, "Hz"]])


@pytest.mark.parametrize(("good", "bad"), [("Good", "Comm Failure"), ("", "Uncertain"), (216, 24), (0, "0x80310000")])
def test_a_bad_quality_in_long_format_is_skipped(read, good, bad):
    rows = [[n, s, v, bad if (n, s) == ("discharge pressure", STAMPS[9]) else good] for n, _, s, v in SAMPLES]
    assert_is_the_log(read([LAYOUTS["long by tag"][0][0], *rows], **UNITS), np.where(TIME == 0.09, np.nan, PRESSURE))


def test_a_value_is_not_held_beyond_a_bad_one_and_holding_is_said(read):
    rows = [row[:] for row in ON_CHANGE]
    rows[5][3] = "Comm Fail"
    log = read([HEADER, *rows])
    assert log.time[0] == 0.51
    assert any("held until the next" in note for note in log.notes)


def test_a_speed_beyond_the_drives_limit_is_within_its_transmitters_range(read):
    assert np.nanmin(read(with_cells(1, dict.fromkeys(range(COUNT), 196_000))).columns[N]) == 196_000 * RPM
    with pytest.raises(BadInputError, match=r"is near 125.* rpm, outside"):
        read(with_cells(1, dict(enumerate(SPEED / 1000))))


@pytest.mark.parametrize(
    ("kept", "values", "expected"),
    [
        (np.r_[0, 300, 700], np.arange(1000.0), True),
        (np.r_[0:1000:100], np.arange(1000.0) % 300, True),  # evenly spaced steps
        (np.r_[0:500:200, 500:1000:200], np.arange(1000.0) // 500, True),  # a step, and a longest time
        (np.r_[0, 200:230, 600:640], np.arange(1000.0), True),  # two strokes of a valve
        (np.r_[0:1000:250, 410:430], np.minimum(np.maximum(np.arange(1000.0), 409), 429), True),  # and a longest time
        (np.r_[0:1000:20], np.sin(np.arange(1000.0)), False),  # a slower channel
        (np.r_[0:400, 600:1000], np.sin(np.arange(1000.0)), False),  # an outage
    ],
)
def test_storing_on_change_is_told_from_slow_sampling_and_outages(kept, values, expected):
    stored = np.where(np.isin(np.arange(1000), kept), values, np.nan)
    assert is_stored_on_change(np.arange(1000.0), stored) == expected


@pytest.mark.parametrize("every", [2, 5, 17])
@pytest.mark.parametrize("digits", [5, 6, 15])
def test_only_the_real_samples_of_an_interpolated_channel_are_used(read, every, digits):
    line = np.round(np.interp(TIME, TIME[::every], PRESSURE[::every]), digits)
    log = read(with_cells(2, dict(enumerate(line))))
    used = np.flatnonzero(~np.isnan(log.columns[P]))
    assert not (used % every).any()
    assert len(used) >= 0.7 * (COUNT // every)
    assert "interpolated" in log.notes[0]


@seeded(100)
@given(st.sampled_from([0, 1e-5, 1e-4, 1e-2]), st.integers(2, 9), st.floats(0.1, 20), st.floats(0, 3), st.booleans())
def test_a_real_channel_is_never_taken_for_an_interpolated_one(noise, digits, rate, size, steps):
    time = np.arange(600) * 0.005
    shape = 1 - np.exp(-rate * (time % 0.4)) if steps else np.sin(rate * time)
    values = np.round(2 + size * shape + noise * np.random.default_rng(1).normal(size=600), digits)
    assert filled_in(time, values).mean() < 0.01 or (steps and not noise)


def test_no_command_ends_in_a_traceback_under_an_ascii_locale(tmp_path):
    (tmp_path / "Prüfstand.toml").write_text('extends = "gt2252"\ndescription = "Prüfstand ±"', "utf-8")
    (tmp_path / "rig.toml").write_text('extends = "Prüfstand.toml"', "utf-8")
    (tmp_path / "Meßwerte.csv").write_text(as_csv([HEADER, *ROWS]))
    ascii_locale = os.environ | {"LC_ALL": "C", "LANG": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    flags = ["--config=rig.toml", "--fit=throttle_constant", "--out=Prüfung.toml", "--report=fit.html"]
    done = subprocess.run(
        [*SURGELINE, "identify", "Meßwerte.csv", *flags],
        capture_output=True,
        cwd=tmp_path,
        env=ascii_locale,
        check=False,
    )
    assert (done.stderr, b"+/- (95 %)" in done.stdout, done.stdout.isascii()) == (b"", True, True)
    assert "Meßwerte.csv" in (tmp_path / "fit.html").read_text("utf-8")
