"""The requests of one connection, and what the statuses in their answers mean for the scan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import add, mul
from typing import Any

from asyncua import ua

from controller_service.field.link import as_boolean
from controller_service.field.opcua_client.cyclic import CyclicRead, CyclicWrite, NodesChangedError
from controller_service.field.opcua_client.identity import KnownNodes
from controller_service.field.opcua_client.points import WHOLE_RANGES, Found
from controller_service.field.opcua_client.session import Session
from controller_service.field.opcua_client.statuses import (
    is_cut_off,
    is_forced,
    is_good,
    is_missing,
    quality_of,
    status_text,
)
from surgeline_core.config.validated import HEARTBEAT_ECHO, PLANT_HEARTBEAT, Config
from surgeline_core.errors import RunError
from surgeline_core.tags import COUNTER_MAX, HEARTBEAT, OUTPUTS, Quality

_EXACT_IN_A_FLOAT = 2**24  # a 32-bit float holds every whole number up to this one


def used_nodes(config: Config, session: Session) -> dict[str, Found]:
    """Return the nodes that the scan uses, by tag name. Without [io.tags], the heartbeat and outputs are optional."""
    optional = (HEARTBEAT, *OUTPUTS) if config.tag_mappings is None else ()
    return {name: item for name, item in session.found.items() if not (name in optional and is_missing(item.status))}


def _check_writable(found: dict[str, Found]) -> None:
    """Raise RunError if the node of a command or an output is missing, or has a type that does not suit it."""
    for name, item in found.items():
        if name.startswith(("Commands.", "Outputs.")) and (item.type_problem or is_missing(item.status)):
            cause = f"it {item.type_problem}" if is_good(item.status) else status_text(item.status)
            raise RunError(f"{name} cannot be written at {item.point.address.text}: {cause}; check [io.tags]")


def _largest_beat(heartbeat: Found) -> int:
    """Return the largest heartbeat that this node holds exactly."""
    largest = WHOLE_RANGES[heartbeat.kind][1] if heartbeat.kind in WHOLE_RANGES else _EXACT_IN_A_FLOAT
    return min(largest, COUNTER_MAX)


def _names_to_watch(session: Session) -> list[tuple[Any, str]]:
    """Return the nodes whose BrowseNames the scan has to keep checking, each with its name.

    A string id stays with its variable. Any other id may pass to another variable while the session is open.
    """
    names: dict[Any, str] = {}
    for tag, identity in session.identities.items():
        node = session.found[tag].node
        if not isinstance(node.Identifier, str):
            names.update([(node, identity.name), *identity.ancestors])
    return [(node, name) for node, name in names.items() if name]


@dataclass(frozen=True)
class ReadStatus:
    """What the status codes of one Read mean for the scan.

    Attributes:
        statuses: The status code of each node.
        qualities: The `Quality` of each sensor.
        input_qualities: The `Quality` of each input.
        unknown: The positions of the commands, heartbeats and outputs whose read-back is not Good.
        forced: A bit for each command or output that is forced in the PLC.
        cut_off: Whether the server is a gateway that reaches none of the sensors.
        notes: A message for each node that is forced or Bad.
    """

    statuses: list[int]
    qualities: list[int]
    input_qualities: list[int]
    unknown: list[int]
    forced: int
    cut_off: bool
    notes: list[str]


@dataclass(frozen=True)
class PreparedWrite:
    """An encoded Write of the heartbeat, if there is one, and then of some of the commands and outputs.

    Attributes:
        run: Sends the numbers, as `CyclicWrite.run` does.
        encoders: For each command or output: its position in the scan's commands, and its conversion from SI.
        names: The tag name of each number, with the heartbeat's first.
    """

    run: Callable[[Sequence[float]], list[int] | None]
    encoders: Sequence[tuple[int, Callable[[float], float]]]
    names: list[str]


class ScanRequests:
    """The Read and the Writes that the scan sends over one connection.

    The constructor raises RunError if the commands cannot be written to the server's nodes.

    Attributes:
        channel: The connection.
        has_heartbeat: Whether the server has a node for our heartbeat.
        has_plant_heartbeat: Whether it has one for the plant's own heartbeat.
        heartbeat_top: The largest heartbeat that can be written.
        command_places: The position of each command's read-back in the values from `read`.
        heartbeat_place: The same for our heartbeat. For a tag without a node, the position is that of a NaN.
        plant_heartbeat_place: The same for the plant's heartbeat.
        echo_place: The same for the plant's echo of our heartbeat.
    """

    def __init__(self, config: Config, session: Session, known: KnownNodes) -> None:
        self.channel = session.channel
        self._most_writes = session.max_nodes_per_write
        self._known = known
        self._found = found = used_nodes(config, session)
        _check_writable(found)
        self._names = list(found)
        self.has_heartbeat = HEARTBEAT in found
        self.has_plant_heartbeat = PLANT_HEARTBEAT in found
        self.heartbeat_top = _largest_beat(found[HEARTBEAT]) if self.has_heartbeat else COUNTER_MAX

        # The Read, in the order of `scan_points`. The measured values come first: the sensors, and then the inputs.
        items = list(found.values())
        nodes = [item.node for item in items]
        self._read = CyclicRead(
            self.channel, nodes, session.max_nodes_per_read, _names_to_watch(session), self._check_kind
        ).run
        self._scales = [item.point.scale for item in items]
        self._offsets = [item.point.offset for item in items]
        self._was_missing = [is_missing(item.status) for item in items]
        self._sensor_count = len(config.sensors)
        self._measured_count = len(config.sensors) + len(config.inputs)
        measured = list(enumerate(items[: self._measured_count]))
        self._fault_codes = {i: item.fault_codes for i, item in measured if item.fault_codes}
        self._boolean_places = [i for i, item in measured if item.point.is_boolean]

        commands = [f"Commands.{name}" for name in config.actuators]
        self.command_places = [self._place_of(name) for name in commands]
        self.heartbeat_place = self._place_of(HEARTBEAT)
        self.plant_heartbeat_place = self._place_of(PLANT_HEARTBEAT)
        self.echo_place = self._place_of(HEARTBEAT_ECHO)

        # The Writes. The two usual ones are encoded now, so that no scan has to: the heartbeat alone, and everything.
        self._write_positions = {name: i for i, name in enumerate((*commands, *OUTPUTS)) if name in found}
        self._writes: dict[tuple[bool, ...], PreparedWrite] = {}
        self._prepare_write(())
        self._prepare_write((False,) * (len(commands) + len(OUTPUTS)))

    def _place_of(self, name: str) -> int:
        """Return a tag's position in the values from `read`. If it has no node, that of the NaN at their end."""
        return self._names.index(name) if name in self._found else len(self._names)

    def _check_kind(self, place: int, kind: int) -> None:
        """Raise NodesChangedError if the value at this position has an unexpected type."""
        name = self._names[place]
        if not self._known.accept_type(name, kind):
            raise NodesChangedError(f"{name} has turned into {ua.VariantType(kind).name}")
        if kind and place < self._measured_count and not self._found[name].kind:
            # The node had no value when we connected, so its type and its fault codes are known only now.
            self._fault_codes[place] = replace(self._found[name], kind=kind).fault_codes

    def read(self) -> tuple[list[float], list[int], list[int]]:
        """Read every node. Returns the SI values with a NaN appended, the status codes, and the source timestamps."""
        numbers, statuses, stamps = self._read()
        for i, codes in self._fault_codes.items():
            if numbers[i] in codes:
                statuses[i] = ua.StatusCodes.BadOutOfRange
        for i in self._boolean_places:
            numbers[i] = as_boolean(numbers[i])
            if math.isnan(numbers[i]) and is_good(statuses[i]):
                statuses[i] = ua.StatusCodes.BadTypeMismatch
        # SI = number·scale + offset. This runs in every scan, so it uses `map` in place of a Python loop.
        return [*map(add, map(mul, numbers, self._scales), self._offsets), math.nan], statuses, stamps

    def interpret(self, statuses: list[int]) -> ReadStatus:
        """Interpret the status codes from `read`.

        Raises NodesChangedError if a node has disappeared or appeared, since a download may have moved the others too.
        """
        sensors, measured = self._sensor_count, self._measured_count
        qualities: list[int] = []
        notes = []
        forced = 0
        for i, (name, status) in enumerate(zip(self._names, statuses, strict=True)):
            if is_missing(status) != self._was_missing[i]:
                raise NodesChangedError(f"the node of {name} has {'turned up' if self._was_missing[i] else 'gone'}")
            quality = quality_of(status, sensor=i < sensors)
            qualities.append(int(quality))
            is_write_only = name in OUTPUTS and not self._found[name].readable
            if is_forced(status):
                notes.append(forced_note(name, status))
                if name in self._write_positions:
                    forced |= 1 << self._write_positions[name]
            elif quality == Quality.BAD and not is_write_only:
                notes.append(f"{name} reads {status_text(status)}")
        return ReadStatus(
            statuses,
            qualities=qualities[:sensors],
            input_qualities=qualities[sensors:measured],
            unknown=[i for i in range(measured, len(statuses)) if not is_good(statuses[i])],
            forced=forced,
            cut_off=all(map(is_cut_off, statuses[:sensors])),
            notes=notes,
        )

    def write_for(self, commands: Sequence[float]) -> PreparedWrite:
        """Return the Write for these commands and outputs. It leaves out each one that is NaN or not given."""
        left_out = tuple(map(math.isnan, commands))
        return self._writes.get(left_out) or self._prepare_write(left_out)

    def _prepare_write(self, left_out: tuple[bool, ...]) -> PreparedWrite:
        chosen = {name: i for name, i in self._write_positions.items() if i < len(left_out) and not left_out[i]}
        # The heartbeat goes first, because it may clear the plant's watchdog.
        names = [HEARTBEAT, *chosen] if self.has_heartbeat else list(chosen)
        targets = [(self._found[name].node, self._found[name].kind) for name in names]
        encoders = [(i, self._found[name].encode) for name, i in chosen.items()]
        write = PreparedWrite(CyclicWrite(self.channel, targets, self._most_writes).run, encoders, names)
        self._writes[left_out] = write
        return write


def forced_note(name: str, status: int) -> str:
    """Return the message for a tag that is forced in the PLC."""
    return f"{name} is forced in the PLC ({status_text(status)})"
