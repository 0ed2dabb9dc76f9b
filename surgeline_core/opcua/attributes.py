"""The Read, Write and Call services. Each item gets its own status, and only valid, allowed items take effect."""

import re
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import Primitives, struct_to_binary, variant_to_binary

from surgeline_core.opcua import wire
from surgeline_core.opcua.nodes import WRITE, Nodes, Types, node_id
from surgeline_core.opcua.sessions import Session
from surgeline_core.opcua.source import TagSource
from surgeline_core.opcua.wire import GOOD, Reading, Status
from surgeline_core.tags import Role, Tag

Attribute = ua.AttributeIds
_INDEX_RANGE = re.compile(r"(\d{1,9})(?::(\d{1,9}))?")


class Method(NamedTuple):
    """A method that clients can call.

    Attributes:
        role: The lowest role that may call it.
        arguments: The Variant type of each argument.
        run: Takes the session, the object's node id and the arguments' values. Returns a status code, or after
            success a Variant for each output.
    """

    role: Role
    arguments: tuple[Any, ...]  # variant types
    run: Callable[..., Awaitable[int | list[Any]]]


class Snapshot:
    """The tags at one instant. Each is encoded at most once, however many clients read it."""

    def __init__(self, tags: Sequence[Tag], source: TagSource) -> None:
        sample = source.sample()
        self.server_time = wire.encode_time(time.time())
        self._tags = tags
        self._source_time = wire.encode_time(sample.time)
        self._values = np.asarray(sample.values).tolist()
        self._statuses = list(sample.statuses)
        self._readings: dict[int, Reading] = {}

    def reading(self, index: int) -> Reading:
        """Return the reading of the tag at this index."""
        if (reading := self._readings.get(index)) is None:
            reading = self._readings[index] = wire.tag_reading(
                self._tags[index], self._values[index], int(self._statuses[index]), self._source_time
            )
        return reading


def _describes_server(node: Any) -> bool:
    return not node.NamespaceIndex and ua.ObjectIdNames.get(node.Identifier, "").startswith("Server_")


def _apply_index_range(variant: Any, index_range: str) -> Any:
    """Return the part of an array or a string that an index range names, or a Bad status code."""
    match = _INDEX_RANGE.fullmatch(index_range)
    if not match or (match[2] and int(match[2]) <= int(match[1])):
        return Status.BadIndexRangeInvalid
    first, last = int(match[1]), int(match[2] or match[1])
    whole = variant.Value if isinstance(variant.Value, list | str | bytes) else []
    part = whole[first : last + 1]
    return ua.Variant(part, variant.VariantType) if part else Status.BadIndexRangeNoData


class Attributes:
    """Serves Read, Write and Call. Tags' values come from `source`, and all else from the address space.

    Attributes:
        tag_index: The index of each tag in `tags`, by node id.
        methods: The methods that clients can call, by node id.
        on_refusal: Called with the tag's name, the reason and the actor when a write is not allowed or not valid.
    """

    def __init__(self, nodes: Nodes, tags: Sequence[Tag], source: TagSource) -> None:
        self.tags = tags
        self._space = nodes.space
        self._source = source
        self.tag_index = {node_id(tag.name): index for index, tag in enumerate(tags)}
        self.methods: dict[Any, Method] = {}
        self.on_refusal: Callable[[str, str, str], None] = lambda name, reason, actor: None
        self._started = time.time()

    def snapshot(self) -> Snapshot:
        """Sample all tags now."""
        return Snapshot(self.tags, self._source)

    def tag_index_of(self, item: Any) -> int | None:
        """Return the index of the tag whose value a ReadValueId or a WriteValue names, or else None."""
        return self.tag_index.get(item.NodeId) if item.AttributeId == Attribute.Value else None

    def reading(self, item: Any, session: Session, snapshot: Snapshot) -> Reading:
        """Read what one ReadValueId names. A tag's value is taken from `snapshot`."""
        if (encoding := item.DataEncoding.Name) and encoding != "Default Binary":
            return Reading(Status.BadDataEncodingUnsupported)
        if (index := self.tag_index_of(item)) is not None:
            return Reading(Status.BadIndexRangeNoData) if item.IndexRange else snapshot.reading(index)
        return self._stored_reading(item, session)

    def _stored_reading(self, item: Any, session: Session) -> Reading:
        """Read an attribute from the address space. The user's own rights are computed for this session."""
        stored = self._space.read_attribute_value(item.NodeId, item.AttributeId)
        if stored.StatusCode and stored.StatusCode.value:
            return Reading(stored.StatusCode.value)
        variant = stored.Value
        if item.AttributeId == Attribute.Value and variant.Value is None and _describes_server(item.NodeId):
            return Reading(Status.BadNotSupported)  # an optional node that we do not keep; a Good null would mislead
        if item.AttributeId == Attribute.UserAccessLevel and self._write_status(item.NodeId, session) != GOOD:
            variant = ua.Variant(variant.Value & ~WRITE, Types.Byte)
        elif item.AttributeId == Attribute.UserExecutable:
            variant = ua.Variant(item.NodeId in self.methods and session.role >= self.methods[item.NodeId].role)
        if item.IndexRange:
            variant = _apply_index_range(variant, item.IndexRange)
            if isinstance(variant, int):  # a status code
                return Reading(variant)
        changed = stored.SourceTimestamp.timestamp() if stored.SourceTimestamp else self._started
        source_time = wire.encode_time(changed) if item.AttributeId == Attribute.Value else b""
        return Reading(GOOD, variant_to_binary(variant), source_time)

    async def read(self, session: Session, body: Any) -> bytes:
        """Serve a Read request. All tags in it are from the same instant."""
        if Primitives.Double.unpack(body) < 0:
            raise ServiceError(Status.BadMaxAgeInvalid)
        timestamps = wire.decode_timestamps(body)
        items = await wire.decode_operations(body, ua.ReadValueId)
        now = self.snapshot()
        return wire.encode_results(
            [self.reading(item, session, now).encode(timestamps, now.server_time) async for item in wire.paced(items)]
        )

    def _write_status(self, node: Any, session: Session) -> int:
        """Return Good if the session may write the node's value, or else the status code that says why not."""
        index = self.tag_index.get(node)
        if index is None or (writer := self.tags[index].writer) is None:
            return Status.BadNotWritable if node in self._space else Status.BadNodeIdUnknown
        return GOOD if session.role >= writer else Status.BadUserAccessDenied

    def _validated(self, item: Any, session: Session) -> tuple[Tag, float] | int:
        """Return the tag and the SI value of a WriteValue, or the status code that refuses it."""
        status = self._write_status(item.NodeId, session)
        if status == Status.BadUserAccessDenied:
            self.on_refusal(item.NodeId.Identifier, f"the role {session.role.name.lower()} is too low", session.actor)
        if status != GOOD:
            return status
        if (index := self.tag_index_of(item)) is None:
            return Status.BadNotWritable
        # Timestamps are ignored rather than refused, since many clients always send one.
        if item.IndexRange or (item.Value.StatusCode and item.Value.StatusCode.value):
            return Status.BadWriteNotSupported
        tag = self.tags[index]
        variant = item.Value.Value or ua.Variant()
        shown = variant.Value
        try:
            if variant.VariantType is Types.Float and isinstance(shown, float):
                shown = float(str(np.float32(shown)))  # a client that sends the Float 2.1 means 2.1, not 2.0999999
            return tag, tag.from_shown(shown)
        except (TypeError, ValueError) as error:
            self.on_refusal(tag.name, str(error), session.actor)
            return Status.BadTypeMismatch if isinstance(error, TypeError) else Status.BadOutOfRange

    async def write(self, session: Session, body: Any) -> bytes:
        """Serve a Write request. Its valid items go to the source together."""
        # Each entry is a valid write, or the status code that refuses it.
        checked = await wire.each_operation(body, ua.WriteValue, lambda item: self._validated(item, session))
        valid = [entry for entry in checked if not isinstance(entry, int)]
        results = iter(await self._source.write(valid, session.actor) if valid else ())
        return wire.encode_statuses([entry if isinstance(entry, int) else next(results) for entry in checked])

    async def call(self, session: Session, body: Any) -> bytes:
        """Serve a Call request."""
        calls = await wire.decode_operations(body, ua.CallMethodRequest)
        return wire.encode_results([struct_to_binary(await self._call(session, c)) async for c in wire.paced(calls)])

    async def _call(self, session: Session, call: Any) -> Any:
        method = self.methods.get(call.MethodId)
        given = call.InputArguments or []
        fits: list[bool] = []
        status: int | list[Any]
        if call.ObjectId not in self._space:
            status = Status.BadNodeIdUnknown
        elif method is None:
            status = Status.BadMethodInvalid
        elif session.role < method.role:
            status = Status.BadUserAccessDenied
        elif len(given) != len(method.arguments):
            status = Status.BadArgumentsMissing if len(given) < len(method.arguments) else Status.BadTooManyArguments
        else:
            fits = [_has_type(value, expected) for value, expected in zip(given, method.arguments, strict=True)]
            values = (value.Value for value in given)
            status = await method.run(session, call.ObjectId, *values) if all(fits) else Status.BadInvalidArgument
        argument_results = [ua.StatusCode(GOOD if fit else Status.BadTypeMismatch) for fit in fits]
        if isinstance(status, list):
            return ua.CallMethodResult(ua.StatusCode(GOOD), argument_results, OutputArguments=status)
        return ua.CallMethodResult(ua.StatusCode(status), argument_results)


def _has_type(given: Any, expected: Any) -> bool:
    """Return whether an argument has the expected Variant type.

    Clients differ, so an integer of any width counts as a UInt32, and null counts as a LocalizedText (no comment).
    """
    if expected is Types.UInt32:
        return type(given.Value) is int
    if given.is_array:
        return False
    return given.VariantType is expected or (expected is Types.LocalizedText and given.VariantType is Types.Null)
