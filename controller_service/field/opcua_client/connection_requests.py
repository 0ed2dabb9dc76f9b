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
from controller_service.field.opcua_client.statuses import is_cut_off, is_forced, is_missing, quality_of, status_text
from surgeline_core.config.load import HEARTBEAT_ECHO, PLANT_HEARTBEAT, Config
from surgeline_core.errors import RunError
from surgeline_core.tags import COUNTER_MAX, HEARTBEAT, OUTPUTS, Quality

_EXACT_IN_A_FLOAT = 2**24


def used_nodes(config: Config, session: Session) -> dict[str, Found]:
    """Without [io.tags], a server may lack the heartbeat and the outputs."""
    optional = (HEARTBEAT, *OUTPUTS) if config.tag_mappings is None else ()
    return {name: item for name, item in session.found.items() if not (name in optional and is_missing(item.status))}


def _names_to_watch(session: Session) -> list[tuple[Any, str]]:
    """A string id stays with its variable. Any other may be given to another one under an open session."""
    names: dict[Any, str] = {}
    for tag, identity in session.identities.items():
        node = session.found[tag].node
        if not isinstance(node.Identifier, str):
            names.update([(node, identity.name), *identity.ancestors])
    return [(node, name) for node, name in names.items() if name]


@dataclass(frozen=True)
class Verdict:
    """What one list of read statuses means."""

    statuses: list[int]
    qualities: list[int]
    input_qualities: list[int]
    unknown: list[int]  # the places of values that are read back and not Good
    forced: int  # a bit for each command or output
    cut_off: bool
    notes: list[str]


@dataclass(frozen=True)
class WritePlan:
    """A Write of the heartbeat, if there is one, and of some of the commands and outputs."""

    run: Callable[[Sequence[float]], list[int] | None]
    encoders: Sequence[tuple[int, Callable[[float], float]]]  # each with its place among the commands
    names: list[str]


class Exchange:
    """Raises RunError if the server's nodes cannot carry the commands."""

    def __init__(self, config: Config, session: Session, known: KnownNodes) -> None:
        self.channel, self._most_writes, self._known = session.channel, session.most_writes, known
        self._found = found = used_nodes(config, session)
        for name, item in found.items():
            if name.startswith(("Commands.", "Outputs.")) and (item.type_problem or is_missing(item.status)):
                cause = status_text(item.status) if item.status >> 30 else f"it {item.type_problem}"
                raise RunError(f"{name} cannot be written at {item.point.address.text}: {cause}; check [io.tags]")
        self._names, items = list(found), list(found.values())
        nodes, watched = [item.node for item in items], _names_to_watch(session)
        self._read = CyclicRead(self.channel, nodes, session.most_reads, watched, self._check_kind).run
        self._scales = [item.point.scale for item in items]
        self._offsets = [item.point.offset for item in items]
        self._missing = [is_missing(item.status) for item in items]
        self._sensors, self._measured = len(config.sensors), len(config.sensors) + len(config.inputs)
        measured = list(enumerate(items[: self._measured]))
        self._fault_codes = {i: item.fault_codes for i, item in measured if item.fault_codes}
        self._booleans = [i for i, item in measured if item.point.is_boolean]

        commands = [f"Commands.{name}" for name in config.actuators]
        absent = len(found)  # where `read` appends NaN
        wanted = (*commands, HEARTBEAT, PLANT_HEARTBEAT, HEARTBEAT_ECHO)
        places = (self._names.index(name) if name in found else absent for name in wanted)
        *self.read_back, self.beat, self.plant_beat, self.echo = places
        self.has_plant_beat = PLANT_HEARTBEAT in found
        self._written = {name: i for i, name in enumerate((*commands, *OUTPUTS)) if name in found}
        self.beats = int(HEARTBEAT in found)
        self.top = COUNTER_MAX
        if self.beats:
            self.top = min(WHOLE_RANGES.get(found[HEARTBEAT].kind, (0, _EXACT_IN_A_FLOAT))[1], COUNTER_MAX)
        self._plans: dict[tuple[bool, ...], WritePlan] = {}
        for left_out in ((), (False,) * (len(commands) + len(OUTPUTS))):  # so that no scan has to encode these
            self._plan(left_out)

    def _check_kind(self, place: int, kind: int) -> None:
        name = self._names[place]
        if not self._known.expects(name, kind):
            raise NodesChangedError(f"{name} has turned into {ua.VariantType(kind).name}")
        if kind and place < self._measured and not self._found[name].kind:  # it had no value to tell its type by
            self._fault_codes[place] = replace(self._found[name], kind=kind).fault_codes

    def read(self) -> tuple[list[float], list[int], list[int]]:
        """The SI values with a NaN after them, the statuses, and the timestamps."""
        numbers, statuses, stamps = self._read()
        for i, codes in self._fault_codes.items():
            if numbers[i] in codes:
                statuses[i] = ua.StatusCodes.BadOutOfRange
        for i in self._booleans:
            numbers[i] = as_boolean(numbers[i])
            if math.isnan(numbers[i]) and not statuses[i] >> 30:
                statuses[i] = ua.StatusCodes.BadTypeMismatch
        return [*map(add, map(mul, numbers, self._scales), self._offsets), math.nan], statuses, stamps

    def judge(self, statuses: list[int]) -> Verdict:
        """Raises NodesChangedError if a node has gone or turned up, since a download may have moved the others."""
        qualities: list[int] = []
        forced, notes = 0, []
        for i, (name, status) in enumerate(zip(self._names, statuses, strict=True)):
            if is_missing(status) != self._missing[i]:
                raise NodesChangedError(f"the node of {name} has {'turned up' if self._missing[i] else 'gone'}")
            qualities.append(int(quality_of(status, sensor=i < self._sensors)))
            if is_forced(status):
                forced |= 1 << self._written[name] if name in self._written else 0
                notes.append(force_note(name, status))
            elif qualities[i] == Quality.BAD and not (name in OUTPUTS and not self._found[name].readable):
                notes.append(f"{name} reads {status_text(status)}")
        sensors, measured = self._sensors, self._measured
        unknown = [i for i in range(measured, len(statuses)) if statuses[i] >> 30]
        cut_off = all(map(is_cut_off, statuses[:sensors]))
        return Verdict(statuses, qualities[:sensors], qualities[sensors:measured], unknown, forced, cut_off, notes)

    def plan(self, commands: Sequence[float]) -> WritePlan:
        """The Write that leaves out each command that is NaN or not given."""
        left_out = tuple(map(math.isnan, commands))
        return self._plans.get(left_out) or self._plan(left_out)

    def _plan(self, left_out: tuple[bool, ...]) -> WritePlan:
        chosen = {name: i for name, i in self._written.items() if i < len(left_out) and not left_out[i]}
        names = [HEARTBEAT] * self.beats + list(chosen)  # the heartbeat first, as it may release the plant's watchdog
        targets = [(self._found[name].node, self._found[name].kind) for name in names]
        encoders = [(i, self._found[name].encode) for name, i in chosen.items()]
        self._plans[left_out] = WritePlan(CyclicWrite(self.channel, targets, self._most_writes).run, encoders, names)
        return self._plans[left_out]


def force_note(name: str, status: int) -> str:
    return f"{name} is forced in the PLC ({status_text(status)})"
