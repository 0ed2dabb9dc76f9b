"""simulate, check, init and list, as a user runs them."""

import csv
import json
import socket
import xml.etree.ElementTree as ET

import pytest

from tests.support.running import surgeline

STEP = "gt2252/acceptance/setpoint_step"


def test_simulate_repeats_from_the_seed_and_writes_every_tag(tmp_path):
    first, second = tmp_path / "a.csv", tmp_path / "b.csv"
    result = json.loads(surgeline("simulate", STEP, "--out", first, "--json").stdout)
    assert surgeline("simulate", STEP, "--out", second).returncode == 0
    assert result["passed"]
    assert first.read_bytes() == second.read_bytes()
    rows = list(csv.DictReader(first.read_text(encoding="utf-8-sig").splitlines()))
    assert next(iter(rows[0])) == "time [s]"
    assert len(rows) == result["runs"][0]["duration_s"] / 0.005 + 1
    assert float(rows[0]["Truth.speed [rpm]"]) == pytest.approx(136377, abs=2)
    assert rows[0]["Control.mode"] == "auto"


def test_a_bad_tuning_fails_the_acceptance_suite_and_says_why(tmp_path):
    tuning = ["--law", "pi", "--set", "laws.pi.integral_time=2 s"]
    done = surgeline("simulate", "gt2252/acceptance", *tuning, "--junit", tmp_path / "junit.xml")
    assert done.returncode == 1
    assert "FAIL  settling_time of Truth.discharge_pressure" in done.stdout
    assert len(ET.parse(tmp_path / "junit.xml").findall(".//failure")) == done.stdout.count("FAIL")


def test_init_check_and_list(tmp_path):
    assert surgeline("init", "--out", "rig.toml", cwd=tmp_path).returncode == 0
    assert "rig.toml is valid" in surgeline("check", "rig.toml", cwd=tmp_path).stdout
    (tmp_path / "rig.toml").write_text("mine")
    assert surgeline("init", "--out", "rig.toml", cwd=tmp_path).returncode == 2
    assert (tmp_path / "rig.toml").read_text() == "mine"
    listing = json.loads(surgeline("list", "--json").stdout)
    assert STEP in [item["name"] for item in listing["scenarios"]]
    assert "series_train" in next(law["presets"] for law in listing["laws"] if law["name"] == "nmpc")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", STEP, "--law", "mpc"], "--law: control.law: unknown law 'mpc'"),
        (["simulate", STEP, "--out", "nowhere/run.csv"], "nowhere"),
        (["check", "gt2522"], "gt2252"),
        (["control", "--period", "1s"], "too long for this plant"),
        (["jitter", "--duration", "5"], "--duration: the unit is missing"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(tmp_path, arguments, cause):
    done = surgeline(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


@pytest.mark.parametrize(("command", "flag"), [("plant", "--endpoint"), ("control", "--endpoint"), ("demo", "--plant")])
def test_a_port_in_use_is_named(tmp_path, command, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = surgeline(command, flag, f"opc.tcp://127.0.0.1:{port}", cwd=tmp_path)
    assert done.returncode == 2
    assert f"{port}" in done.stderr
    assert "in use" in done.stderr
    assert flag in done.stderr
