"""Open-loop frequency responses of the pressure loop and the anti-surge loop, and their margins.

A transmitter's lag counts in full, although the filter makes up for most of it. So these margins err on the safe side.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller_service.laws.base import Law, Situation
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, VALVE, LinearPlant, Response
from surgeline_core.config.load import Config
from surgeline_core.trace import Array

# A peak of 1/(1 + L) of at most this gives a gain margin of 2.7 and a phase margin of 36°, or more.
MOST_SENSITIVITY = 1.6
# And one of L/(1 + L) of at most this keeps the overshoot small.
MOST_RESONANCE = 1.3
PROBE = 1e-4  # of a state's typical size


@dataclass(frozen=True)
class Loop:
    label: str
    frequencies: Array  # rad/s
    response: Response

    @property
    def is_robust(self) -> bool:
        sensitivity = 1 / (1 + self.response)
        # A stable plant's loop is stable if 1 + L does not go round zero.
        turns = np.unwrap(np.angle(1 + self.response))[-1]
        peaks = np.abs(sensitivity).max() <= MOST_SENSITIVITY and np.abs(1 - sensitivity).max() <= MOST_RESONANCE
        return bool(peaks and abs(turns) < math.pi)


@dataclass(frozen=True)
class Margins:
    """The least over the operating points. The gain margin is a factor, the crossover in rad/s, the delay in s."""

    gain: float
    phase_degrees: float
    crossover: float
    delay: float
    loops: Sequence[Loop]


def margins(loops: Sequence[Loop]) -> Margins:
    import control

    gains, phases, delays, crossovers = [math.inf], [math.inf], [math.inf], []
    for loop in loops:
        gain, phase, _, _, crossover, _ = control.stability_margins(
            control.frd(loop.response, loop.frequencies, smooth=True), returnall=True
        )
        gains += [factor for factor in gain if factor > 1]
        phases += np.abs(phase).tolist()
        delays += (np.radians(np.abs(phase)) / crossover).tolist()
        crossovers += crossover[:1].tolist()
    return Margins(float(min(gains)), min(phases), min(crossovers, default=math.nan), min(delays), loops)


def frequency_grid(config: Config) -> Array:
    return np.geomspace(2e-3, 0.95 * math.pi / config.control.period, 500)


def _delay(config: Config, actuator: str, frequencies: Array) -> Response:
    """The actuator's dead time, the PLC's cycle, and a scan to compute and half a scan of hold."""
    return np.exp(
        -1j * frequencies * (config.actuators[actuator].dead_time + config.io.cycle + 1.5 * config.control.period)
    )


def _lag(config: Config, sensor: str, frequencies: Array) -> Response:
    return 1 / (1 + 1j * frequencies * (config.sensors[sensor].lag if sensor in config.sensors else 0.0))


def _law_response(config: Config, law: Law, plant: LinearPlant, state: int, frequencies: Array) -> Response:
    """From one state to the drive's command, found by stepping that state under the law itself.

    Its moves are Δu = k₁, k₂, k₂·r, k₂·r², …: a PI has r = 1, and an MPC without limits has r < 1.
    """
    point, drive = plant.point, config.dynamics.command_names.index(DRIVE)
    pressure, line = [point.signals[PRESSURE]], [config.protection.control_line]
    step = PROBE * config.dynamics.typical[state]

    def moves(offset: float) -> Array:
        situation = Situation(list(point.signals.values()), pressure, pressure, point.commands.tolist(), line)
        law.engage(situation)
        situation.signals[state] += offset
        commands = [situation.applied[drive]]
        for _ in range(3):
            commands.append(law.command(situation)[drive])
            situation.applied[drive] = commands[-1]
            law.track(situation.applied)
        return np.diff(commands)

    first, second, third = (moves(step) - moves(0.0)) / step
    ratio = min(third / second, 1.0) if abs(second) > 1e-9 * abs(first) else 0.0
    earlier = np.exp(-1j * frequencies * config.control.period)
    return first + second * earlier / (1 - ratio * earlier)


def pressure_loop(config: Config, law: Law, plant: LinearPlant) -> Loop:
    """The loop opened at the drive's command, with the recycle valve at rest."""
    frequencies, names = frequency_grid(config), config.dynamics.state_names
    states = plant.response(config.dynamics.command_names.index(DRIVE), frequencies)
    response = sum(
        -_law_response(config, law, plant, i, frequencies)
        * states[:, i]
        * _lag(config, name if name == DRIVE else PRESSURE, frequencies)
        for i, name in enumerate(names)
        if name != VALVE
    )
    return Loop(plant.label, frequencies, response * _delay(config, DRIVE, frequencies))


def margin_response(config: Config, plant: LinearPlant) -> Response:
    """From the share of the recycle valve's capacity that is commanded, to the measured surge margin."""
    frequencies, valve = frequency_grid(config), config.dynamics.command_names.index(VALVE)
    trim, opening = config.model.trim(VALVE), plant.point.commands[valve]
    travel_per_share = 0.02 / (trim.share(opening + 0.01) - trim.share(opening - 0.01))
    sensor = next(iter(config.flow_sensors(config.model.machines[0])), VALVE)
    response = plant.response(valve, frequencies) @ plant.margin_slopes * travel_per_share
    return response * _lag(config, sensor, frequencies) * _delay(config, VALVE, frequencies)
