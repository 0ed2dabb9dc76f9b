"""The settings of a config that can be fitted to a run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import casadi as ca

from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.identification.run_log import MAP_OFFSET
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError, unknown
from surgeline_core.physics.model import Expression
from surgeline_core.schema.section import Section, Unit
from surgeline_core.units import NUMBER, TIME, Dimension

# The prior standard deviation of a map's parameter, as a share of its head. Other parameters have a factor of e.
MAP_PRIOR = 0.15
# The prior standard deviations of a dead time, in s, and of a dead band, as a share of the range. Both may be zero.
DEAD_TIME_PRIOR = 0.3
DEADBAND_PRIOR = 0.02
# Below these, a fitted dead time or dead band is written as zero.
NEGLIGIBLE_DEAD_TIME = 0.005
NEGLIGIBLE_DEADBAND = 0.0005
RANGEABILITIES = (1.01, 1000.0)  # what a config accepts
SectionT = TypeVar("SectionT", bound=Section)


@dataclass(frozen=True)
class Unknown:
    """One setting to fit.

    The fit does not vary the value itself, but a normalised number z. At z = 0 the value is the config's, and z = 1
    is one prior standard deviation away from it.

    Attributes:
        name: The short name that `--fit` and the report use.
        key: The dotted key in the config.
        start: The config's value, in SI units.
        prior: The standard deviation before any data: of the value if `additive`, or else of its logarithm.
        additive: Whether the value may be zero or negative. If not, it is fitted on a logarithmic scale.
        by_default: Whether it is fitted when `--fit` names nothing.
        is_limit: Whether it is an upper limit, which has no effect on a run that stays below it.
        negligible: A value below this is written as zero.
        bounds: The least and the largest value that are written.
    """

    name: str
    key: str
    dimension: Dimension
    start: float
    prior: float = 1.0
    additive: bool = False
    by_default: bool = True
    is_limit: bool = False
    negligible: float = -math.inf
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def value(self, z: Expression) -> Expression:
        """Return the value at z, in SI units."""
        if self.additive:
            return self.start + self.prior * z
        return self.start * ca.exp(self.prior * z)

    def deviation(self, z: float, z_deviation: float) -> float:
        """Convert a standard deviation of z into one of the value, in SI units."""
        # σ_value = d(value)/dz · σ_z
        return self.prior * z_deviation * (1.0 if self.additive else self.value(z))

    def written(self, value: float) -> str | float:
        """Format an SI value as a config holds it."""
        value = 0.0 if value < self.negligible else min(max(value, self.bounds[0]), self.bounds[1])
        shown = rounded(value / self.dimension.scale, 5)
        return f"{shown:g} {self.dimension.display}" if self.dimension.display else shown


def _parameters(section: Section, prefix: str = "") -> Iterator[Unknown]:
    """Yield each positive, finite quantity of the model's parameters. Those with a `prefix` belong to a map."""
    for field, info in type(section).model_fields.items():
        value = getattr(section, field)
        name = prefix + field
        units = [item for item in info.metadata if isinstance(item, Unit)]
        if isinstance(value, Section):
            yield from _parameters(value, f"{name}.")
        elif isinstance(value, float) and units and 0 < value < math.inf:
            prior = MAP_PRIOR if prefix else 1.0
            by_default = name.endswith(("_volume", "_constant", ".head_scale"))
            yield Unknown(name, f"parameters.{name}", units[0].dimension(), value, prior, by_default=by_default)


def _replaced_constants(config: Config) -> dict[str, list[str]]:
    """Find the valve constants that have no effect, because each valve that uses one has its own Kvs or Cv.

    Returns:
        For each such constant, the names of the unknowns that replace it.
    """
    capacity_of = {capacity.name.partition(".")[0]: capacity.name for capacity in _capacities(config)}
    valves_using: dict[str, list[str]] = {}
    for valve, constant in config.model.valves.items():
        valves_using.setdefault(constant, []).append(valve)
    return {
        constant: [capacity_of[valve] for valve in valves]
        for constant, valves in valves_using.items()
        if all(valve in capacity_of for valve in valves)
    }


def _capacities(config: Config) -> Iterator[Unknown]:
    for name, valve in config.model.hardware.valves.items():
        for field, value in (("kvs", valve.kvs), ("cv", valve.cv)):
            if value is not None:
                yield Unknown(f"{name}.{field}", f"valves.{name}.{field}", NUMBER, value)


def _rangeabilities(config: Config) -> Iterator[Unknown]:
    for name, valve in config.model.hardware.valves.items():
        if valve.trim == "equal_percentage":
            key = f"{name}.rangeability"
            yield Unknown(key, f"valves.{key}", NUMBER, valve.rangeability, bounds=RANGEABILITIES)


def _transmitter_lags(config: Config) -> Iterator[Unknown]:
    """Yield the lags of the gas's transmitters. They act much like the volume, so they are fitted only on request."""
    for name, sensor in config.sensors.items():
        if sensor.lag > 0 and name not in (*config.actuators, *config.disturbances):
            yield Unknown(f"{name}.lag", f"sensors.{name}.lag", TIME, sensor.lag, by_default=False)


def _actuator_unknowns(config: Config, name: str) -> Iterator[Unknown]:
    actuator = config.actuators[name]
    dimension = config.model.signals[name].dimension
    per_second = dimension.per_second()
    if actuator.lag > 0:
        yield Unknown(f"{name}.lag", f"actuators.{name}.lag", TIME, actuator.lag)
    # A data sheet often leaves these two out. A valve's position transmitter shows them all the same.
    is_measured_valve = name in config.model.valves and name in config.sensors and actuator.lag > 0
    for field, unit, start, prior, negligible in (
        ("dead_time", TIME, actuator.dead_time, max(DEAD_TIME_PRIOR, actuator.dead_time), NEGLIGIBLE_DEAD_TIME),
        ("deadband", dimension, actuator.deadband, DEADBAND_PRIOR * actuator.span, NEGLIGIBLE_DEADBAND * actuator.span),
    ):
        by_default = is_measured_valve or (field == "dead_time" and start > 0)
        key = f"{name}.{field}"
        yield Unknown(
            key, f"actuators.{key}", unit, start, prior, additive=True, by_default=by_default, negligible=negligible
        )
    # A single rate is often only the controller's limit. Two rates describe the actuator's own stroke.
    has_stroke = actuator.fall_rate is not None
    for field, rate in (("rate", actuator.rate), ("fall_rate", actuator.fall_rate or math.inf)):
        if actuator.lag > 0 and rate < math.inf:
            key = f"actuators.{name}.{field}"
            yield Unknown(f"{name}.{field}", key, per_second, rate, by_default=has_stroke, is_limit=True)


def _all_unknowns(config: Config) -> Iterator[Unknown]:
    replaced = _replaced_constants(config)
    yield from (unknown for unknown in _parameters(config.model.parameters) if unknown.name not in replaced)
    yield from _capacities(config)
    yield from _rangeabilities(config)
    for name, disturbance in config.disturbances.items():
        if name.startswith(MAP_OFFSET):
            # The presets give it a range of ±40 % of the head, so the head is span / 0.8.
            prior = MAP_PRIOR * disturbance.span / 0.8
            yield Unknown(name, f"disturbances.{name}.nominal", NUMBER, disturbance.nominal, prior, additive=True)
    for name in config.actuators:
        yield from _actuator_unknowns(config, name)
    yield from _transmitter_lags(config)


def choose_unknowns(config: Config, requested: Sequence[str]) -> list[Unknown]:
    """Return the settings to fit. Raises BadInputError for a name that cannot be fitted.

    Args:
        requested: Short names or config keys; one text may list several, separated by commas. If it is empty, the
            volumes, the valves, the actuators' times and the map's correction are fitted.
    """
    candidates = list(_all_unknowns(config))
    names = {name.strip().lower() for text in requested for name in text.split(",")}
    if not names:
        return [candidate for candidate in candidates if candidate.by_default]
    valid_names = {spelling for candidate in candidates for spelling in (candidate.name, candidate.key)}
    for name in sorted(names - valid_names):
        if instead := _replaced_constants(config).get(name.removeprefix("parameters.")):
            raise BadInputError(f"--fit: {name} has no effect in this config; fit {' and '.join(instead)}")
        raise BadInputError(f"--fit: {unknown('parameter', name, (candidate.name for candidate in candidates))}")
    return [candidate for candidate in candidates if candidate.name in names or candidate.key in names]


def with_values(section: SectionT, values: Mapping[str, Expression], prefix: str = "parameters.") -> SectionT:
    """Return a copy of a config's section with some fields replaced. They are not validated, so they may be symbols.

    Args:
        values: The new values, by dotted key. Keys outside this section are ignored.
        prefix: The section's own dotted key, with a dot at its end.
    """
    changed = {}
    for field in type(section).model_fields:
        if prefix + field in values:
            changed[field] = values[prefix + field]
        elif isinstance(inner := getattr(section, field), Section):
            changed[field] = with_values(inner, values, f"{prefix}{field}.")
    return section.model_copy(update=changed)
