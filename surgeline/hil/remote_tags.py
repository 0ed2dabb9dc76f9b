"""Reading and writing a plant's or our controller's tags by name, in SI, from ordinary blocking code."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from asyncua import ua

from controller_service.field.opcua_client.connector import OpcUaConnector
from controller_service.field.opcua_client.session import Session
from controller_service.field.polling.connection import Connector, Reader
from controller_service.scada.address_space import LAST_REFUSAL
from controller_service.scan.layout import ACTIONS
from surgeline_core.errors import RunError
from surgeline_core.points.point import Point
from surgeline_core.points.wired import own_point
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.tags import CONTROLLER_NAMESPACE, Kind, Quality, Tag

TIMEOUT = 5.0  # s, for one request
_IDLE_TIME = 3600.0  # s; a test may sleep for a long time between two requests


def with_long_timeouts(io: FieldIo) -> FieldIo:
    """Return the `[io]` table for the connector of a `RemoteTags`."""
    return io.model_copy(update={"timeout": TIMEOUT, "session_timeout": _IDLE_TIME, "channel_lifetime": _IDLE_TIME})


class RemoteTags:
    """One connection, for use by one thread. Opening it and each request raise RunError if the link fails.

    Args:
        connector: Opens the connection.
        tags: The tags to look for.
        points: The address and the scaling of each tag, by name.
        identified: Refuse to connect if an address stands for another variable than on the connector's last connection.
            A download to a PLC can change that.

    Attributes:
        tags: The tags that the server has, by name.
        written: The names of the tags for which a write was tried, even if it was refused or got no answer.
    """

    def __init__(
        self, connector: Connector, tags: Sequence[Tag], points: Mapping[str, Point], *, identified: bool = False
    ) -> None:
        self.connector, self.identified = connector, identified
        self._points = points
        self._open()
        found = self._connection.found
        self.tags = {tag.name: tag for tag in tags if tag.name in found and not found[tag.name].status.is_missing}
        self.written: set[str] = set()

    def _open(self) -> None:
        self._connection = self.connector.open(self._points.values(), identified=self.identified)
        self._connection.confirm()
        self._readers: dict[tuple[str, ...], Reader] = {}

    def reconnect(self) -> None:
        """Replace the connection, which the server may have dropped while it was idle."""
        self.close()
        self._open()

    @property
    def read_only(self) -> set[str]:
        """The names of the tags that this user may read but cannot write."""
        items = {name: self._connection.found[name] for name in self.tags}
        return {name for name, item in items.items() if item.write_problem or (item.readable and not item.writable)}

    @contextmanager
    def _request(self) -> Iterator[None]:
        """Renew the secure channel if that is due, and turn a failure of the link into RunError."""
        try:
            if time.perf_counter() > self._connection.renew_at:
                self._connection.renew()
            yield
        except Exception as error:
            cause, _ = self._connection.explain(error)
            raise RunError(f"the link to {self.connector.endpoint} is lost: {cause}") from None

    def read(self, names: tuple[str, ...]) -> list[float]:
        """Read numeric tags, over OPC UA from one instant. Values are SI, or NaN if they are not Good."""
        connection = self._connection
        if names not in self._readers:
            self._readers[names] = connection.reader(names)
        with self._request():
            numbers, codes, _ = self._readers[names].read()
        return [
            math.nan if code and connection.status(code).quality is Quality.BAD else self._points[name].decode(number)
            for name, number, code in zip(names, numbers, codes, strict=True)
        ]

    def value(self, name: str) -> float:
        """Read one tag of any kind. The value is SI, the index of a state or choice, or NaN if it is not Good."""
        return self.read((name,))[0]

    def write(self, name: str, value: float) -> str | None:
        """Write an SI value, or call an action if the value is not 0. Returns the server's reason if it refuses."""
        self.written.add(name)
        item = self._connection.found[name]
        if problem := item.address_problem or item.write_problem or item.type_problem:
            return problem
        if item.is_written_whole:  # its neighbours go out with it, so they have to be up to date
            self.read((name,))
        writer = self._connection.writer([name])
        with self._request():
            codes = writer.write([item.point.encoder(item.kind)(value)])
        return self._refusal(name, codes[0]) if codes else None

    def _refusal(self, name: str, code: int) -> str | None:
        return self._connection.refusal_text(code)

    def close(self) -> None:
        """Close the connection."""
        self._connection.close()


class ControllerTags(RemoteTags):
    """The tags of our controller at `endpoint`. Beside numbers it has choices and actions, and explains a refusal."""

    _connection: Session

    def __init__(self, endpoint: str, state_dir: Path, tags: Sequence[Tag]) -> None:
        connector = OpcUaConnector(with_long_timeouts(FieldIo(endpoint=endpoint)), state_dir)
        super().__init__(connector, tags, {tag.name: own_point(tag, CONTROLLER_NAMESPACE) for tag in tags})

    def _node(self, name: str, beside: str) -> Any:
        """The id of a node that is no tag, in the namespace of the tag `beside`."""
        return ua.NodeId(name, self._connection.nodes[beside].NamespaceIndex)

    def _call(self, request: Any, response_type: Any) -> Any:
        with self._request():
            return self._connection.channel.call(request, response_type).Results[0]

    def _read_text(self, node: Any) -> str | None:
        request = ua.ReadRequest()
        request.Parameters.NodesToRead = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value)]
        value = self._call(request, ua.ReadResponse).Value
        return value and value.Value

    def value(self, name: str) -> float:
        tag = self.tags[name]
        if tag.kind is not Kind.CHOICE:
            return super().value(name)
        text = self._read_text(self._connection.nodes[name])
        return tag.from_shown(text) if text else math.nan

    def write(self, name: str, value: float) -> str | None:
        tag, node = self.tags[name], self._connection.nodes[name]
        if tag not in ACTIONS and tag.kind is not Kind.CHOICE:
            return super().write(name, value)
        self.written.add(name)
        if tag.kind is Kind.CHOICE:
            request = ua.WriteRequest()
            text_only = ua.DataValue(ua.Variant(tag.text(value)), StatusCode=None)
            request.Parameters.NodesToWrite = [ua.WriteValue(node, ua.AttributeIds.Value, Value=text_only)]
            return self._refusal(name, self._call(request, ua.WriteResponse).value)
        if not value:
            return None
        request = ua.CallRequest()  # an action is a method of the object that its group names, such as `Control`
        request.Parameters.MethodsToCall = [ua.CallMethodRequest(self._node(name.partition(".")[0], name), node)]
        return self._refusal(name, self._call(request, ua.CallResponse).StatusCode.value)

    def _refusal(self, name: str, code: int) -> str | None:
        if code == ua.StatusCodes.BadInvalidState and (reason := self._read_text(self._node(LAST_REFUSAL, name))):
            return reason.removeprefix(f"{name}: ")
        return super()._refusal(name, code) if code else None
