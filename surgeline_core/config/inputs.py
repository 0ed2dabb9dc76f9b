"""Reading `[inputs]` and `[interlocks]`. An input is a contact or a transmitter that the plant model does not use."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from surgeline_core.errors import unknown
from surgeline_core.physics.model import Signal
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Key, Section, SettingError, at_key, validate
from surgeline_core.schema.signals import Interlock, Label
from surgeline_core.tags import Kind, Tag
from surgeline_core.units import dimension_of, parse_quantity

MAX_INPUTS = 32  # PubSub has one status bit for each, in a UInt32
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")


class Input(Section):
    """`[inputs.<name>]`: a contact or a transmitter that the model does not use. There can be 32.

    Attributes:
        description: One line for the operator.
        label: Its name on the rig, such as XS100.
        unit: Its unit. An input without one is a Boolean.
        nominal: Its first value in the emulator. By default, one that meets its interlocks.
    """

    description: Annotated[str, Field(max_length=200)] = ""
    label: Label = ""
    unit: str | None = None
    nominal: Any = None


def labelled(description: str, label: str) -> str:
    """Return the description, with the instrument's label in parentheses if there is one."""
    return f"{description} ({label})" if label else description


def _input_tag(name: str, table: Mapping[str, Any]) -> Tag:
    key = ("inputs", name)
    declared = validate(Input, table, key)
    description = labelled(declared.description or name.replace("_", " ").capitalize(), declared.label)
    tag = Tag(f"Inputs.{name}", description, kind=Kind.FLAG, label=declared.label)
    if declared.unit is None:
        return tag
    return replace(tag, kind=Kind.ANALOG, dimension=at_key((*key, "unit"), dimension_of, declared.unit))


def read_input_tags(tables: Tables, signals: Mapping[str, Signal]) -> dict[str, Tag]:
    """Return each input's tag, by the input's name. No input may have the name of a signal. Raises SettingError."""
    if len(tables) > MAX_INPUTS:
        raise SettingError(("inputs",), f"there can be {MAX_INPUTS} inputs at most")
    taken = {name.lower(): "a signal of the plant" for name in signals}
    for name in tables:
        if not _NAME.fullmatch(name):
            raise SettingError(("inputs", name), "a name begins with a letter, and has only letters, digits and _")
        if owner := taken.get(name.lower()):
            raise SettingError(("inputs", name), f"{owner} already has this name")
        taken[name.lower()] = "another input"
    return {name: _input_tag(name, table) for name, table in tables.items()}


def read_interlock(
    name: str, table: Mapping[str, Any], signals: Mapping[str, Signal], inputs: dict[str, Tag]
) -> Interlock:
    """Validate `[interlocks.<name>]`, which watches one of the plant's `signals` or `inputs`. Raises SettingError."""
    key, signal = ("interlocks", name), str(table.get("signal", ""))
    watched = inputs.get(signal) or signals.get(signal)
    if watched is None:
        raise SettingError((*key, "signal"), unknown("signal", signal, [*signals, *inputs]))
    limits = [limit for limit in ("min", "max") if limit in table]
    if isinstance(watched, Tag) and watched.kind is Kind.FLAG:
        if limits or "require" not in table:
            raise SettingError((*key, *limits[:1]), f"{signal} is a Boolean input; give require = true or false")
    elif "require" in table:
        raise SettingError((*key, "require"), f"is for a Boolean input; give min or max for {signal}")
    elif signal in inputs and not limits:
        raise SettingError(key, f"give min or max for {signal}")
    interlock = validate(Interlock, table, key, watched.dimension)
    if signal in inputs and interlock.min >= interlock.max:
        raise SettingError((*key, "min"), "min must be below max")
    return interlock


def _healthy_value(tag: Tag, interlocks: list[Interlock]) -> float:
    """Return a value that an input's interlocks allow: midway between two limits, or 10 % inside a single one.

    If that single limit is zero, the value is one display unit inside it.
    """
    if tag.kind is Kind.FLAG:
        return float(all(interlock.require for interlock in interlocks))
    low = max((interlock.min for interlock in interlocks), default=-math.inf)
    high = min((interlock.max for interlock in interlocks), default=math.inf)
    if math.isfinite(low) and math.isfinite(high):
        return (low + high) / 2
    if math.isfinite(low):
        return low + (0.1 * abs(low) or tag.dimension.scale)
    if math.isfinite(high):
        return high - (0.1 * abs(high) or tag.dimension.scale)
    return 0.0


def _written_value(tag: Tag, written: object, key: Key) -> float:
    if tag.kind is Kind.ANALOG:
        return at_key(key, parse_quantity, written, tag.dimension)
    if not isinstance(written, bool):
        raise SettingError(key, "an input without a unit is a Boolean; give true or false, or add its unit")
    return float(written)


def nominal_inputs(tables: Tables, inputs: dict[str, Tag], interlocks: Mapping[str, Interlock]) -> dict[str, float]:
    """Return each input's `nominal` in SI, or else a value that its interlocks allow. Raises SettingError."""
    values = {}
    for name, tag in inputs.items():
        if "nominal" in tables[name]:
            values[name] = _written_value(tag, tables[name]["nominal"], ("inputs", name, "nominal"))
        else:
            own_interlocks = [interlock for interlock in interlocks.values() if interlock.signal == name]
            values[name] = _healthy_value(tag, own_interlocks)
    return values
