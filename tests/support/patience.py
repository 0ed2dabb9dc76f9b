"""Waiting for real services, on a machine that may be busy."""

import asyncio
import time

from tests.support.running import PATIENT

PATIENCE = 90  # s
# Fewer scans, so that a browser or a second test has room beside them.
UNHURRIED = PATIENT | {"control.period": "20 ms", "io.max_command_age": "2 s"}
# The [io] table of a link that the test drives itself, with no scan process.
PATIENT_IO = {"timeout": "20 s", "max_command_age": "20 s", "stale_after": "60 s"}


def wait(condition, timeout=PATIENCE):
    """Returns the condition's first true result. It is tried every 5 ms at first, and every 50 ms in a long wait."""
    began = time.perf_counter()
    while not (found := condition()):
        waited = time.perf_counter() - began
        assert waited < timeout, f"still not so after {timeout} s"
        time.sleep(min(max(waited / 20, 0.005), 0.05))
    return found


async def wait_async(condition, meanwhile=lambda: None):
    """Let the event loop run until the condition is true. `meanwhile` is called each time that it is not."""
    async with asyncio.timeout(PATIENCE):
        while not condition():
            meanwhile()
            await asyncio.sleep(0.01)
