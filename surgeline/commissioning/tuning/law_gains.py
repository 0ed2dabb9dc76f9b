"""Each law's tuning: the fastest that is robust at every operating point, and that the drive's rate can follow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from controller_service.laws.base import SolveError
from controller_service.laws.catalog import law_catalog
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, VALVE, Envelope
from surgeline.commissioning.tuning.loops import Loop, Margins, frequency_grid, margin_response, margins, pressure_loop
from surgeline.commissioning.tuning.settings import Settings, percent, quantity, seconds
from surgeline_core import units
from surgeline_core.schema.section import validate

# An error of this share of the pressure rise must not take the drive's command to its rate limit.
LINEAR_ERROR = 0.025
# Each candidate is this much slower than the one before.
SLOWER = 0.85
CANDIDATES = 30
# nmpc weighs an error of this share of the pressure rise as 1.
NMPC_ERROR = 0.01


@dataclass(frozen=True)
class Design:
    """`bandwidth` is in rad/s."""

    settings: Settings
    bandwidth: float
    margins: Margins


class _Scales:
    """The plant as a gain in Pa for each rad/s, and its two longest lags in s."""

    def __init__(self, envelope: Envelope) -> None:
        self.envelope = envelope
        self.gain = envelope.pressure_per_speed(envelope.design.signals[DRIVE])
        pressure = envelope.config.dynamics.state_names.index(PRESSURE)
        own = np.ix_([pressure, 1 - pressure], [pressure, 1 - pressure])
        plenum = max(1 / np.abs(np.linalg.eigvals(plant.a[own])).min() for plant in envelope.plants)
        self.lag = max(envelope.drive.lag, plenum, envelope.config.control.period)
        rate = min(envelope.drive.rate, envelope.drive.fall_limit)
        # The command moves at ω²·lag/gain times the error.
        self.fastest = min(
            (rate * self.gain / (self.lag * LINEAR_ERROR * envelope.rise)) ** 0.5, 0.15 / envelope.config.control.period
        )


def _pi(scales: _Scales, bandwidth: float) -> Settings:
    integral_time = min(scales.lag, 4 / bandwidth)
    gain = bandwidth * scales.lag / scales.gain * units.PRESSURE.scale / units.RPM
    return {"gain": f"{gain / 1e3:.3g} krpm/bar", "integral_time": seconds(integral_time)}


def _gain_scheduling(scales: _Scales, bandwidth: float) -> Settings:
    reached = sorted({float(f"{point.signals[PRESSURE]:.4g}") for point in scales.envelope.load_line})
    points = {"operating_points": [quantity(p, units.PRESSURE, 4) for p in reached]} if len(reached) > 1 else {}
    poles = {"slow_pole": f"{1.3 * bandwidth:.3g} 1/s", "fast_pole": f"{1.8 * bandwidth:.3g} 1/s"}
    return points | poles | {"tracking_time": seconds(0.5 / bandwidth)}


def _nmpc(scales: _Scales, bandwidth: float) -> Settings:
    envelope = scales.envelope
    error, valve = NMPC_ERROR * envelope.rise, envelope.valve
    # From the command's rate to the pressure the plant is a double integrator, for which ω² = gain/lag · rate/error.
    drive_rate = 2 * bandwidth**2 * scales.lag * error / scales.gain / envelope.drive.span
    return {
        "error_scale": percent(error / envelope.pressure),
        "recycle_scale": "2 %",
        "margin_scale": "2 %",
        "drive_rate_scale": percent(drive_rate) + "/s",
        "valve_rate_scale": percent(0.03 / (valve.dead_time + valve.lag + 2 * envelope.config.control.period)) + "/s",
        "margin_reserve": "3 %",
    }


def _horizon(scales: _Scales) -> Settings:
    valve = scales.envelope.valve
    longest = max(2 * scales.lag, 6 / scales.fastest, valve.dead_time + valve.span / valve.rate)
    return {"horizon": seconds(longest), "intervals": 10}


_RULES: dict[str, Callable[[_Scales, float], Settings]] = {
    "pi": _pi,
    "gain_scheduling": _gain_scheduling,
    "nmpc": _nmpc,
}
TUNABLE_LAWS = tuple(_RULES)


def law_designs(envelope: Envelope, name: str) -> Iterator[Design]:
    """The robust tunings of one law, from the fastest down."""
    scales = _Scales(envelope)
    fixed = _horizon(scales) if name == "nmpc" else {}

    def keyed(table: Settings) -> Settings:
        return {f"laws.{name}.{key}": value for key, value in table.items()}

    config = envelope.config.with_settings(keyed(fixed | _RULES[name](scales, scales.fastest)))
    entry = law_catalog(config)[name]
    law = entry.build(config)
    # A law that moves the valve too has two loops where the valve is in use. The proof in simulation covers that.
    plants = [p for p in envelope.plants if not law.handles_surge or p.point.signals[VALVE] <= envelope.valve.min]
    for bandwidth in (scales.fastest * SLOWER ** np.arange(CANDIDATES)).tolist():
        table = fixed | _RULES[name](scales, bandwidth)
        try:
            law.retune(validate(entry.law.Tuning, config.laws[name] | table))
            loops = [pressure_loop(config, law, plant) for plant in plants or envelope.plants]
        except (ValueError, SolveError):
            continue
        if all(loop.is_robust for loop in loops):
            yield Design(keyed(table), bandwidth, margins(loops))


def anti_surge_design(envelope: Envelope) -> Design | None:
    """The PI of `[protection]` with the most integral action that is robust wherever the valve is in use."""
    config, valve = envelope.config, envelope.valve
    frequencies, plants = frequency_grid(config), [p for p in envelope.plants if p.point.signals[VALVE] > valve.min]
    responses = {plant.label: margin_response(config, plant) for plant in plants}
    if not responses:
        return None
    static = max(abs(response[0]) for response in responses.values())
    delay = valve.dead_time + valve.lag + config.io.cycle + 2 * config.control.period
    for bandwidth in (0.5 / delay * SLOWER ** np.arange(CANDIDATES)).tolist():
        for time in (delay * factor for factor in (1.0, 0.5, 2.0, 0.1, 4.0)):
            gain = bandwidth * time / static
            pi = gain * (1 + 1 / (1j * frequencies * time))
            loops = [Loop(label, frequencies, pi * response) for label, response in responses.items()]
            if all(loop.is_robust for loop in loops):
                settings = {"protection.gain": float(f"{gain:.3g}"), "protection.integral_time": seconds(time)}
                return Design(settings, bandwidth, margins(loops))
    return None
