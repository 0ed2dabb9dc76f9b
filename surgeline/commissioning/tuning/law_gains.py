"""The gains of each law: the fastest that are robust at every operating point and that the drive's rate can follow.

The formulas treat the plant from the drive's command to the pressure as K / (1 + τ·s). ω is the bandwidth in rad/s,
and Δp is the pressure rise at the initial set point.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from controller_service.laws.base import SolveError
from controller_service.laws.catalog import law_catalog
from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, VALVE, Envelope
from surgeline.commissioning.tuning.loops import Loop, Margins, frequency_grid, margin_response, margins, pressure_loop
from surgeline.commissioning.tuning.settings import Settings, percent, quantity, seconds
from surgeline_core import units
from surgeline_core.schema.section import validate

# An error of this share of the pressure rise must not take the drive's command to its rate limit.
LINEAR_ERROR = 0.025
# The search tries this many bandwidths. Each is BANDWIDTH_STEP times the one before.
CANDIDATES = 30
BANDWIDTH_STEP = 0.85
# In the cost of nmpc, an error of this share of the pressure rise counts as 1.
NMPC_ERROR = 0.01
# The anti-surge PI's integral times, as multiples of its loop's delay, in the order in which they are tried.
INTEGRAL_TIME_FACTORS = (1.0, 0.5, 2.0, 0.1, 4.0)


@dataclass(frozen=True)
class Design:
    """One robust tuning of a loop, with the `bandwidth` that it was designed for, in rad/s."""

    settings: Settings
    bandwidth: float
    margins: Margins


class _FirstOrderPlant:
    """The plant from the drive's command to the pressure, reduced to K / (1 + τ·s).

    Attributes:
        gain: K, in Pa per rad/s.
        lag: τ, in s.
        max_bandwidth: The highest ω that the drive's rate and the control period allow, in rad/s.
    """

    def __init__(self, envelope: Envelope) -> None:
        period = envelope.config.control.period
        self.envelope = envelope
        self.gain = envelope.pressure_per_speed(envelope.design_point.signals[DRIVE])
        # τ = max(the drive's lag, the plenum's lag, control period)
        self.lag = max(envelope.drive.lag, _plenum_lag(envelope), period)
        # The command moves at ω²·τ/K times the error, so:
        # ω_max = min(√(the drive's rate·K / (τ·LINEAR_ERROR·Δp)), 0.15 / control period)
        rate = min(envelope.drive.rate, envelope.drive.fall_limit)
        self.max_bandwidth = min((rate * self.gain / (self.lag * LINEAR_ERROR * envelope.rise)) ** 0.5, 0.15 / period)


def _plenum_lag(envelope: Envelope) -> float:
    """Return the longest time constant of pressure and flow at any operating point, in s."""
    pressure = envelope.config.dynamics.state_names.index(PRESSURE)
    flow = 1 - pressure  # pressure and flow are the first two states
    block = np.ix_([pressure, flow], [pressure, flow])
    return max(1 / np.abs(np.linalg.eigvals(plant.a[block])).min() for plant in envelope.plants)


def _candidate_bandwidths(highest: float) -> list[float]:
    return (highest * BANDWIDTH_STEP ** np.arange(CANDIDATES)).tolist()


def _pi(plant: _FirstOrderPlant, bandwidth: float) -> Settings:
    # integral_time = min(τ, 4/ω)
    integral_time = min(plant.lag, 4 / bandwidth)
    # gain = ω·τ / K
    rpm_per_bar = bandwidth * plant.lag / plant.gain * units.PRESSURE.scale / units.RPM
    return {"gain": f"{rpm_per_bar / 1e3:.3g} krpm/bar", "integral_time": seconds(integral_time)}


def _gain_scheduling(plant: _FirstOrderPlant, bandwidth: float) -> Settings:
    settings: Settings = {}
    # operating_points = the pressures along the load line
    pressures = sorted({rounded(point.signals[PRESSURE], 4) for point in plant.envelope.load_line})
    if len(pressures) > 1:
        settings["operating_points"] = [quantity(pressure, units.PRESSURE, 4) for pressure in pressures]
    # slow_pole = 1.3·ω
    settings["slow_pole"] = f"{1.3 * bandwidth:.3g} 1/s"
    # fast_pole = 1.8·ω
    settings["fast_pole"] = f"{1.8 * bandwidth:.3g} 1/s"
    # tracking_time = 0.5/ω
    settings["tracking_time"] = seconds(0.5 / bandwidth)
    return settings


def _nmpc(plant: _FirstOrderPlant, bandwidth: float) -> Settings:
    envelope = plant.envelope
    valve = envelope.valve
    # horizon = max(2·τ, 6/ω_max, the valve's dead time + its travel time)
    # It does not depend on ω, so that one solver serves every candidate.
    horizon = max(2 * plant.lag, 6 / plant.max_bandwidth, valve.dead_time + valve.span / valve.rate)
    # error_scale = NMPC_ERROR·Δp / set point
    error = NMPC_ERROR * envelope.rise
    # From the command's rate to the pressure, the plant is a double integrator, for which ω² = K/τ · rate/error.
    # drive_rate_scale = 2·ω²·τ·error / (K · the drive's range)
    drive_rate = 2 * bandwidth**2 * plant.lag * error / plant.gain / envelope.drive.span
    # valve_rate_scale = 3 % / (the valve's dead time + its lag + 2·control period)
    valve_rate = 0.03 / (valve.dead_time + valve.lag + 2 * envelope.config.control.period)
    return {
        "horizon": seconds(horizon),
        "intervals": 10,
        "error_scale": percent(error / envelope.pressure),
        "recycle_scale": "2 %",
        "margin_scale": "2 %",
        "drive_rate_scale": percent(drive_rate) + "/s",
        "valve_rate_scale": percent(valve_rate) + "/s",
        "margin_reserve": "3 %",
    }


# For each law, the function that gives its table in the config for a bandwidth.
_RULES: dict[str, Callable[[_FirstOrderPlant, float], Settings]] = {
    "pi": _pi,
    "gain_scheduling": _gain_scheduling,
    "nmpc": _nmpc,
}
TUNABLE_LAWS = tuple(_RULES)


def law_designs(envelope: Envelope, name: str) -> Iterator[Design]:
    """Yield the robust tunings of the law `name`, from the fastest to the slowest."""
    reduced = _FirstOrderPlant(envelope)
    rule = _RULES[name]

    def with_full_keys(table: Settings) -> Settings:
        return {f"laws.{name}.{key}": value for key, value in table.items()}

    config = envelope.config.with_settings(with_full_keys(rule(reduced, reduced.max_bandwidth)))
    entry = law_catalog(config)[name]
    law = entry.build(config)
    plants = envelope.plants
    if law.handles_surge:
        # This law moves the valve too, so it has two loops where the valve is open. One loop's margins do not
        # describe that. The proof in simulation covers those points.
        plants = [plant for plant in plants if plant.point.signals[VALVE] <= envelope.valve.min] or plants
    for bandwidth in _candidate_bandwidths(reduced.max_bandwidth):
        table = rule(reduced, bandwidth)
        try:
            law.retune(validate(entry.law.Tuning, config.laws[name] | table))
            loops = [pressure_loop(config, law, plant) for plant in plants]
        except (ValueError, SolveError):
            continue
        if all(loop.is_robust for loop in loops):
            yield Design(with_full_keys(table), bandwidth, margins(loops))


def anti_surge_design(envelope: Envelope) -> Design | None:
    """Design the PI of `[protection]`, with the most integral action that is robust wherever the valve is open.

    Returns None if no gain is robust, or if the valve is shut at every operating point.
    """
    config, valve = envelope.config, envelope.valve
    frequencies = frequency_grid(config)
    plants = [plant for plant in envelope.plants if plant.point.signals[VALVE] > valve.min]
    responses = {plant.label: margin_response(config, plant) for plant in plants}
    if not responses:
        return None
    static_gain = max(abs(response[0]) for response in responses.values())
    delay = valve.dead_time + valve.lag + config.io.cycle + 2 * config.control.period
    # ω_max = 0.5 / delay
    for bandwidth in _candidate_bandwidths(0.5 / delay):
        for factor in INTEGRAL_TIME_FACTORS:
            # integral_time = factor·delay
            integral_time = delay * factor
            # gain = ω·integral_time / the largest static gain
            gain = bandwidth * integral_time / static_gain
            pi = gain * (1 + 1 / (1j * frequencies * integral_time))
            loops = [Loop(label, frequencies, pi * response) for label, response in responses.items()]
            if all(loop.is_robust for loop in loops):
                settings = {"protection.gain": rounded(gain, 3), "protection.integral_time": seconds(integral_time)}
                return Design(settings, bandwidth, margins(loops))
    return None
