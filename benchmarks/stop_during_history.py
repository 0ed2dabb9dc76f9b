"""How long `Control.stop` takes while the same client reads two hours of history for 100 tags."""

import asyncio
import subprocess
import threading
import time
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from asyncua import Client, ua

from benchmarks.peers.first_release import NAME, first_release
from benchmarks.report_time import HOUR, long_recording
from benchmarks.running import json_from, module
from benchmarks.table import Row
from surgeline.hil.child import free_port
from surgeline.scenarios.virtual_recording import STARTED

TAGS, SECONDS, LIMIT = 100, 2 * HOUR, 0.2
READING_TIME = 10.0  # s, for each kind of read
_WINDOW = [datetime.fromtimestamp(STARTED + offset, UTC) for offset in (0, SECONDS)]
_AVERAGE = ua.NodeId(ua.ObjectIds.AggregateFunction_Average)


async def _keep_reading(client: Client, details: Any, names: list[str], times: list[float]) -> None:
    """Read page after page. `times` gets the duration of each request."""
    points = [None] * len(names)
    while True:
        nodes = [
            ua.HistoryReadValueId(ua.NodeId(n, 2), ContinuationPoint=p) for n, p in zip(names, points, strict=True)
        ]
        began = time.perf_counter()
        results = await client.uaclient.history_read(
            ua.HistoryReadParameters(details, ReleaseContinuationPoints=False, NodesToRead=nodes)
        )
        times.append(time.perf_counter() - began)
        assert all(result.HistoryData.DataValues for result in results)
        points = [result.ContinuationPoint for result in results]


async def _slowest_stop(endpoint: str, details: Any, names: list[str]) -> tuple[float, float]:
    """The longest time from a call until the scan has taken it and the answer is back, and the longest read."""
    async with Client(endpoint, timeout=600, watchdog_intervall=3600) as client:
        control, stops, reads = client.get_node("ns=2;s=Control"), [], []
        reading = asyncio.create_task(_keep_reading(client, details, names, reads))
        until = time.perf_counter() + READING_TIME
        while time.perf_counter() < until or not reads:
            await asyncio.sleep(0.037)
            if reading.done():
                reading.result()
            began = time.perf_counter()
            await control.call_method(ua.NodeId("Control.stop", 2))
            stops.append(time.perf_counter() - began)
        reading.cancel()
        return max(stops), max(reads)


def _on_a_demo(
    state_dir: str, reads: list[tuple[Any, list[str]]], environment: dict[str, str] | None = None
) -> list[tuple[float, float]]:
    endpoint, plant = (f"opc.tcp://127.0.0.1:{free_port()}" for _ in range(2))
    addresses = ["--endpoint", endpoint, "--http", f"127.0.0.1:{free_port()}", "--plant", plant]
    commands = [["plant", "--endpoint", plant], ["control", "--mode=auto", "--set=recorder.max_size=9 GB", *addresses]]
    services = []
    try:
        for command in commands:
            arguments = module("surgeline", *command, "--state-dir", state_dir)
            services.append(subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, env=environment))
            log = services[-1].stderr or ()
            any("plant ready" in line or "is auto" in line for line in log)
            # Each stop is logged, and a service would wait for a full pipe.
            threading.Thread(target=list, args=[log], daemon=True).start()
        return [asyncio.run(_slowest_stop(endpoint, *read)) for read in reads]
    finally:
        for service in reversed(services):
            service.terminate()
            service.wait()


def measure() -> list[Row]:
    with TemporaryDirectory() as folder, first_release() as release:
        long_recording(Path(folder), SECONDS)
        tags = [tag for tag in json_from("surgeline", "tags", "--json", environment=release)["tags"] if tag["history"]]
        names = [tag["name"] for tag in tags][:TAGS]
        numbers = ([tag["name"] for tag in tags if tag["data_type"] == "Double"] * TAGS)[:TAGS]
        raw = ua.ReadRawModifiedDetails(False, *_WINDOW, 0, False), names
        averages = ua.ReadProcessedDetails(*_WINDOW, SECONDS * 10, [_AVERAGE] * TAGS), numbers
        (stop, page), (stop_in_trend, trend) = _on_a_demo(folder, [raw, averages])
        ((peer_stop, peer_page),) = _on_a_demo(folder, [raw], release)
    title, target = f"Slowest `Control.stop` while its client reads 2 h of {TAGS} tags", f"under {LIMIT:g} s"
    ours, peer = (
        f"{stop:.3f} s; a page takes {page:.2f} s",
        f"{peer_stop:.1f} s; a page takes {peer_page:.1f} s ({NAME})",
    )
    return [
        Row(f"{title}, raw", ours, peer, f"{peer_stop / stop:.0f} × sooner", target, stop < LIMIT),
        Row(
            f"{title}, as 100 averages",
            f"{stop_in_trend:.3f} s; all take {trend:.1f} s",
            "",
            "",
            target,
            stop_in_trend < LIMIT,
        ),
    ]
