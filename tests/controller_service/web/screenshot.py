"""Retake the README's picture from a real `surgeline demo`.

Run `python -m tests.controller_service.web.screenshot [flags for demo]`.
"""

import sys
import tempfile
import time
from contextlib import suppress

import httpx

from tests.controller_service.web.demo import running_demo
from tests.support.paths import ROOT
from tests.support.tools import chromium

PICTURE = ROOT / "docs/images/operator-page.png"
# Seconds to wait, then what to write.
STORY = [
    (14, "tags/Setpoints.discharge_pressure", {"value": 1.7}),
    (14, "tags/Setpoints.discharge_pressure", {"value": 2.1}),
    (13, "emulator/Disturbances.throttle_opening", {"value": 85, "over": 3}),
    (11, "emulator/Disturbances.throttle_opening", {"value": 50, "over": 3}),
    (5, "tags/Setpoints.discharge_pressure", {"value": 2.4}),
]


def take(url: str) -> None:
    with httpx.Client(base_url=url, trust_env=False) as client, chromium("--disable-lcd-text") as browser:
        page = browser.new_page(viewport={"width": 1360, "height": 850})
        page.goto(url)
        client.put("/api/v1/tags/Setpoints.discharge_pressure", json={"value": 2.01})  # this ends the demo's scenario
        for wait, path, body in STORY:
            time.sleep(wait)
            client.put(f"/api/v1/{path}", json=body).raise_for_status()
        time.sleep(3)
        page.get_by_role("tab", name="Events").click()
        page.wait_for_selector("#events td")
        page.screenshot(path=PICTURE)
    with suppress(ImportError):  # a palette makes the file a third of the size
        from PIL import Image

        Image.open(PICTURE).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
            PICTURE
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as state_dir, running_demo(state_dir, *sys.argv[1:]) as demo:
        take(demo.page)


if __name__ == "__main__":
    main()
