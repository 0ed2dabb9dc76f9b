"""The kernel's own measure of how late a C program wakes."""

import re
import subprocess

import numpy as np

from benchmarks.table import MissingToolError, tool
from surgeline_core.trace import Array


def wake_ups(period: float, seconds: float) -> Array:
    """The lateness of each wake-up, in whole microseconds. After a stall it skips periods, and does not count them."""
    command = [tool("cyclictest", "rt-tests"), "-m", "-p", "80", "-i", f"{period * 1e6:.0f}", "-D", f"{seconds:.0f}"]
    done = subprocess.run([*command, "-q", "-h", "50000"], capture_output=True, text=True)
    if done.returncode:
        raise MissingToolError("cyclictest needs real-time privileges")
    lateness, counts = np.array(re.findall(r"(?m)^(\d+)\s+(\d+)$", done.stdout), dtype=int).T
    beyond = int(done.stdout.partition("Histogram Overflows:")[2].split()[0])
    return np.repeat(np.append(lateness, 50_000.0), np.append(counts, beyond))


def lost_share(lateness: Array, period: float) -> float:
    """The share of all periods that had no wake-up, as `jitter` counts missed scans. `lateness` is in µs.

    A wake-up that is n whole periods late has lost n periods.
    """
    lost = np.floor(lateness / round(period * 1e6)).sum()
    return float(lost / (lost + len(lateness)))
