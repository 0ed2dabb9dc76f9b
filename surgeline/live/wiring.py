"""Looking at every tag that the controller would use on a plant, without writing."""

import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from controller_service.field.points import Found, plant_points, scan_points
from controller_service.field.pubsub_link import PubSubLink
from controller_service.field.session import Connector, status_name
from surgeline_core.config.load import Config
from surgeline_core.errors import RunError
from surgeline_core.plant_tags import plant_tags
from surgeline_core.tags import HEARTBEAT, Tag

LISTEN_TIME = 2.0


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


def _range_problem(tag: Tag, value: float) -> str | None:
    try:
        tag.checked(value)
    except ValueError as error:
        return f"{error}; check its unit or scaling"
    return None


def _problem(tag: Tag, found: Found, value: float | None) -> str | None:
    written = tag.writer is not None
    if found.namespace_missing:
        return f"the server has no namespace {found.point.address.namespace}"
    if found.status >> 30 and not (written and found.writable and not found.readable):
        return f"reads {status_name(found.status)}"
    if found.type_problem:
        return found.type_problem
    if written and not found.writable:
        return "cannot be written by this user"
    if tag.name.startswith("Commands.") and tag.name != HEARTBEAT:
        for end in (tag.low, tag.high):
            if not found.carries(end):
                return f"{tag.dimension.show(end)} would be clamped; check its type, raw and range"
    elif value is not None and found.value in found.fault_codes:
        return f"reads {found.value}, which stands for a broken wire or an overflow"
    return None if value is None or not tag.dimension.display else _range_problem(tag, value)


def _wire(tag: Tag, found: Found) -> Wire:
    point, raw = found.point, found.value
    value = raw * point.scale + point.offset if isinstance(raw, int | float) else None
    access = "/".join(["read"] * found.readable + ["write"] * found.writable) or "none"
    raw = raw if value is not None or raw is None else f"{raw!s:.40}"
    shown = value and value / tag.dimension.scale, tag.dimension.display
    verdict = status_name(found.status), _problem(tag, found, value)
    return Wire(tag.name, point.address.text, found.type_name, access, raw, *shown, *verdict)


def _listen(config: Config, tags: dict[str, Tag]) -> list[Wire]:
    with closing(PubSubLink(config)) as link:
        link.start()
        link.pace, give_up = None, time.monotonic() + LISTEN_TIME + config.supervision.link_timeout
        while not (reading := link.read()).link_ok:
            if time.monotonic() > give_up:
                raise RunError(link.problem)
            time.sleep(0.01)
    wires, values = [], [*reading.values, *reading.present_commands, reading.heartbeat]
    for i, (name, value) in enumerate(zip(scan_points(config), values, strict=True)):
        tag, bad = tags[name], i < len(reading.qualities) and reading.qualities[i]
        shown, kind = value / tag.dimension.scale, "UInt32" if name == HEARTBEAT else "Double"
        problem = "is flagged Bad" if bad else _range_problem(tag, value)
        status = "Bad" if bad else "Good"
        wires.append(Wire(name, f"field {i + 1}", kind, "read", shown, shown, tag.dimension.display, status, problem))
    return wires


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
    return [_wire(tags.get(name, Tag(name, "")), found) for name, found in session.found.items()]
