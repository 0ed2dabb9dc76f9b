"""Reading and writing a server's tags by name, in SI, from ordinary blocking code."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from asyncua import ua

from controller_service.field.opcua_client.cyclic import CyclicRead
from controller_service.field.opcua_client.points import Found, Point
from controller_service.field.opcua_client.session import Connector
from controller_service.scada.address_space import LAST_REFUSAL
from controller_service.scan.layout import ACTIONS
from surgeline_core.errors import RunError
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.tags import Kind, Tag

TIMEOUT = 5.0  # s, for one request
_SESSION_TIMEOUT = 3600.0  # s; a test may sleep for a long time between two requests
_ABSENT = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)


def _is_good(status: int) -> bool:
    """The top two bits of an OPC UA status code are its severity, which is 0 for Good."""
    return not status >> 30


def _call_request(name: str, item: Found) -> Any:
    """An action is an OPC UA method of the object that its group names, such as `Control`."""
    owner = ua.NodeId(name.partition(".")[0], item.node.NamespaceIndex)
    request = ua.CallRequest()
    request.Parameters.MethodsToCall = [ua.CallMethodRequest(owner, item.node)]
    return request


def _write_request(tag: Tag, item: Found, value: float) -> Any:
    if tag.kind is Kind.CHOICE:
        variant = ua.Variant(tag.text(value))
    else:
        variant_type = ua.VariantType(item.kind)
        raw = bool(value) if variant_type == ua.VariantType.Boolean else item.encode(value)
        variant = ua.Variant(raw, variant_type)
    request = ua.WriteRequest()
    value_only = ua.DataValue(variant, StatusCode=None)
    request.Parameters.NodesToWrite = [ua.WriteValue(item.node, ua.AttributeIds.Value, Value=value_only)]
    return request


class RemoteTags:
    """One OPC UA session, for use by one thread. Opening it and each request raise RunError if the link fails.

    Args:
        io: The server's endpoint and security settings.
        state_dir: Where the client's certificate and the trusted ones are kept.
        tags: The tags to look for.
        points: The node and the scaling of each tag, by name.

    Attributes:
        tags: The tags that the server has, by name.
        written: The names of the tags for which a write was tried, even if it was refused or got no answer.
        identities: Which variable each node under `[io.tags]` stands for. A download to a PLC can change that.
    """

    def __init__(self, io: FieldIo, state_dir: Path, tags: Sequence[Tag], points: Mapping[str, Point]) -> None:
        with_long_timeouts = io.model_copy(update={"timeout": TIMEOUT, "session_timeout": _SESSION_TIMEOUT})
        self._session = Connector(with_long_timeouts, state_dir).open(points.values(), identified=io.tags is not None)
        self._endpoint = io.endpoint
        self.identities = self._session.identities
        self._found = found = self._session.found
        self.tags = {tag.name: tag for tag in tags if tag.name in found and found[tag.name].status not in _ABSENT}
        self.written: set[str] = set()
        self._reads: dict[tuple[str, ...], CyclicRead] = {}

    @property
    def read_only(self) -> set[str]:
        """The names of the tags that this user may read but not write."""
        return {name for name in self.tags if self._found[name].readable and not self._found[name].writable}

    @contextmanager
    def _request(self) -> Iterator[None]:
        """Renew the secure channel if that is due, and turn a failure of the link into RunError."""
        try:
            if time.perf_counter() > self._session.channel.renew_at:
                self._session.channel.renew()
            yield
        except (OSError, ua.UaError) as error:
            raise RunError(f"the link to {self._endpoint} is lost: {error}") from None

    def read(self, names: tuple[str, ...]) -> list[float]:
        """Read numeric tags in one request, so from one instant. Values are SI, or NaN if they are not Good."""
        found = [self._found[name] for name in names]
        if names not in self._reads:
            nodes = [item.node for item in found]
            self._reads[names] = CyclicRead(self._session.channel, nodes, self._session.max_nodes_per_read)
        with self._request():
            numbers, statuses, _ = self._reads[names].run()
        return [
            number * item.point.scale + item.point.offset if _is_good(status) else math.nan
            for item, number, status in zip(found, numbers, statuses, strict=True)
        ]

    def value(self, name: str) -> float:
        """Read one tag of any kind. The value is SI, the index of a state or choice, or NaN if it is not Good."""
        tag = self.tags[name]
        if tag.kind is not Kind.CHOICE:
            return self.read((name,))[0]
        text = self._read_text(self._found[name].node)
        return tag.from_shown(text) if text else math.nan

    def _read_text(self, node: Any) -> str | None:
        request = ua.ReadRequest()
        request.Parameters.NodesToRead = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value)]
        with self._request():
            value = self._session.channel.call(request, ua.ReadResponse).Results[0].Value
        return value and value.Value

    def write(self, name: str, value: float) -> str | None:
        """Write an SI value, or call an action if the value is not 0. Returns the server's reason if it refuses."""
        tag, item = self.tags[name], self._found[name]
        self.written.add(name)
        if tag in ACTIONS:
            if not value:
                return None
            request, response = _call_request(name, item), ua.CallResponse
        else:
            request, response = _write_request(tag, item, value), ua.WriteResponse
        with self._request():
            result = self._session.channel.call(request, response).Results[0]
        status = getattr(result, "StatusCode", result).value  # a call's result holds a status; a write's is one
        if _is_good(status):
            return None
        if status == ua.StatusCodes.BadInvalidState:  # our controller then gives its reason in a tag
            reason = self._read_text(ua.NodeId(LAST_REFUSAL, item.node.NamespaceIndex))
            if reason:
                return reason.removeprefix(f"{name}: ")
        return str(ua.StatusCode(status).name)

    def close(self) -> None:
        """Close the connection."""
        self._session.channel.close()
