import shutil
from contextlib import ExitStack, closing

import pytest

from controller_service.field.polling import polling_link
from surgeline.timing import link_survey
from surgeline_core.access.certificates import server_certificate
from tests.controller_service.field.plc import Plc
from tests.controller_service.field.proxy import Proxy
from tests.controller_service.field.station import PlcStation, write_config
from tests.support.credentials import new_identity


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """Made once, as that is slow."""
    folder = tmp_path_factory.mktemp("keys")
    server_certificate(folder / "state", "client")
    return folder, *(new_identity(folder / name, f"urn:lab:{name}") for name in ("plc", "user"))


@pytest.fixture
def client_state(keys, tmp_path):
    """A state directory with the client's certificate, and no users or trusted servers."""
    return shutil.copytree(keys[0] / "state", tmp_path / "state")


@pytest.fixture(scope="session")
def _running_plc(keys):
    with closing(Plc(keys[1])) as plc:
        yield plc


@pytest.fixture
def plc(_running_plc):
    _running_plc.reset()
    return _running_plc


@pytest.fixture
def proxy(plc):
    with closing(Proxy(plc.port)) as proxy:
        yield proxy


@pytest.fixture
def station(plc, proxy, client_state, tmp_path, monkeypatch):
    """Starts a controller on the PLC, through the proxy. Keywords go under [io]."""
    monkeypatch.setattr(polling_link, "DESCRIBE_EVERY", 0.0)
    with ExitStack() as stack:

        def start(tags=None, settings=None, **io):
            started = PlcStation(plc, write_config(tmp_path, proxy.endpoint, tags, **io), client_state, settings or {})
            stack.callback(started.link.close)
            return started

        yield start


@pytest.fixture
def brief_survey(monkeypatch):
    monkeypatch.setattr(link_survey, "SHORTEST_SURVEY", 0.2)
