"""The measured margin and the hardware's sensors on the page, with a flow reading and without."""

import json
import re

import pytest

from tests.controller_service.web.queries import get
from tests.support.hardware import FLOW_ELEMENT

MARGIN = "Protection.measured_margin"


def shown_tags(client):
    plant = get(client, "plant")
    return {tile["tag"] for tile in plant["indicators"]}, {pen["tag"] for t in plant["trends"] for pen in t["pens"]}


def test_without_a_flow_sensor_nothing_names_it(client):
    assert MARGIN not in json.dumps([get(client, "plant"), get(client, "state")])


def test_two_machines_show_it_in_the_trend(start):
    with start("series_train").client() as client:
        assert {f"{MARGIN}_1", f"{MARGIN}_2"} <= shown_tags(client)[1]


@pytest.mark.parametrize(
    ("fault", "quality"), [("Faults.flow_dp.bad_status", "not_finite"), ("Faults.link.loss", "bad")]
)
def test_the_routes_say_when_it_is_unknown(start, fault, quality):
    station = start(settings=FLOW_ELEMENT)
    with station.client() as client:
        tiles, pens = shown_tags(client)
        assert {MARGIN, "Sensors.flow_dp", "Sensors.suction_temperature"} <= tiles
        assert MARGIN in pens
        state = get(client, "state")
        assert state["values"][MARGIN] == pytest.approx(state["values"]["Estimates.surge_margin"], abs=3)
        assert MARGIN not in state["quality"]

        station.put(fault, 1, then=1)
        assert get(client, "state?trail_after=-1")["quality"][MARGIN] == quality
        assert get(client, f"tags/{MARGIN}")["quality"] == quality
        trend = get(client, "trends")["min"][MARGIN]
        assert trend[0] is not None
        assert trend[-1] is None


def test_the_page_shows_it_and_never_a_nan(start, open_page, expect):
    station = start(settings=FLOW_ELEMENT)
    page = open_page(station.url, charts=False)
    tile = page.locator(f'.indicator[data-tag="{MARGIN}"]')
    expect(tile.locator(".value")).to_have_text(re.compile(r"^\d+\.\d$"))
    expect(page.locator('.indicator[data-tag="Sensors.flow_dp"] .reading')).to_have_text(re.compile(r"^\d.* mbar$"))
    page.get_by_role("tab", name="Tags").click()
    station.put("Faults.flow_dp.bad_status", 1, then=0.5)
    expect(tile).to_contain_text("No value: no reading")
    expect(page.locator("#tags tr", has_text=MARGIN)).to_contain_text("–– % (no reading)")
    assert not re.search(r"\b(NaN|nan|null|undefined)\b", page.locator("body").inner_text())
