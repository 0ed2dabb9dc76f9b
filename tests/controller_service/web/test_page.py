"""The operator page in Chromium."""

import re

import pytest
from asyncua.sync import Client

from controller_service.exchange.events import Event
from controller_service.recording.audit import read_audit
from tests.controller_service.web.demo import running_demo
from tests.controller_service.web.queries import button
from tests.controller_service.web.station import PASSWORD
from tests.support.patience import PATIENCE, UNHURRIED, wait
from tests.support.running import flags

PRESSURE = '.indicator[data-tag="Sensors.discharge_pressure"] .value'
# The middle of the live point, which is the only solid ink on the map's canvas, in the map's own units.
LIVE_POINT = """() => {
  const canvas = document.querySelector("#maps canvas"), plot = canvas.previousSibling._fullLayout;
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let [x, y, count] = [0, 0, 0];
  for (let i = 0; i < data.length / 4; i++) {
    if (data[4 * i] >= 40 || data[4 * i + 3] < 255) continue;
    [x, y, count] = [x + (i % canvas.width), y + Math.floor(i / canvas.width), count + 1];
  }
  return [plot.xaxis.p2l(x / count - plot.xaxis._offset), plot.yaxis.p2l(y / count - plot.yaxis._offset)];
}"""
SET_POINT_PEN = "document.querySelector('.pane .js-plotly-plot').data.find(pen => pen.name === 'Set point').y"


def changes_over_http(state_dir):
    return [(e.name, e.new) for e in read_audit(state_dir) if e.actor == "anonymous (HTTP, 127.0.0.1)"]


@pytest.mark.live
def test_the_pressure_follows_a_new_set_point_and_an_alarm_is_acknowledged(open_page, expect, tmp_path):
    """Against `surgeline demo`, whose scenario would move the set point on if the page did not take over."""
    with running_demo(tmp_path, *flags(UNHURRIED)) as demo, Client(demo.plant, timeout=PATIENCE) as plant:

        def truth(signal):
            return plant.get_node(f"ns=2;s=Truth.{signal}").read_value()

        page = open_page(demo.page)
        page.get_by_role("textbox", name="Discharge pressure set point").fill("2.15")
        button(page, "Set discharge pressure set point").click()
        expect(page.get_by_role("dialog")).to_contain_text("bar → 2.15 bar")
        assert not changes_over_http(tmp_path)
        button(page, "Confirm").click()
        expect(page.locator(PRESSURE)).to_have_text(re.compile(r"^2\.1[45]"))
        wait(lambda: truth("discharge_pressure") == pytest.approx(2.15, abs=0.02))

        page.wait_for_selector("#maps .main-svg")
        wait(lambda: page.evaluate(LIVE_POINT)[0] == pytest.approx(truth("mass_flow"), abs=0.005))
        wait(lambda: page.evaluate(LIVE_POINT)[1] == pytest.approx(truth("pressure_ratio"), abs=0.03))

        page.get_by_label("Inject a fault").select_option("Faults.back_pressure.bad_status")
        button(page, "Inject").click()
        row = page.locator('[data-alarm="back_pressure_bad"]')
        expect(row).to_contain_text("Sensors.back_pressure has a Bad or Uncertain status")
        expect(page.locator("#alarm-banner")).to_contain_text("unacknowledged")
        button(page, "Acknowledge back_pressure_bad").click()
        expect(row).to_contain_text("Active, acknowledged")
        button(page, "Clear Back pressure: bad status").click()
        expect(row).to_have_count(0)

        button(page, "Hold").click()
        assert page.evaluate(SET_POINT_PEN)[-1] == 2.15
    assert changes_over_http(tmp_path) == [
        ("Setpoints.discharge_pressure", "2.15 bar"),
        ("Faults.back_pressure.bad_status", "true"),
        ("Alarms.back_pressure_bad", "acknowledged"),
        ("Faults.back_pressure.bad_status", "false"),
    ]
    assert (last := list(read_audit(tmp_path))[-4]).new == "2.15 bar", f"the scenario went on: {last}"


def test_keyboard_refusals_and_stale_data_on_a_phone(station, open_page, expect, stall):
    page = open_page(station.url, charts=False, viewport={"width": 360, "height": 700})
    entry, outcome = page.get_by_role("textbox", name="Discharge pressure set point"), page.locator("#outcome")
    for typed, cause in (("9", "9 bar is outside the range, 1.25 to 3.5 bar"), ("2,300", "ambiguous"), ("", "number")):
        entry.fill(typed)
        entry.press("Enter")
        expect(outcome).to_contain_text(cause)

    entry.fill("2,1")
    entry.press("Enter")
    expect(button(page, "Cancel")).to_be_focused()
    page.keyboard.press("Enter")  # so a key that bounces confirms nothing
    expect(entry).to_be_focused()
    for target, result in (("Safe", "Mode safe: accepted"), ("Auto", "was refused: safe mode is latched")):
        expect(button(page, target)).to_be_enabled()
        button(page, target).focus()
        for key in ("Enter", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(outcome).to_contain_text(result)
    assert [entry[1:4] for entry in station.audit()] == [
        ("Control.mode", "auto", "safe"),
        ("Control.mode", "safe", "auto"),
    ]

    markup = "<img src=x onerror=alert(1)>"
    station.call(station.hub.emit, Event(0.0, "change", "Alarms.surge", markup, actor=markup))
    page.get_by_role("tab", name="Alarms").press("ArrowRight")
    expect(page.locator("#events")).to_contain_text(markup)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    page.route("**/api/v1/state*", lambda route: None)  # the network swallows the requests
    expect(page.locator("#stale")).to_contain_text("Stale data: the controller does not answer")
    expect(entry).to_be_disabled()
    page.unroute("**/api/v1/state*")
    expect(entry).to_be_enabled()
    stall(station)
    expect(page.locator("#stale")).to_contain_text("Stale data: the scan has stopped")
    expect(page.locator(PRESSURE)).to_have_css("text-decoration-line", "line-through")


def test_signing_in_unlocks_what_the_role_may_do(accounts, secured, open_page, expect):
    page = open_page(secured.url, charts=False)
    expect(page.locator("#control-note")).to_have_text("Sign in to operate")
    expect(button(page, "Stop")).to_be_disabled()
    button(page, "Sign in").click()
    page.get_by_role("textbox", name="User").fill("otto")
    for password, place, text in (
        ("wrong", "#login", "wrong user or password"),
        (PASSWORD, "#user", "otto (operator)"),
    ):
        page.get_by_label("Password", exact=True).fill(password)
        page.keyboard.press("Enter")
        expect(page.locator(place)).to_contain_text(text)
    button(page, "Stop").click()
    button(page, "Confirm").click()
    expect(page.locator("#status-sequence")).to_have_text(re.compile("Stopp"))
    expect(button(page, "Set law")).to_be_disabled()
    assert secured.audit()[0][:2] == ("otto (HTTP, 127.0.0.1)", "Control.stop")

    accounts.remove("otto")
    expect(page.locator("#login")).to_contain_text("The session has ended")
    expect(page.locator("#user")).to_have_text("Viewer")


def test_a_form_on_another_origin_cannot_stop_the_machine(station, browser):
    with browser.new_context(bypass_csp=True) as context:  # another site would not have our policy
        page = context.new_page()
        page.goto(f"http://localhost:{station.port}/static/base.css")
        page.evaluate(
            "action => document.body.appendChild(Object.assign(document.createElement('form'), action)).submit()",
            {"method": "post", "action": f"{station.url}/api/v1/actions/stop"},
        )
        page.wait_for_url("**/stop")
        assert "changes from other sites are refused" in page.content()
        assert station.audit() == []
