"""Whether `jitter` tells the truth: its period, misses and stall against the Read requests on the wire."""

import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.running import jitter
from benchmarks.table import MissingToolError, Row, tool
from surgeline import Bench

PERIOD, STALL = 1e-3, 0.02
READ_REQUEST = 631


def measure(seconds: float = 10.0) -> list[Row]:
    tcpdump, tshark = tool("tcpdump", "tcpdump"), tool("tshark", "tshark")
    with Bench(mode=None) as plant, TemporaryDirectory() as folder:
        port, capture = plant.plant_endpoint.rpartition(":")[2], Path(folder, "scan.pcap")
        command = [tcpdump, "-i", "lo", "-B", "32768", "-w", "-", f"tcp dst port {port}"]
        with capture.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=subprocess.PIPE) as dump:
            try:
                run = jitter(PERIOD, seconds, "--plant", plant.plant_endpoint, "--stall", f"{STALL} s")
                time.sleep(2)  # the kernel hands packets over in blocks
            finally:
                dump.terminate()
        if dump.returncode:
            raise MissingToolError("tcpdump needs the privilege to capture")
        wanted = ["-d", f"tcp.port=={port},opcua", "-Y", f"opcua.servicenodeid.numeric == {READ_REQUEST}"]
        listing = [tshark, "-r", str(capture), *wanted, "-T", "fields", "-e", "frame.time_relative"]
        times = np.array(subprocess.run(listing, capture_output=True, check=True).stdout.split(), dtype=float)
    # The last scan is the shut-down and is not timed; the one before the first timed scan gives that its interval.
    gaps = np.diff(times[-run["scans"] - 2 : -1])
    period, missed, longest = np.median(gaps) * 1e6, round(gaps.sum() / PERIOD) - len(gaps), gaps.max() * 1e6
    stall = run["period_jitter_us"]["max"] + run["period_us"]
    agrees = abs(period - run["period_us"]) < 5 and abs(missed - run["missed"]) <= 1 and abs(stall - longest) < 1000
    return [
        Row(
            "Period, missed scans and longest gap, with a 20 ms stall injected",
            f"{run['period_us']:.0f} µs, {run['missed']}, {stall / 1e3:.1f} ms",
            f"{period:.1f} µs, {missed}, {longest / 1e3:.1f} ms (packet capture)",
            f"{run['missed'] - missed:+d} scans",
            "they agree",
            agrees and stall >= STALL * 1e6,
        )
    ]
