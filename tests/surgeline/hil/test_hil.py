"""Scenarios in real time, in each of the three set-ups."""

import json
import re
import shlex
import signal
import subprocess
import sys
import xml.etree.ElementTree as ET

import psutil
import pytest

from surgeline import Bench
from tests.support.paths import ROOT
from tests.support.patience import UNHURRIED, wait
from tests.support.running import PATIENT, SURGELINE, flags, run, surgeline
from tests.surgeline.hil.rigs import rig_config

pytestmark = pytest.mark.live
EXAMPLES = ROOT / "examples"
# Priority stays on: where it is granted, a second test beside this one cannot spoil the run.
STEADY = [*flags(PATIENT | {"realtime.enabled": True}), "--max-stall", "2s"]
STEP = EXAMPLES / "pressure_step.toml"


def test_our_controller_does_in_real_time_what_it_does_in_virtual_time(tmp_path):
    name, files = "gt2252/acceptance/setpoint_step", ["--junit", "junit.xml", "--report", "run.html"]
    done = surgeline("hil", name, *STEADY, *files, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    (live,), virtual = json.loads(done.stdout)["runs"], run(name).measures
    for measure in ("discharge_pressure.ise", "energy", "least_surge_margin"):
        expected = virtual[measure].value / virtual[measure].dimension.scale
        assert live["measures"][measure]["value"] == pytest.approx(expected, rel=0.25)
    assert len(ET.parse(tmp_path / "junit.xml").findall(".//testcase")) == len(live["expectations"])
    assert name in (tmp_path / "run.html").read_text(encoding="utf-8")


def test_the_example_controller_passes_once_our_own_tags_are_waived(tmp_path):
    (tmp_path / "step.toml").write_text(f'{STEP.read_text()}\n[[expect]]\ntag = "Control.mode"\nequals = "auto"')
    command = shlex.join([sys.executable, str(EXAMPLES / "third_party_controller.py"), "{endpoint}"])
    done = surgeline("hil", tmp_path / "step.toml", "--controller", command, *STEADY, "--allow-unjudged")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "lacks the tags to judge: Control.mode" in done.stderr
    assert "with another controller: passed" in done.stdout
    assert "1 of 4 checks could not be judged, which --allow-unjudged waives" in done.stdout


def test_a_run_that_the_host_has_spoiled_is_no_pass():
    done = surgeline("hil", STEP, "--duration", "1s", *flags(PATIENT), "--max-stall=1us", "--settle=0.1s", "--json")
    (result,) = json.loads(done.stdout)["runs"]
    assert (done.returncode, result["outcome"]) == (3, "spoiled")
    assert "stood still" in result["spoiled"]


def test_a_rig_is_written_only_when_allowed_and_an_abort_leaves_it_safe(tmp_path):
    with Bench(mode=None, settings=PATIENT) as rig:
        rig_config(tmp_path, rig)
        arguments = ["--config", "rig.toml", *STEADY]

        done = surgeline("hil", STEP, *arguments, cwd=tmp_path)
        assert done.returncode == 2
        assert "Estimates.surge_margin will be used to judge: Truth.surge_margin" in done.stderr
        assert "--allow-writes" in done.stderr
        done = surgeline("hil", "gt2252/acceptance/throttle_closure", *arguments, "--allow-writes", cwd=tmp_path)
        assert done.returncode == 2
        assert "writes Disturbances.throttle_opening" in done.stderr
        assert rig.read("Commands.heartbeat") == 0

        command = [*SURGELINE, "hil", STEP, STEP, *arguments, "--allow-writes", "--settle=0.2s", "--json"]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as test:
            rig.wait_for("Truth.discharge_pressure", 2.2, within=0.02, timeout=90)
            rig.wait_for("Commands.speed", 0, timeout=90)
            rig.wait_for("Truth.discharge_pressure", 2.2, within=0.02, hold=0.2, timeout=90)
            children = psutil.Process(test.pid).children(recursive=True)
            test.send_signal(signal.SIGINT)
            first, second = json.loads(test.communicate(timeout=90)[0])["runs"]
        assert test.returncode == 3
        stand_ins = [None, "Sensors.discharge_pressure", "Estimates.surge_margin"]
        assert [verdict["judged_on"] for verdict in first["expectations"]] == stand_ins
        assert first["expectations"][0]["passed"]
        assert (second["outcome"], "interrupted" in second["spoiled"]) == ("spoiled", True)
        assert (rig.read("Commands.speed"), rig.read("Commands.recycle_opening")) == (0, 100)
        wait(lambda: not any(child.is_running() for child in children))


def test_a_surge_on_a_rig_fails_the_run_and_the_throttle_goes_back_once_the_shaft_has_slowed(tmp_path):
    (tmp_path / "slam.toml").write_text("""
        duration = "1.5 s"
        event = [{ at = "0.1 s", tag = "Disturbances.throttle_opening", to = "10 %" }]
        expect = [{ tag = "Truth.surge_margin", max = "500 %" }]
    """)
    # Without protection the surge goes on, so that no stall of the host can hide it.
    meter = {"min": "-2 kg/s", "max": "2 kg/s", "noise": "0.001 kg/s"}
    hardware = {"protection.enabled": False} | {f"sensors.mass_flow.{key}": value for key, value in meter.items()}
    with Bench(mode=None, settings=PATIENT | hardware, initial={"Disturbances.throttle_opening": 95}) as rig:
        rig_config(tmp_path, rig, "Sensors.speed", "Sensors.mass_flow", "Disturbances.throttle_opening")
        command = [*SURGELINE, "hil", "slam.toml", "--config", "rig.toml", *STEADY, "--allow-writes", "--settle=0.1s"]
        command += flags(hardware)
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as test:
            rig.wait_for("Disturbances.throttle_opening", 10, within=0.01, timeout=90)
            rig.wait_for("Disturbances.throttle_opening", 95, within=0.01, timeout=90)
            assert rig.read("Commands.speed") == 0
            output = test.communicate(timeout=90)[0]
        assert rig.read("Truth.surge_cycles") > 0
    assert test.returncode == 1, output
    assert re.search(r"pass  Truth.surge_margin .*, judged on Protection.measured_margin", output)
    assert re.search(r"FAIL  there is no unexpected surge: .* at [\d.]+ s", output)


def test_sigterm_puts_faults_disturbances_and_inputs_back_and_later_windows_get_no_verdict(tmp_path):
    (tmp_path / "long.toml").write_text("""
        duration = "300 s"
        initial."Disturbances.throttle_opening" = "90 %"
        initial."Inputs.door_shut" = false
        event = [{ at = "0.1 s", tag = "Faults.speed.stuck", to = true }]
        expect = [{ tag = "Truth.speed", min = "0 rpm" }, { tag = "Truth.speed", after = "299 s", min = "0 rpm" }]
    """)
    door = {"inputs.door_shut.description": "The cell's door is shut"}
    with Bench(mode=None, settings=PATIENT | door) as rig:
        command = [*SURGELINE, "hil", "long.toml", "--plant", rig.plant_endpoint, *flags(UNHURRIED | door), "--json"]
        command += ["--allow-writes", "--allow-unjudged", "--settle=0.1s"]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as test:
            rig.wait_for("Faults.speed.stuck", timeout=90)
            assert rig.read("Inputs.door_shut") is False
            test.terminate()
            found = json.loads(test.communicate(timeout=90)[0])
        assert (rig.read("Faults.speed.stuck"), rig.read("Disturbances.throttle_opening")) == (False, 100)
        assert (rig.read("Inputs.door_shut"), rig.read("Commands.speed")) == (True, 0)
    assert (test.returncode, found["passed"]) == (3, False)
    assert [verdict["passed"] for verdict in found["runs"][0]["expectations"][:2]] == [None, None]
