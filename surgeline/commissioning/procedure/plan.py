"""The speeds, pressures and time that commissioning needs, from the data sheet alone."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, VALVE, Envelope
from surgeline.commissioning.tuning.rules import stroke_time
from surgeline.commissioning.tuning.trials import SETPOINT_STEP
from surgeline_core import units
from surgeline_core.config.validated import Config

SPEED_COUNT = 3
LOWEST_SHARE = 0.12  # the lowest test speed, as a share of the way up the drive's range
# The highest test speed gives the initial set point plus this share of its pressure rise.
PRESSURE_RESERVE = 0.3
# The tests use at most this share of the speed, and of the pressure rise, at which an interlock trips.
SHARE_OF_TRIP = 0.92
COMPUTING_TIME = 90.0  # s, for the identification and the tuning together


class ThrottleKind(Enum):
    """How the throttle is moved. Each value completes the words "The throttle …"."""

    WRITTEN = "is moved through Disturbances.throttle_opening"
    BY_HAND = "is a hand valve, and you will be asked to turn it"
    FIXED = "is a hand valve and stays as it is, so the tests use the recycle valve alone"


@dataclass(frozen=True)
class Plan:
    """What commissioning will do.

    Attributes:
        speeds: The test speeds in rad/s, the lowest first.
        pressures: The highest pressure that the map gives at each speed, in Pa.
        setpoints: The two ends of the verification's set-point step, in Pa.
        surge_test: Whether there is one. It needs a rig that `measures_flow`.
        durations: An estimate for each stage, in s, by its title.
    """

    speeds: list[float]
    pressures: list[float]
    setpoints: tuple[float, float]
    throttle: ThrottleKind
    surge_test: bool
    measures_flow: bool
    durations: dict[str, float]


def _highest_allowed(config: Config, signal: str) -> float:
    """Return the lowest limit at which an interlock on this signal trips, in SI."""
    limits = (lock.max for lock in config.interlocks.values() if lock.signal == signal and lock.action == "trip")
    return min(limits, default=np.inf)


def _test_speeds(envelope: Envelope) -> list[float]:
    config, drive = envelope.config, envelope.drive
    trip_rise = _highest_allowed(config, PRESSURE) - envelope.suction
    top_pressure = min(
        envelope.pressure + PRESSURE_RESERVE * envelope.rise,
        envelope.suction + SHARE_OF_TRIP * trip_rise,
        config.setpoints[PRESSURE].max,
        config.sensors[PRESSURE].max,
    )
    top_speed = min(envelope.outer_speeds[1], SHARE_OF_TRIP * _highest_allowed(config, DRIVE))
    lowest = max(drive.min, config.model.speed_range[0]) + LOWEST_SHARE * drive.span
    candidates = np.linspace(min(lowest, top_speed), top_speed, 40).tolist()
    allowed = [speed for speed in candidates if envelope.peak_pressure(speed) <= top_pressure]
    speeds = np.linspace(candidates[0], max(allowed, default=candidates[0]), SPEED_COUNT)
    return sorted({max(rounded(speed / units.RPM, 3) * units.RPM, drive.min) for speed in speeds.tolist()})


def settling_time(config: Config, speed: float) -> float:
    """Estimate the time in s that the gas needs to follow a valve, at a speed in rad/s, as the transmitters show it."""
    envelope = Envelope(config)
    # T = 2·C·Δp/w_surge, which is twice the time in which the surge flow fills the plenum, + 3·the transmitter's lag
    filling = envelope.capacitance * (envelope.line_pressure(speed) - envelope.suction) / envelope.surge_flow(speed)
    return max(2 * filling + 3 * config.sensors[PRESSURE].lag, 0.6)


def _durations(
    data_sheet: Config, cautious: Config, speeds: list[float], throttle: ThrottleKind, surge_test: bool
) -> dict[str, float]:
    """Estimate each stage's time in s, from the number of its moves and the time that each takes."""
    drive, valve = cautious.actuators[DRIVE], data_sheet.actuators[VALVE]
    stair = settling_time(data_sheet, speeds[-1]) + 0.15 * stroke_time(valve, closing=True) + 0.8
    strokes = 2 * (stroke_time(valve) + stroke_time(valve, closing=True)) + 6
    start = drive.safe_delay + speeds[0] / drive.start_rate + 5 * drive.lag
    stop = drive.safe_delay + speeds[-1] / drive.safe_rate + 5 * drive.lag
    moves_throttle = throttle is not ThrottleKind.FIXED
    loading = (speeds[-1] - speeds[0]) / (0.1 * drive.span) * 5 * drive.lag + moves_throttle * 18 * stair
    return {
        "Look": 15.0,
        "Stroke the valves": (1 + moves_throttle) * strokes + start + 13 * stair,
        "Step the drive and the valves": loading + 6 * len(speeds) * stair + stop,
        "Find the surge line": start + loading + 25 * len(speeds) * stair + stop if surge_test else 0.0,
        "Identify and tune": COMPUTING_TIME,
        "Verify": start + 30 + 30 * drive.lag + 5 * stroke_time(valve) + stop,
    }


def make_plan(data_sheet: Config, cautious: Config, throttle: ThrottleKind, *, surge_test: bool) -> Plan:
    """Plan the tests. `cautious` is the config of the first stages."""
    envelope = Envelope(data_sheet)
    surge_test = surge_test and data_sheet.measures_flow
    speeds = _test_speeds(envelope)
    return Plan(
        speeds=speeds,
        pressures=[envelope.peak_pressure(speed) for speed in speeds],
        setpoints=envelope.step_ends(SETPOINT_STEP),
        throttle=throttle,
        surge_test=surge_test,
        measures_flow=data_sheet.measures_flow,
        durations=_durations(data_sheet, cautious, speeds, throttle, surge_test),
    )
