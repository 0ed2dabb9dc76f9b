"""A real `surgeline demo` on free loopback ports."""

import subprocess
from contextlib import contextmanager, suppress
from typing import NamedTuple

import httpx

from tests.support.patience import wait
from tests.support.running import SURGELINE, free_addresses


class Addresses(NamedTuple):
    plant: str
    scada: str
    page: str


@contextmanager
def running_demo(state_dir, *flags):
    where = free_addresses()
    at = Addresses(where[1], where[3], f"http://{where[5]}")

    def is_ready():
        assert demo.poll() is None, "the demo has ended"
        with suppress(httpx.TransportError):
            return client.get("/readyz").is_success

    command = [*SURGELINE, "demo", *where, "--state-dir", state_dir, *flags]
    with subprocess.Popen(command) as demo, httpx.Client(base_url=at.page, trust_env=False) as client:
        try:
            wait(is_ready)
            yield at
        finally:
            demo.terminate()
