"""One timing test of the real loop, the limits on it, and the sweep for the shortest period."""

import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from controller_service.recording.reader import open_recording
from controller_service.scan.layout import TIMING_SPANS
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline.scenarios.expectations import Verdict
from surgeline.timing import load
from surgeline.timing.host import advice, describe_host
from surgeline_core.access.exposure import page_address
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.files.trace_csv import write_csv
from surgeline_core.realtime.clock import limited_spin
from surgeline_core.realtime.stopping import StopRequest

SWEPT_PERIODS = (0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 500e-6, 250e-6, 200e-6, 150e-6, 100e-6)
SWEEP_MISSED_SHARE = 0.01  # unless a limit is given
_COLUMNS = [*(f"Scan.{span}" for span in TIMING_SPANS), "Scan.elapsed", "Scan.timed"]


@dataclass(frozen=True)
class Plan:
    """What one timing test does."""

    duration: float  # in s, from the first contact with the plant
    on_rig: bool = False  # against the config's own plant, not the emulator
    writes: bool = True  # in auto, not in shadow
    load: str = "none"  # or "cpu", or "scada"
    load_size: int | None = None  # busy processes, or SCADA clients
    stall: float | None = None  # stop the scan process once for this many seconds
    state_dir: Path | None = None
    out: Path | None = None  # a CSV file for the times of every scan


@dataclass(frozen=True)
class Limits:
    """Times are limits on p99, in seconds; `missed` is a share of all periods."""

    lateness: float | None = None
    latency: float | None = None
    missed: float | None = None

    def judge(self, run: dict[str, Any]) -> list[Verdict]:
        """A verdict for each limit that is set. `run` is what `measure` returns."""
        verdicts = []
        for span, limit in (("lateness", self.lateness), ("latency", self.latency)):
            if limit is not None:
                found = run[f"{span}_us"]["p99"]
                text = "nothing was written" if math.isnan(found) else f"{found:.0f} µs"
                verdicts.append(Verdict(f"p99 {span} is at most {limit * 1e6:g} µs", found <= limit * 1e6, text))
        if self.missed is not None:
            share = run["missed_share"]
            wanted = f"at most {self.missed * 100:g} % of the scans are missed"
            verdicts.append(Verdict(wanted, share <= self.missed, f"{share * 100:.3g} %"))
        return verdicts


def inject_stall(process_id: int, duration: float) -> None:
    """Stop a process for `duration` seconds. This is done from outside, as a busy host would do it."""
    os.kill(process_id, signal.SIGSTOP)
    try:
        time.sleep(duration)
    finally:
        os.kill(process_id, signal.SIGCONT)


def _wait_for_end(stand: Stand, plan: Plan, stop: StopRequest, on_progress: Callable[[float], None]) -> None:
    """Show progress and inject the stall, until the controller ends or the user interrupts."""
    controller, began, stall = stand.children["controller"], math.inf, plan.stall
    while controller.process.poll() is None and not stop.requested:
        # The test's time runs from the first contact, which may come seconds after the start.
        if began == math.inf and any(line.get("first_contact") for line in stand.log.copy()):
            began = time.perf_counter()
        share = max(time.perf_counter() - began, 0.0) / plan.duration
        on_progress(min(share, 1.0))
        if stall and share > 0.5:
            inject_stall(controller.process.pid, stall)
            stall = None
        if not plan.on_rig:
            stand.children["emulator"].check()
        time.sleep(0.1)
    if controller.process.returncode:
        controller.check()


def _with_nan(summary: dict[str, Any]) -> dict[str, Any]:
    """Put NaN back for each figure of an empty histogram, which JSON carries as null."""
    spreads = {key: value for key, value in summary.items() if isinstance(value, dict) and "p99" in value}
    return summary | {key: {k: math.nan if v is None else v for k, v in s.items()} for key, s in spreads.items()}


def measure(
    config: Config, plan: Plan, stop: StopRequest, on_progress: Callable[[float], None] = lambda share: None
) -> dict[str, Any]:
    """Run one test, and return its figures with durations in µs. `on_progress` gets the share that is done."""
    config = on_free_ports(config, emulated=not plan.on_rig)
    if not plan.on_rig:  # a long stall is a result, and the loop has to go on after it
        config = on_the_emulator(config.with_settings({"supervision.on_reconnect": "resume"}))
    if plan.out:
        config = config.with_settings({"recorder.enabled": True})
    size = plan.load_size or {"cpu": os.cpu_count() or 1, "scada": 10}.get(plan.load, 0)
    with Stand(config, plan.state_dir, stop=stop) as stand:
        with ExitStack() as loads:
            if not plan.on_rig:
                stand.start_emulator()
                stand.wait_until_ready()
            stand.start_controller("auto" if plan.writes else "shadow", "--duration", f"{plan.duration!r} s")
            if plan.load == "scada":
                loads.enter_context(load.running("scada", config.servers.scada, page_address(config), size))
            stand.wait_until_ready()
            if plan.load == "cpu":
                loads.enter_context(load.running("cpu", copies=size))
            _wait_for_end(stand, plan, stop, on_progress)
        stand.stop()
        if plan.out and stand.recording:
            with open_recording(stand.recording) as recording:
                parts = ((part, dict[str, str]()) for part in recording.parts(_COLUMNS))
                write_csv(plan.out, [recording.tags[name] for name in _COLUMNS], parts)
    run = stand.summaries["controller"]
    if not run.get("scans"):
        raise RunError(f"no scan was timed: {stand.recent_warnings}")
    run = _with_nan(run)
    del run["mode"]
    # Every run ends in the safe action, so that alarm says nothing.
    run["alarms"] = [alarm for alarm in run["alarms"] if alarm != "safe_mode"]
    run |= {
        "missed_share": run["missed"] / (run["scans"] + run["missed"]),
        "spin_us": round(limited_spin(config.realtime.spin, config.control.period) * 1e6, 3),
        "config": config.model_name,
        "law": config.control.law,
        "transport": config.io.transport,
        "plant": config.io.endpoint if plan.on_rig else "the emulator",
        "writes": plan.writes,
        "load": plan.load,
        "load_size": size,
        "injected_stall_us": plan.stall and plan.stall * 1e6,
        "emulator": stand.summaries.get("emulator"),
        "host": describe_host(),
    }
    return run | {"advice": advice(run)}


def periods_to_sweep(config: Config) -> list[float]:
    """The config's period and the shorter standard ones, in s."""
    period = config.control.period
    return [period, *(shorter for shorter in SWEPT_PERIODS if shorter < period and not math.isclose(shorter, period))]


def sweep(config: Config, limits: Limits, run_at: Callable[[Config], dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Call `run_at` with ever shorter periods, until one breaks a limit. Yields each run, with `holds` added."""
    if limits.missed is None:
        limits = Limits(limits.lateness, limits.latency, SWEEP_MISSED_SHARE)
    for period in periods_to_sweep(config):
        run = run_at(config.with_settings({"control.period": f"{period!r} s"}))
        yield run | {"holds": (holds := all(verdict.passed for verdict in limits.judge(run)))}
        if not holds:
            return
