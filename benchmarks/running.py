"""Running our own command, and the peers, each in processes of its own."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

from controller_service.protection.modes import Mode
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline_core.config.load import load_config

ROUNDS = 3


def module(name: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", name, *map(str, arguments)]


def json_from(name: str, *arguments: object) -> Any:
    output = subprocess.run(module(name, *arguments), stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def jitter(period: float, seconds: float, *arguments: object) -> dict[str, Any]:
    """On gt2252, in auto unless it is given a plant, with the recorder on."""
    with TemporaryDirectory() as folder:
        times = ["--period", f"{period} s", "--duration", f"{seconds} s"]
        return json_from("surgeline", "jitter", *times, *arguments, "--state-dir", folder, "--json")


@contextmanager
def in_auto(preset: str = "gt2252", settings: dict[str, object] | None = None) -> Iterator[Stand]:
    config = on_free_ports(load_config(preset), emulated=True).with_settings(settings or {})
    with Stand(on_the_emulator(config)) as stand:
        stand.start_emulator()
        stand.start_controller("shadow")
        stand.connect()
        stand.take_over(Mode.AUTO)
        yield stand
