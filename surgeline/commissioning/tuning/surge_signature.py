"""Deriving the settings of surge detection from what the pressure transmitter reads while the model surges."""

import math
from dataclasses import dataclass

import numpy as np

from controller_service.protection.surge_detector import surge_detector
from plant_emulator.rig import Rig
from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE, Envelope
from surgeline.commissioning.tuning.rules import sample_interval
from surgeline.commissioning.tuning.settings import Settings, percent, quantity, seconds
from surgeline_core import units
from surgeline_core.analysis.steady_state import steady_state
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array

CYCLES = 8  # surge cycles to simulate at each speed
SURGE_FLOW_SHARE = 0.5  # to cause surge, the load takes only this share of the surge flow
SWING_SHARE = 0.3  # the detector's `swing`, as a share of the smallest simulated swing
RISE_SHARE = 0.4  # its `rise_share`, as a share of the smallest ratio of swing to pressure rise
NOISE_DEVIATIONS = 9.0  # its `swing` is at least this many standard deviations of the transmitter's noise
SCANS_PER_CYCLE = 3.5  # the detector needs at least this many scans in a surge cycle


@dataclass(frozen=True)
class SurgeRun:
    """The pressure transmitter's readings while the model surges at one speed.

    Attributes:
        speed: In rad/s.
        step: The time between readings, in s.
        readings: In Pa.
        cycles: The number of whole surge cycles in the readings.
    """

    speed: float
    step: float
    readings: Array
    cycles: int

    @property
    def swing(self) -> float:
        """The peak-to-peak swing in the second half of the run, in Pa. Percentiles keep noise peaks out of it."""
        high, low = np.percentile(self.readings[len(self.readings) // 2 :], [98, 2])
        return float(high - low)

    @property
    def period(self) -> float:
        """The mean duration of a surge cycle, in s."""
        return len(self.readings) * self.step / self.cycles


@dataclass(frozen=True)
class Detection:
    """The settings of surge detection, and how well they work.

    Attributes:
        runs: One run for each speed at which the model surges.
        detected_cycles: For each run, how many cycles the detector finds with these settings.
        longest_period: The longest control period at which it can detect surge, in s.
    """

    settings: Settings
    runs: list[SurgeRun]
    detected_cycles: list[int]
    longest_period: float


def _with_fast_valve(config: Config) -> Config:
    """Give the emulator a recycle valve that moves almost at once."""
    # A valve with no lag has no state in the model, so it must stay without one.
    lag = config.control.period if config.actuators[VALVE].lag else 0.0
    valve = {"rate": "1e6 %/s", "fall_rate": "1e6 %/s", "dead_time": "0 s", "lag": seconds(lag)}
    return config.with_settings({f"plant.actuators.{VALVE}": valve})


def _simulate_surge(envelope: Envelope, speed: float) -> SurgeRun | None:
    """Drive the model from the control line into surge at this speed, in rad/s. Returns None if it does not surge."""
    config = envelope.config
    surge_flow = envelope.surge_flow(speed)
    on_control_line = {"surge_margin": config.protection.control_line}
    try:
        start = steady_state(config, config.dynamics, {THROTTLE: 0.0}, {DRIVE: speed}, on_control_line)
    except ValueError:
        return None
    # The throttle is shut, and the recycle valve acts as the load, because its flow at this pressure is known.
    trim = config.model.trim(VALVE)
    opening = trim.travel(trim.share(start.signals[VALVE]) * SURGE_FLOW_SHARE * surge_flow / start.signals["mass_flow"])
    step = sample_interval(config)
    rig = Rig(_with_fast_valve(config), start, step, seed=1)
    rig.write(rig.index[f"Commands.{VALVE}"], opening)

    readings = []
    time_limit = 10 * CYCLES * envelope.surge_period(speed)
    while rig["Truth.surge_cycles"] <= CYCLES and rig.time < time_limit:
        rig.step()
        if rig["Truth.surge_cycles"]:
            readings.append(rig[f"Sensors.{PRESSURE}"])
    cycles = int(rig["Truth.surge_cycles"]) - 1  # the last one has only begun
    return SurgeRun(speed, step, np.array(readings), cycles) if cycles > 1 else None


def _detector_settings(envelope: Envelope, runs: list[SurgeRun], longest_cycle: float) -> Settings:
    config = envelope.config
    least_swing = min((run.swing for run in runs), default=0.1 * envelope.rise)
    # swing = max(SWING_SHARE·least swing, NOISE_DEVIATIONS·noise, 2 % of the pressure rise)
    swing = max(SWING_SHARE * least_swing, NOISE_DEVIATIONS * config.sensors[PRESSURE].deviation, 0.02 * envelope.rise)
    # window = max(0.6·longest cycle, 4·sample interval)
    window = max(0.6 * longest_cycle, 4 * sample_interval(config))
    # rise_share = min(RISE_SHARE·the least of swing / (highest pressure − suction pressure), 100 %)
    rise_share = RISE_SHARE * min((run.swing / (run.readings.max() - envelope.suction) for run in runs), default=0.0)
    # cycle_memory = max(60 s, 20·longest cycle)
    cycle_memory = max(60.0, 20 * longest_cycle)
    return {
        "protection.detection": {
            "sensor": PRESSURE,
            "swing": quantity(swing, units.PRESSURE, 2),
            "window": seconds(window),
            "rise_share": percent(min(rise_share, 1.0)),
        },
        "protection.cycle_memory": seconds(cycle_memory),
    }


def _count_detected_cycles(config: Config, run: SurgeRun) -> int:
    detector = surge_detector(config, config.model.machines[0])
    return sum(detector.update(reading) for reading in run.readings.tolist())


def derive_detection(envelope: Envelope) -> Detection:
    """Simulate surge at the design speed and at a low and a high one, set the detector from that, and test it."""
    speeds = sorted({envelope.design_point.signals[DRIVE], *envelope.outer_speeds})
    runs = [run for speed in speeds if (run := _simulate_surge(envelope, speed))]
    # If the flow never collapses, the plant only oscillates, at the natural frequency of duct and plenum.
    cycle_times = [run.period for run in runs] or [math.tau / envelope.helmholtz]
    settings = _detector_settings(envelope, runs, max(cycle_times))
    config = envelope.config.with_settings(settings)
    detected_cycles = [_count_detected_cycles(config, run) for run in runs]
    # longest control period = shortest cycle / SCANS_PER_CYCLE
    return Detection(settings, runs, detected_cycles, rounded(min(cycle_times) / SCANS_PER_CYCLE, 2))
