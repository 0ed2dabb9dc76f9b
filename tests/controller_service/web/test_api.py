"""The JSON API against the real scan, over a real socket."""

import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller_service.exchange import hub
from surgeline_core.errors import BadInputError
from tests.support.paths import ROOT
from tests.support.stepped import LATENESS

SETPOINT = "/api/v1/tags/Setpoints.discharge_pressure"
LOCAL = "anonymous (HTTP, 127.0.0.1)"


def values(client):
    return client.get("/api/v1/state").json()["values"]


def test_a_set_point_moves_the_plant_and_is_audited(station, client):
    answer = client.put(SETPOINT, json={"value": 2.3})
    assert answer.json() | {"time": 0} == {
        "name": "Setpoints.discharge_pressure",
        "value": 2.3,
        "unit": "bar",
        "quality": "good",
        "time": 0,
    }
    station.advance(2)
    assert station.rig["Truth.discharge_pressure"] == pytest.approx(2.3e5, abs=2e3)
    assert values(client)["Estimates.discharge_pressure"] == pytest.approx(2.3, abs=0.02)
    assert station.audit() == [(LOCAL, "Setpoints.discharge_pressure", "2 bar", "2.3 bar", "accepted")]
    events = client.get("/api/v1/events").json()
    assert any(event["actor"] == LOCAL and event["new"] == "2.3 bar" for event in events["events"])
    assert client.get("/api/v1/events", params={"after": events["last_event"]}).json()["events"] == []


def test_mode_manual_law_tuning_and_actions(station, client):
    def put(name, value):
        return client.put(f"/api/v1/tags/{name}", json={"value": value})

    refused = put("Manual.speed", 120000)
    assert (refused.status_code, refused.json()["error"][:27]) == (409, "manual commands need manual")
    assert put("Control.law", "pi").json()["value"] == "pi"
    assert put("Tuning.pi.integral_time", 0.06).json()["value"] == 0.06
    assert put("Tuning.pi.integral_time", -1).status_code == 422
    assert put("control.MODE", "manual").json()["value"] == "manual"
    assert put("Manual.speed", 130000).is_success
    station.advance(0.5)
    assert values(client)["Commands.speed"] == pytest.approx(130000)

    assert put("Control.mode", 3).json()["value"] == "safe"
    assert put("Control.mode", "auto").json() == {"error": "safe mode is latched; reset it first"}
    station.advance(3)
    for action, sequence in (("reset", "stopped"), ("start", "running"), ("stop", "stopped")):
        assert client.post(f"/api/v1/actions/{action}").json() == {"outcome": "accepted"}
        station.advance(8 if action == "start" else 4)
        assert values(client)["Control.sequence"] == sequence


def test_bad_requests_name_the_cause_and_change_nothing(station, client):
    for method, path, body, status, cause in [
        ("PUT", SETPOINT, '{"value": 9}', 422, "9 bar is outside the range"),
        ("PUT", SETPOINT, '{"value": NaN}', 422, "must be finite"),
        ("PUT", SETPOINT, '{"value": 1e999}', 422, "must be finite"),
        ("PUT", SETPOINT, '{"value": 1' + "0" * 400 + "}", 422, "must be finite"),
        ("PUT", SETPOINT, '{"value": "2.3"}', 422, "takes a number"),
        ("PUT", SETPOINT, '{"value": "\\ud800"}', 422, "number"),
        ("PUT", SETPOINT, '{"value": true}', 422, "takes a number"),
        ("PUT", SETPOINT, '{"value": null}', 422, "takes a number"),
        ("PUT", SETPOINT, '{"value": [2.3]}', 422, "body.value: should be a number"),
        ("PUT", SETPOINT, '{"value": 2.3, "unit": "psi"}', 422, "body.unit"),
        ("PUT", SETPOINT, "{}", 422, "body.value: field required"),
        ("PUT", SETPOINT, '{"value": ', 422, "not JSON"),
        ("PUT", SETPOINT, "[" * 5000, 400, "body"),
        ("PUT", SETPOINT, " " * 9000, 413, "larger than"),
        ("PUT", "/api/v1/tags/Control.mode", '{"value": "atuo"}', 422, "the nearest is 'auto'"),
        ("PUT", "/api/v1/tags/Commands.speed", '{"value": 1e5}', 405, "can only be read"),
        ("PUT", "/api/v1/tags/Service.shut_down", '{"value": true}', 404, "unknown tag"),
        ("PUT", "/api/v1/emulator/Disturbances.throttle_opening", '{"value": 5}', 404, "surgeline demo"),
        ("GET", "/api/v1/tags/Sensors.sped", "", 404, "the nearest is 'Sensors.speed'"),
        ("GET", "/api/v1/trends?seconds=nan", "", 422, "query.seconds"),
        ("GET", "/api/v1/state?trail_after=inf", "", 422, "query.trail_after"),
        ("GET", "/static/%2e%2e/service.py", "", 404, "Not Found"),
        ("POST", "/api/v1/actions/shut_down", "", 404, "unknown action"),
        ("POST", "/api/v1/alarms/surg/acknowledge", "", 404, "the nearest is 'surge'"),
        ("POST", "/api/v1/alarms/surge/acknowledge", '{"comment": "\\ud800"}', 422, "body.comment"),
        ("POST", "/api/v1/session", '{"user": "\\ud800", "password": "\\ud800"}', 401, "wrong user or password"),
    ]:
        answer = client.request(method, path, content=body, headers={"Content-Type": "application/json"})
        assert (answer.status_code, cause in answer.json()["error"]) == (status, True), (path, body[:40], answer.text)
    assert values(client)["Setpoints.discharge_pressure"] == 2.0
    assert all(outcome.startswith("refused") for *_, outcome in station.audit())
    assert client.get("/api/v1/events").is_success


def test_an_alarm_is_listed_until_it_is_gone_and_acknowledged(station, client):
    def listed():
        return {a["name"]: (a["active"], a["acknowledged"]) for a in client.get("/api/v1/alarms").json()["alarms"]}

    path = "/api/v1/alarms/back_pressure_bad/acknowledge"
    assert listed() == {}
    station.put("Faults.back_pressure.bad_status", 1, then=1)
    assert listed() == {"back_pressure_bad": (True, False), "degraded": (True, False)}
    assert client.get("/api/v1/state").json()["quality"]["Sensors.back_pressure"] == "bad"
    assert client.post(path, json={"raised_at": 1.0}).status_code == 409
    assert client.post(path, json={"comment": "loose plug"}).json()["acknowledged_by"] == LOCAL
    assert client.post(path).status_code == 409
    station.put("Faults.back_pressure.bad_status", 0, then=3)
    assert listed() == {"degraded": (False, False)}
    assert station.audit() == [(LOCAL, "Alarms.back_pressure_bad", "unacknowledged", "acknowledged", "loose plug")]


def test_health_follows_the_link_and_the_scan(station, client, stall, monkeypatch):
    def statuses():
        return client.get("/healthz").status_code, client.head("/readyz").status_code

    assert statuses() == (200, 200)
    station.put("Faults.link.loss", 1, then=1)
    assert statuses() == (200, 503)
    assert client.get("/api/v1/tags/Sensors.speed").json() | {"time": 0} == {
        "name": "Sensors.speed",
        "value": None,
        "unit": "rpm",
        "quality": "bad",
        "time": 0,
    }
    station.scanning = False
    monkeypatch.setattr(hub, "ANSWER_TIMEOUT", 0.01)
    assert "may still take effect" in client.put(SETPOINT, json={"value": 2.1}).json()["error"]
    stall(station)
    assert statuses() == (503, 503)
    assert client.get("/api/v1/state").json()["stale"]
    assert client.put(SETPOINT, json={"value": 2.1}).status_code == 503
    assert "surgeline_tag{" not in client.get("/metrics").text


def test_metrics(station, client):
    station.put("Faults.back_pressure.bad_status", 1, then=1)
    station.scanning = False
    station.call(station.hub.update_statistics)
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    scans = values(client)["Timing.scans"]
    assert samples["surgeline_scans_total",] == scans
    assert samples["surgeline_scan_lateness_seconds_sum",] == pytest.approx(scans * LATENESS)
    assert samples["surgeline_scan_lateness_seconds_bucket", "3.98e-05"] == 0
    assert samples["surgeline_scan_lateness_seconds_bucket", "6.31e-05"] == scans
    assert (samples["surgeline_mode", "auto"], samples["surgeline_mode", "safe"]) == (1, 0)
    assert samples["surgeline_alarm_active", "back_pressure_bad", "warning"] == 1
    assert samples["surgeline_tag", "Setpoints.discharge_pressure", "bar"] == 2
    assert str(samples["surgeline_tag", "Sensors.back_pressure", "bar"]) == "nan"


def test_the_control_line_on_the_map_moves_with_protection(station, client):
    def margin():
        (lines,) = client.get("/api/v1/maps").json()["maps"]
        return 100 * (lines["control_line"]["flow"][0] / lines["surge_line"]["flow"][0] - 1)

    station.scanning = False
    before = margin()
    assert before == pytest.approx(values(client)["Protection.control_line"], abs=0.25)
    station.put("Faults.back_pressure.bad_status", 1, then=1)
    assert margin() == pytest.approx(values(client)["Protection.control_line"], abs=0.25)
    assert margin() > before + 1


def test_the_emulator_is_stepped_and_ramped_over_opc_ua(start):
    station = start(demo=True)
    throttle = "/api/v1/emulator/Disturbances.throttle_opening"
    with station.client() as client:
        assert client.put("/api/v1/emulator/Faults.speed.bias", json={"value": 60}).is_success
        assert station.rig["Faults.speed.bias"] == pytest.approx(6.283185)
        assert client.put("/api/v1/emulator/Commands.speed", json={"value": 0}).status_code == 404
        assert client.put(throttle, json={"value": 101}).status_code == 422

        def opening():
            return client.get("/api/v1/emulator").json()["values"]["Disturbances.throttle_opening"]

        client.put(throttle, json={"value": 50, "over": 600})
        assert next(value for value in (opening() for _ in range(1000)) if value < 100) > 90
        client.put(throttle, json={"value": 80, "over": 0.04})
        assert any(opening() == 80 for _ in range(1000))
        assert [opening() for _ in range(20)] == [80] * 20  # the slow ramp has ended
        assert (LOCAL, "Disturbances.throttle_opening", "100 %", "50 % over 600 s", "accepted") in station.audit()

        station.stop_emulator()
        assert client.put(throttle, json={"value": 70}).status_code == 502
        station.start_emulator()
        assert opening() == 80


@pytest.mark.parametrize("preset", sorted(path.stem for path in (ROOT / "config/presets").glob("*.toml")))
def test_every_preset_shows_its_set_points_commands_and_machines(start, preset):
    station = start(preset)
    config = station.config
    with station.client() as client:
        plant, state, maps = (client.get(f"/api/v1/{path}").json() for path in ("plant", "state?trail_after=0", "maps"))
        trended = client.get("/api/v1/trends?seconds=15").json()["max"]
        assert client.get("/metrics").is_success
    wanted = [*(f"Setpoints.{n}" for n in config.setpoints), *(f"Commands.{n}" for n in config.actuators)]
    assert all(trended[name][-1] is not None for name in wanted)
    assert {shown["mark"] for shown in plant["indicators"]} >= set(wanted)
    assert all(state["values"][shown["tag"]] is not None for shown in plant["indicators"])
    assert len(maps["maps"]) == len(config.model.machines)
    for lines, trail in zip(maps["maps"], state["trails"], strict=True):
        ratios = [ratio for line in lines["speed_lines"] for ratio in line["ratio"]]
        assert min(ratios) < trail[-1][2] < max(ratios)


def test_a_port_in_use_is_one_clear_error(station, start):
    with pytest.raises(BadInputError, match=f"port {station.port} on 127.0.0.1 is in use"):
        start(settings={"servers.http": f"127.0.0.1:{station.port}"})


def test_the_manual_has_every_route_and_metric(client):
    manual = (ROOT / "docs/reference/http-api.md").read_text()
    paths = client.get("/api/v1/openapi.json").json()["paths"]
    routes = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert set(re.findall(r"^\| `((?:GET|PUT|POST|DELETE) /[^`?]*)", manual, re.MULTILINE)) == routes
    for name in re.findall(r"# TYPE (surgeline_\w+)", client.get("/metrics").text):
        assert re.sub("lateness|read|compute|write|latency|period_jitter", "SPAN", name) in manual
