"""Reading and writing a server's tags by name, in SI, from ordinary blocking code."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from asyncua import ua

from controller_service.field.opcua_client.cyclic import CyclicRead
from controller_service.field.opcua_client.points import Point
from controller_service.field.opcua_client.session import Connector
from controller_service.scada.address_space import LAST_REFUSAL
from controller_service.scan.layout import ACTIONS
from surgeline_core.errors import RunError
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.tags import Kind, Tag

TIMEOUT = 5.0
_IDLE_SESSION = 3600.0  # a test may sleep for long between two requests
_ABSENT = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)


class RemoteTags:
    """One session, for one thread. `tags` are those that the server really has. Raises RunError."""

    def __init__(self, io: FieldIo, state_dir: Path, tags: Sequence[Tag], points: Mapping[str, Point]) -> None:
        """The nodes under `[io.tags]` are identified, as a download to a PLC can move them."""
        patient = io.model_copy(update={"timeout": TIMEOUT, "session_timeout": _IDLE_SESSION})
        self._session = Connector(patient, state_dir).open(points.values(), identified=io.tags is not None)
        self._endpoint, self.identities = io.endpoint, self._session.identities
        self._found = found = self._session.found
        self.tags = {tag.name: tag for tag in tags if tag.name in found and found[tag.name].status not in _ABSENT}
        self.written: set[str] = set()  # also those whose write got no answer
        self._reads: dict[tuple[str, ...], CyclicRead] = {}

    @property
    def read_only(self) -> set[str]:
        """The tags that the server says we may not write."""
        return {name for name in self.tags if self._found[name].readable and not self._found[name].writable}

    @contextmanager
    def _exchanging(self) -> Iterator[None]:
        try:
            if time.monotonic() > self._session.channel.renew_at:
                self._session.channel.renew()
            yield
        except (OSError, ua.UaError) as error:
            raise RunError(f"the link to {self._endpoint} is lost: {error}") from None

    def read(self, names: tuple[str, ...]) -> list[float]:
        """In one request, so from one instant. A value that is not Good is NaN."""
        found = [self._found[name] for name in names]
        if names not in self._reads:
            nodes = [item.node for item in found]
            self._reads[names] = CyclicRead(self._session.channel, nodes, self._session.most_reads)
        with self._exchanging():
            numbers, statuses, _ = self._reads[names].run()
        return [
            math.nan if status >> 30 else number * item.point.scale + item.point.offset
            for item, number, status in zip(found, numbers, statuses, strict=True)
        ]

    def value(self, name: str) -> float:
        tag = self.tags[name]
        if tag.kind is not Kind.CHOICE:
            return self.read((name,))[0]
        text = self._text(self._found[name].node)
        return tag.from_shown(text) if text else math.nan

    def _text(self, node: Any) -> str | None:
        request = ua.ReadRequest()
        request.Parameters.NodesToRead = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value)]
        with self._exchanging():
            value = self._session.channel.call(request, ua.ReadResponse).Results[0].Value
        return value and value.Value

    def write(self, name: str, value: float) -> str | None:
        """Returns the reason if the server refuses. An action is called as a method."""
        tag, item = self.tags[name], self._found[name]
        self.written.add(name)
        if tag in ACTIONS:
            if not value:
                return None
            owner = ua.NodeId(name.partition(".")[0], item.node.NamespaceIndex)
            request, response = ua.CallRequest(), ua.CallResponse
            request.Parameters.MethodsToCall = [ua.CallMethodRequest(owner, item.node)]
        else:
            if tag.kind is Kind.CHOICE:
                variant = ua.Variant(tag.text(value))
            else:
                variant = ua.Variant(bool(value) if item.kind == 1 else item.encode(value), ua.VariantType(item.kind))
            request, response = ua.WriteRequest(), ua.WriteResponse
            bare = ua.DataValue(variant, StatusCode=None)
            request.Parameters.NodesToWrite = [ua.WriteValue(item.node, ua.AttributeIds.Value, Value=bare)]
        with self._exchanging():
            result = self._session.channel.call(request, response).Results[0]
        status = getattr(result, "StatusCode", result).value
        if not status >> 30:
            return None
        explained = status == ua.StatusCodes.BadInvalidState
        reason = self._text(ua.NodeId(LAST_REFUSAL, item.node.NamespaceIndex)) if explained else None
        return reason.removeprefix(f"{name}: ") if reason else str(ua.StatusCode(status).name)

    def close(self) -> None:
        self._session.channel.close()
