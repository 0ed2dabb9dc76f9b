"""A scenario's expectations: reading them from the file, and evaluating them on the trace of a run."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surgeline.scenarios.measures import MEASURES, Figure
from surgeline.scenarios.stand_ins import sources, usable_values
from surgeline_core.config.document import Table
from surgeline_core.errors import unknown
from surgeline_core.schema.section import Delay, Duration, Key, Section, SettingError, at_key, validate
from surgeline_core.tags import Kind, Tag, find_tag
from surgeline_core.trace import Array, Trace
from surgeline_core.units import Dimension, parse_quantity

# These measures are 0 for a single sample, whatever its value, so one sample cannot prove them.
_NEED_TWO_SAMPLES = ("ise", "integral", "settling_time", "peak_to_peak", "largest_move", "travel")


class _Expect(Section):
    """One `[[expect]]` table as written. Its quantities are parsed later, because their unit depends on the tag."""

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
    """The result of one check.

    Attributes:
        expectation: What was expected, in words.
        passed: None if the run lacks the data for the check.
        found: What was found, in words.
        judged_on: The measurement or estimate that was used in place of a `Truth.*` tag, if any.
    """

    expectation: str
    passed: bool | None
    found: str
    judged_on: str | None = None

    @property
    def finding(self) -> str:
        """What was found, and on which stand-in."""
        return f"{self.found}, judged on {self.judged_on}" if self.judged_on else self.found


@dataclass(frozen=True)
class Expectation:
    """A tag, or a measure of it, must lie from `low` to `high` during a time window.

    Attributes:
        low: The lower limit, in SI. It may be infinite.
        high: The upper limit, likewise.
        dimension: The unit of the limits: the measure's if there is one, or else the tag's.
        after: The start of the window, in s.
        before: The end of the window, in s. A sample at exactly this time is outside it.
        ever: One sample within the limits is enough. Otherwise every sample must be within them.
        measure: A key of `MEASURES`, or None to check the samples themselves.
        against: The tag from which the measure takes the error.
        band: The band for `settling_time`, in SI. None uses the default.
        needs_until: How long the run must last to cover the window, in s. It is 0 if the scenario gives no `before`.
    """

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
    needs_until: float = 0.0

    @property
    def tag_names(self) -> list[str]:
        """The checked tag, and then the target of the error if there is one."""
        return [self.tag.name, *filter(None, [self.against])]

    def _text(self, value: float) -> str:
        return self.dimension.show(value) if self.measure else self.tag.text(value)

    def __str__(self) -> str:
        subject = f"{self.measure} of {self.tag.name}" if self.measure else self.tag.name
        subject += f" against {self.against}" if self.against else ""
        if self.low == self.high:
            limit = self._text(self.low)
        elif math.isinf(self.low):
            limit = f"at most {self._text(self.high)}"
        elif math.isinf(self.high):
            limit = f"at least {self._text(self.low)}"
        else:
            limit = f"from {self._text(self.low)} to {self._text(self.high)}"
        window = f" after {self.after:g} s" if self.after else ""
        window += f" before {self.before:g} s" if math.isfinite(self.before) else ""
        return f"{subject} is {limit}{' at some time' if self.ever else ''}{window}"

    def ways_to_judge(self, available: Container[str]) -> list[dict[str, str]]:
        """The ways to evaluate this expectation with the `available` tags, best first. There may be none.

        Each way maps every missing `Truth.*` tag to its stand-in. An empty mapping means that none is needed.
        """
        own, against = self.tag.name, self.against
        targets = [{against: name} for name in sources(against, available, own)] if against else [{}]
        ways = [{own: name} | target for name in sources(own, available, against) for target in targets]
        return [{name: source for name, source in way.items() if source != name} for way in ways]

    def judge(self, trace: Trace, *, cut_short: bool = False) -> Verdict:
        """Evaluate the expectation in the first way that gives a pass or a failure.

        Args:
            cut_short: The run ended before the scenario did.
        """
        verdicts = [self._judge_with(way, trace, cut_short) for way in self.ways_to_judge(trace.columns)]
        if not verdicts:
            missing = next(name for name in self.tag_names if name not in trace)
            return Verdict(str(self), None, f"{missing} is not available")
        return next((verdict for verdict in verdicts if verdict.passed is not None), verdicts[0])

    def _judge_with(self, stand_ins: dict[str, str], trace: Trace, cut_short: bool) -> Verdict:
        # A row at `before` already shows the events of that moment, so the window ends just before it.
        window = trace.between(self.after, self.before - 1e-8)
        if not len(window.time):
            return Verdict(str(self), None if cut_short else False, "the run has no sample in this window")
        columns = [usable_values(window, stand_ins[n]) if n in stand_ins else window[n] for n in self.tag_names]
        time, values, target = window.time, columns[0], columns[-1]
        known = np.isfinite(values) & np.isfinite(target)
        gap = self._early_end(trace, cut_short)  # why a part of the window has no data
        if stand_ins and not known.all():  # while a transmitter has failed, the true value is unknown, not wrong
            gap = f"no usable value at {time[known.argmin()]:.4g} s"
            time, values, target = time[known], values[known], target[known]
        if not known.any():
            verdict = Verdict(str(self), None if stand_ins else False, "no sample in this window is a number")
        else:
            verdict = self._judge_measure(time, values, target) if self.measure else self._judge_samples(time, values)
            # One sample can break a limit, or meet `ever`. Every other verdict needs the whole window.
            decided_by_one_sample = not self.measure and verdict.passed == self.ever
            if gap and not decided_by_one_sample:
                verdict = Verdict(str(self), None, gap)
        return replace(verdict, judged_on=" and ".join(stand_ins.values()) or None)

    def _early_end(self, trace: Trace, cut_short: bool) -> str | None:
        """A message if the run ended more than one period before the window does."""
        end = trace.time[-1]
        period = end - trace.time[-2] if len(trace.time) > 1 else 0.0
        needed_until = self.before if cut_short else self.needs_until
        if needed_until > end + period + 1e-9:
            return f"the run ended at {end:.4g} s, inside this window"
        return None

    def _judge_measure(self, time: Array, values: Array, target: Array) -> Verdict:
        assert self.measure
        if self.measure in _NEED_TWO_SAMPLES and len(time) < 2:
            return Verdict(str(self), None, "the run has only one sample in this window")
        if self.measure == "settling_time" and np.diff(target).all():
            return Verdict(str(self), None, f"{self.against} never holds still in this window")
        value = MEASURES[self.measure].compute(time, values, target, self.band)
        return Verdict(str(self), self.low <= value <= self.high, str(Figure(value, self.dimension)))

    def _judge_samples(self, time: Array, values: Array) -> Verdict:
        # margin = min(value − low, high − value), which is negative outside the limits. NaN counts as outside.
        rounding = 1e-12 * np.abs(values)
        margin = np.nan_to_num(np.minimum(values - self.low, self.high - values) + rounding, nan=-np.inf)
        if not self.ever:
            row = int(margin.argmin())  # the worst sample
        elif margin.max() >= 0:
            row = int(np.argmax(margin >= 0))  # the first sample within the limits
        else:
            row = int(margin.argmax())  # the sample nearest to the limits
        shown = self._text(values[row]) if math.isfinite(values[row]) else "not a number"
        return Verdict(str(self), bool(margin[row] >= 0), f"{shown} at {time[row]:.4g} s")


def _target(expect: _Expect, tag: Tag, tags: dict[str, Tag], key: Key) -> str | None:
    """The tag from which an error is taken. By default: the true value for an estimate, or else the set point."""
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
    """The lower and the upper limit, in SI."""

    def number(name: str, default: float = math.nan) -> float:
        written = getattr(expect, name)
        if written is None:
            return default
        if not expect.measure and tag.kind is not Kind.ANALOG:
            return at_key((*key, name), tag.parse, written)
        # A difference takes no offset from its unit: a band of 1 degC is 1 K.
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
    """Validate one `[[expect]]` table. Raises SettingError.

    Args:
        tags: The tags that it may name.
        duration: The scenario's length as its file gives it, in s.
        key: The table's place in the file, for error messages.
    """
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
    needs_until = min(expect.before or 0.0, duration)
    return Expectation(
        tag, low, high, dimension, expect.after, before, expect.ever, expect.measure, against, band, needs_until
    )
