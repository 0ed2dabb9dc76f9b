import shutil
from contextlib import ExitStack

import pytest

from controller_service.exchange import hub
from surgeline_core.access.accounts import Accounts
from surgeline_core.tags import Role
from tests.controller_service.web.station import PASSWORD, WebStation
from tests.support.patience import PATIENCE
from tests.support.tools import chromium


@pytest.fixture(autouse=True)
def patient_hub(monkeypatch):
    """A busy machine must not look like a stalled scan."""
    monkeypatch.setattr(hub, "STALE_AFTER", PATIENCE)
    monkeypatch.setattr(hub, "ANSWER_TIMEOUT", PATIENCE)


@pytest.fixture
def stall(monkeypatch):
    def stall(station):
        station.scanning = False
        monkeypatch.setattr(hub, "STALE_AFTER", 0.0)

    return stall


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stations:
        yield lambda *arguments, **options: stations.enter_context(WebStation(tmp_path, *arguments, **options))


@pytest.fixture
def station(start):
    return start()


@pytest.fixture
def client(station):
    with station.client() as client:
        yield client


@pytest.fixture(scope="session")
def accounts_file(tmp_path_factory):
    accounts = Accounts(tmp_path_factory.mktemp("accounts"))
    for name, role in (("vera", Role.VIEWER), ("otto", Role.OPERATOR), ("enid", Role.ENGINEER)):
        accounts.add(name, role, PASSWORD)
    return accounts.path


@pytest.fixture
def accounts(accounts_file, tmp_path):
    shutil.copy(accounts_file, tmp_path)
    return Accounts(tmp_path)


@pytest.fixture
def secured(accounts, start):
    """The rules of a network address, on loopback."""
    return start(settings={"servers.secure": True})


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def expect(browser):
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE * 1000)
    return expect


@pytest.fixture
def open_page(browser):
    """A test fails if the page throws, breaks its own policy, or asks anything of another server."""
    problems = []
    with ExitStack() as contexts:

        def open_page(url, *, charts=True, **options):
            options = {"viewport": {"width": 1280, "height": 800}, "ignore_https_errors": True} | options
            page = contexts.enter_context(browser.new_context(**options)).new_page()
            page.set_default_timeout(PATIENCE * 1000)
            page.on("pageerror", problems.append)
            page.on("console", lambda line: "Content Security Policy" in line.text and problems.append(line.text))
            page.on("request", lambda sent: sent.url.startswith(url) or problems.append(sent.url))
            if not charts:  # parsing Plotly is most of a test's cost
                page.route("**/plotly.min.js", lambda route: route.abort())
            page.goto(url)
            return page

        yield open_page
    assert not problems
