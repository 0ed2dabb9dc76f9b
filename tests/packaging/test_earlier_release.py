"""Files that release 0.1.0 wrote or ran, and plugins that were written for it. See `release_0_1_0`.

`state` is from `surgeline control rig.toml` and `surgeline users add`, and `fitted_map.toml` from `surgeline fit-map`.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from importlib.metadata import EntryPoint, version
from pathlib import Path

import pytest

from controller_service.recording.audit import read_audit
from controller_service.recording.reader import open_recording
from controller_service.recording.retained import retained_layers
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.access.accounts import Accounts
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from surgeline_core.plant_tags import signal_range
from surgeline_core.plugins import installed
from surgeline_core.tags import Role
from surgeline_core.units import RPM
from tests.support.running import invoke, unmet

FILES = Path(__file__).with_name("release_0_1_0")
PLUGINS = [
    ("plant", "fan", "Fan"),
    ("plant", "ductless_fan", "DuctlessFan"),
    ("plant", "hot_inlet", "HotInlet"),
    ("law", "integral", "Integral"),
]


@pytest.fixture
def state(tmp_path):
    return Path(shutil.copytree(FILES / "state", tmp_path / "state"))


@pytest.fixture
def plugins(monkeypatch):
    monkeypatch.syspath_prepend(FILES)
    for kind, entry, target in PLUGINS:
        monkeypatch.setitem(installed(kind), entry, EntryPoint(entry, f"old_plugins:{target}", f"surgeline.{kind}s"))


def test_accounts_audit_trail_and_retained_values(state):
    assert Accounts(state).verify("anna", "correct horse").role is Role.ENGINEER
    entries = list(read_audit(state))
    assert len(entries) == 9
    assert (entries[-1].name, entries[-1].old, entries[-1].new) == ("Tuning.pi.gain", "40000 rpm/bar", "30000 rpm/bar")
    config = load_config(str(FILES / "rig.toml"))
    restored = config.with_layers(*retained_layers(config, state))
    assert restored.setpoints["discharge_pressure"].initial == 2.1e5
    assert float(restored.laws["pi"]["gain"].removesuffix(" rpm/bar")) == pytest.approx(30000)


def test_a_recording_is_exported_and_reported_whole(state, tmp_path):
    with open_recording(state) as recording:
        assert recording.release == "0.1.0"
        assert recording.config.model.parameters.plenum_volume == pytest.approx(0.012)
    assert invoke("export", state, "--out", tmp_path / "run.csv").exit_code == 0
    heading, *rows = (tmp_path / "run.csv").read_text("utf-8").splitlines()
    assert len(rows) == 253
    assert "Sensors.mass_flow [kg/s]" in heading
    assert invoke("report", state, "--report", tmp_path / "run.html").exit_code == 0
    assert "Surge margin" in (tmp_path / "run.html").read_text("utf-8")


def test_a_replay_that_differs_points_to_the_newer_release(state):
    hint = "The difference may come from the newer release"
    result = invoke("replay", state)
    assert result.exit_code == 1
    assert "253 scans and 10 requests" in result.stdout
    assert f"recorded by Surgeline 0.1.0, and this is {version('surgeline')}. {hint}" in result.stdout
    found = json.loads(invoke("replay", state, "--json").stdout)
    assert (found["recorded_by"], found["replayed_by"]) == ("0.1.0", version("surgeline"))
    assert hint in found["note"]

    with closing(sqlite3.connect(next(state.glob("recordings/*.sqlite")))) as db, db:
        db.execute("UPDATE run SET release = ?", [version("surgeline")])
    result = invoke("replay", state)
    assert "NOT reproduced" in result.stdout
    assert hint not in result.stdout


def test_a_fitted_map_gives_the_operating_point_that_its_comment_names():
    config = load_config(str(FILES / "fitted_map.toml"))
    point = operating_point(config, config.dynamics).signals
    assert (point["speed"] / RPM, point["mass_flow"]) == pytest.approx((137383, 0.127512), rel=1e-5)
    assert point["surge_margin"] == pytest.approx(0.19, abs=0.005)


@pytest.mark.parametrize(
    ("name", "rpm_in_that_release"),
    [("fan", [9533.3, 10471]), ("ductless_fan", [9533.3, 10471]), ("hot_inlet", [139195, 152257])],
)
def test_plugins_and_their_scenarios_run_as_they_did(plugins, name, rpm_in_that_release):
    result = simulate(load_scenario(str(FILES / f"{name}_step.toml")))
    assert not unmet(result)
    assert result.trace.shown("Truth.speed")[[0, -1]] == pytest.approx(rpm_in_that_release, rel=2e-3)


def test_a_flow_that_is_neither_a_state_nor_measured_has_a_range(plugins, tmp_path):
    lines = (FILES / "ductless_fan.toml").read_text().splitlines()
    (path := tmp_path / "fan.toml").write_text("\n".join(line for line in lines if not line.startswith("mass_flow")))
    low, high = signal_range(load_config(str(path)), "mass_flow")
    assert low <= 0 < 1 < high
