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
from surgeline_core.config.load import DEFAULT_CONFIG, load_config
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import plant_tags
from surgeline_core.schema.section import Delay, Duration, Key, Section, SettingError, Speed, at_key, validate
from surgeline_core.tags import HEARTBEAT, Kind, Tag, find_tag
from surgeline_core.trace import Array, Trace
from surgeline_core.units import parse_quantity

MAX_SCANS = 2_000_000
_SHOWN_ON_REQUEST = ("Faults.", "Emulator.lateness", "Timing.datagrams", *(f"{group}." for group in INTERNAL_GROUPS))


class _EventTable(Section):
    """One `[[event]]` table as written. Its values are parsed later, because their unit depends on the tag."""

    at: Delay
    tag: str
    to: Any = None
    over: Delay = 0.0
    amplitude: Any = None
    frequency: Speed | None = None
    until: Duration | None = None
    refused: bool = False


class _ScenarioFile(Section):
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
    """A change of one tag: a step, a ramp, or a sine round the value that the tag has at the start.

    Attributes:
        at: The start, in s.
        until: The end, in s. It equals `at` for a step, and is infinite for a sine without an end.
        to: The final value of a step or ramp, in SI.
        amplitude: The amplitude of a sine, in SI.
        frequency: The angular frequency of a sine, in rad/s. It is 0 for a step or ramp.
        refused: The controller is expected to refuse the write.
    """

    tag: Tag
    at: float
    until: float
    to: float = math.nan
    amplitude: float = 0.0
    frequency: float = 0.0
    refused: bool = False

    def value(self, time: float, start: float) -> float:
        """The tag's SI value at `time` (in s, from `at` on), if it had the value `start` at `at`."""
        if self.frequency:
            swing = self.amplitude * math.sin(self.frequency * (time - self.at)) if time < self.until else 0.0
            return min(max(start + swing, self.tag.low), self.tag.high)
        if time >= self.until:
            return self.to
        return start + (self.to - start) * (time - self.at) / (self.until - self.at)


@dataclass(frozen=True)
class Scenario:
    """A scenario file, loaded and validated.

    Attributes:
        config: The config, with the scenario's and the command line's settings applied.
        duration: The length of a run, in s.
        seed: The seed of the emulator's noise.
        initial: The SI values at the start, by tag name. It always has `Control.mode`.
        events: The events, sorted by their start.
        tags: The plant's and the controller's tags, by name.
        document: The file itself, for error messages and reports.
    """

    name: str
    description: str
    config: Config
    duration: float
    seed: int
    initial: dict[str, float]
    events: list[Event]
    expectations: list[Expectation]
    tags: dict[str, Tag]
    document: Document

    def initial_of(self, group: str) -> dict[str, float]:
        """The initial values of one group of tags, by signal name."""
        return {name.partition(".")[2]: value for name, value in self.initial.items() if name.startswith(f"{group}.")}

    @cached_property
    def _named_tags(self) -> set[str]:
        expected = (name for expectation in self.expectations for name in expectation.tag_names)
        return {*self.initial, *(event.tag.name for event in self.events), *expected}

    def shows(self, name: str) -> bool:
        """Whether a tag belongs in the trace. Faults and internal tags do so only if the scenario names them."""
        return name in self._named_tags or not name.startswith(_SHOWN_ON_REQUEST)

    def trace(self, times: Array, columns: dict[str, Array]) -> Trace:
        """Make the trace of a run from its times, in s, and its SI columns.

        Each action that the scenario names is added to `columns`. Its column is 1 in the rows where it is called.
        """
        for action in ACTIONS:
            if action.name in self._named_tags:
                moments = [event.at for event in self.events if event.tag.name == action.name and event.to]
                rows = np.searchsorted(times + 1e-9, moments)
                columns[action.name] = np.isin(np.arange(len(times)), rows).astype(float)
        return Trace(times, {name: self.tags[name] for name in columns}, columns)

    def start(self) -> OperatingPoint:
        """The steady state that `[initial]` implies."""
        commands = self.initial_of("Commands") | self.initial_of("Manual")
        arguments = (self.initial_of("Setpoints"), self.initial_of("Disturbances"), commands)
        with self.document.locating_errors():
            return at_key(("initial",), operating_point, self.config, self.config.true_dynamics, *arguments)


def scenario_tags(config: Config) -> dict[str, Tag]:
    """The controller's tags and the plant's, by name."""
    return {tag.name: tag for tag in (*Layout(config).tags, *ACTIONS, *plant_tags(config))}


def _parse_value(tag: Tag, written: object, key: Key) -> float:
    return at_key(key, lambda: tag.checked(tag.parse(written)))


def _writable_tag(tags: dict[str, Tag], name: str, key: Key) -> Tag:
    tag = at_key(key, find_tag, tags.values(), name)
    if tag.writer is None or tag.name == HEARTBEAT:
        raise SettingError(key, f"{tag.name} cannot be written")
    return tag


def _read_event(table: Table, tags: dict[str, Tag], duration: float, key: Key) -> Event:
    event = validate(_EventTable, table, key)
    tag = _writable_tag(tags, event.tag, (*key, "tag"))
    if event.at > duration:
        raise SettingError((*key, "at"), f"is after the end of the scenario, at {duration:g} s")
    is_sine = event.amplitude is not None and event.frequency is not None and event.to is None and not event.over
    if not is_sine and (event.to is None or event.amplitude is not None or event.frequency or event.until):
        raise SettingError(key, "give `to` for a step, `to` and `over` for a ramp, or `amplitude` and `frequency`")
    if (is_sine or event.over) and tag.kind is not Kind.ANALOG:
        raise SettingError((*key, "tag"), f"{tag.name} can only be stepped")
    if not is_sine:
        return Event(
            tag, event.at, event.at + event.over, _parse_value(tag, event.to, (*key, "to")), refused=event.refused
        )
    if event.until is not None and event.until <= event.at:
        raise SettingError((*key, "until"), "must be later than `at`")
    amplitude = at_key((*key, "amplitude"), parse_quantity, event.amplitude, tag.dimension, difference=True)
    return Event(tag, event.at, event.until or math.inf, amplitude=amplitude, frequency=event.frequency or 0.0)


def _load_scenario_config(
    file: _ScenarioFile, path: Path, source: str, overrides: Sequence[Layer], config: str | None
) -> Config:
    """Load the scenario's config, or `config` in its place. Apply the file's settings, then `overrides`."""
    own = [Layer.setting(key, value, f"{source}: set") for key, value in flattened(file.set).items() if split_key(key)]
    initial = {key.lower(): value for key, value in flattened(file.initial).items()}
    if "control.law" in initial:  # as a setting, so that --law can override it
        own.append(Layer.setting("control.law", initial["control.law"], f"{source}: initial"))
    if config is not None:
        return load_config(config, [*own, *overrides])
    at_key(("config",), locate, "presets", file.config, path.parent)
    return load_config(file.config, [*own, *overrides], path.parent)


def _initial_values(file: _ScenarioFile, tags: dict[str, Tag]) -> dict[str, float]:
    initial = {"Control.mode": tags["Control.mode"].parse("auto")}
    for written, value in flattened(file.initial).items():
        key = ("initial", written)
        tag = _writable_tag(tags, written, key)
        initial[tag.name] = _parse_value(tag, value, key)
    initial.pop("Control.law", None)  # it has become a setting of the config
    return initial


def load_scenario(
    name: str, overrides: Sequence[Layer] = (), *, duration: float | None = None, config: str | None = None
) -> Scenario:
    """Load and validate a scenario. Raises BadInputError.

    Args:
        name: The name of a shipped scenario, or the path of a file.
        overrides: Config layers that take priority over the scenario's own settings.
        duration: The length of the run in s, in place of the file's.
        config: A preset or the path of a config, in place of the one that the file names.
    """
    try:
        path = locate("scenarios", name)
    except ValueError as error:
        raise BadInputError(str(error)) from None
    layer = Layer.read(path)
    document = Document((layer,))
    with document.locating_errors():
        file = validate(_ScenarioFile, layer.table)
        loaded = _load_scenario_config(file, path, layer.source, overrides, config)
        if config is not None:  # a sweep writes its runs from this table
            layer.table["config"] = config if config in shipped("presets") else str(Path(config).resolve())
        length = duration or file.duration
        if length / loaded.control.period > MAX_SCANS:
            raise SettingError(("duration",), f"{length:g} s is more than the limit of {MAX_SCANS} scans")
        tags = scenario_tags(loaded)
        initial = _initial_values(file, tags)
        events = [_read_event(table, tags, file.duration, ("event", i)) for i, table in enumerate(file.event)]
        expectations = [read_expectation(t, tags, file.duration, ("expect", i)) for i, t in enumerate(file.expect)]
    title = name if name != str(path) and not Path(name).suffix else path.stem
    events.sort(key=lambda event: event.at)
    return Scenario(title, file.description, loaded, length, file.seed, initial, events, expectations, tags, document)
