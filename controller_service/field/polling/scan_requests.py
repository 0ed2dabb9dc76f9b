"""The requests of one connection, and what the statuses in their answers mean for the scan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import add, mul

from controller_service.field.polling.connection import Connection, Found, NodesChangedError, Status, Writer
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.schema.number_types import WHOLE_RANGES
from surgeline_core.tags import COUNTER_MAX, HEARTBEAT, HEARTBEAT_ECHO, OUTPUTS, PLANT_HEARTBEAT, Quality

_EXACT_IN_A_FLOAT = 2**24  # a 32-bit float holds every whole number up to this one
# Our own status codes, for a number that the plant calls Good. No protocol has a negative one.
_FAULT_CODE, _NOT_A_BOOLEAN = -1, -2
_OWN_STATUSES = {
    _FAULT_CODE: Status("the code for a broken wire or an overflow", Quality.BAD),
    _NOT_A_BOOLEAN: Status("a number that is neither true nor false", Quality.BAD),
}


def used_points(config: Config, found: dict[str, Found]) -> dict[str, Found]:
    """Return those that the scan uses, by tag name. Without [io.tags], the heartbeat and the outputs are optional."""
    optional = (HEARTBEAT, *OUTPUTS) if config.tag_mappings is None else ()
    return {name: item for name, item in found.items() if not (name in optional and item.status.is_missing)}


def _check_writable(found: dict[str, Found]) -> None:
    """Raise RunError if a command or an output is missing, has a type that does not suit it, or is unsafe to write."""
    for name, item in found.items():
        if not name.startswith(("Commands.", "Outputs.")):
            continue
        if item.type_problem or item.status.is_missing:
            cause = item.status.text if item.status.quality is Quality.BAD else f"it {item.type_problem}"
            cause = item.address_problem or cause
            raise RunError(f"{name} cannot be written at {item.point.address.text}: {cause}; check [io.tags]")
        if item.write_problem:
            raise RunError(f"{name} cannot be written at {item.point.address.text}: {item.write_problem}")


def _largest_beat(heartbeat: Found) -> int:
    """Return the largest heartbeat that this variable holds exactly."""
    largest = WHOLE_RANGES[heartbeat.kind][1] if heartbeat.kind in WHOLE_RANGES else _EXACT_IN_A_FLOAT
    return min(largest, COUNTER_MAX)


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
    """A prepared write of the heartbeat, if there is one, and then of some of the commands and outputs.

    Attributes:
        writer: Sends the numbers.
        encoders: For each command or output: its position in the scan's commands, and its conversion from SI.
        names: The tag name of each number, with the heartbeat's first.
    """

    writer: Writer
    encoders: Sequence[tuple[int, Callable[[float], float]]]
    names: list[str]


class ScanRequests:
    """The read and the writes that the scan sends over one connection.

    The constructor raises RunError if the commands cannot be written to the plant's variables.

    Attributes:
        has_heartbeat: Whether the plant has a variable for our heartbeat.
        has_plant_heartbeat: Whether it has one for the plant's own heartbeat.
        heartbeat_top: The largest heartbeat that can be written.
        command_places: The position of each command's read-back in the values from `read`.
        heartbeat_place: The same for our heartbeat. For a tag that is not read, the position is that of a NaN.
        plant_heartbeat_place: The same for the plant's heartbeat.
        echo_place: The same for the plant's echo of our heartbeat.
    """

    def __init__(self, config: Config, connection: Connection) -> None:
        self.connection = connection
        self._found = found = used_points(config, connection.found)
        _check_writable(found)
        self._names = [name for name in found if name not in OUTPUTS or connection.shows_forces]
        self.has_heartbeat = HEARTBEAT in found
        self.has_plant_heartbeat = PLANT_HEARTBEAT in found
        self.heartbeat_top = _largest_beat(found[HEARTBEAT]) if self.has_heartbeat else COUNTER_MAX

        # The read, in the order of `scan_points`. The measured values come first: the sensors, and then the inputs.
        items = [found[name] for name in self._names]
        self.reader = connection.reader(self._names, self._learn_kind)
        self._scales = [item.point.scale for item in items]
        self._offsets = [item.point.offset for item in items]
        self._was_missing = [item.status.is_missing for item in items]
        self._sensor_count = len(config.sensors)
        self._measured_count = len(config.sensors) + len(config.inputs)
        measured = list(enumerate(items[: self._measured_count]))
        self._fault_codes = {i: codes for i, item in measured if (codes := item.point.fault_codes(item.kind))}
        self._booleans = [(i, item.point.decode) for i, item in measured if item.point.is_boolean]

        commands = [f"Commands.{name}" for name in config.actuators]
        self.command_places = [self._place_of(name) for name in commands]
        self.heartbeat_place = self._place_of(HEARTBEAT)
        self.plant_heartbeat_place = self._place_of(PLANT_HEARTBEAT)
        self.echo_place = self._place_of(HEARTBEAT_ECHO)

        # The writes. The two usual ones are encoded now, so that no scan has to: the heartbeat alone, and everything.
        self._write_positions = {name: i for i, name in enumerate((*commands, *OUTPUTS)) if name in found}
        self._writes: dict[tuple[bool, ...], PreparedWrite] = {}
        self._prepare_write(())
        self.full_write = self._prepare_write((False,) * (len(commands) + len(OUTPUTS)))

    def _place_of(self, name: str) -> int:
        """Return a tag's position in the values from `read`. If it is not read, that of the NaN at their end."""
        return self._names.index(name) if name in self._names else len(self._names)

    def _learn_kind(self, place: int, kind: int) -> None:
        """If a variable had no value when we connected, its type and its fault codes are known only later."""
        item = self._found[self._names[place]]
        if kind and place < self._measured_count and not item.kind:
            self._fault_codes[place] = item.point.fault_codes(kind)

    def read(self) -> tuple[list[float], list[int], list[int]]:
        """Read every tag. Returns the SI values with a NaN appended, the status codes, and the source timestamps."""
        numbers, statuses, stamps = self.reader.read()
        for i, codes in self._fault_codes.items():
            if numbers[i] in codes:
                statuses[i] = _FAULT_CODE
        for i, decode in self._booleans:
            numbers[i] = decode(numbers[i])
            if math.isnan(numbers[i]) and self._status(statuses[i]).quality is not Quality.BAD:
                statuses[i] = _NOT_A_BOOLEAN
        # SI = number·scale + offset. This runs in every scan, so it uses `map` in place of a Python loop.
        return [*map(add, map(mul, numbers, self._scales), self._offsets), math.nan], statuses, stamps

    def _status(self, code: int, *, sensor: bool = False) -> Status:
        return _OWN_STATUSES.get(code) or self.connection.status(code, sensor=sensor)

    def interpret(self, codes: list[int]) -> ReadStatus:
        """Interpret the status codes from `read`.

        Raises NodesChangedError if a node has disappeared or appeared, since a download may have moved the others too.
        """
        sensors, measured = self._sensor_count, self._measured_count
        statuses = [self._status(code, sensor=i < sensors) for i, code in enumerate(codes)]
        notes = []
        forced = 0
        for name, status, was_missing in zip(self._names, statuses, self._was_missing, strict=True):
            if status.is_missing != was_missing:
                raise NodesChangedError(f"the node of {name} has {'turned up' if was_missing else 'gone'}")
            is_write_only = name in OUTPUTS and not self._found[name].readable
            if status.quality is Quality.FORCED:
                notes.append(forced_note(name, status))
                if name in self._write_positions:
                    forced |= 1 << self._write_positions[name]
            elif status.quality is Quality.BAD and not is_write_only:
                problem = self._found[name].address_problem
                notes.append(f"{name}: {problem}" if problem else f"{name} reads {status.text}")
        qualities = [int(status.quality) for status in statuses]
        return ReadStatus(
            codes,
            qualities=qualities[:sensors],
            input_qualities=qualities[sensors:measured],
            unknown=[i for i in range(measured, len(codes)) if qualities[i] == Quality.BAD],
            forced=forced,
            cut_off=all(status.is_cut_off for status in statuses[:sensors]),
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
        encoders = [(i, self._found[name].point.encoder(self._found[name].kind)) for name, i in chosen.items()]
        write = PreparedWrite(self.connection.writer(names), encoders, names)
        self._writes[left_out] = write
        return write


def forced_note(name: str, status: Status) -> str:
    """Return the message for a tag that is forced in the PLC."""
    return f"{name} is forced in the PLC ({status.text})"
