"""The services on a host whose wall clock is set, whose monotonic clock is coarse, and that kills the scan."""

import asyncio
import sys
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client

from controller_service.protection.modes import Mode
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline_core.config.load import load_config
from tests.support.opcua_clients import node
from tests.support.patience import UNHURRIED, wait

pytestmark = [pytest.mark.live, pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")]

# Each Python process runs this as it starts. Its wall clock is an hour ahead once the file "step" exists.
HOST_CLOCKS = """
import os, time
fine, wall, step = time.monotonic, time.time, os.path.join(os.path.dirname(__file__), "step")
time.monotonic = lambda: fine() // 0.0156 * 0.0156
time.time = lambda: wall() + 3600 * os.path.exists(step)
time.time_ns = lambda: round(time.time() * 1e9)
"""
AN_HOUR = timedelta(hours=1)


async def _stamp_and_last_seconds(endpoint, name):
    """How far the value's timestamp is ahead of our own clock, and its history of the last 5 s on the host's clock."""
    async with Client(endpoint, timeout=30) as client:
        variable = client.get_node(node(name))
        ahead = (await variable.read_data_value()).SourceTimestamp - (now := datetime.now(UTC))
        return ahead, await variable.read_raw_history(now + AN_HOUR - timedelta(seconds=5), now + AN_HOUR)


def test_a_coarse_clock_a_step_of_an_hour_and_a_killed_scan(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(HOST_CLOCKS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    config, lines = on_the_emulator(on_free_ports(load_config(), emulated=True).with_settings(UNHURRIED)), []
    with Stand(config, on_log=lines.append) as stand:
        stand.start_emulator()
        stand.start_controller("shadow")
        stand.connect()
        stand.take_over(Mode.AUTO)
        controller = stand.controller
        wait(lambda: controller.value("Timing.scans") > 60)
        assert 1e-6 < controller.value("Timing.compute_p50") < 0.0156  # the coarse clock could show only 0 or a tick

        scans, missed, began = *controller.read(("Timing.scans", "Timing.missed")), time.perf_counter()
        (tmp_path / "step").touch()
        wait(lambda: {line["service"] for line in lines if "set forward by 3600" in line["event"]} == {*stand.children})
        wait(lambda: controller.value("Timing.scans") > scans + 10)
        assert (controller.value("Timing.missed") - missed) * config.control.period < time.perf_counter() - began
        assert controller.value("Control.mode") == Mode.AUTO

        def ahead_once_recorded():
            ahead, history = asyncio.run(_stamp_and_last_seconds(config.servers.scada, "Timing.scans"))
            return len(history) > 2 and history[-1].Value.Value > scans and ahead  # two may be bounds

        assert abs(wait(ahead_once_recorded) - AN_HOUR) < timedelta(minutes=1)

        child = stand.children.pop("controller")
        child.process.kill()
        child.stop(30)
        wait(lambda: any("the scan process was killed" in line["event"] for line in lines))
        assert [line["event"][:27] for line in lines if line.get("level") == "error"] == ["the scan process was killed"]
        assert not child._other_lines
