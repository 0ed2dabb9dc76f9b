"""Each pytest-xdist worker draws from ports of its own, as a port stays free until its server has started."""

import os

from surgeline.hil import child

if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    child._PORTS = child._PORTS[int(worker.removeprefix("gw")) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
