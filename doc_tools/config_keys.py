"""The reference of the config's keys, from the classes that validate them and their docstrings."""

import inspect
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from controller_service.laws.base import LawTuning
from doc_tools.markdown import attributes, code, one_line, table
from surgeline_core.config.inputs import Input
from surgeline_core.config.top_level import ConfigFile
from surgeline_core.physics.characteristic import PolynomialMap
from surgeline_core.physics.speed_lines import SpeedLine, SpeedLineMap
from surgeline_core.plugins import installed, load_plugin
from surgeline_core.schema import control, field_io, hardware, services, signals
from surgeline_core.schema.section import Section, Unit
from surgeline_core.schema.tag_mapping import TagMapping

# Each docstring begins with its table's name.
TABLES: dict[str, tuple[type[Section], ...]] = {
    "The hardware": (
        *(hardware.Valve, hardware.FlowElement, signals.Actuator, signals.Sensor),
        *(signals.Disturbance, signals.Setpoint, Input, signals.Interlock),
    ),
    "The link": (field_io.FieldIo, TagMapping, field_io.FieldSecurity, field_io.PubSub),
    "The controller": (
        *(control.Control, control.Protection, control.SurgeDetection, control.Supervision),
        *(control.Estimator, signals.Estimated),
    ),
    "The services": (control.Plant, services.Servers, services.Recorder, control.Realtime),
}
_HEADER = ("Key", "Value", "Default", "Meaning")
_PLAIN_TYPES = {bool: "Boolean", int: "whole number", str: "text", Path: "path"}


def _parts(annotation: object) -> Iterator[Any]:
    """A type, and every type and marker that it is made of."""
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _parts(argument)


def _field_parts(field: FieldInfo) -> list[Any]:
    return [*field.metadata, *_parts(field.annotation)]


def _unit_text(unit: Unit) -> str:
    if unit.of is None:
        return "the signal's unit" + "/s" * unit.per_second
    return unit.dimension().display.replace("*", "·") or "number"


def _value(field: FieldInfo) -> str:
    """What a key takes: its choices, its unit, or its type."""
    parts = _field_parts(field)
    origins = {get_origin(part) for part in parts}
    if words := [word for part in parts if get_origin(part) is Literal for word in get_args(part)]:
        return ", ".join(map(code, words))
    if dict in origins or any(inspect.isclass(part) and issubclass(part, Section) for part in parts):
        return "tables" if tuple in origins else "table"
    units = [_unit_text(part) for part in parts if isinstance(part, Unit)]
    types = [_PLAIN_TYPES[part] for part in parts if inspect.isclass(part) and part in _PLAIN_TYPES]
    text = ", ".join(dict.fromkeys(units or types)) or "quantity"
    return f"list: {text}" if tuple in origins else text


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True, validated_data={})
    if isinstance(default, float):
        unit = next(part for part in _field_parts(field) if isinstance(part, Unit))
        return "no limit" if math.isinf(default) else unit.dimension().show(default)
    if isinstance(default, bool | int):
        return code(json.dumps(default))
    return code(default) if default and isinstance(default, str) else ""


def _keys(section: type[Section], *, besides: type[Section] = Section) -> str:
    """A section's table, without the keys that it shares with `besides`. Raises KeyError for an undescribed key."""
    meanings = attributes(section)
    fields = {key: field for key, field in section.model_fields.items() if key not in besides.model_fields}
    return table(_HEADER, ([code(key), _value(f), _default(f), meanings[key]] for key, f in fields.items()))


def _summary(section: type[Section]) -> str:
    return one_line(inspect.cleandoc(section.__doc__ or "").split("\n\n")[0])


def _named_table(section: type[Section]) -> Iterator[str]:
    name, _, summary = _summary(section).partition(": ")
    entry = re.search(r"\.(<\w+>)", name)
    yield f"### {name.replace(entry[0], '') if entry else name}"
    yield summary[0].upper() + summary[1:] + (f" Each has a table {name}." if entry else "")
    yield _keys(section)


def _top_level() -> Iterator[str]:
    meanings, fields = attributes(ConfigFile), ConfigFile.model_fields
    yield "## Outside the tables"
    yield table(_HEADER, ([code(k), _value(f), _default(f), meanings[k]] for k, f in fields.items() if k in meanings))


def _laws() -> Iterator[str]:
    yield "## The laws"
    yield "Every table under `[laws]` takes these two keys. Most keys with a unit are also `Tuning.*` tags."
    yield _keys(LawTuning)
    for name in sorted(installed("law")):
        tuning = load_plugin("law", name).Tuning
        yield from (f"### `[laws.{name}]`", _summary(tuning), _keys(tuning, besides=LawTuning))


def _models() -> Iterator[str]:
    yield "## The models"
    stage_maps: dict[str, type[Section]] = {"polynomial": PolynomialMap, "speed_lines": SpeedLineMap}
    for name in sorted(installed("plant")):
        parameters = load_plugin("plant", name).Parameters
        yield from (f"### `[parameters]` of `{name}`", _summary(parameters), _keys(parameters))
        own_map = parameters.model_fields["map"].annotation
        if inspect.isclass(own_map) and issubclass(own_map, Section) and own_map not in stage_maps.values():
            yield from (f"`[parameters.map]`: {_summary(own_map)}", _keys(own_map))
    for kind, stage_map in stage_maps.items():
        yield from (f"### `[parameters.map]` of the kind `{kind}`", _summary(stage_map), _keys(stage_map))
    yield from (f"`[[parameters.map.lines]]`: {_summary(SpeedLine)}", _keys(SpeedLine))


def blocks() -> Iterator[str]:
    """Yield the page's headings, paragraphs and tables."""
    yield from _top_level()
    for heading, sections in TABLES.items():
        yield f"## {heading}"
        for section in sections:
            yield from _named_table(section)
    yield from _laws()
    yield from _models()
