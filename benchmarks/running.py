"""Running our own command, and the peers, each in processes of its own."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from statistics import median
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

import psutil

from controller_service.protection.modes import Mode
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline_core.config.load import load_config

ROUNDS = 3
NO_SPIN = ("--set", "realtime.spin=0 s")


def module(name: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", name, *map(str, arguments)]


def json_from(
    name: str, *arguments: object, environment: dict[str, str] | None = None, statuses: tuple[int, ...] = (0,)
) -> Any:
    """Run a module, and return the JSON that it prints last. `statuses` are the exit statuses that it may have."""
    done = subprocess.run(module(name, *arguments), stdout=subprocess.PIPE, text=True, env=environment)
    if done.returncode not in statuses:
        raise subprocess.CalledProcessError(done.returncode, done.args)
    return json.loads(done.stdout.splitlines()[-1])


def with_cost(*arguments: object, sample_every: float, children: bool) -> tuple[Any, float, float]:
    """Run a `surgeline` command with --json. Returns its object, its seconds, and its peak memory in MB.

    The memory is sampled every `sample_every` seconds. With `children`, it includes the command's own processes.
    """
    command = module("surgeline", *arguments, "--json")
    began, memory = time.perf_counter(), 0
    with TemporaryFile() as output, subprocess.Popen(command, stdout=output) as process:
        parent = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                counted = [parent, *parent.children(recursive=True)] if children else [parent]
                memory = max(memory, sum(each.memory_info().rss for each in counted))
            time.sleep(sample_every)
        output.seek(0)
        return json.load(output), time.perf_counter() - began, memory / 1e6


def jitter(period: float, seconds: float, *arguments: object, **options: Any) -> dict[str, Any]:
    """On gt2252, in auto unless it is given a plant, with the recorder on. `options` are those of `json_from`."""
    with TemporaryDirectory() as folder:
        times = ["--period", f"{period} s", "--duration", f"{seconds} s"]
        return json_from("surgeline", "jitter", *times, *arguments, "--state-dir", folder, "--json", **options)


def cpu_text(runs: list[dict[str, Any]]) -> str:
    """What the scan process took in these runs of `jitter`."""
    return f"{median(run['cpu_share'] for run in runs):.1%} of a core"


@contextmanager
def in_auto(preset: str = "gt2252", settings: dict[str, object] | None = None) -> Iterator[Stand]:
    config = on_free_ports(load_config(preset), emulated=True).with_settings(settings or {})
    with Stand(on_the_emulator(config)) as stand:
        stand.start_emulator()
        stand.start_controller("shadow")
        stand.connect()
        stand.take_over(Mode.AUTO)
        yield stand
