"""Open-loop frequency responses of the pressure loop and the anti-surge loop, and their margins.

A transmitter's lag counts in full, although the filter makes up for most of it. So these margins are conservative.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller_service.laws.base import Law, Situation
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, VALVE, LinearPlant, Response
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array

# The limit on the peak of |S| = |1/(1 + L)|. It gives a gain margin of at least 2.7 and a phase margin of at least 36°.
MAX_SENSITIVITY = 1.6
# The limit on the peak of |T| = |L/(1 + L)|. It keeps the overshoot small.
MAX_COMPLEMENTARY_SENSITIVITY = 1.3
# The step that measures a law's response, as a share of the state's typical size.
PROBE_STEP = 1e-4


@dataclass(frozen=True)
class Loop:
    """The open-loop response L(jω) at one operating point, with `frequencies` in rad/s."""

    label: str
    frequencies: Array
    response: Response

    @property
    def is_robust(self) -> bool:
        """Whether the closed loop is stable, and the peaks of S and T are within their limits."""
        sensitivity = 1 / (1 + self.response)
        # Nyquist: with a stable plant, the closed loop is stable if 1 + L does not encircle zero.
        final_phase = np.unwrap(np.angle(1 + self.response))[-1]
        return bool(
            np.abs(sensitivity).max() <= MAX_SENSITIVITY
            and np.abs(1 - sensitivity).max() <= MAX_COMPLEMENTARY_SENSITIVITY
            and abs(final_phase) < math.pi
        )


@dataclass(frozen=True)
class Margins:
    """The stability margins of one loop. Each is the least over the operating points.

    Attributes:
        gain: The gain margin, as a factor.
        phase_degrees: The phase margin.
        crossover: The gain crossover frequency, in rad/s. It is NaN if the gain never crosses 1.
        delay: The delay margin, in s.
        loops: The loop at each operating point.
    """

    gain: float
    phase_degrees: float
    crossover: float
    delay: float
    loops: Sequence[Loop]


def margins(loops: Sequence[Loop]) -> Margins:
    """Compute the least stability margins of these loops. A margin that has no limit is infinite."""
    import control

    gains, phases, delays, crossovers = [], [], [], []
    for loop in loops:
        gain, phase, _, _, crossover, _ = control.stability_margins(
            control.frd(loop.response, loop.frequencies, smooth=True), returnall=True
        )
        gains += [factor for factor in gain if factor > 1]
        phases += np.abs(phase).tolist()
        # delay margin = phase margin / crossover frequency
        delays += (np.radians(np.abs(phase)) / crossover).tolist()
        crossovers += crossover[:1].tolist()
    return Margins(
        gain=float(min([math.inf, *gains])),
        phase_degrees=min([math.inf, *phases]),
        crossover=min(crossovers, default=math.nan),
        delay=min([math.inf, *delays]),
        loops=loops,
    )


def frequency_grid(config: Config) -> Array:
    """Return the frequencies at which loops are evaluated, in rad/s. They end just below the Nyquist frequency."""
    return np.geomspace(2e-3, 0.95 * math.pi / config.control.period, 500)


def _command_delay(config: Config, actuator: str, frequencies: Array) -> Response:
    # e^(−jω·T), where T = dead time + the PLC's cycle + one scan to compute + half a scan of zero-order hold
    delay = config.actuators[actuator].dead_time + config.io.cycle + 1.5 * config.control.period
    return np.exp(-1j * frequencies * delay)


def _sensor_lag(config: Config, sensor: str, frequencies: Array) -> Response:
    # 1 / (1 + jω·lag)
    lag = config.sensors[sensor].lag if sensor in config.sensors else 0.0
    return 1 / (1 + 1j * frequencies * lag)


def _law_response(config: Config, law: Law, plant: LinearPlant, state: int, frequencies: Array) -> Response:
    """Measure the law's frequency response from the state with this index to the drive's command.

    The law itself is run for three scans after a small step in that state. Its command then changes by
    Δu = k₁, k₂, k₂·r, k₂·r², …, where r = 1 for a PI, and r < 1 for an MPC with no active limit.
    """
    point = plant.point
    drive = config.dynamics.command_names.index(DRIVE)
    pressure = [point.signals[PRESSURE]]
    control_line = [config.protection.control_line]
    step = PROBE_STEP * config.dynamics.typical[state]

    def command_changes(offset: float) -> Array:
        situation = Situation(list(point.signals.values()), pressure, pressure, point.commands.tolist(), control_line)
        law.engage(situation)
        situation.signals[state] += offset
        commands = [situation.applied[drive]]
        for _ in range(3):
            commands.append(law.command(situation)[drive])
            situation.applied[drive] = commands[-1]
            law.track(situation.applied)
        return np.diff(commands)

    first, second, third = (command_changes(step) - command_changes(0.0)) / step
    ratio = min(third / second, 1.0) if abs(second) > 1e-9 * abs(first) else 0.0
    # C(z) = k₁ + k₂·z⁻¹ / (1 − r·z⁻¹)
    z_inverse = np.exp(-1j * frequencies * config.control.period)
    return first + second * z_inverse / (1 - ratio * z_inverse)


def pressure_loop(config: Config, law: Law, plant: LinearPlant) -> Loop:
    """Return the pressure loop under this law, opened at the drive's command, with the recycle valve at rest."""
    frequencies = frequency_grid(config)
    states = plant.response(config.dynamics.command_names.index(DRIVE), frequencies)
    # L = −Σ over the states (law · plant · sensor lag) · command delay
    # The speed has a sensor of its own. The other states are given the lag of the pressure transmitter.
    response = sum(
        -_law_response(config, law, plant, i, frequencies)
        * states[:, i]
        * _sensor_lag(config, DRIVE if name == DRIVE else PRESSURE, frequencies)
        for i, name in enumerate(config.dynamics.state_names)
        if name != VALVE
    )
    return Loop(plant.label, frequencies, response * _command_delay(config, DRIVE, frequencies))


def margin_response(config: Config, plant: LinearPlant) -> Response:
    """Return the response from the commanded share of the recycle valve's capacity to the measured surge margin."""
    frequencies = frequency_grid(config)
    valve = config.dynamics.command_names.index(VALVE)
    trim = config.model.trim(VALVE)
    opening = plant.point.commands[valve]
    # The inverse of the trim's slope at this opening
    travel_per_share = 0.02 / (trim.share(opening + 0.01) - trim.share(opening - 0.01))
    # Without a flow sensor, the margin is inferred from the valve's position.
    sensor = next(iter(config.flow_sensors(config.model.machines[0])), VALVE)
    response = plant.response(valve, frequencies) @ plant.margin_slopes * travel_per_share
    return response * _sensor_lag(config, sensor, frequencies) * _command_delay(config, VALVE, frequencies)
