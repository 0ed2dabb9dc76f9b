"""Waiting for real services, on a machine that may be busy."""

import time

from tests.support.running import PATIENT

PATIENCE = 90
# Fewer scans, so that a browser or a second test has room beside them.
UNHURRIED = PATIENT | {"control.period": "20 ms", "io.max_command_age": "2 s"}


def wait(condition):
    """Returns the condition's first true result."""
    give_up = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < give_up, f"still not so after {PATIENCE} s"
        time.sleep(0.05)
    return found
