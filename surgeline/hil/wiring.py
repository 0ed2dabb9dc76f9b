"""The wiring check: reads every tag that the controller would use on a plant, and writes nothing."""

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from controller_service.field.polling.connection import Found
from controller_service.field.polling.scan_requests import used_points
from controller_service.field.pubsub.pubsub_link import PubSubLink
from controller_service.field.transports import plant_connector
from surgeline.hil.remote_tags import TIMEOUT
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.plant_tags import plant_tags
from surgeline_core.points.wired import wired_points
from surgeline_core.tags import HEARTBEAT, Kind, Quality, Tag
from surgeline_core.units import FRACTION

LISTEN_TIME = 2.0  # s; the wait for a PubSub message is this plus the link timeout
_BOUNDS = {Quality.HIGH_LIMIT: ("High", "more"), Quality.LOW_LIMIT: ("Low", "less")}
_ACTIONS = {"trip": "would trip", "warn": "would warn", "block_start": "would block a start"}


@dataclass(frozen=True)
class Wire:
    """What the check found for one tag. The field names are keys of `surgeline check --json`."""

    tag: str
    node: str  # the OPC UA node id, the Modbus register, or the number of the field in a PubSub message
    type: str  # the OPC UA data type
    access: str  # "read", "write", "read/write" or "none"
    raw: object  # the plant's value before scaling
    value: float | None  # in `unit`; None if `raw` is not a number
    unit: str  # the tag's display unit
    status: str  # the OPC UA status, or the Modbus exception
    problem: str | None  # why the tag fails the check
    label: str = ""  # the instrument's name on the rig
    notes: tuple[str, ...] = ()  # remarks that do not fail the check


def _range_problem(config: Config, tag: Tag, value: float) -> str | None:
    """Say why an SI value is out of range, or return None. A sensor may use its whole valid range."""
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
    """The first reason why a tag fails the check, or None. `value` is in SI."""
    group = tag.name.partition(".")[0]
    written = tag.writer is not None and group != "Inputs"  # only the emulator's inputs are written
    write_only = written and found.writable and not found.readable
    if found.address_problem:
        return found.address_problem
    if quality is Quality.BAD and not write_only:
        return f"reads {found.status.text}"
    if quality is Quality.FORCED:
        consequence = "writing to it does nothing" if written else "it says nothing about the plant"
        return f"is forced in the PLC ({found.status.text}), so {consequence}; remove the force"
    if found.type_problem:
        return found.type_problem
    if written and (found.write_problem or not found.writable):
        return f"cannot be written: {found.write_problem}" if found.writable else "cannot be written by this user"
    if group == "Commands" and tag.name != HEARTBEAT:
        for end in (tag.low, tag.high):
            if not found.point.carries(end, found.kind):
                return f"{tag.dimension.show(end)} would be clamped; check its type, raw and range"
    elif value is not None and group != "Outputs" and found.value in found.point.fault_codes(found.kind):
        return f"reads {found.value}, which stands for a broken wire or an overflow"
    if quality is Quality.HIGH_LIMIT and group == "Sensors" and tag.dimension != FRACTION:  # a valve may be fully open
        return "is at its High limit, so the true value may be more; check the transmitter and its range"
    if value is None or quality is Quality.BAD:
        return None
    if tag.kind is Kind.FLAG and math.isnan(value):
        return f"reads {found.value:g}, which is neither true nor false"
    return _range_problem(config, tag, value) if tag.dimension.display or group == "Inputs" else None


def _takeover_notes(config: Config, tag: Tag) -> list[str]:
    """For a tag that cannot be read: a note if it is a command, and no sensor shows the actuator's position."""
    group, _, name = tag.name.partition(".")
    if group != "Commands" or name not in config.actuators or name in config.sensors:
        return []
    return [
        f"cannot be read back, and there is no Sensors.{name}, so a takeover in manual or auto is refused; "
        "select safe, then reset and start"
    ]


def _interlock_notes(config: Config, tag: Tag, value: float) -> list[str]:
    """A note for each interlock that this SI value of an input would activate."""
    return [
        f"is {tag.text(value)} now, so interlocks.{name} {_ACTIONS[interlock.action]}"
        for name, interlock in config.interlocks.items()
        if tag.name == f"Inputs.{interlock.signal}" and not interlock.allows(value)
    ]


def _access_text(found: Found) -> str:
    rights = [right for right, granted in (("read", found.readable), ("write", found.writable)) if granted]
    return "/".join(rights) or "none"


def _node_wire(config: Config, tag: Tag, found: Found) -> Wire:
    """Check one node or register."""
    point, raw = found.point, found.value
    value = None
    if isinstance(raw, int | float):
        value = point.decode(raw)
        if tag.kind is Kind.FLAG and not point.is_boolean and raw not in point.raw:  # a control word in a third state
            value = None
    elif raw is not None:
        raw = f"{raw!s:.40}"
    quality = found.status.quality
    problem = _problem(config, tag, found, value, quality)
    notes = []
    if quality is Quality.BAD or value is None:
        if found.writable:
            notes += _takeover_notes(config, tag)
    elif not problem:
        if quality in _BOUNDS:
            notes.append("is at its {} limit, so the true value may be {}".format(*_BOUNDS[quality]))
        notes += _interlock_notes(config, tag, value)
    return Wire(
        tag=tag.name,
        node=point.address.text,
        type=found.type_name,
        access=_access_text(found),
        raw=raw,
        value=None if value is None else value / tag.dimension.scale,
        unit=tag.dimension.display,
        status="" if found.address_problem and quality is Quality.GOOD else found.status.text,
        problem=problem,
        label=tag.label,
        notes=tuple(notes),
    )


def _pubsub_wire(config: Config, tag: Tag, number: int, value: float, bad: bool) -> Wire:
    """Check field `number` of the plant's PubSub message. `value` is in SI, and `bad` is the field's quality flag."""
    problem = "is flagged Bad" if bad else _range_problem(config, tag, value)
    notes = []
    if math.isnan(value):
        notes = _takeover_notes(config, tag)
    elif not problem:
        notes = _interlock_notes(config, tag, value)
    shown = value / tag.dimension.scale
    return Wire(
        tag=tag.name,
        node=f"field {number}",
        type="UInt32" if tag.name == HEARTBEAT else "Double",
        access="read",
        raw=shown,
        value=shown,
        unit=tag.dimension.display,
        status="Bad" if bad else "Good",
        problem=problem,
        label=tag.label,
        notes=tuple(notes),
    )


def _listen(config: Config, tags: dict[str, Tag]) -> list[Wire]:
    """Wait for one PubSub message from the plant, and check its fields."""
    with closing(PubSubLink(config)) as link:
        link.start()
        link.pace = None
        deadline = time.perf_counter() + LISTEN_TIME + config.supervision.link_timeout
        while not (reading := link.read()).link_ok:
            if time.perf_counter() > deadline:
                raise RunError(link.problem)
            time.sleep(0.01)

    def check_group(
        group: str, names: Iterable[str], first_field: int, values: Sequence[float], qualities: Sequence[int] = ()
    ) -> list[Wire]:
        return [
            _pubsub_wire(config, tags[f"{group}.{name}"], first_field + i, values[i], bool(qualities and qualities[i]))
            for i, name in enumerate(names)
        ]

    # Fields count from 1: the sensors, the commands, the heartbeat, three that are not checked here, and the inputs.
    first_command = len(config.sensors) + 1
    first_input = first_command + len(config.actuators) + 4
    commands = [*reading.present_commands, reading.heartbeat]
    return [
        *check_group("Sensors", config.sensors, 1, reading.values, reading.qualities),
        *check_group("Commands", [*config.actuators, "heartbeat"], first_command, commands),
        *check_group("Inputs", config.inputs, first_input, reading.inputs, reading.input_qualities),
    ]


def inspect_wiring(config: Config, state_dir: Path) -> list[Wire]:
    """Check each tag that the controller would use. Raises RunError if the plant cannot be reached."""
    tags = {tag.name: tag for tag in plant_tags(config)}
    if config.io.transport == "pubsub":
        return _listen(config, tags)
    patient = config.io.model_copy(update={"timeout": TIMEOUT})  # a slow link must still close its session
    connection = plant_connector(config, state_dir, patient).open(wired_points(config).values())
    connection.close()
    used = used_points(config, connection.found)
    # The heartbeat is checked even if the scan would run without it, because the plant's watchdog depends on it.
    shown = {name: found for name, found in connection.found.items() if name in used or name == HEARTBEAT}
    return [_node_wire(config, tags.get(name, Tag(name, "")), found) for name, found in shown.items()]
