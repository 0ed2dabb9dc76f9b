"""The server process and its recorder, killed for real."""

import time
from contextlib import suppress

import httpx
import psutil
import pytest
from asyncua.sync import Client

from controller_service.recording.audit import read_audit
from controller_service.recording.reader import open_recording
from controller_service.recording.retained import retained_layers
from surgeline import Bench
from surgeline.scenarios.replay import Replay
from tests.support.patience import PATIENCE, UNHURRIED, wait


def server_process(state_dir):
    """The child of this test that is writing into its state directory."""
    for child in psutil.Process().children(recursive=True):
        try:
            if any(file.path.startswith(str(state_dir / "recordings")) for file in child.open_files()):
                return child
        except psutil.NoSuchProcess:
            continue
    return None


def last_stored(state_dir):
    with open_recording(state_dir) as recording:
        return recording.blocks[-1].wall_end


def ask_page(bench, path):
    with suppress(httpx.TransportError):
        return httpx.get(f"{bench.page.rstrip('/')}/api/v1/{path}", trust_env=False, timeout=PATIENCE).json()


def operate(bench, state_dir):
    bench.write("Setpoints.discharge_pressure", 2.2)
    bench.write("Control.law", "pi")
    bench.write("Tuning.pi.gain", 30_000)
    bench.write("Control.mode", "manual")
    bench.write("Manual.speed", 150_000)
    bench.write("Control.mode", "auto")
    wait(lambda: [entry.new for entry in read_audit(state_dir)][-2:] == ["150000 rpm", "auto"])


def close_the_throttle(bench):
    """Through the plant's own server. Only a controller at work holds the pressure and opens the recycle valve."""
    for opening in range(95, 45, -5):
        bench.write("Disturbances.throttle_opening", opening)
        bench.wait_for("Truth.discharge_pressure", 2.2, within=0.03, hold=0.1, timeout=PATIENCE)
    bench.wait_for("Truth.recycle_opening", lambda opening: opening > 10, timeout=PATIENCE)


@pytest.mark.live
def test_control_outlives_the_server_process_and_the_run_replays_after_both_were_killed(tmp_path):
    with Bench(settings=UNHURRIED, state_dir=tmp_path) as bench:
        operate(bench, tmp_path)
        first = wait(lambda: server_process(tmp_path))
        scan = first.parent()
        first.suspend()  # a hung process is not replaced, so the scan is surely alone for the closure
        try:
            close_the_throttle(bench)
        finally:
            first.kill()
        wait(lambda: not first.is_running())

        state = wait(lambda: (state := ask_page(bench, "state")) and not state["stale"] and state)
        assert (state["values"]["Control.mode"], state["values"]["Setpoints.discharge_pressure"]) == ("auto", 2.2)
        wait(lambda: "supervisor_down" in [alarm["name"] for alarm in ask_page(bench, "alarms")["alarms"]])
        with Client(bench.scada_endpoint, timeout=PATIENCE) as scada:
            scada.get_node("ns=2;s=Setpoints.discharge_pressure").write_value(2.3)
        bench.wait_for("Truth.discharge_pressure", 2.3, within=0.02, timeout=PATIENCE)
        assert not bench.read("Emulator.watchdog_tripped")

        followed_at = time.time()
        wait(lambda: last_stored(tmp_path) > followed_at)
        for process in (server_process(tmp_path), scan):
            process.kill()
    with open_recording(tmp_path) as recording:
        replay = Replay(recording)
        last = list(replay.parts())[-1]
        assert not recording.trips
        assert retained_layers(recording.config, tmp_path) == []  # a bench leaves nothing for the next start
    (outcome,) = replay.outcomes
    assert outcome.from_start
    assert outcome.requests >= 8
    assert [difference.largest for difference in outcome.differences.values()] == [0, 0]
    assert last.shown("Setpoints.discharge_pressure")[-1] == pytest.approx(2.3)
