"""The controller's memory over 20 minutes, with 10 clients subscribed to every tag and the page open."""

import time

from benchmarks.footprint import controller_megabytes
from benchmarks.running import in_auto
from benchmarks.table import Row
from controller_service.protection.modes import Mode
from surgeline.timing import load
from surgeline_core.access.exposure import page_address


def measure(first: float = 120.0, last: float = 1200.0) -> list[Row]:
    with in_auto() as stand, load.running("scada", stand.config.servers.scada, page_address(stand.config), 10):
        time.sleep(first)
        before = controller_megabytes(stand)
        time.sleep(last - first)
        after = controller_megabytes(stand)
        stand.reconnect()
        if not stand.controller or stand.controller.value("Control.mode") != Mode.AUTO:
            raise RuntimeError(f"the controller did not stay in auto: {stand.recent_warnings}")
    name = f"Memory from minute {first / 60:g} to {last / 60:g}, load scada"
    return [
        Row(name, f"{before:.1f} to {after:.1f} MB", "", f"{after - before:+.1f} MB", "under 5 MB", after - before < 5)
    ]
