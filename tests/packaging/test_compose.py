"""docker-compose.yml is valid, and its commands work. There is no container here: folders stand in for volumes."""

import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest
import yaml

from surgeline.hil.child import free_port
from tests.support.paths import ROOT
from tests.support.patience import wait
from tests.support.running import PATIENT, SURGELINE, flags
from tests.support.tools import require

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_the_file_is_valid_and_publishes_only_on_loopback():
    tool = require(shutil.which("docker-compose"), "docker-compose")
    subprocess.run([tool, "config", "--quiet"], cwd=ROOT, check=True)
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert len(ports) == 3
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert re.search(r"(?m)^USER (?!root)", (ROOT / "Dockerfile").read_text())


@pytest.mark.live
def test_its_commands_bring_up_a_healthy_encrypted_pair(tmp_path):
    places = {port: str(free_port()) for port in ("4840", "4841", "8080")}
    places |= {
        "/plant-state": str(tmp_path / "plant"),
        "/state": str(tmp_path / "controller"),
        "//plant:": "//localhost:",
    }

    def here(words):
        return [re.sub("|".join(places), lambda found: places[found[0]], word) for word in words]

    def command(name):
        return [*SURGELINE, *here(shlex.split(SERVICES[name]["command"]))]

    def is_healthy(name):
        assert all(process.poll() is None for process in processes), log.read_text()
        check = [sys.executable, *here(SERVICES[name]["healthcheck"]["test"][2:])]
        return subprocess.run(check, capture_output=True).returncode == 0

    processes, log = [], tmp_path / "log"
    subprocess.run(command("provision"), check=True)
    passwords = (tmp_path / "controller/first-passwords.txt").read_text()
    subprocess.run(command("provision"), check=True)
    assert (tmp_path / "controller/first-passwords.txt").read_text() == passwords
    with ExitStack() as stack:
        errors = stack.enter_context(log.open("w"))
        for name in ("plant", "controller"):
            assert not is_healthy(name)
            processes.append(stack.enter_context(subprocess.Popen(command(name) + flags(PATIENT), stderr=errors)))
            stack.callback(processes[-1].terminate)
            wait(lambda name=name: is_healthy(name))
        wait(lambda: "Control.mode is auto" in log.read_text())
    assert [process.returncode for process in processes] == [0, 0]
    assert (tmp_path / "controller/plant-password").read_text().strip() not in log.read_text()
