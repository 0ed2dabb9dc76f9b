"""identify, against plants whose parameters are known."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from surgeline.commissioning.identification.run_log import load_run
from surgeline.scenarios.simulation import simulate
from surgeline.scenarios.virtual_recording import record
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.files.table import Hints
from surgeline_core.files.trace_csv import write_csv
from surgeline_core.trace import Trace
from surgeline_core.units import RPM
from tests.support.running import scenario

VOLUME, THROTTLE, PRESSURE = 0.01, 4.5537e-4, "Sensors.discharge_pressure"


def wrong_by(volume, throttle, name="gt2252/identification", duration=None):
    """A scenario whose plant has these multiples of the model's volume and throttle constant."""
    plant = {"plenum_volume": f"{volume * VOLUME} m^3", "throttle_constant": f"{throttle * THROTTLE} kg/s/Pa^0.5"}
    return scenario(name, {"plant.parameters": plant}, duration=duration)


def logged(path, trace, rows=slice(None), **changed):
    """Only what a rig can log."""
    tags = {name: tag for name, tag in trace.tags.items() if name.startswith(("Sensors.", "Commands."))}
    columns = {name: changed.get(name, trace[name])[rows] for name in tags}
    write_csv(path, tags.values(), [(Trace(trace.time[rows], tags, columns), {})])
    return path


def assert_recovered(result, **truth):
    assert result["explained"]
    for name, value in truth.items():
        found = result["parameters"][name]
        assert found["status"] == "determined"
        assert found["value"] == pytest.approx(value, rel=0.05)
        assert found["value"] == pytest.approx(value, abs=1.5 * found["uncertainty"])  # three deviations


@pytest.fixture(scope="module")
def trace():
    return simulate(wrong_by(0.7, 1.3)).trace


def test_parameters_30_per_cent_off_are_recovered_from_a_recording(command, tmp_path):
    out, report = tmp_path / "rig.toml", tmp_path / "fit.html"
    result = command("identify", record(wrong_by(1.3, 0.7), tmp_path), "--out", out, "--report", report)
    lags = {"speed.lag": 0.02, "recycle_opening.lag": 0.1}
    assert_recovered(result, plenum_volume=1.3 * VOLUME, throttle_constant=0.7 * THROTTLE, **lags)
    assert result["sensors"]["discharge_pressure"]["rms"] == pytest.approx(0.009, rel=0.05)
    written = load_config(str(out))
    assert written.model.parameters.plenum_volume == pytest.approx(1.3 * VOLUME, rel=0.05)
    assert report.read_text("utf-8").count('<div class="figure"') == 6


def test_and_from_a_log_with_spikes_and_holes(command, trace, tmp_path):
    pressure = trace[PRESSURE].copy()
    pressure[50::200] += 0.2e5
    pressure[7::40] = np.nan
    result = command("identify", logged(tmp_path / "log.csv", trace, **{PRESSURE: pressure}))
    assert_recovered(result, plenum_volume=0.7 * VOLUME, throttle_constant=1.3 * THROTTLE)


def test_a_steady_run_near_the_peak_determines_no_volume(command, tmp_path):
    steady = simulate(wrong_by(0.7, 1.3, "gt2252/demo", duration=2.0)).trace
    result = command("identify", logged(tmp_path / "log.csv", steady), "--out", tmp_path / "rig.toml")
    assert result["explained"]
    assert result["parameters"]["plenum_volume"]["status"] == "undetermined"
    assert load_config(str(tmp_path / "rig.toml")).model.parameters.plenum_volume == VOLUME


def test_a_run_that_the_model_cannot_explain_is_not_vouched_for(command, trace, tmp_path):
    swinging = {PRESSURE: trace[PRESSURE] + 0.1e5 * np.sin(9 * trace.time)}
    log = logged(tmp_path / "log.csv", trace, slice(600), **swinging)
    found = command("identify", log, "--fit=throttle_constant,speed.lag", status=1)["parameters"]
    assert (found["throttle_constant"]["status"], found["speed.lag"]["status"]) == ("doubtful", "determined")


def test_a_loggers_own_file_reads_as_ours(trace, tmp_path):
    path, began = tmp_path / "logger.txt", datetime(2026, 3, 4, 23, 59, 59)
    rows = [
        f"{began + timedelta(seconds=t):%d.%m.%Y %H:%M:%S.%f};" + f"{p / 1e5 - 1.01325:.9f};{n:.4f}".replace(".", ",")
        for t, p, n in zip(trace.time[:400], trace[PRESSURE], trace["Commands.speed"] / RPM, strict=False)
    ]
    path.write_text(
        "\r\n".join(["Prüfstand 3", "Zeit;PT102;Speed command", ";barg;U/min", *rows]), "utf-16", newline=""
    )
    with pytest.raises(BadInputError, match=f"--column {PRESSURE}=NAME"):
        load_run(path)
    log = load_run(path, hints=Hints(columns={"discharge_pressure": "PT102"})).log
    np.testing.assert_allclose(log.time, trace.time[:400], atol=1e-9)
    for tag in (PRESSURE, "Commands.speed"):
        np.testing.assert_allclose(log.columns[tag], trace[tag][:400], rtol=1e-8)


def test_rows_may_come_in_any_order_but_a_gap_is_left_out(trace, tmp_path):
    rows = np.random.default_rng(1).permutation(np.r_[0:100, 300:700])
    log = load_run(logged(tmp_path / "log.csv", trace, rows)).log
    np.testing.assert_allclose(log.time, trace.time[301:700])
    assert "gaps" in log.notes[0]


def test_refusals(command, trace, tmp_path):
    path = tmp_path / "log.csv"
    for arguments, flags, message in [
        ([slice(20)], [], "at least 50"),
        ([slice(99)], ["--unit=discharge_pressure=Pa"], "outside the config's"),
        ([slice(99)], ["--fit=plenum"], "the nearest is 'plenum_volume'"),
    ]:
        with pytest.raises(BadInputError, match=message):
            command("identify", logged(path, trace, *arguments), *flags)
    text = path.read_text()
    path.write_text(text + text.splitlines()[5].replace(",1", ",2", 1))
    with pytest.raises(BadInputError, match=":101: this time occurs before"):
        command("identify", path)
