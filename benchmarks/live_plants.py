"""The emulator's clock against the wall's, and the unstable plant held live at 1 ms through stalls."""

import time

import numpy as np

from benchmarks.running import in_auto
from benchmarks.table import Row
from controller_service.protection.modes import Mode
from surgeline.timing.measurement import inject_stall

FEED, FLOW, BAND = 0.2, 0.27, 0.03
STALL, STALL_EVERY, RECOVERY = 0.02, 5.0, 0.5


def _clock(seconds: float) -> Row:
    with in_auto() as stand:
        assert stand.plant
        (first,), began = stand.plant.read(("Emulator.time",)), time.perf_counter()
        time.sleep(seconds)
        (last,), wall = stand.plant.read(("Emulator.time",)), time.perf_counter() - began
    error = abs((last - first) / wall - 1)
    figures = f"{last - first:.4f} s", f"{wall:.4f} s (wall clock)", f"{error:.4%} off", "within 0.1 %"
    return Row("Emulated time", *figures, error < 1e-3)


def _active_surge_control(seconds: float) -> Row:
    rows = []
    with in_auto("recycle_loop") as stand:
        assert stand.plant and stand.controller
        for opening in np.linspace(1, FEED, 50).tolist():
            stand.plant.write("Disturbances.feed_opening", opening)
            time.sleep(0.01)
        time.sleep(RECOVERY)
        for number in range(round(seconds / STALL_EVERY)):
            inject_stall(stand.children[("controller", "emulator")[number % 2]].process.pid, STALL)
            began = time.perf_counter()
            while (now := time.perf_counter()) - began < STALL_EVERY:
                rows.append([now, *stand.plant.read(("Truth.mass_flow", "Truth.surge_margin"))])
                time.sleep(0.01)
        in_control = stand.controller.value("Control.mode") == Mode.AUTO
    times, flow, margin = np.array(rows).T
    held, left = np.abs(flow - FLOW) <= BAND, np.mean(margin) < 0
    # The host adds stalls of its own, at any time, so every excursion is timed.
    longest = np.diff([times[0], *times[held], times[-1]]).max()
    return Row(
        f"recycle_loop live at 1 ms, with a {STALL * 1e3:g} ms stall every {STALL_EVERY:g} s",
        f"{flow.mean():.3f} kg/s, margin {margin.mean():.0%}, at worst {np.abs(flow - FLOW).max():.3f} kg/s off",
        "",
        f"in the band {held.mean():.1%} of the time, and back within {longest:.2f} s",
        f"{FLOW} ± {BAND} kg/s, and back within {RECOVERY:g} s",
        bool(in_control and left and longest < RECOVERY),
    )


def measure(seconds: float = 60.0) -> list[Row]:
    return [_clock(seconds), _active_surge_control(seconds)]
