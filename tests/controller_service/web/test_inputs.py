"""Inputs, outputs, the first trip and what blocks a start, in the API, the metrics and on the page."""

import re

import pytest

from surgeline_core.tags import Quality
from tests.controller_service.web.queries import button, get
from tests.support.inputs import (
    DESCRIBED_INPUTS,
    ESTOP,
    MARKUP,
    OIL,
    READY,
    alter_readings,
    hide_recycle_valve,
    mark,
)

ESTOP_MESSAGE = "Interlock: estop_ok (XS100) is not true"


@pytest.fixture
def station(start):
    """Time passes only when the test says so."""
    station = start(settings=DESCRIBED_INPUTS, demo=True)
    station.scanning = False
    return station


def blocks(client):
    return [cause["name"] for cause in get(client, "state")["start_blocks"]]


def test_the_api_names_the_first_trip_and_all_that_blocks_a_start(station, client):
    plant, state = get(client, "plant"), get(client, "state")
    assert {tag["name"]: tag["label"] for tag in plant["tags"]}["Sensors.discharge_pressure"] == "PT102"
    low_oil = {"name": "low_oil", "action": "trip", "condition": "at least 2 bar", "delay": 1}
    assert {"tag": OIL, "interlocks": [low_oil]} in plant["inputs"]
    assert (state["first_trip"], state["start_blocks"], state["values"]["Outputs.run"]) == (None, [], True)
    assert [health["healthy"] for health in state["inputs"].values()] == [True, True, True, None]

    pressed_at = station.time_of(station.scans)
    for name, value in ((ESTOP, 0), (READY, 0), (OIL, 1e5)):
        station.put(name, value, then=0.02)
    state = get(client, "state")
    assert state["first_trip"] == {
        "name": "estop",
        "message": ESTOP_MESSAGE,
        "time": pytest.approx(pressed_at, abs=0.011),
    }
    assert state["inputs"][OIL] == {"healthy": False, "unmet": ["low_oil"]}  # before its delay has run out
    assert blocks(client) == ["estop", "drive_not_ready", "low_oil", "safe_mode"]
    assert f"Tripped first: estop – {ESTOP_MESSAGE}" in [event["text"] for event in get(client, "events")["events"]]
    assert set(client.get("/metrics").text.splitlines()) >= {
        'surgeline_first_trip{first_trip="estop"} 1.0',
        'surgeline_start_block{cause="low_oil"} 1.0',
        f'surgeline_input_healthy{{tag="{ESTOP}"}} 0.0',
        f'surgeline_tag{{tag="{OIL}",unit="bar"}} 1.0',
        f'surgeline_tag_label{{label="PT201",tag="{OIL}"}} 1.0',
        'surgeline_tag{tag="Outputs.fault",unit=""} 1.0',
    }

    station.put(ESTOP, 1, then=0.02)  # its alarm stays latched, but it is no longer in the way
    assert blocks(client) == ["drive_not_ready", "low_oil", "safe_mode"]
    station.put(OIL, 3e5, then=0.02)
    station.put("Control.reset", 1, then=0.02)
    station.scanning = True
    refused = client.post("/api/v1/actions/start")
    assert (refused.status_code, get(client, "state")["first_trip"]) == (409, None)
    assert refused.json()["error"].endswith("(drive_not_ready)")
    assert station.audit()[-1][-1] == f"refused: {refused.json()['error']}"


def test_an_input_is_not_healthy_without_a_good_reading(station, client, stall):
    def shown():
        state = get(client, "state")
        return state["quality"].get(OIL), state["inputs"][OIL]["healthy"]

    station.put("Faults.oil_pressure.bad_status", 1, then=0.02)
    assert shown() == ("bad", False)
    assert get(client, "emulator")["values"][OIL] is None
    assert client.put(f"/api/v1/emulator/{OIL}", json={"value": 2.5, "over": 1}).is_success
    station.put("Faults.oil_pressure.bad_status", 0, then=0.02)
    assert (*shown(), get(client, f"tags/{OIL}")["value"]) == (None, True, 2.5)
    station.put("Faults.link.loss", 1, then=0.5)
    assert shown() == ("bad", None)
    station.put("Faults.link.loss", 0, then=0.1)
    stall(station)
    assert shown() == ("stale", None)


def test_a_server_process_that_came_later_does_not_make_up_the_time_of_the_trip(station):
    station.put(ESTOP, 0, then=0.1)
    hub = station.call(lambda: station.new_hub(restarts=1))
    station.advance(0.02)
    assert (hub.first_trip.name, hub.first_trip.time) == ("estop", None)


def test_on_a_phone_the_stop_is_pressed_and_the_page_says_what_followed(station, open_page, expect):
    page = open_page(station.url, charts=False, viewport={"width": 360, "height": 700})

    def tile(name):
        return page.locator(f'#io [data-tag="{name}"], .indicator[data-tag="{name}"]')

    def operate(control, outcome):
        button(page, control).click()
        expect(page.locator("#outcome")).to_contain_text(outcome)
        station.advance(0.02)

    expect(tile(OIL)).to_have_text("PT201 Bearing oil3.000 barHealthy")
    expect(tile("Sensors.discharge_pressure")).to_contain_text("PT102")
    expect(tile(READY)).to_contain_text(f"<b>XS101 {MARKUP}")
    expect(page.locator("#first-trip")).to_be_hidden()

    operate("XS100 estop_ok false", "estop_ok false: accepted")
    page.get_by_role("textbox", name="PT201 oil_pressure").fill("1,5")
    operate("Set PT201 oil_pressure", "1.5 bar: accepted")
    station.put(READY, 0, then=0.02)
    expect(page.locator("#first-trip")).to_contain_text(
        re.compile(rf"{re.escape(ESTOP_MESSAGE)}.*\d\d:\d\d:\d\d\.\d{{3}}")
    )
    expect(tile(OIL)).to_contain_text("1.500 barUnhealthy, trips; needs at least 2 bar")
    expect(tile("Outputs.fault")).to_contain_text("true")
    expect(page.locator("#start-blocks li")).to_contain_text(["XS100", "<b>XS101", "PT201", "until a reset"])
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    station.call(alter_readings, station, mark, ESTOP, Quality.FORCED)
    station.call(alter_readings, station, mark, "Sensors.speed", Quality.FORCED)
    station.call(alter_readings, station, mark, "Sensors.discharge_pressure", Quality.HIGH_LIMIT)
    station.advance(0.02)
    expect(tile(ESTOP)).to_contain_text("Unhealthy, tripsForced")
    expect(page.locator("#start-blocks")).to_contain_text("estop_ok (XS100) is forced")
    expect(tile("Sensors.speed")).to_contain_text("Forced in the PLC")
    expect(tile("Sensors.discharge_pressure")).to_contain_text(re.compile(r"≥\s\d.*Saturated high"))
    station.advance(1.2)  # the shaft still turns, but slower than any speed of the map
    expect(tile("Estimates.surge_margin").locator(".value")).to_have_text("––")
    expect(page.locator("#status-sequence")).to_have_text("Stopping")


def test_an_unknown_command_is_not_shown_as_good(station, client):
    command = "Commands.recycle_opening"
    station.put("Control.mode", 0, then=0.1)
    station.call(alter_readings, station, hide_recycle_valve)
    station.advance(1)
    assert get(client, f"tags/{command}")["quality"] == "bad"
    trend = get(client, "trends")["max"][command]
    assert (trend[0] is None, trend[-1]) == (False, None)
    assert f'surgeline_tag{{tag="{command}",unit="%"}} NaN' in client.get("/metrics").text
