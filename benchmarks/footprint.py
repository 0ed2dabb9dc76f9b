"""How soon each service is ready, and how much memory the controller takes."""

import subprocess
import sys
import time
from statistics import median

import psutil

from benchmarks.running import ROUNDS
from benchmarks.table import Row
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline_core.config.load import load_config


def controller_megabytes(stand: Stand) -> float:
    """Resident memory of both processes; what they share counts twice."""
    scan = psutil.Process(stand.children["controller"].process.pid)
    return sum(process.memory_info().rss for process in (scan, *scan.children())) / 1e6


def _one_start(preset: str) -> tuple[float, float, float, float]:
    with Stand(on_the_emulator(on_free_ports(load_config(preset), emulated=True))) as stand:
        moments = [time.perf_counter()]
        for start in (stand.start_emulator, lambda: stand.start_controller("auto")):
            start()
            stand.wait_until_ready()
            moments.append(time.perf_counter())
        time.sleep(3)
        memory = controller_megabytes(stand)
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import asyncio, asyncua; asyncio.run(asyncua.Server().init())"], check=True)
    return moments[1] - moments[0], moments[2] - moments[1], memory, time.perf_counter() - began


def measure(preset: str = "gt2252") -> list[Row]:
    plant, controller, memory, stock = map(median, zip(*(_one_start(preset) for _ in range(ROUNDS)), strict=True))
    peer = f"{stock:.1f} s (an empty asyncua server)"
    return [
        Row("The emulator is ready", f"{plant:.1f} s", peer, f"{plant / stock:.1f} ×", "within 3 s", plant < 3),
        Row(
            "The controller is ready",
            f"{controller:.1f} s",
            peer,
            f"{controller / stock:.1f} ×",
            "within 3 s",
            controller < 3,
        ),
        Row("The controller's memory", f"{memory:.0f} MB", "", "", "under 400 MB", memory < 400),
    ]
