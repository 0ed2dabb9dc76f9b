"""A description of this host, and advice on how to improve its real-time behaviour."""

import os
import platform
from pathlib import Path
from typing import Any


def _read_system_file(path: str) -> str | None:
    try:
        return Path(path).read_text().strip() or None
    except OSError:
        return None


def describe_host() -> dict[str, Any]:
    """The kernel, the processor and the settings that affect timing, as `surgeline jitter --json` gives them."""
    kernel = platform.uname()
    processors = _read_system_file("/proc/cpuinfo") or ""
    model = next((line.partition(":")[2] for line in processors.splitlines() if line.startswith("model name")), "")
    return {
        "system": kernel.system,
        "kernel": f"{kernel.release} {kernel.version}",
        "preempt_rt": _read_system_file("/sys/kernel/realtime") == "1" or "PREEMPT_RT" in kernel.version,
        "processor": model.strip() or kernel.machine,
        "cores": os.cpu_count(),
        "isolated_cores": _read_system_file("/sys/devices/system/cpu/isolated"),
        "governor": _read_system_file("/sys/devices/system/cpu/cpu0/cpufreq/scaling_governor"),
        "virtual": " hypervisor" in processors,
        "python": platform.python_version(),
    }


def advice(run: dict[str, Any]) -> list[str]:
    """Advice on better timing, the most useful first. `run` holds one run's figures, with times in µs."""
    host = run["host"]
    lines = []
    for grant in run["realtime"]:
        if not grant["granted"]:
            lines.append(f"Not granted: {grant['setting'].replace('_', ' ')} ({grant['detail']}).")
    busy = sum(run[f"{span}_us"]["p50"] for span in ("read", "compute", "write"))
    if busy > 0.6 * run["period_us"]:
        lines.append(f"A typical scan takes {busy:.0f} µs, most of its period: choose a longer period, or PubSub.")
    if host["system"] != "Linux":
        return [*lines, "Real-time scheduling needs Linux; here, keep to periods of 10 ms and more."]
    if host["virtual"]:
        lines.append("This is a virtual machine, whose host can stall it for milliseconds. Run a rig on bare metal.")
    if not host["preempt_rt"]:
        lines.append("The kernel is not PREEMPT_RT, so its own work can delay a scan. A real-time kernel bounds that.")
    if host["governor"] not in (None, "performance"):
        lines.append(f"The CPU governor is {host['governor']}; set it to performance.")
    if not host["isolated_cores"] and (host["cores"] or 0) > 2:
        lines.append("No core is isolated. Boot with isolcpus, and set realtime.controller_cpu to that core.")
    return lines
