"""`surgeline commission` as a user runs it: the plan, a rehearsal, and a live rig whose test is cut short."""

import json
import signal
import subprocess

import pytest

from surgeline import Bench
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from tests.support.running import PATIENT, SURGELINE, flags, invoke, invoke_json, surgeline
from tests.surgeline.hil.rigs import rig_config

# The emulator's recycle valve has another size and another trim than the data sheet says.
REHEARSAL = """
extends = "gt2252"
control.law = "pi"
sensors.mass_flow = { min = "-0.1 kg/s", max = "0.4 kg/s", noise = "0.0005 kg/s" }
disturbances.back_pressure.nominal = "101325 Pa"
valves.recycle_opening = { kvs = 20, trim = "equal_percentage" }
plant.valves.recycle_opening = { kvs = 30, trim = "linear" }
"""


def test_without_allow_writes_it_prints_the_plan_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = ["commission", "gt2252_lab", "--plant", "opc.tcp://127.0.0.1:9", "--out", "rig.toml"]
    text = invoke(*arguments, status=0).stdout
    assert "Without --surge-test" in text
    assert "--allow-writes" in text
    plan = invoke_json(*arguments, "--surge-test", status=0)[1]["plan"]
    assert plan["speeds_rpm"] == sorted(plan["speeds_rpm"])
    assert f"{plan['speeds_rpm'][-1]} rpm and {plan['pressures_bar'][-1]:.3g} bar" in text
    assert 5 * 60 < plan["duration_s"] < 15 * 60
    assert list(tmp_path.iterdir()) == []


def test_the_plan_keeps_below_the_interlocks_and_has_no_surge_test_without_a_flow():
    settings = {"interlocks.overspeed.max": "130000 rpm"}
    plan = invoke_json("commission", "gt2252", "--surge-test", *flags(settings), status=0)[1]["plan"]
    assert 110_000 < plan["speeds_rpm"][-1] < 121_000
    assert not plan["surge_test"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gt2252_lab --allow-writes --out new.toml", "names no rig"),
        ("gt2252_lab --allow-writes --plant opc.tcp://127.0.0.1:9", "give --out"),
        ("gt2252_lab --emulate --out old.toml", "exists already"),
        ("gt2252_lab --emulate --report old.toml", "exists already"),
        ("wet_gas --emulate", "one stage with a speed drive"),
    ],
)
def test_refusals(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.toml").write_text("mine")
    with pytest.raises(BadInputError, match=message):
        invoke("commission", *arguments.split())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_rehearsal_writes_a_tuned_config_and_a_report_and_overwrites_nothing(tmp_path):
    (tmp_path / "sheet.toml").write_text(REHEARSAL)
    (tmp_path / "rig.html").write_text("mine")
    arguments = ["sheet.toml", "--emulate", "--surge-test", "--out", "rig.toml", "--state-dir", "state", "--json"]
    done = surgeline("commission", *arguments, cwd=tmp_path, timeout=600)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert (found["passed"], found["verified"], found["rehearsal"]) == (True, False, True)
    assert found["files"] == {"config": "rig.toml", "report": "rig-2.html"}
    assert (tmp_path / "rig.html").read_text() == "mine"
    assert "Rehearsed on the emulator." in (tmp_path / "rig.toml").read_text()
    assert "Measured surge point" in (tmp_path / "rig-2.html").read_text(encoding="utf-8")
    config = load_config(str(tmp_path / "rig.toml"))
    valve = config.model.hardware.valves["recycle_opening"]
    assert (valve.trim, valve.kvs) == ("linear", pytest.approx(30, rel=0.02))
    assert config.model.parameters.map.surge_limit == "measured"
    (caution,) = invoke_json("check", tmp_path / "rig.toml", status=0)[1]["cautions"]
    assert "measured on the emulator" in caution


def test_ctrl_c_on_a_live_rig_stops_it_puts_the_throttle_back_and_claims_nothing(tmp_path):
    settings = PATIENT | {"control.period": "10 ms"}
    with Bench(mode=None, settings=settings, initial={"Disturbances.throttle_opening": 90}) as rig:
        positions = ("Sensors.speed", "Sensors.recycle_opening", "Sensors.throttle_opening")
        rig_config(tmp_path, rig, *positions, "Disturbances.throttle_opening")
        arguments = ["rig.toml", "--allow-writes", "--out", "new.toml", "--json", *flags(settings)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*SURGELINE, "commission", *arguments], cwd=tmp_path, **pipes) as command:
            try:
                rig.wait_for("Disturbances.throttle_opening", lambda opening: opening < 20, timeout=150)
                rig.wait_for("Truth.speed", lambda speed: speed > 80_000, timeout=90)
            finally:
                command.send_signal(signal.SIGINT)
            output, errors = command.communicate(timeout=120)
        assert command.returncode == 3, errors
        assert "interrupted" in errors.splitlines()[-1]
        assert (rig.read("Commands.speed"), rig.read("Commands.recycle_opening")) == (0, 100)
        assert rig.read("Disturbances.throttle_opening") == pytest.approx(90)
        assert rig.read("Truth.surge_cycles") == 0
    found = json.loads(output)
    assert not found["passed"]
    assert found["strokes"]["throttle_opening"]["dead_time_s"] < 1
    assert all((tmp_path / path).is_file() for path in (*found["recordings"], found["files"]["report"]))
    assert not (tmp_path / "new.toml").exists()
