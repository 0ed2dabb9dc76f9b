"""The demo and the two services, from outside."""

import asyncio
import json
import signal
import subprocess
import time
from contextlib import suppress

import psutil
import pytest
from asyncua import Client, ua

from tests.support.patience import wait
from tests.support.running import PATIENT, SURGELINE, flags, free_addresses

pytestmark = pytest.mark.live


def read(endpoint, *names):
    """With a stock client. None while the server is not up."""

    async def once():
        async with Client(endpoint, timeout=30) as client:
            namespace = await client.get_namespace_index("urn:surgeline:plant")
            values = await client.read_attributes([client.get_node(ua.NodeId(name, namespace)) for name in names])
            return [value.Value.Value for value in values]

    with suppress(OSError):
        return asyncio.run(once())


def is_controlled(endpoint):
    found = read(endpoint, "Commands.heartbeat")
    return found and found[0]


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_the_demo_follows_its_scenario_and_leaves_no_process(tmp_path, ending):
    addresses = free_addresses()
    command, plant = [*SURGELINE, "demo", *addresses, *flags(PATIENT)], addresses[1]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as demo:
        try:
            wait(lambda: is_controlled(plant))
            if ending == signal.SIGINT:
                wait(lambda: abs(read(plant, "Truth.discharge_pressure")[0] - 2.0) > 0.15)
            children = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.send_signal(ending)
        output = demo.communicate(timeout=90)[0]
    assert len(children) == 3
    wait(lambda: all(map(is_gone, children)))
    if ending == signal.SIGINT:
        assert demo.returncode == 0
        assert addresses[-1] in output
        assert "Traceback" not in output


def test_the_controller_waits_for_its_plant_and_sigterm_leaves_it_safe(tmp_path):
    addresses, pipes = free_addresses(), {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
    plant, log = addresses[1], tmp_path / "log"
    control = [*SURGELINE, "control", *addresses, "--mode", "auto", "--json", *flags(PATIENT)]
    with log.open("w") as errors, subprocess.Popen(control, stderr=errors, **pipes) as controller:
        try:
            wait(lambda: "controller ready" in log.read_text())
            with subprocess.Popen([*SURGELINE, "plant", "--endpoint", plant, *flags(PATIENT)], **pipes) as emulator:
                try:
                    wait(lambda: is_controlled(plant))
                    before, (emulated,) = time.time(), read(plant, "Emulator.time")
                    controller.terminate()
                    summary = json.loads(controller.communicate(timeout=90)[0])
                    values = read(plant, "Commands.speed", "Commands.recycle_opening", "Emulator.time")
                    after = time.time()
                finally:
                    emulator.terminate()
        finally:
            controller.kill()
    assert (controller.returncode, emulator.returncode, summary["period_us"]) == (0, 0, 5000)
    assert values[:2] == [0, 100]
    assert 1.5 < values[2] - emulated < after - before + 0.002
    assert all("event" in json.loads(line) for line in log.read_text().splitlines())
