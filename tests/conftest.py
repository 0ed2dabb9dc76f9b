"""What tests in every folder get: ports of their own, an event loop, and a state directory."""

import inspect
import os
import shutil
from pathlib import Path

import pytest

from surgeline.hil import child
from surgeline_core.realtime.event_loop import run_event_loop
from tests.support.credentials import add_credentials

# The tests and the processes that they start share their compiled kernels, and leave the user's own cache alone.
os.environ.setdefault("SURGELINE_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache"))

# Each pytest-xdist worker draws from ports of its own, as a port stays free until its server has started.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    child._PORTS = child._PORTS[int(worker.removeprefix("gw")) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]

# These files take longest. They start first, so that no core is idle at the end.
LONGEST_FILES = (
    "test_tutorial", "test_lab_commissioning", "test_hil", "test_commission_command", "test_lab_rig",
    "test_large_machine", "test_real_hardware", "test_rig_family", "test_live", "test_page", "test_jitter",
    "test_faults_are_named", "test_safe_moves", "test_demo", "test_python_api", "test_commands",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    ranks = {name: rank for rank, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run `async def` tests on the event loop that the services use."""
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    run_event_loop(test(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}))
    return True


@pytest.fixture(scope="session")
def prepared_state(tmp_path_factory):
    """Keys and hashes are slow to make, so they are made once."""
    add_credentials(folder := tmp_path_factory.mktemp("prepared"))
    return folder


@pytest.fixture
def state(prepared_state, tmp_path):
    """The test's own state directory, with what `add_credentials` puts there."""
    return shutil.copytree(prepared_state, tmp_path / "state")
