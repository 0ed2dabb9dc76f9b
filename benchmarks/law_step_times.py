"""The time of the scan's step under every law of every shipped preset, against 40 % of the period.

Each law plays its preset's demo scenario in virtual time. The step is all that the commands wait for: validation, the
filter's correction, the law, protection and limits.
"""

import gc
import time
from collections.abc import Callable

import numpy as np

from benchmarks.table import Row
from controller_service.signals.reading import Reading
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.config.document import Layer, shipped
from surgeline_core.config.load import load_config
from surgeline_core.config.validated import Config

MAX_SCANS = 6000
BUDGET = 0.4


def step_times(config: Config, law: str, max_scans: int) -> list[float]:
    """Seconds for each step."""
    layers = [Layer.setting("control.law", law)]
    duration = min(load_scenario(config.demo).duration, max_scans * config.control.period)
    simulation = Simulation(load_scenario(config.demo, layers, duration=duration))
    controller, times = simulation.controller, []
    step = controller.step

    def timed(reading: Reading, is_late: Callable[[], bool]) -> list[float] | None:
        began = time.perf_counter()
        commands = step(reading, is_late)
        times.append(time.perf_counter() - began)
        return commands

    controller.step = timed
    gc.collect()
    gc.freeze()  # as the live scan does after its set-up
    try:
        alarms = simulation.run().alarms
    finally:
        gc.unfreeze()
    if stopped := {"law_fallback", "safe_mode"} & set(alarms):
        raise RuntimeError(f"{law} did not stay in control of {config.demo}: {', '.join(stopped)}")
    return times


def measure(max_scans: int = MAX_SCANS) -> list[Row]:
    rows = []
    for preset in shipped("presets"):
        config = load_config(preset)
        period = config.control.period
        for law in config.laws:
            p99 = float(np.percentile(step_times(config, law, max_scans), 99))
            rows.append(
                Row(
                    f"{law} step on {preset}, p99",
                    f"{p99 * 1e6:.0f} µs",
                    f"period {period * 1e3:g} ms",
                    f"{p99 / period:.1%} of the period",
                    f"under {BUDGET:.0%}",
                    p99 < BUDGET * period,
                )
            )
    return rows
