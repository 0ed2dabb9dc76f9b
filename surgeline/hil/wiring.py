"""Looking at every tag that the controller would use on a plant, without writing."""

import math
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from controller_service.field.link import as_boolean
from controller_service.field.opcua_client.connection_requests import used_nodes
from controller_service.field.opcua_client.points import Found, plant_points, scan_points
from controller_service.field.opcua_client.session import Connector
from controller_service.field.opcua_client.statuses import quality_of, status_text
from controller_service.field.pubsub.pubsub_link import PubSubLink
from surgeline_core.config.load import Config
from surgeline_core.errors import RunError
from surgeline_core.plant_tags import plant_tags
from surgeline_core.tags import HEARTBEAT, Kind, Quality, Tag
from surgeline_core.units import FRACTION

LISTEN_TIME = 2.0
_BOUNDS = {Quality.HIGH_LIMIT: ("High", "more"), Quality.LOW_LIMIT: ("Low", "less")}
_ACTIONS = {"trip": "would trip", "warn": "would warn", "block_start": "would block a start"}


@dataclass(frozen=True)
class Wire:
    tag: str
    node: str
    type: str
    access: str
    raw: object  # as the plant has it
    value: float | None  # in `unit`
    unit: str
    status: str
    problem: str | None
    label: str = ""
    notes: tuple[str, ...] = ()  # worth knowing, though the wiring may be right


def _range_problem(config: Config, tag: Tag, value: float) -> str | None:
    group, _, name = tag.name.partition(".")
    if group == "Sensors":
        low, high = config.true_sensors[name].valid_range
        if low <= value <= high:
            return None
    try:
        tag.checked(value)
    except ValueError as error:
        return f"{error}; check its unit or scaling"
    return None


def _problem(config: Config, tag: Tag, found: Found, value: float | None, quality: Quality) -> str | None:
    group = tag.name.partition(".")[0]
    written = tag.writer is not None and group != "Inputs"  # only the emulator's inputs are written
    if found.namespace_missing:
        return f"the server has no namespace {found.point.address.namespace}"
    if quality is Quality.BAD and not (written and found.writable and not found.readable):
        return f"reads {status_text(found.status)}"
    if quality is Quality.FORCED:
        consequence = "writing to it does nothing" if written else "it says nothing about the plant"
        return f"is forced in the PLC ({status_text(found.status)}), so {consequence}; remove the force"
    if found.type_problem:
        return found.type_problem
    if written and not found.writable:
        return "cannot be written by this user"
    if group == "Commands" and tag.name != HEARTBEAT:
        for end in (tag.low, tag.high):
            if not found.carries(end):
                return f"{tag.dimension.show(end)} would be clamped; check its type, raw and range"
    elif value is not None and found.value in found.fault_codes:
        return f"reads {found.value}, which stands for a broken wire or an overflow"
    if quality is Quality.HIGH_LIMIT and group == "Sensors" and tag.dimension != FRACTION:  # a valve may be fully open
        return "is at its High limit, so the true value may be more; check the transmitter and its range"
    if value is None or quality is Quality.BAD:
        return None
    if tag.kind is Kind.FLAG and math.isnan(value):
        return f"reads {found.value:g}, which is neither true nor false"
    return _range_problem(config, tag, value) if tag.dimension.display or group == "Inputs" else None


def _takeover_notes(config: Config, tag: Tag) -> list[str]:
    """For a tag whose present value cannot be read."""
    group, _, name = tag.name.partition(".")
    if group != "Commands" or name not in config.actuators or name in config.sensors:
        return []
    return [
        f"cannot be read back, and there is no Sensors.{name}, so a takeover in manual or auto is refused; "
        "select safe, then reset and start"
    ]


def _interlock_notes(config: Config, tag: Tag, value: float) -> list[str]:
    return [
        f"is {tag.text(value)} now, so interlocks.{name} {_ACTIONS[interlock.action]}"
        for name, interlock in config.interlocks.items()
        if tag.name == f"Inputs.{interlock.signal}" and not interlock.allows(value)
    ]


def _wire(config: Config, tag: Tag, found: Found) -> Wire:
    point, raw = found.point, found.value
    value = None
    if isinstance(raw, int | float):
        value = as_boolean(raw) if point.is_boolean else raw * point.scale + point.offset
    quality = quality_of(found.status, sensor=tag.name.startswith("Sensors."))
    problem, notes = _problem(config, tag, found, value, quality), []
    if quality is Quality.BAD or value is None:
        notes += _takeover_notes(config, tag) if found.writable else []
    elif not problem:
        if quality in _BOUNDS:
            notes.append("is at its {} limit, so the true value may be {}".format(*_BOUNDS[quality]))
        notes += _interlock_notes(config, tag, value)
    access = "/".join(["read"] * found.readable + ["write"] * found.writable) or "none"
    raw = raw if value is not None or raw is None else f"{raw!s:.40}"
    shown = (None if value is None else value / tag.dimension.scale), tag.dimension.display
    verdict = status_text(found.status), problem
    return Wire(tag.name, point.address.text, found.type_name, access, raw, *shown, *verdict, tag.label, tuple(notes))


def _field(config: Config, tag: Tag, number: int, value: float, bad: bool = False) -> Wire:
    shown, kind = value / tag.dimension.scale, "UInt32" if tag.name == HEARTBEAT else "Double"
    problem = "is flagged Bad" if bad else _range_problem(config, tag, value)
    notes = (
        _takeover_notes(config, tag) if math.isnan(value) else [] if problem else _interlock_notes(config, tag, value)
    )
    place, verdict = (f"field {number}", kind, "read"), ("Bad" if bad else "Good", problem)
    return Wire(tag.name, *place, shown, shown, tag.dimension.display, *verdict, tag.label, tuple(notes))


def _listen(config: Config, tags: dict[str, Tag]) -> list[Wire]:
    with closing(PubSubLink(config)) as link:
        link.start()
        link.pace, give_up = None, time.monotonic() + LISTEN_TIME + config.supervision.link_timeout
        while not (reading := link.read()).link_ok:
            if time.monotonic() > give_up:
                raise RunError(link.problem)
            time.sleep(0.01)
    commands_at = len(config.sensors) + 1
    beat_at = commands_at + len(config.actuators)
    groups = (
        ("Sensors", config.sensors, 1, reading.values, reading.qualities),
        ("Commands", [*config.actuators, "heartbeat"], commands_at, [*reading.present_commands, reading.heartbeat], ()),
        ("Inputs", config.inputs, beat_at + 4, reading.inputs, reading.input_qualities),
    )
    return [
        _field(config, tags[f"{group}.{name}"], first + i, values[i], bool(qualities and qualities[i]))
        for group, names, first, values, qualities in groups
        for i, name in enumerate(names)
    ]


def inspect_wiring(config: Config, state_dir: Path) -> list[Wire]:
    """Raises RunError if the plant cannot be reached."""
    tags = {tag.name: tag for tag in plant_tags(config)}
    if config.io.transport == "pubsub":
        return _listen(config, tags)
    points = scan_points(config)
    if config.tag_mappings is not None:
        points |= plant_points(config, list(tags.values()))
    session = Connector(config.io, state_dir).open(points.values())
    session.channel.close()
    used = used_nodes(config, session)
    # The scan can do without the heartbeat too, but nothing would then guard the plant.
    shown = {name: found for name, found in session.found.items() if name in used or name == HEARTBEAT}
    return [_wire(config, tags.get(name, Tag(name, "")), found) for name, found in shown.items()]
