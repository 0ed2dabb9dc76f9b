"""How soon each service is ready, and how much memory the controller takes."""

import os
import subprocess
import sys
import time
from statistics import median
from tempfile import TemporaryDirectory
from unittest.mock import patch

import psutil

from benchmarks.running import ROUNDS
from benchmarks.table import Row
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline_core.config.load import load_config
from surgeline_core.kernels.disk_cache import FOLDER_VARIABLE

# The default, the lab's rig with its measured map, and the largest model.
PRESETS = ("gt2252", "gt2252_lab", "series_train")


def controller_megabytes(stand: Stand) -> float:
    """Resident memory of both processes; what they share counts twice."""
    scan = psutil.Process(stand.children["controller"].process.pid)
    return sum(process.memory_info().rss for process in (scan, *scan.children())) / 1e6


def _one_start(preset: str) -> tuple[float, float, float]:
    """Return the seconds until the emulator is ready, the same for the controller, and the controller's MB."""
    with Stand(on_the_emulator(on_free_ports(load_config(preset), emulated=True))) as stand:
        moments = [time.perf_counter()]
        for start in (stand.start_emulator, lambda: stand.start_controller("auto")):
            start()
            stand.wait_until_ready()
            moments.append(time.perf_counter())
        time.sleep(2)
        return moments[1] - moments[0], moments[2] - moments[1], controller_megabytes(stand)


def _stock_start() -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import asyncio, asyncua; asyncio.run(asyncua.Server().init())"], check=True)
    return time.perf_counter() - began


def _rows(preset: str) -> list[Row]:
    first, later, stock = [], [], []
    for _ in range(ROUNDS):
        with TemporaryDirectory() as empty_cache, patch.dict(os.environ, {FOLDER_VARIABLE: empty_cache}):
            first.append(_one_start(preset))
            later.append(_one_start(preset))
        stock.append(_stock_start())
    peer, rows = median(stock), []
    for when, starts, limit in (("the first time", first, 5), ("afterwards", later, 3)):
        plant, controller, _ = map(median, zip(*starts, strict=True))
        times = f"emulator {plant:.1f} s, controller {controller:.1f} s", f"{peer:.1f} s (an empty asyncua server)"
        slower = max(plant, controller)
        rows.append(
            Row(f"{preset} is ready, {when}", *times, f"{slower / peer:.1f} ×", f"within {limit} s", slower < limit)
        )
    memory = max(megabytes for *_, megabytes in first + later)
    return [*rows, Row("Its controller's memory, at most", f"{memory:.0f} MB", "", "", "under 400 MB", memory < 400)]


def measure() -> list[Row]:
    return [row for preset in PRESETS for row in _rows(preset)]
