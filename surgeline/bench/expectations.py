"""What a scenario expects, and the verdict on a run."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from surgeline.bench.measures import MEASURES, Figure
from surgeline_core.config.document import Table
from surgeline_core.config.fields import Delay, Duration, Key, Section, SettingError, at_key, validate
from surgeline_core.errors import unknown
from surgeline_core.tags import Kind, Tag, find_tag
from surgeline_core.trace import Trace
from surgeline_core.units import Dimension, parse_quantity


class _Expect(Section):
    tag: str
    measure: str | None = None
    against: str | None = None
    band: Any = None
    after: Delay = 0.0
    before: Duration | None = None
    min: Any = None
    max: Any = None
    near: Any = None
    within: Any = None
    equals: Any = None
    ever: bool = False


@dataclass(frozen=True)
class Verdict:
    """`passed` is None if the run lacks what the expectation needs."""

    expectation: str
    passed: bool | None
    found: str


@dataclass(frozen=True)
class Expectation:
    """A tag, or a measure of it, lies between `low` and `high`: all through the window, or with `ever` once."""

    tag: Tag
    low: float
    high: float
    dimension: Dimension
    after: float = 0.0
    before: float = math.inf
    ever: bool = False
    measure: str | None = None
    against: str | None = None
    band: float | None = None

    @property
    def tag_names(self) -> list[str]:
        return [self.tag.name, *filter(None, [self.against])]

    def _text(self, value: float) -> str:
        return self.dimension.show(value) if self.measure else self.tag.text(value)

    def __str__(self) -> str:
        subject = f"{self.measure} of {self.tag.name}" if self.measure else self.tag.name
        subject += f" against {self.against}" if self.against else ""
        if self.low == self.high:
            limit = self._text(self.low)
        elif math.isinf(self.low) or math.isinf(self.high):
            limit = f"at most {self._text(self.high)}" if math.isinf(self.low) else f"at least {self._text(self.low)}"
        else:
            limit = f"from {self._text(self.low)} to {self._text(self.high)}"
        window = f" after {self.after:g} s" if self.after else ""
        window += f" before {self.before:g} s" if math.isfinite(self.before) else ""
        return f"{subject} is {limit}{' at some time' if self.ever else ''}{window}"

    def judge(self, trace: Trace) -> Verdict:
        if missing := [name for name in self.tag_names if name not in trace]:
            return Verdict(str(self), None, f"{missing[0]} is not available")
        # A row at `before` already shows the events of that moment, so the window ends just short of it.
        window = trace.between(self.after, self.before - 1e-8)
        if not len(window.time):
            return Verdict(str(self), False, "the run has no sample in this window")
        values = window[self.tag.name]
        if self.measure:
            target = window[self.against] if self.against else values
            value = MEASURES[self.measure].compute(window.time, values, target, self.band)
            return Verdict(str(self), self.low <= value <= self.high, str(Figure(value, self.dimension)))
        # How far inside the band each sample is; a sample that is not a number is outside.
        slack = 1e-12 * np.abs(values)
        room = np.nan_to_num(np.minimum(values - self.low, self.high - values) + slack, nan=-np.inf)
        row = int(
            np.argmax(room >= 0) if self.ever and room.max() >= 0 else room.argmax() if self.ever else room.argmin()
        )
        shown = self._text(values[row]) if math.isfinite(values[row]) else "not a number"
        return Verdict(str(self), bool(room[row] >= 0), f"{shown} at {window.time[row]:.4g} s")


def _target(expect: _Expect, tag: Tag, tags: dict[str, Tag], key: Key) -> str | None:
    """What an error is taken from: by default an estimate's truth, or else the signal's set point."""
    if expect.measure is None or not MEASURES[expect.measure].needs_target:
        if expect.against is not None:
            raise SettingError((*key, "against"), "goes with a measure of an error, such as rms_error")
        return None
    group, _, signal = tag.name.partition(".")
    default = f"Truth.{signal}" if group == "Estimates" else f"Setpoints.{signal}"
    if expect.against is None and default not in tags:
        raise SettingError((*key, "measure"), f"{tag.name} has no set point; name a tag with `against`")
    target = at_key((*key, "against"), find_tag, tags.values(), expect.against or default)
    if target.dimension != tag.dimension:
        raise SettingError((*key, "against"), f"{target.name} has another unit than {tag.name}")
    return target.name


def _limits(expect: _Expect, tag: Tag, dimension: Dimension, key: Key) -> tuple[float, float]:
    def number(name: str, default: float = math.nan) -> float:
        written = getattr(expect, name)
        if written is None:
            return default
        if not expect.measure and tag.kind is not Kind.ANALOG:
            return at_key((*key, name), tag.parse, written)
        difference = name == "within" or expect.measure not in (None, "mean")
        return at_key((*key, name), parse_quantity, written, dimension, difference=difference)

    given = {name for name in ("min", "max", "near", "within", "equals") if getattr(expect, name) is not None}
    if given == {"equals"}:
        return number("equals"), number("equals")
    if given == {"near", "within"}:
        low, high = number("near") - number("within"), number("near") + number("within")
    elif given and given <= {"min", "max"}:
        low, high = number("min", -math.inf), number("max", math.inf)
    else:
        raise SettingError(key, "give `min` or `max` or both, `near` with `within`, or `equals`")
    if low > high:
        raise SettingError(key, "no value can lie within these limits")
    return low, high


def read_expectation(table: Table, tags: dict[str, Tag], duration: float, key: Key) -> Expectation:
    expect = validate(_Expect, table, key)
    tag = at_key((*key, "tag"), find_tag, tags.values(), expect.tag)
    if expect.measure is not None and expect.measure not in MEASURES:
        raise SettingError((*key, "measure"), unknown("measure", expect.measure, MEASURES))
    before = expect.before or math.inf
    if expect.after >= before or expect.after > duration:
        raise SettingError((*key, "after"), "leaves an empty window")
    if expect.ever and expect.measure:
        raise SettingError((*key, "ever"), "does not go with a measure")
    band = None
    if expect.band is not None:
        if expect.measure != "settling_time":
            raise SettingError((*key, "band"), "goes with the measure settling_time")
        band = at_key((*key, "band"), parse_quantity, expect.band, tag.dimension, difference=True)
    dimension = MEASURES[expect.measure].dimension(tag.dimension) if expect.measure else tag.dimension
    low, high = _limits(expect, tag, dimension, key)
    against = _target(expect, tag, tags, key)
    return Expectation(tag, low, high, dimension, expect.after, before, expect.ever, expect.measure, against, band)
