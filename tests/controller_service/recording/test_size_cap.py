import numpy as np
import pytest

from controller_service.recording import schema
from controller_service.recording.reader import open_recording
from controller_service.recording.writer import RecordingWriter
from controller_service.scan.layout import SHUT_DOWN, Layout
from surgeline_core.config.load import load_config

CAP = 2e6
SETTINGS = {"recorder.max_size": "2 MB", "recorder.keep_before_trip": "3 s", "recorder.keep_after_trip": "1 s"}


@pytest.fixture(scope="module")
def config():
    return load_config("gt2252").with_settings(SETTINGS)


def write(config, state, started, seconds, trips=(), *, shut_down=False):
    """Noise in 30 columns, 50 kB for each second. Returns the file, and the most that the folder ever held."""
    layout, noise, largest = Layout(config), np.random.default_rng(1), 0
    writer, index = RecordingWriter(config, layout, state, started), layout.index
    noisy = [place for name, place in index.items() if name.startswith(("Sensors", "Estimates", "Innov", "Test"))][:30]
    for first in range(0, 200 * seconds, 50):
        rows, times = np.zeros((50, len(index))), (first + np.arange(50)) / 200
        rows[:, noisy] = noise.random((50, len(noisy)))
        rows[:, index["Scan.time"]], rows[:, index["Scan.wall_time"]] = times, started + times
        rows[:, index["Control.mode"]] = 2 + np.isin(np.floor(times), trips)
        rows[:, index["Request.id"]] = np.isin(times, trips) * shut_down
        rows[:, index["Request.code"]] = layout.request_codes[SHUT_DOWN.name]
        writer.add_scans(first, rows)
        largest = max(largest, sum(path.stat().st_size for path in writer.path.parent.iterdir()))
    writer.close()
    return writer.path, largest


def holds(path, start, end):
    with open_recording(path) as recording:
        return any(stretch.start <= start and end <= stretch.end for stretch in recording.stretches)


def test_the_oldest_scans_go_but_not_those_round_a_trip(config, tmp_path):
    path, largest = write(config, tmp_path, 1e9, 120, trips=[10])
    assert 0.7 * CAP < largest <= CAP
    assert holds(path, 7, 11)
    assert holds(path, 100, 119.99)
    assert not holds(path, 0, 0)
    assert not holds(path, 20, 20)


def test_the_cap_covers_earlier_runs_and_spares_their_trips(config, tmp_path):
    quiet, _ = write(config, tmp_path, 1e9, 10)
    ended, _ = write(config, tmp_path, 1e9 + 100, 10, trips=[9], shut_down=True)
    tripped, _ = write(config, tmp_path, 1e9 + 200, 10, trips=[5])
    _, largest = write(config, tmp_path, 1e9 + 300, 60)
    assert largest <= CAP
    assert not quiet.exists()
    assert not ended.exists()
    assert holds(tripped, 2, 6)
    assert not holds(tripped, 8, 8)


def test_many_trips_leave_room_for_the_latest_scans(config, tmp_path):
    path, largest = write(config, tmp_path, 1e9, 110, trips=list(range(5, 100, 5)))
    assert largest <= CAP
    assert holds(path, 92, 109.99)
    assert not holds(path, 5, 5)


def test_a_recording_that_was_renamed_is_left_alone(config, tmp_path):
    path, _ = write(config, tmp_path, 1e9, 3)
    renamed = path.rename(schema.recordings_folder(tmp_path) / "surge on monday.sqlite")
    write(config, tmp_path, 1e9 + 100, 50)
    assert holds(renamed, 0, 2.99)
