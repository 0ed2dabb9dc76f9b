"""Surge detection, set from what the pressure transmitter shows when the model surges."""

import math
from dataclasses import dataclass

import numpy as np

from controller_service.protection.surge_detector import surge_detector
from plant_emulator.rig import Rig
from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, SPEED_SHARES, THROTTLE, VALVE, Envelope
from surgeline.commissioning.tuning.settings import Settings, percent, quantity, seconds
from surgeline_core import units
from surgeline_core.analysis.steady_state import steady_state
from surgeline_core.trace import Array

CYCLES = 8
SURGE_FLOW_SHARE = 0.5  # the throttle passes this share of the surge flow
SWING_SHARE = 0.3  # of the smallest swing
RISE_SHARE = 0.4  # of the smallest swing in proportion to the pressure rise
NOISE_DEVIATIONS = 9.0
SCANS_TO_A_CYCLE = 3.5


@dataclass(frozen=True)
class SurgeRun:
    """The pressure's readings while the model surges at one speed; times in s."""

    speed: float
    step: float
    readings: Array
    cycles: int

    @property
    def swing(self) -> float:
        return float(np.subtract(*np.percentile(self.readings[len(self.readings) // 2 :], [98, 2])))

    @property
    def period(self) -> float:
        return len(self.readings) * self.step / self.cycles


@dataclass(frozen=True)
class Detection:
    settings: Settings
    runs: list[SurgeRun]
    detected: list[int]  # cycles, for each run
    longest_period: float  # of the scan, in s


def _surge_at(envelope: Envelope, speed: float) -> SurgeRun | None:
    config, flow = envelope.config, envelope.surge_flow(speed)
    try:
        commands, target = {DRIVE: speed}, {"surge_margin": config.protection.control_line}
        shut = steady_state(config, config.dynamics, {THROTTLE: 0.0}, commands, target)
    except ValueError:
        return None
    # The recycle valve stands in for the load, as its flow at this pressure is known.
    trim = config.model.trim(VALVE)
    opening = trim.travel(trim.share(shut.signals[VALVE]) * SURGE_FLOW_SHARE * flow / shut.signals["mass_flow"])
    quick = {
        "rate": "1e6 %/s",
        "fall_rate": "1e6 %/s",
        "dead_time": "0 s",
        "lag": seconds(envelope.valve.lag and config.control.period),
    }
    step = max(config.control.period, config.io.cycle)
    rig = Rig(config.with_settings({f"plant.actuators.{VALVE}": quick}), shut, step, seed=1)
    rig.write(rig.index[f"Commands.{VALVE}"], opening)
    readings, longest = [], 10 * CYCLES * envelope.surge_period(speed)
    while rig["Truth.surge_cycles"] <= CYCLES and rig.time < longest:
        rig.step()
        if rig["Truth.surge_cycles"]:
            readings.append(rig[f"Sensors.{PRESSURE}"])
    cycles = int(rig["Truth.surge_cycles"]) - 1
    return SurgeRun(speed, step, np.array(readings), cycles) if cycles > 1 else None


def detection(envelope: Envelope) -> Detection:
    drive, sensor = envelope.drive, envelope.config.sensors[PRESSURE]
    speeds = sorted({envelope.design.signals[DRIVE], *(drive.min + share * drive.span for share in SPEED_SHARES)})
    runs = [run for speed in speeds if (run := _surge_at(envelope, speed))]
    # Without a collapse of the flow, the plant only oscillates, at the frequency of duct and plenum.
    least_swing = min((run.swing for run in runs), default=0.1 * envelope.rise)
    period = max((run.period for run in runs), default=math.tau / envelope.helmholtz)
    swing = max(SWING_SHARE * least_swing, NOISE_DEVIATIONS * sensor.deviation, 0.02 * envelope.rise)
    window = max(0.6 * period, 4 * envelope.config.control.period, 4 * envelope.config.io.cycle)
    share = RISE_SHARE * min((run.swing / (run.readings.max() - envelope.suction) for run in runs), default=0.0)
    table = {"sensor": PRESSURE, "swing": quantity(swing, units.PRESSURE, 2), "window": seconds(window)}
    table["rise_share"] = percent(min(share, 1.0))
    settings: Settings = {"protection.detection": table, "protection.cycle_memory": seconds(max(60.0, 20 * period))}
    config = envelope.config.with_settings(settings)
    detected = [
        sum(map(surge_detector(config, config.model.machines[0]).update, run.readings.tolist())) for run in runs
    ]
    shortest = min((run.period for run in runs), default=period)
    return Detection(settings, runs, detected, rounded(shortest / SCANS_TO_A_CYCLE, 2))
