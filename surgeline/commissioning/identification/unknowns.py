"""The settings of a config that a run can be asked to determine."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import casadi as ca

from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.identification.run_log import MAP_OFFSET
from surgeline_core.config.load import Config
from surgeline_core.errors import BadInputError, unknown
from surgeline_core.physics.model import Expression
from surgeline_core.schema.section import Section, Unit
from surgeline_core.units import NUMBER, TIME, Dimension

# How far off a config is thought to be before any data: a factor of e, but a map only by this share of its head.
MAP_DOUBT = 0.15
SectionT = TypeVar("SectionT", bound=Section)


@dataclass(frozen=True)
class Unknown:
    """The fit moves a number z from 0, in units of the `doubt`: value = start·exp(doubt·z), or start + doubt·z."""

    name: str
    key: str
    dimension: Dimension
    start: float
    doubt: float = 1.0
    additive: bool = False
    usual: bool = True  # fitted unless --fit says otherwise
    is_limit: bool = False  # an upper limit, which has no effect on a run that stays below it

    def value(self, z: Expression) -> Expression:
        return self.start + self.doubt * z if self.additive else self.start * ca.exp(self.doubt * z)

    def deviation(self, z: float, z_deviation: float) -> float:
        return self.doubt * z_deviation * (1.0 if self.additive else self.value(z))

    def written(self, value: float) -> str | float:
        """As a config holds it."""
        shown = rounded(value / self.dimension.scale, 5)
        return f"{shown:g} {self.dimension.display}" if self.dimension.display else shown


def _parameters(section: Section, prefix: str = "") -> Iterator[Unknown]:
    for field, info in type(section).model_fields.items():
        value, name = getattr(section, field), prefix + field
        units = [item for item in info.metadata if isinstance(item, Unit)]
        if isinstance(value, Section):
            yield from _parameters(value, f"{name}.")
        elif isinstance(value, float) and units and 0 < value < math.inf:
            doubt = MAP_DOUBT if prefix else 1.0
            usual = name.endswith(("_volume", "_constant", ".head_scale"))
            yield Unknown(name, f"parameters.{name}", units[0].dimension(), value, doubt, usual=usual)


def _replaced_constants(config: Config) -> dict[str, list[str]]:
    """The model's valve constants that have no effect, each with the names of the Kvs or Cv that stand in for it."""
    model = config.model
    given = {unknown.name.partition(".")[0]: unknown.name for unknown in _capacities(config)}
    users = {constant: [v for v in model.valves if model.valves[v] == constant] for constant in model.valves.values()}
    return {constant: [given[v] for v in valves] for constant, valves in users.items() if given.keys() >= set(valves)}


def _capacities(config: Config) -> Iterator[Unknown]:
    for name, valve in config.model.hardware.valves.items():
        for field, value in (("kvs", valve.kvs), ("cv", valve.cv)):
            if value is not None:
                yield Unknown(f"{name}.{field}", f"valves.{name}.{field}", NUMBER, value)


def _actuator_unknowns(config: Config, name: str) -> Iterator[Unknown]:
    actuator, per_second = config.actuators[name], config.model.signals[name].dimension.per_second()
    for field, time in (("lag", actuator.lag), ("dead_time", actuator.dead_time)):
        if time > 0:
            yield Unknown(f"{name}.{field}", f"actuators.{name}.{field}", TIME, time)
    # A single rate is often only the controller's limit. Two rates describe the actuator's own stroke.
    has_stroke = actuator.fall_rate is not None
    for field, rate in (("rate", actuator.rate), ("fall_rate", actuator.fall_rate or math.inf)):
        if actuator.lag > 0 and rate < math.inf:
            key = f"actuators.{name}.{field}"
            yield Unknown(f"{name}.{field}", key, per_second, rate, usual=has_stroke, is_limit=True)


def _all_unknowns(config: Config) -> Iterator[Unknown]:
    replaced = _replaced_constants(config)
    yield from (unknown for unknown in _parameters(config.model.parameters) if unknown.name not in replaced)
    yield from _capacities(config)
    for name, disturbance in config.disturbances.items():
        if name.startswith(MAP_OFFSET):
            doubt = MAP_DOUBT * disturbance.span / 0.8  # the presets let it range over ±40 % of the head
            yield Unknown(name, f"disturbances.{name}.nominal", NUMBER, disturbance.nominal, doubt, additive=True)
    for name in config.actuators:
        yield from _actuator_unknowns(config, name)


def choose_unknowns(config: Config, wanted: Sequence[str]) -> list[Unknown]:
    """Those named, by their short name or their config key; or else volumes, valves, lags and the map's correction."""
    known = list(_all_unknowns(config))
    names = {name.strip().lower() for text in wanted for name in text.split(",")}
    for name in sorted(names - {spelling for u in known for spelling in (u.name, u.key)}):
        if instead := _replaced_constants(config).get(name.removeprefix("parameters.")):
            raise BadInputError(f"--fit: {name} has no effect in this config; fit {' and '.join(instead)}")
        raise BadInputError(f"--fit: {unknown('parameter', name, (u.name for u in known))}")
    return [u for u in known if ({u.name, u.key} & names if names else u.usual)]


def with_values(section: SectionT, values: Mapping[str, Expression], prefix: str = "parameters.") -> SectionT:
    """The section with symbols in place of some numbers."""
    changed = {}
    for field in type(section).model_fields:
        if prefix + field in values:
            changed[field] = values[prefix + field]
        elif isinstance(inner := getattr(section, field), Section):
            changed[field] = with_values(inner, values, f"{prefix}{field}.")
    return section.model_copy(update=changed)
