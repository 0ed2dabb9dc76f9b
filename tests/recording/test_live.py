"""The recorder in real processes."""

import time

import psutil
import pytest

from controller_service.recording.audit import read_audit
from controller_service.recording.reader import open_recording
from controller_service.recording.retained import retained_layers
from surgeline import Bench
from surgeline.bench.replay import Replay

# Patient enough for a busy machine.
SETTINGS = {
    "realtime.enabled": False,
    "control.period": "20 ms",
    "io.timeout": "2 s",
    "io.max_command_age": "2 s",
    "io.stale_after": "5 s",
    "supervision.link_timeout": "5 s",
    "supervision.overrun_share": "100 %",
    "plant.watchdog": "10 s",
}


def supervisory_process(state_dir):
    """The child of this test that is writing into its state directory."""
    for child in psutil.Process().children(recursive=True):
        try:
            if any(file.path.startswith(str(state_dir / "recordings")) for file in child.open_files()):
                return child
        except psutil.NoSuchProcess:
            continue
    return None


def wait(condition):
    give_up = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < give_up
        time.sleep(0.05)
    return found


def last_stored(state_dir):
    with open_recording(state_dir) as recording:
        return recording.blocks[-1].wall_end


@pytest.mark.live
def test_a_run_replays_exactly_after_both_processes_were_killed(tmp_path):
    with Bench(settings=SETTINGS, state_dir=tmp_path) as bench:
        bench.write("Setpoints.discharge_pressure", 2.2)
        bench.write("Control.law", "pi")
        bench.write("Tuning.pi.gain", 30_000)
        bench.write("Control.mode", "manual")
        bench.write("Manual.speed", 150_000)
        bench.write("Control.mode", "auto")
        wait(lambda: [entry.new for entry in read_audit(tmp_path)][-2:] == ["150000 rpm", "auto"])
        first = wait(lambda: supervisory_process(tmp_path))
        scan = first.parent()
        first.kill()
        killed_at = time.time()
        wait(lambda: last_stored(tmp_path) > killed_at + 0.5)
        for process in (supervisory_process(tmp_path), scan):
            process.kill()
    with open_recording(tmp_path) as recording:
        replay = Replay(recording)
        last = list(replay.parts())[-1]
        assert retained_layers(recording.config, tmp_path) == []  # a bench leaves nothing for the next start
    (outcome,) = replay.outcomes
    assert outcome.from_start
    assert outcome.requests >= 7
    assert [difference.largest for difference in outcome.differences.values()] == [0, 0]
    assert last["Alarms.supervisor_down"].any()
    assert last.shown("Commands.speed")[-1] > 140_000
