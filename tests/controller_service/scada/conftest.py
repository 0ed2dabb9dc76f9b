import inspect
import shutil

import pytest

from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import TrustList, ensure_certificate, read_certificate, server_certificate
from surgeline_core.realtime.event_loop import run_event_loop
from surgeline_core.tags import Role
from tests.controller_service.scada.clients import CLIENT_URI, PASSWORD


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
    folder = tmp_path_factory.mktemp("prepared")
    for name in ("plant", "controller"):
        server_certificate(folder, name)
    for role in Role:
        Accounts(folder).add(role.name.lower(), role, PASSWORD)
    for name in ("friend", "stranger"):
        ensure_certificate(folder / name / "certificate.pem", folder / name / "key.pem", CLIENT_URI)
    TrustList(folder).trust(read_certificate(folder / "friend" / "certificate.pem"))
    return folder


@pytest.fixture
def state(prepared_state, tmp_path):
    """A state directory with a user for each role, a trusted client `friend` and an unknown one, `stranger`."""
    return shutil.copytree(prepared_state, tmp_path / "state")
