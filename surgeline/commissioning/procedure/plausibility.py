"""Checking readings against what physics allows, and naming the likely mistake behind one that is wrong."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE, Envelope
from surgeline_core import units
from surgeline_core.config.validated import Config
from surgeline_core.units import ATMOSPHERE, Dimension

AMBIENT_SHARES = (0.7, 1.25)  # a suction or a back pressure may be this many times its nominal value
TEMPERATURE_BAND = 70.0  # K, either side of the nominal value
PRESSURE_BAND = 0.05  # pressures that should be equal may differ by this share
STANDSTILL_SHARE = 0.05  # a shaft stands below this share of its top speed
SPEED_BAND = 0.25  # a speed may differ from its command by this share
LEAST_HEAD_SHARE = 0.15  # a running machine gives at least this share of its map's highest pressure rise
MOST_HEAD_SHARE = 1.3
LARGEST_FLOW_ZERO = 0.05  # of the transmitter's span
POSITION_BAND = 0.25  # a valve may be this far from its command
_ZERO_CELSIUS = 273.15
# Factors by which a wrong unit makes a reading too large, and the units that are confused.
_FACTORS: dict[Dimension, dict[float, str]] = {
    units.PRESSURE: {
        14.504: "psi and bar",
        10: "bar and MPa",
        100: "kPa and bar",
        1e3: "mbar and bar",
        1e5: "Pa and bar",
    },
    units.SPEED: {60: "rpm and Hz", 60 / math.tau: "rpm and rad/s", 1e3: "rpm and krpm"},
    units.FRACTION: {100: "per cent and shares of 1"},
}


def name_of(config: Config, signal: str) -> str:
    """Return a signal's name for a message, with its label on the rig if it has one."""
    part = config.actuators.get(signal) or config.sensors.get(signal)
    return f"{signal} ({part.label})" if part and part.label else signal


def whole_percent(share: float) -> str:
    """Format a share of 1 in whole per cent."""
    return f"{100 * share:z.0f} %"


def _explanations(reading: float, dimension: Dimension) -> Iterator[tuple[float, str]]:
    """Yield the true value that each usual mistake would hide behind this reading, and that mistake."""
    if dimension == units.PRESSURE:
        yield (
            reading + ATMOSPHERE,
            'a gauge pressure that is entered as absolute; give its tag a gauge unit, such as "barg"',
        )
        yield reading - ATMOSPHERE, 'an absolute pressure that is entered as gauge; give its tag a unit such as "bar"'
    if dimension == units.TEMPERATURE:
        yield reading + _ZERO_CELSIUS, 'degrees Celsius that are entered as kelvins; give its tag the unit "degC"'
        yield reading - _ZERO_CELSIUS, 'kelvins that are entered as degrees Celsius; give its tag the unit "K"'
    yield -reading, "a wrong sign"
    for factor, confused in _FACTORS.get(dimension, {}).items():
        for true in (reading / factor, reading * factor):
            yield true, f"a wrong unit or scale, as if {confused} were confused"


def out_of_band(config: Config, signal: str, reading: float, low: float, high: float, state: str) -> str | None:
    """Say what is wrong if a sensor's SI reading is not from `low` to `high`. `state` says when it was taken."""
    if low <= reading <= high:
        return None
    dimension = config.model.signals[signal].dimension
    low_text, high_text, value = (f"{number / dimension.scale:.4g}" for number in (low, high, reading))
    mistakes = (mistake for true, mistake in _explanations(reading, dimension) if low <= true <= high)
    mistake = next(mistakes, None)
    advice = f"It looks like {mistake}" if mistake else "Check the transmitter, and its tag's unit and scale"
    return (
        f"Sensors.{name_of(config, signal)} reads {value} {dimension.display} {state}, where {low_text} to {high_text} "
        f"is expected. {advice}"
    )


class Snapshot:
    """One SI value for each tag of the plant that has one, and what follows from them."""

    def __init__(self, config: Config, values: Mapping[str, float]) -> None:
        self._config, self._values = config, values
        self._drive = config.actuators[DRIVE]
        self._command = values.get(f"Commands.{DRIVE}", math.nan)

    def _reading(self, signal: str) -> float:
        return self._values.get(f"Sensors.{signal}", math.nan)

    def _ambient_band(self, signal: str) -> tuple[float, float]:
        nominal = self._config.disturbances[signal].nominal
        return AMBIENT_SHARES[0] * nominal, AMBIENT_SHARES[1] * nominal

    def _ambient(self, signal: str) -> tuple[float, float]:
        """Return the least and the most that a suction or a back pressure can be, in Pa."""
        low, high = self._ambient_band(signal)
        reading = self._reading(signal)
        return (reading, reading) if low <= reading <= high else (low, high)

    @property
    def _resting_pressures(self) -> tuple[float, float]:
        ends = [*self._ambient("suction_pressure"), *self._ambient("back_pressure")]
        return (1 - PRESSURE_BAND) * min(ends), (1 + PRESSURE_BAND) * max(ends)

    @property
    def is_turning(self) -> bool:
        """Whether the shaft turns: its transmitter says so, or else its command and the pressure do."""
        is_commanded = self._command > STANDSTILL_SHARE * self._drive.max
        has_pressure = self._reading(PRESSURE) > self._resting_pressures[1]
        return abs(self._reading(DRIVE)) > STANDSTILL_SHARE * self._drive.max or (is_commanded and has_pressure)

    def _bands(self) -> Iterator[tuple[str, float, float]]:
        """Yield each signal, with the least and the most that it can be."""
        config = self._config
        for signal in ("suction_pressure", "back_pressure"):
            yield signal, *self._ambient_band(signal)
        if "suction_temperature" in config.disturbances:
            nominal = config.disturbances["suction_temperature"].nominal
            yield "suction_temperature", nominal - TEMPERATURE_BAND, nominal + TEMPERATURE_BAND
        if not self.is_turning:
            yield PRESSURE, *self._resting_pressures
        elif self._command >= self._drive.min:
            yield DRIVE, (1 - SPEED_BAND) * self._command, (1 + SPEED_BAND) * self._command
            envelope = Envelope(config)
            head = envelope.peak_pressure(self._command) / envelope.suction - 1
            low, high = self._ambient("suction_pressure")
            yield PRESSURE, low * (1 + LEAST_HEAD_SHARE * head), high * (1 + MOST_HEAD_SHARE * head)

    def _flow_problems(self) -> Iterator[tuple[str, str]]:
        config = self._config
        for name in config.flow_sensors(config.model.machines[0]):
            reading, show = self._reading(name), config.model.signals[name].dimension.show
            tag = f"Sensors.{name_of(config, name)}"
            if not self.is_turning and reading > LARGEST_FLOW_ZERO * config.sensors[name].span:
                yield (
                    name,
                    f"{tag} reads {show(reading)} at standstill: the flow transmitter is dead, or its zero is wrong",
                )
            elif self._command >= self._drive.min and self.is_turning and reading <= 3 * config.sensors[name].deviation:
                yield (
                    name,
                    f"{tag} shows no flow while the machine runs: the flow transmitter is dead, or its sign is wrong",
                )

    def _position_problems(self) -> Iterator[tuple[str, str]]:
        """While the machine stands, a stroke tells more. So only a running machine's valves are judged here."""
        for name, group in ((VALVE, "Commands"), (THROTTLE, "Disturbances")):
            command, position = self._values.get(f"{group}.{name}", math.nan), self._reading(name)
            if self.is_turning and abs(position - command) > POSITION_BAND:
                yield name, position_problem(self._config, name, command, position)

    def problems(self) -> dict[str, str]:
        """Return what is wrong, by tag."""
        state = "while the machine runs" if self.is_turning else "at standstill"
        found = dict((*self._flow_problems(), *self._position_problems()))
        for signal, low, high in self._bands():
            reading = self._reading(signal)
            if not np.isnan(reading) and (problem := out_of_band(self._config, signal, reading, low, high, state)):
                found[signal] = problem
        return {f"Sensors.{signal}": problem for signal, problem in found.items()}


def position_problem(config: Config, valve: str, command: float, position: float) -> str:
    """Name the fault of a valve that rests at a `position` far from its `command`. Both are shares of 1."""
    facts = f"{name_of(config, valve)} is at {whole_percent(position)} under a command of {whole_percent(command)}"
    if command > POSITION_BAND and abs(100 * position - command) < POSITION_BAND / 5:
        return f"{facts}: its position has a wrong scale, as if per cent and shares of 1 were confused"
    if abs(position - (1 - command)) < POSITION_BAND / 5:
        return f"{facts}: the valve is reversed, or stuck"
    return f"{facts}: the valve is stuck, or its position transmitter is wrong"
