"""An open session on an OPC UA server, as a `Connection`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from controller_service.field.opcua_client.channel import Channel
from controller_service.field.opcua_client.cyclic import CyclicRead, CyclicWrite
from controller_service.field.opcua_client.identity import KnownNodes, NodeIdentity
from controller_service.field.opcua_client.statuses import status_name, translate
from controller_service.field.opcua_client.targets import Target, UnknownNeighboursError
from controller_service.field.polling.connection import Connection, Found, KindListener, NodesChangedError, Status

# A request that fails with one of these status codes cannot succeed again on the same connection.
_SESSION_FAULTS = ("BadSession", "BadSecureChannel", "BadServerHalted", "BadShutdown", "BadNodeId")
# Servers answer with one of these if a write has a timestamp that they refuse, or lacks one that they need.
_TIMESTAMP_FAULTS = ("BadWriteNotSupported", "BadInvalidTimestamp", "BadTimestamp", "BadInvalidArgument")


@dataclass
class Session(Connection):
    """The dictionaries are by tag name.

    Attributes:
        nodes: Each point's `ua.NodeId`, with this server's namespace index.
        identities: Empty unless the connector was asked for them.
        known: The nodes of the connections that were confirmed.
        limits: As in `Queries`.
        stamps_writes: Whether values are written with a source timestamp.
        on_abandon: Lets the connector take this session up again.
    """

    channel: Channel
    found: dict[str, Found]
    nodes: dict[str, Any]
    targets: dict[str, Target]
    identities: dict[str, NodeIdentity]
    known: KnownNodes
    limits: dict[str, int]
    stamps_writes: bool
    on_abandon: Callable[[], None]
    warning: str | None = None
    shows_forces = is_renewable = True

    def _names_to_watch(self, tags: Sequence[str]) -> list[tuple[Any, str]]:
        """Return the nodes whose BrowseNames have to be checked again and again, each with its name.

        A string id stays with its variable. Any other id may pass to another variable while the session is open.
        """
        names: dict[Any, str] = {}
        for tag in tags:
            node = self.nodes[tag]
            if (identity := self.identities.get(tag)) and not isinstance(node.Identifier, str):
                names.update([(node, identity.name), *identity.ancestors])
        return [(node, name) for node, name in names.items() if name]

    def reader(self, names: Sequence[str], on_kind: KindListener | None = None) -> CyclicRead:
        def check_kind(place: int, kind: int) -> None:
            if not self.known.accept_type(names[place], kind):
                raise NodesChangedError(f"{names[place]} has turned into {ua.VariantType(kind).name}")
            if on_kind:
                on_kind(place, kind)

        targets = [self.targets[name] for name in names]
        return CyclicRead(self.channel, targets, self.limits["Read"], self._names_to_watch(names), check_kind)

    def writer(self, names: Sequence[str]) -> CyclicWrite:
        targets = [self.targets[name] for name in names]
        return CyclicWrite(self.channel, targets, self.limits["Write"], stamped=self.stamps_writes)

    def status(self, code: int, *, sensor: bool = False) -> Status:
        return translate(code, sensor=sensor)

    def refusal_text(self, code: int) -> str:
        name, advice = status_name(code), []
        if name.startswith(_TIMESTAMP_FAULTS):
            need, setting = ("takes no", "false") if self.stamps_writes else ("needs a", "true")
            advice.append(f"if the server {need} source timestamp, set io.write_timestamps = {setting}")
        uses_ranges = any(target.index is not None for target in self.targets.values())
        if uses_ranges and name.startswith(("BadWriteNotSupported", "BadIndexRange")):
            advice.append("if it writes only whole arrays, see exclusive under [io.tags]")
        return f"{name} ({'; '.join(advice)})" if advice else name

    def explain(self, error: Exception) -> tuple[str, bool]:
        if isinstance(error, ua.UaStatusCodeError):
            name = status_name(error.code)
            return name, not name.startswith(_SESSION_FAULTS)
        return (str(error), True) if isinstance(error, UnknownNeighboursError) else super().explain(error)

    def confirm(self) -> None:
        self.known.remember(self.identities)

    @property
    def renew_at(self) -> float:
        return self.channel.renew_at

    def renew(self) -> None:
        self.channel.renew()

    def abandon(self) -> None:
        self.channel.abandon()
        self.on_abandon()

    def close(self) -> None:
        self.channel.close()
