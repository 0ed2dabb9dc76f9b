"""The time that `surgeline report` takes for a one-hour recording, from the command's start to its end."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.table import Row
from controller_service.recording.recorder import FLUSH_PERIOD
from controller_service.recording.writer import RecordingWriter
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.virtual_recording import STARTED, VirtualRun

HOUR = 3600.0
LIMIT = 10.0
# The peer is what a user would otherwise do first: load the exported CSV of the same run.
_LOAD_CSV = "import sys, numpy; numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=1)"
_PLOTTED = ("Sensors.*", "Estimates.*", "Commands.*", "Setpoints.*")


def long_recording(state_dir: Path, seconds: float) -> Path:
    """The demo's scans over and over, with a running clock and made-up timing, stored as the recorder stores them."""
    run = VirtualRun(load_scenario("gt2252/demo"))
    config, index = run.controller.config, run.controller.layout.index
    lap, size = np.array([run.controller.row.copy() for _ in run.play()]), config.control.scans(FLUSH_PERIOD)
    spans = [index[f"Scan.{name}"] for name in ("lateness", "read", "compute", "write", "latency")]
    lap[:, spans] = np.random.default_rng(1).lognormal(-9, 0.5, (len(lap), len(spans)))
    lap[:, [index["Scan.timed"], index["Scan.elapsed"]]] = 1
    writer = RecordingWriter(config, run.controller.layout, state_dir, STARTED)
    for first in range(0, config.control.scans(seconds), size):
        scans = np.arange(first, first + size)
        rows = lap[scans % len(lap)]
        rows[:, index["Scan.time"]] = scans * config.control.period
        rows[:, index["Scan.wall_time"]] = STARTED + scans * config.control.period
        writer.add_scans(first, rows)
    writer.close()
    return writer.path


def _seconds(*arguments: object) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began


def measure(seconds: float = HOUR, repeats: int = 3) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, table = long_recording(Path(folder), seconds), Path(folder, "run.csv")
        _seconds("-m", "surgeline", "export", path, "--out", table, *(f"--tag={tags}" for tags in _PLOTTED))
        report = ("-m", "surgeline", "report", path, "--report", Path(folder, "run.html"))
        pairs = [(_seconds(*report), _seconds("-c", _LOAD_CSV, table)) for _ in range(repeats)]
        size = path.stat().st_size
    ours, peer = map(median, zip(*pairs, strict=True))
    return [
        Row(
            f"Report of a {seconds / 60:g} min recording at 5 ms ({size / 1e6:.0f} MB)",
            f"{ours:.1f} s",
            f"{peer:.1f} s (NumPy only loading the plotted tags from CSV)",
            f"{ours:.1f} s",
            f"under {LIMIT:g} s",
            ours < LIMIT,
        )
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
