"""The bodies of the JSON API's requests and responses.

Values are in each tag's display unit, and a value that is not finite is null. The models have no docstrings, because
pydantic would publish them in the OpenAPI schema.
"""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from surgeline_core.analysis.map_view import Curve
from surgeline_core.tags import Shown, Tag

Value = bool | int | float | str | None


def rounded(value: float, digits: int = 12) -> float | None:
    """Round to `digits` significant digits. Returns None if the value is not finite.

    The default of twelve digits hides the rounding error of the conversion from SI.
    """
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None


def json_value(tag: Tag, value: float) -> Shown | None:
    """Convert an SI value to the tag's display unit, for JSON. A state or choice becomes its name, as in files."""
    if not math.isfinite(value):
        return None
    shown = tag.text(value) if tag.choices else tag.shown(value)
    return rounded(shown) if isinstance(shown, float) else shown


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class NewValue(_Request):
    value: Value = Field(description="A number in the tag's unit, true or false, or the name of a mode or law")


class Disturbance(NewValue):
    over: float = Field(default=0.0, ge=0, le=600, description="Seconds that a ramp to the value takes; 0 for a step")


class Acknowledgement(_Request):
    comment: str = Field(default="", max_length=500)
    raised_at: float | None = Field(
        default=None, description="If given, a later occurrence of the alarm is not acknowledged"
    )


class Credentials(_Request):
    user: str
    password: str


# The body of every error response.
class Problem(BaseModel):
    error: str


class Session(BaseModel):
    user: str | None
    role: str
    sign_in: bool = Field(description="There are accounts to sign in with")


class Token(BaseModel):
    token: str
    user: str
    role: str
    expires_in: float = Field(description="Seconds")


class TagInfo(BaseModel):
    name: str
    description: str
    kind: str
    unit: str
    min: float | None
    max: float | None
    choices: list[str]
    writer: str | None = Field(description="The least role that may write it")
    label: str = Field(default="", description="The instrument's name on the rig; the description ends with it too")


class TagValue(BaseModel):
    name: str
    value: Value
    unit: str
    quality: str
    time: float | None = Field(description="Seconds since 1970, UTC")


# A reset, start or stop, with the least role that may request it.
class Action(BaseModel):
    name: str
    description: str
    role: str


# One key value on the page, with a bar from `min` to `max`. An active alarm in `alarms` colours it.
class Indicator(BaseModel):
    title: str
    tag: str
    min: float
    max: float
    note: str
    mark: str | None = Field(default=None, description="The tag to compare it with")
    alarms: list[str] = []
    only_running: bool = Field(default=False, description="It means nothing while the machine stands")
    least_speed: tuple[str, float] | None = Field(
        default=None, description="Nor in a start or a stop, while this tag is below this value"
    )


# One line in a trend.
class Pen(BaseModel):
    tag: str
    label: str
    style: Literal["measurement", "estimate", "setpoint", "reference", "second"]


# One trend chart. Its axis follows the values between `min` and `max`, and spans at least `least_span`.
class TrendPane(BaseModel):
    title: str
    unit: str
    min: float
    max: float
    least_span: float
    pens: list[Pen]


# The names of the tags and alarms that one compressor's map shows.
class MachineInfo(BaseModel):
    title: str
    flow: str
    ratio: str
    control_line: str | None
    alarms: list[str]


class InterlockInfo(BaseModel):
    name: str
    action: Literal["trip", "warn", "block_start"]
    condition: str = Field(description="What is healthy, in words")
    delay: float = Field(description="Seconds")


class InputInfo(BaseModel):
    tag: str
    interlocks: list[InterlockInfo]


# Everything that does not change during a run.
class Plant(BaseModel):
    model: str
    description: str
    version: str
    run: float = Field(description="When the scan started, which identifies the run")
    period: float
    demo: bool
    tags: list[TagInfo]
    actions: list[Action]
    emulator_tags: list[TagInfo]
    indicators: list[Indicator]
    trends: list[TrendPane]
    machines: list[MachineInfo]
    trail_seconds: float
    inputs: list[InputInfo]
    outputs: list[str] = Field(description="The tags of the discrete outputs that the page shows")


class AlarmInfo(BaseModel):
    name: str
    message: str
    severity: int
    priority: str
    active: bool
    acknowledged: bool
    raised_at: float | None
    acknowledged_by: str
    comment: str


class Alarms(BaseModel):
    alarms: list[AlarmInfo]


class Cause(BaseModel):
    name: str = Field(description="An alarm's name, or operator, shutdown or shadow")
    message: str


class TripCause(Cause):
    time: float | None = Field(description="Seconds since 1970, UTC; null if the server process restarted since")


class InputHealth(BaseModel):
    healthy: bool | None = Field(description="Null if it has no interlock, or the link or the scan gives no reading")
    unmet: list[str] = Field(description="Its interlocks that are not met now, whatever their delays and latches")


# Everything that the page polls for, from one scan.
class State(BaseModel):
    run: float
    time: float | None = Field(description="Of the last scan, in seconds since 1970, UTC; null before the first")
    scan_time: float | None = Field(description="Of the last scan, in seconds since the first")
    stale: bool = Field(description="The scan has stopped, so the values are old")
    linked: bool
    link: str = Field(description="The plant's address, or why it cannot be reached")
    values: dict[str, Value]
    quality: dict[str, str] = Field(description="Only of the tags that are not good")
    alarms: list[AlarmInfo]
    last_event: int
    trails: list[list[list[float | None]]] = Field(description="For each machine, [scan time, flow, pressure ratio]")
    first_trip: TripCause | None = Field(description="What put the controller in safe mode; null in other modes")
    start_blocks: list[Cause] = Field(description="All that keeps a machine from starting; empty while it runs")
    inputs: dict[str, InputHealth] = Field(description="By tag")


class EventInfo(BaseModel):
    id: int
    time: float
    kind: str
    name: str
    text: str
    old: str
    new: str
    actor: str
    severity: int


class Events(BaseModel):
    events: list[EventInfo]
    last_event: int


# The minimum and maximum of each tag in each interval. `interval` is in s.
class Trends(BaseModel):
    epoch: float = Field(description="Add it to a time to get seconds since 1970, UTC")
    interval: float
    times: list[float] = Field(description="The end of each interval, in seconds since the first scan")
    min: dict[str, list[float | None]]
    max: dict[str, list[float | None]]


class Map(BaseModel):
    title: str
    flow_label: str
    speed_lines: list[Curve]
    surge_branches: list[Curve]
    surge_line: Curve
    control_line: Curve | None


class Maps(BaseModel):
    maps: list[Map]


class EmulatorValues(BaseModel):
    values: dict[str, Value]


class Accepted(BaseModel):
    outcome: Literal["accepted"] = "accepted"


class Health(BaseModel):
    status: str
