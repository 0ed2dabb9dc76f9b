"""The first stage: the tags, the link, the PLC's cycle and each transmitter's noise and zero. It writes nothing."""

import math
from dataclasses import dataclass

import numpy as np

from surgeline.commissioning.procedure.controls import Controls
from surgeline.commissioning.procedure.plausibility import Snapshot
from surgeline.commissioning.procedure.station import RigFaultError, TagCheck
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE
from surgeline.commissioning.tuning.settings import Settings, quantity, seconds
from surgeline.timing.link_survey import SLOWER_CYCLE, update_interval
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.trace import Array, Trace

WATCH_TIME = 4.0  # s
MOST_FAILED_SHARE = 0.1  # of the scans, that may get no answer from the plant
NOISIER = 1.3  # a transmitter's noise is stored if it is this many times its data sheet's


@dataclass(frozen=True)
class Transmitter:
    """What one transmitter shows while nothing moves, in SI.

    Attributes:
        noise: The standard deviation of its readings.
        zero: Its reading at standstill, less what it should read then. NaN if that is not known.
    """

    name: str
    mean: float
    noise: float
    zero: float


@dataclass(frozen=True)
class Survey:
    """What the first stage has measured. Times are in s.

    Attributes:
        read_time: The median time to get the sensors.
        longest_read_time: Its 99th percentile.
        cycle: The time between the PLC's updates, but at least one period. NaN if the readings do not show it.
    """

    transmitters: list[Transmitter]
    read_time: float
    longest_read_time: float
    cycle: float


def check_plausibility(config: Config, check: TagCheck) -> bool:
    """Raise RigFaultError, which names every tag that fails its check or cannot be true. Returns whether it turns."""
    snapshot = Snapshot(config, check.values)
    problems = {tag: f"{tag} {problem}" for tag, problem in check.problems.items()}
    for tag, problem in snapshot.problems().items():
        if tag not in problems or problems[tag].endswith("scaling"):  # this explains a range error better
            problems[tag] = problem
    if problems:
        raise RigFaultError(". ".join(problems.values()))
    return snapshot.is_turning


def _transmitters(config: Config, readings: dict[str, Array], *, at_rest: bool) -> list[Transmitter]:
    means = {name: float(np.mean(values)) for name, values in readings.items()}
    true_at_rest = dict.fromkeys((DRIVE, *config.flow_sensors(config.model.machines[0])), 0.0)
    if "suction_pressure" in means:
        true_at_rest[PRESSURE] = means["suction_pressure"]
    found = []
    for name, values in readings.items():
        # Differences take out a slow drift.
        noise = float(np.std(np.diff(values)) / math.sqrt(2)) if len(values) > 2 else 0.0
        zero = means[name] - true_at_rest.get(name, math.nan) if at_rest else math.nan
        found.append(Transmitter(name, means[name], noise, zero))
    return found


def _survey(config: Config, trace: Trace, *, at_rest: bool) -> Survey:
    answered = trace["Scan.link_ok"] > 0
    scans = trace["Scan.elapsed"].sum()
    if answered.sum() < (1 - MOST_FAILED_SHARE) * scans:
        raise RunError(
            f"only {100 * answered.sum() / scans:.0f} % of the scans ran and got an answer from the plant; "
            "time the link with `surgeline jitter`, and choose a longer control.period"
        )
    values = np.column_stack([trace[f"Sensors.{name}"][answered] for name in config.sensors])
    has_changed = (np.diff(values, axis=0) != 0).any(axis=1)
    fresh = values[np.concatenate([[True], has_changed])]
    read_times = np.nan_to_num(trace["Scan.read"][answered])
    return Survey(
        transmitters=_transmitters(config, dict(zip(config.sensors, fresh.T, strict=True)), at_rest=at_rest),
        read_time=float(np.median(read_times)),
        longest_read_time=float(np.percentile(read_times, 99)),
        cycle=update_interval(trace.time[answered], has_changed, config.control.period),
    )


def watch(controls: Controls, *, at_rest: bool) -> Survey:
    """Watch the plant for WATCH_TIME. Raises RigFaultError if the PLC is too slow for the config."""
    config = controls.config
    controls.wait_until(lambda: not math.isnan(controls.now[f"Sensors.{PRESSURE}"]), WATCH_TIME)
    began = controls.time
    controls.hold(WATCH_TIME)
    survey = _survey(config, controls.trace(began), at_rest=at_rest)
    if survey.cycle > max(config.supervision.link_timeout / 2, SLOWER_CYCLE * config.control.period):
        raise RigFaultError(
            f"the PLC updates its inputs only every {seconds(survey.cycle)}; supervision.link_timeout must be more "
            "than twice that, and plant.watchdog and the PLC's own watchdog longer still"
        )
    return survey


def survey_settings(config: Config, survey: Survey, period: float) -> Settings:
    """Return the settings in which the rig is worse than its data sheet. `period` is the scan's, in s."""
    settings: Settings = {}
    if survey.cycle > SLOWER_CYCLE * max(period, config.io.cycle):
        settings["io.cycle"] = seconds(survey.cycle)
    for transmitter in survey.transmitters:
        if transmitter.noise > NOISIER * config.sensors[transmitter.name].deviation:
            dimension = config.model.signals[transmitter.name].dimension
            settings[f"sensors.{transmitter.name}.noise"] = quantity(transmitter.noise, dimension, 2)
    return settings
