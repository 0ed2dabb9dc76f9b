"""Roles, logins, and other sites in the operator's browser."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest
from fastapi import HTTPException

from controller_service.web import logins
from controller_service.web.logins import FREE_TRIES, FREE_TRIES_PER_ADDRESS, MAX_WAIT, TOKEN_LIFETIME, Logins
from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import server_certificate
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.tags import Role
from tests.controller_service.web.station import PASSWORD

SETPOINT = "/api/v1/tags/Setpoints.discharge_pressure"


def test_each_role_may_do_its_own_and_no_more(accounts, start):
    station = start(demo=True, settings={"servers.secure": True})
    station.put("Faults.back_pressure.bad_status", 1, then=1)
    requests = [
        (Role.VIEWER, "GET", "/api/v1/state", None),
        (Role.VIEWER, "GET", "/metrics", None),
        (Role.OPERATOR, "PUT", SETPOINT, {"value": 2.1}),
        (Role.OPERATOR, "PUT", "/api/v1/tags/Control.mode", {"value": "auto"}),
        (Role.OPERATOR, "POST", "/api/v1/actions/reset", None),
        (Role.OPERATOR, "PUT", "/api/v1/emulator/Disturbances.throttle_opening", {"value": 99}),
        (Role.ENGINEER, "PUT", "/api/v1/tags/Control.law", {"value": "pi"}),
        (Role.ENGINEER, "PUT", "/api/v1/tags/Tuning.pi.integral_time", {"value": 0.05}),
    ]
    for name, alarm in ((None, "degraded"), ("vera", "degraded"), ("otto", "degraded"), ("enid", "back_pressure_bad")):
        role = accounts.get(name).role if name else Role.VIEWER
        acknowledge = (Role.OPERATOR, "POST", f"/api/v1/alarms/{alarm}/acknowledge", None)
        with station.client(auth=name and (name, PASSWORD)) as client:
            for needed, method, path, body in (*requests, acknowledge):
                status = client.request(method, path, json=body).status_code
                assert status == (200 if role >= needed else 403 if name else 401), (name, path)
    taken = {actor for actor, *_, outcome in station.audit() if not outcome.startswith("refused")}
    assert taken == {"otto (HTTP, 127.0.0.1)", "enid (HTTP, 127.0.0.1)"}
    assert ("vera (HTTP, 127.0.0.1)", "Setpoints.discharge_pressure") in [entry[:2] for entry in station.audit()]


def test_tokens_and_passwords_follow_the_account(accounts, secured):
    def sign_in():
        token = client.post("/api/v1/session", json={"user": "otto", "password": PASSWORD}).json()["token"]
        return {"Authorization": f"Bearer {token}"}

    def write(**credentials):
        return client.put(SETPOINT, json={"value": 2.1}, **credentials).status_code

    with secured.client() as client:
        first, second = sign_in(), sign_in()
        assert write(headers=first) == write(auth=("otto", PASSWORD)) == 200
        assert not client.cookies
        client.delete("/api/v1/session", headers=first)
        assert (write(headers=first), write(headers=second)) == (401, 200)
        accounts.set_role("otto", Role.VIEWER)
        assert write(headers=second) == write(auth=("otto", PASSWORD)) == 403
        accounts.set_password("otto", "another password")
        assert write(headers=second) == write(auth=("otto", PASSWORD)) == 401
        for header in ("Basic !!!", "Basic /w==", "Bearer", "Digest x"):
            assert client.get("/api/v1/state", headers={"Authorization": header}).status_code == 401
        assert write(auth=("admin", "anything")) == 401


def test_guesses_sent_at_once_are_slowed_too(secured, monkeypatch):
    monkeypatch.setattr(logins, "time", SimpleNamespace(perf_counter=lambda: 0.0, time=lambda: 0.0))

    def guess(password):
        return client.post("/api/v1/session", json={"user": "otto", "password": password})

    with secured.client() as client, ThreadPoolExecutor(9) as pool:
        assert client.get("/api/v1/session", auth=("otto", PASSWORD)).is_success
        statuses = sorted(answer.status_code for answer in pool.map(guess, map(str, range(9))))
        assert statuses == [401] * FREE_TRIES + [429] * (9 - FREE_TRIES)
        assert guess(PASSWORD).headers["Retry-After"] == "1"  # even a password that is remembered must wait
        assert client.get("/api/v1/session", auth=("enid", PASSWORD)).is_success


class Desk:
    """Logins with no server and a clock of our own."""

    def __init__(self, state_dir, monkeypatch, **settings):
        self.now = 0.0
        monkeypatch.setattr(logins, "time", SimpleNamespace(perf_counter=lambda: self.now, time=lambda: self.now))
        config, run = load_config().with_settings(settings), SimpleNamespace(state_dir=state_dir)
        self.logins = Logins(SimpleNamespace(config=config, run=run, emit=lambda event: None))

    def status(self, attempt):
        try:
            asyncio.run(attempt)
        except HTTPException as error:
            return error.status_code
        return 200

    def sign_in(self, name, password, address="one"):
        return self.status(self.logins.sign_in(name, password, address))


def test_the_wait_grows_and_ends(accounts, tmp_path, monkeypatch):
    monkeypatch.setattr(Accounts, "verify", lambda self, name, typed: self.get(name) if typed == PASSWORD else None)
    desk, tries = Desk(tmp_path, monkeypatch), 0
    for desk.now in range(600):
        tries += desk.sign_in("otto", "wrong") == 401
    assert tries <= FREE_TRIES + 6 + 600 / MAX_WAIT
    assert desk.sign_in("otto", PASSWORD, "another") == 200
    desk.now += MAX_WAIT
    assert desk.sign_in("otto", PASSWORD) == 200

    sprayed = [desk.sign_in(f"user{i}", "wrong", "third") for i in range(40)]
    assert sprayed.count(401) == FREE_TRIES_PER_ADDRESS

    token, _ = asyncio.run(desk.logins.sign_in("enid", PASSWORD, "one"))
    assert desk.status(desk.logins.caller(f"Bearer {token}", "one")) == 200
    desk.now += TOKEN_LIFETIME + 1
    assert desk.status(desk.logins.caller(f"Bearer {token}", "one")) == 401


def test_a_network_address_needs_accounts_or_the_word_open(tmp_path, monkeypatch):
    network = {"servers.http": "0.0.0.0:8080"}  # nothing listens here
    with pytest.raises(BadInputError, match="needs encryption and accounts"):
        Desk(tmp_path, monkeypatch, **network)
    desk = Desk(tmp_path, monkeypatch, **network, **{"servers.open": True})
    assert asyncio.run(desk.logins.caller(None, "one")).role is Role.ENGINEER
    Accounts(tmp_path).add("otto", Role.OPERATOR, PASSWORD)
    assert asyncio.run(desk.logins.caller(None, "one")).role is Role.VIEWER


def test_a_secured_server_speaks_only_tls(secured):
    with secured.client() as client:
        assert client.get("/readyz").json() == {"status": "ok"}
    with pytest.raises(httpx.TransportError):
        httpx.get(f"http://127.0.0.1:{secured.port}/readyz", trust_env=False)


def test_a_damaged_key_is_one_clear_error(accounts, start, tmp_path):
    server_certificate(tmp_path, "web").private_key.write_text("not a key")
    with pytest.raises(BadInputError, match=r"key\.pem: not the plain PEM key"):
        start(settings={"servers.secure": True})


def test_other_sites_cannot_command_the_plant(start):
    station = start(settings={"servers.http_names": ["Rig.lab.example"]})
    port, stop = station.port, "/api/v1/actions/stop"
    with station.client() as client:
        for headers, status in [
            ({"Origin": "https://other.example"}, 403),
            ({"Origin": f"http://127.0.0.1:{port + 1}"}, 403),
            ({"Origin": "null"}, 403),
            ({"Sec-Fetch-Site": "cross-site"}, 403),
            ({"Sec-Fetch-Site": "same-site"}, 403),
            ({"Content-Type": "text/plain"}, 415),
            ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
            ({"Host": f"other.example:{port}", "Origin": f"http://other.example:{port}"}, 421),
            ({"Host": "127.0.0.1.other.example"}, 421),
            ({"Host": "[bad"}, 421),
        ]:
            assert client.post(stop, headers=headers).status_code == status, headers
        assert client.get(stop).status_code == 405
        assert client.put(SETPOINT, content=iter([b'{"value": 2.1}'])).status_code == 411
        assert client.get("/api/v1/state", headers={"Host": "other.example"}).status_code == 421
        asked = client.options(
            stop, headers={"Origin": "https://other.example", "Access-Control-Request-Method": "POST"}
        )
        assert not any(name.startswith("access-control") for name in asked.headers)
        assert station.audit() == []

        # A forwarded port, a name from the config, and a health check by any name.
        for host in ("localhost:9", "[::1]:9", "rig.lab.example"):
            assert client.post("/api/v1/actions/reset", headers={"Host": host, "Origin": f"http://{host}"}).is_success
        assert client.get("/healthz", headers={"Host": "controller:8080"}).is_success
        assert client.post("/api/v1/actions/reset", headers={"X-Forwarded-For": "10.9.9.9"}).is_success
        assert station.audit()[-1][0] == "anonymous (HTTP, 127.0.0.1)"
        policy = client.get("/").headers["content-security-policy"]
        assert "frame-ancestors 'none'" in policy and "script-src 'self';" in policy
