"""Scenario files: a config, a starting point, events and expectations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from controller_service.scan.layout import ACTIONS, INTERNAL_GROUPS, Layout
from surgeline.scenarios.expectations import Expectation, read_expectation
from surgeline_core.analysis.steady_state import OperatingPoint, operating_point
from surgeline_core.config.document import Document, Layer, Table, flattened, locate, shipped, split_key
from surgeline_core.config.load import DEFAULT_CONFIG, Config, load_config
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import plant_tags
from surgeline_core.schema.section import Delay, Duration, Key, Section, SettingError, Speed, at_key, validate
from surgeline_core.tags import HEARTBEAT, Kind, Tag, find_tag
from surgeline_core.trace import Array, Trace
from surgeline_core.units import parse_quantity

MAX_SCANS = 2_000_000
_SHOWN_ON_REQUEST = ("Faults.", "Emulator.lateness", "Timing.datagrams", *(f"{group}." for group in INTERNAL_GROUPS))


class _Event(Section):
    at: Delay
    tag: str
    to: Any = None
    over: Delay = 0.0
    amplitude: Any = None
    frequency: Speed | None = None
    until: Duration | None = None
    refused: bool = False


class _File(Section):
    description: str = ""
    config: str = DEFAULT_CONFIG
    duration: Duration
    seed: Annotated[int, Field(ge=0)] = 1
    set: Table = Field(default_factory=dict)
    initial: Table = Field(default_factory=dict)
    event: list[Table] = Field(default_factory=list)
    expect: list[Table] = Field(default_factory=list)


@dataclass(frozen=True)
class Event:
    """A step, a ramp (`until` later than `at`), or a sine round the tag's present value."""

    tag: Tag
    at: float
    until: float
    to: float = math.nan
    amplitude: float = 0.0
    frequency: float = 0.0
    refused: bool = False  # the controller is expected to refuse this

    def value(self, time: float, start: float) -> float:
        """The tag's value at a time from `at` on, if it had `start` then."""
        if self.frequency:
            swing = self.amplitude * math.sin(self.frequency * (time - self.at)) if time < self.until else 0.0
            return min(max(start + swing, self.tag.low), self.tag.high)
        return self.to if time >= self.until else start + (self.to - start) * (time - self.at) / (self.until - self.at)


@dataclass(frozen=True)
class Scenario:
    name: str
    description: str
    config: Config
    duration: float
    seed: int
    initial: dict[str, float]
    events: list[Event]
    expectations: list[Expectation]
    tags: dict[str, Tag]  # the plant's and the controller's
    document: Document

    def initial_of(self, group: str) -> dict[str, float]:
        """The initial values of one group of tags, by signal name."""
        return {name.partition(".")[2]: value for name, value in self.initial.items() if name.startswith(f"{group}.")}

    @cached_property
    def _named(self) -> set[str]:
        expected = (name for expectation in self.expectations for name in expectation.tag_names)
        return {*self.initial, *(event.tag.name for event in self.events), *expected}

    def shows(self, name: str) -> bool:
        """Whether a tag belongs in the trace. Faults and internal tags do only where the scenario names them."""
        return name in self._named or not name.startswith(_SHOWN_ON_REQUEST)

    def trace(self, times: Array, columns: dict[str, Array]) -> Trace:
        """The columns, and one for each action that the scenario names, which is 1 when it is called."""
        for action in ACTIONS:
            if action.name in self._named:
                moments = [event.at for event in self.events if event.tag.name == action.name and event.to]
                rows = np.searchsorted(times + 1e-9, moments)
                columns[action.name] = np.isin(np.arange(len(times)), rows).astype(float)
        return Trace(times, {name: self.tags[name] for name in columns}, columns)

    def start(self) -> OperatingPoint:
        """The steady state that `[initial]` implies."""
        commands = self.initial_of("Commands") | self.initial_of("Manual")
        arguments = (self.initial_of("Setpoints"), self.initial_of("Disturbances"), commands)
        with self.document.blame():
            return at_key(("initial",), operating_point, self.config, self.config.true_dynamics, *arguments)


def scenario_tags(config: Config) -> dict[str, Tag]:
    """The controller's tags and the plant's, by name."""
    return {tag.name: tag for tag in (*Layout(config).tags, *ACTIONS, *plant_tags(config))}


def _value(tag: Tag, written: object, key: Key) -> float:
    return at_key(key, lambda: tag.checked(tag.parse(written)))


def _writable(tags: dict[str, Tag], name: str, key: Key) -> Tag:
    tag = at_key(key, find_tag, tags.values(), name)
    if tag.writer is None or tag.name == HEARTBEAT:
        raise SettingError(key, f"{tag.name} cannot be written")
    return tag


def _event(table: Table, tags: dict[str, Tag], duration: float, key: Key) -> Event:
    event = validate(_Event, table, key)
    tag = _writable(tags, event.tag, (*key, "tag"))
    if event.at > duration:
        raise SettingError((*key, "at"), f"is after the end of the scenario, at {duration:g} s")
    is_sine = event.amplitude is not None and event.frequency is not None and event.to is None and not event.over
    if not is_sine and (event.to is None or event.amplitude is not None or event.frequency or event.until):
        raise SettingError(key, "give `to` for a step, `to` and `over` for a ramp, or `amplitude` and `frequency`")
    if (is_sine or event.over) and tag.kind is not Kind.ANALOG:
        raise SettingError((*key, "tag"), f"{tag.name} can only be stepped")
    if not is_sine:
        return Event(tag, event.at, event.at + event.over, _value(tag, event.to, (*key, "to")), refused=event.refused)
    if event.until is not None and event.until <= event.at:
        raise SettingError((*key, "until"), "must be later than `at`")
    amplitude = at_key((*key, "amplitude"), parse_quantity, event.amplitude, tag.dimension, difference=True)
    return Event(tag, event.at, event.until or math.inf, amplitude=amplitude, frequency=event.frequency or 0.0)


def _config(file: _File, path: Path, source: str, overrides: Sequence[Layer], config: str | None) -> Config:
    own = [Layer.setting(key, value, f"{source}: set") for key, value in flattened(file.set).items() if split_key(key)]
    initial = {key.lower(): value for key, value in flattened(file.initial).items()}
    if "control.law" in initial:  # as a setting, so that --law can override it
        own.append(Layer.setting("control.law", initial["control.law"], f"{source}: initial"))
    if config is not None:
        return load_config(config, [*own, *overrides])
    at_key(("config",), locate, "presets", file.config, path.parent)
    return load_config(file.config, [*own, *overrides], path.parent)


def load_scenario(
    name: str, overrides: Sequence[Layer] = (), *, duration: float | None = None, config: str | None = None
) -> Scenario:
    """Load a shipped scenario or a file. `overrides` lie over its config; `config` replaces that config."""
    try:
        path = locate("scenarios", name)
    except ValueError as error:
        raise BadInputError(str(error)) from None
    layer = Layer.read(path)
    document = Document((layer,))
    with document.blame():
        file = validate(_File, layer.table)
        loaded = _config(file, path, layer.source, overrides, config)
        if config is not None:  # a sweep writes its runs from this table
            layer.table["config"] = config if config in shipped("presets") else str(Path(config).resolve())
        length = duration or file.duration
        if length / loaded.control.period > MAX_SCANS:
            raise SettingError(("duration",), f"{length:g} s is more than the limit of {MAX_SCANS} scans")
        tags = scenario_tags(loaded)
        initial = {"Control.mode": tags["Control.mode"].parse("auto")}
        for written, value in flattened(file.initial).items():
            key = ("initial", written)
            tag = _writable(tags, written, key)
            initial[tag.name] = _value(tag, value, key)
        initial.pop("Control.law", None)
        events = [_event(table, tags, file.duration, ("event", i)) for i, table in enumerate(file.event)]
        expectations = [read_expectation(t, tags, file.duration, ("expect", i)) for i, t in enumerate(file.expect)]
    title = name if name != str(path) and not Path(name).suffix else path.stem
    events.sort(key=lambda event: event.at)
    return Scenario(title, file.description, loaded, length, file.seed, initial, events, expectations, tags, document)
