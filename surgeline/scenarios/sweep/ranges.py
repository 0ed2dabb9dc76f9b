"""What a sweep varies, and the points at which it runs."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

from surgeline.scenarios.scenario import Scenario
from surgeline_core.config.document import Layer, flattened, merged, split_key
from surgeline_core.errors import BadInputError, unknown
from surgeline_core.tags import Kind, Tag, find_tag
from surgeline_core.units import NUMBER, Dimension, parse_quantity

MOST_RANGES = 50
_EMULATED = ("parameters", "actuators", "valves", "sensors")
_FORMS = "expected NAME=±20% or NAME=LOW..HIGH"
_RELATIVE = re.compile(r"(?:±|\+-|\+/-)\s*(\d+(?:\.\d+)?)\s*%")
_UNIT = re.compile(r"\s*[-+−]?[\d_.,]+(?: \d{3})*(?:[eE][-+]?\d+)?\s*(.*?)\s*", re.DOTALL)
Place = Literal["set", "initial", "seed"]  # the part of a scenario file that takes the value


@dataclass(frozen=True)
class Range:
    """The range over which one value is varied.

    Attributes:
        place: The part of a scenario file that takes the value.
        key: The full config key, the tag's name, or "seed".
        low: The lower end, in `unit` and not in SI.
        high: The upper end, likewise.
        unit: The unit as the user or the config wrote it.
    """

    place: Place
    key: str
    low: float
    high: float
    unit: str = ""

    def at(self, share: float) -> float:
        """The value at a share, from 0 to 1, of the way from `low` to `high`. It is rounded to 6 digits."""
        value = self.low + share * (self.high - self.low)
        return min(max(float(f"{value:.6g}"), self.low), self.high)

    def written(self, value: float) -> str | float:
        """A value in `unit`, in the form that a scenario file takes."""
        return f"{value:.15g} {self.unit}" if self.unit else value

    def __str__(self) -> str:
        return f"{self.key} from {self.low:.6g} to {self.high:.6g} {self.unit}".rstrip()


def _number_and_unit(written: object) -> tuple[float, str]:
    match = _UNIT.fullmatch(str(written))
    if isinstance(written, bool) or not match:
        raise ValueError(f"{written!r:.60} is not a quantity")
    return parse_quantity(written, Dimension(match[1], match[1])), match[1]


def _settings(scenario: Scenario) -> dict[str, Any]:
    """Every config key with its value, among them the emulator's own copy of each parameter and of the hardware."""
    table = scenario.config.document.table
    shared = {"plant": {name: table.get(name, {}) for name in _EMULATED}}
    return flattened(merged(shared, table))


def _short_names(keys: Collection[str]) -> dict[str, str]:
    """Map each short name, such as `plenum_volume`, to the emulator's full key, `plant.parameters.plenum_volume`.

    If two tables have the same name, the one that comes first in `_EMULATED` is used.
    """
    return {
        key.split(".", 2)[2]: key for table in reversed(_EMULATED) for key in keys if key.startswith(f"plant.{table}.")
    }


def _initial_text(tag: Tag, scenario: Scenario) -> str | None:
    """A tag's value at the start, with its unit: the scenario's, or else the config's. None if neither gives one."""
    config = scenario.config
    values = {f"Disturbances.{name}": signal.nominal for name, signal in config.disturbances.items()}
    values |= {f"Setpoints.{name}": setpoint.initial for name, setpoint in config.setpoints.items()}
    value = scenario.initial.get(tag.name, values.get(tag.name))
    return None if value is None else tag.text(value)


def _resolve(name: str, scenario: Scenario) -> tuple[Place, str, object]:
    """The place and full key of a name, and its present value if it has one."""
    key = ".".join(split_key(name))
    settings = _settings(scenario)
    if key == "seed":
        return "seed", key, None
    short = _short_names(settings)
    key = short.get(key, key)
    if key in settings:
        return "set", key, settings[key]
    tags = [tag for tag in scenario.tags.values() if tag.writer is not None and tag.kind is Kind.ANALOG]
    try:
        tag = find_tag(tags, "Faults.link.delay" if key == "delay" else key)
    except ValueError:
        if key.partition(".")[0] in scenario.config.document.table:  # a key left at its default, or a wrong one
            return "set", key, None
        raise ValueError(unknown("name", name, ["seed", "delay", *short, *settings, *(t.name for t in tags)])) from None
    return "initial", tag.name, _initial_text(tag, scenario)


def _parse_range(text: str, present: object) -> tuple[float, float, str]:
    """Parse `LOW..HIGH`, or `±20%` round the `present` value. Returns the two ends and their unit."""
    if relative := _RELATIVE.fullmatch(text):
        nominal, unit = (0.0, "") if present is None else _number_and_unit(present)
        if not nominal:
            raise ValueError("it has no value to take a share of; give LOW..HIGH")
        low, high = sorted(float(f"{nominal * (1 + sign * float(relative[1]) / 100):.12g}") for sign in (-1, 1))
        return low, high, unit
    first, dots, second = text.partition("..")
    if not dots:
        raise ValueError(_FORMS)
    low, low_unit = _number_and_unit(first)
    high, unit = _number_and_unit(second)
    if low_unit not in ("", unit):  # a first end without a unit, as in 0..10ms, has the unit of the second
        low = parse_quantity(first, Dimension(unit, unit) if unit else NUMBER)
    if low > high:
        raise ValueError("the lower end comes first")
    return low, high, unit


def _check_ends(varied: Range, scenario: Scenario) -> None:
    for value in (varied.low, varied.high):
        if varied.place == "set":
            scenario.config.with_layers(Layer.setting(varied.key, varied.written(value), "--vary"))
        elif varied.place == "initial":
            tag = scenario.tags[varied.key]
            tag.checked(tag.parse(varied.written(value)))
        elif varied.unit or value != int(value) or not 0 <= value < 2**53:
            raise ValueError("seeds are whole numbers from 0")


def read_ranges(texts: Sequence[str], scenario: Scenario) -> list[Range]:
    """Parse the `NAME=RANGE` texts of `--vary`, and check that both ends are valid. Raises BadInputError."""
    if len(texts) > MOST_RANGES:
        raise BadInputError(f"--vary: more than the limit of {MOST_RANGES} ranges")
    ranges: dict[str, Range] = {}
    for text in texts:
        name, _, span = text.partition("=")
        try:
            place, key, present = _resolve(name.strip(), scenario)
            if key in ranges:
                raise ValueError(f"{key} is already varied")
            ranges[key] = Range(place, key, *_parse_range(span.strip(), present))
            _check_ends(ranges[key], scenario)
        except ValueError as error:
            raise BadInputError(f"--vary {text[:100]}: {error}") from None
    return list(ranges.values())


def shares(dimensions: int, count: int) -> Iterator[Sequence[float]]:
    """Yield `count` points in the unit cube of this many dimensions. They are the same on every call.

    Worst cases tend to lie at the corners, so those come first if they take no more than half of the runs. The rest
    follow the Sobol sequence, which starts in the middle and fills the cube more evenly than random points do.
    """
    if not dimensions:
        yield from (() for _ in range(count))
        return
    from scipy.stats.qmc import Sobol

    corners = 2**dimensions if 2**dimensions <= count / 2 else 0
    if corners:
        yield from product((0.0, 1.0), repeat=dimensions)
    sequence = Sobol(dimensions, scramble=False).fast_forward(1)
    yield from (sequence.random(1)[0].tolist() for _ in range(count - corners))
