"""Scenarios in real time, in each of the three set-ups."""

import json
import shlex
import signal
import subprocess
import sys
import xml.etree.ElementTree as ET
from pathlib import Path

import psutil
import pytest

from surgeline import Bench
from tests.patience import wait
from tests.running import PATIENT, SURGELINE, flags, run, surgeline

pytestmark = pytest.mark.live
EXAMPLES = Path(__file__).parents[2] / "examples"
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


def test_the_example_controller_passes():
    command = shlex.join([sys.executable, str(EXAMPLES / "third_party_controller.py"), "{endpoint}"])
    done = surgeline("hil", STEP, "--controller", command, *STEADY)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "with another controller: passed" in done.stdout


def test_a_run_that_the_host_has_spoiled_is_no_pass():
    done = surgeline("hil", STEP, "--duration", "1s", *flags(PATIENT), "--max-stall", "1us", "--json")
    (result,) = json.loads(done.stdout)["runs"]
    assert (done.returncode, result["outcome"]) == (3, "spoiled")
    assert "stood still" in result["spoiled"]


def test_a_rig_is_written_only_when_allowed_and_an_abort_leaves_it_safe(tmp_path):
    with Bench(mode=None, settings=PATIENT) as rig:
        tags = ("Sensors.discharge_pressure", "Commands.speed", "Commands.recycle_opening", "Commands.heartbeat")
        lines = [f'extends = "gt2252"\n[io]\nendpoint = "{rig.plant_endpoint}"\n[io.tags]']
        lines += [f'"{tag}" = {{ node = "nsu=urn:surgeline:plant;s={tag}" }}' for tag in tags]
        (tmp_path / "rig.toml").write_text("\n".join(lines))
        arguments = ["--config", "rig.toml", *STEADY]

        done = surgeline("hil", STEP, *arguments, cwd=tmp_path)
        assert done.returncode == 2
        assert "lacks the tags to judge: Truth.surge_margin" in done.stderr
        assert "--allow-writes" in done.stderr
        done = surgeline("hil", "gt2252/acceptance/throttle_closure", *arguments, "--allow-writes", cwd=tmp_path)
        assert done.returncode == 2
        assert "writes Disturbances.throttle_opening" in done.stderr
        assert rig.read("Commands.heartbeat") == 0

        command = [*SURGELINE, "hil", STEP, STEP, *arguments, "--allow-writes", "--json"]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as test:
            rig.wait_for("Truth.discharge_pressure", 2.2, within=0.02, timeout=90)
            rig.wait_for("Commands.speed", 0, timeout=90)
            rig.wait_for("Truth.discharge_pressure", 2.2, within=0.02, hold=0.2, timeout=90)
            children = psutil.Process(test.pid).children(recursive=True)
            test.send_signal(signal.SIGINT)
            (first,) = json.loads(test.communicate(timeout=90)[0])["runs"]
        assert test.returncode == 3
        assert [verdict["passed"] for verdict in first["expectations"]] == [True, None, None]
        assert (rig.read("Commands.speed"), rig.read("Commands.recycle_opening")) == (0, 100)
        wait(lambda: not any(child.is_running() for child in children))
