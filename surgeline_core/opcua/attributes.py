"""The Read, Write and Call services: a status for each item, and nothing taken that is not valid and allowed."""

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
    """`run` gets the session, the object's id and the arguments' values, and returns a status code."""

    role: Role
    arguments: tuple[Any, ...]  # variant types
    run: Callable[..., Awaitable[int]]


class Snapshot:
    """The tags at one instant, each encoded at most once however many clients want it."""

    def __init__(self, tags: Sequence[Tag], source: TagSource) -> None:
        sample = source.sample()
        self.server_time = wire.encode_time(time.time())
        self._tags, self._source_time = tags, wire.encode_time(sample.time)
        self._values, self._statuses = np.asarray(sample.values).tolist(), list(sample.statuses)
        self._readings: dict[int, Reading] = {}

    def reading(self, place: int) -> Reading:
        if (reading := self._readings.get(place)) is None:
            reading = self._readings[place] = wire.tag_reading(
                self._tags[place], self._values[place], int(self._statuses[place]), self._source_time
            )
        return reading


def _part(variant: Any, index_range: str) -> Any:
    """The part of an array or a string that an index range names, or a status code."""
    match = _INDEX_RANGE.fullmatch(index_range)
    if not match or (match[2] and int(match[2]) <= int(match[1])):
        return Status.BadIndexRangeInvalid
    whole = variant.Value if isinstance(variant.Value, list | str | bytes) else []
    part = whole[int(match[1]) : int(match[2] or match[1]) + 1]
    return ua.Variant(part, variant.VariantType) if part else Status.BadIndexRangeNoData


class Attributes:
    def __init__(self, nodes: Nodes, tags: Sequence[Tag], source: TagSource) -> None:
        self.tags, self._space, self._source = tags, nodes.space, source
        self.tag_index = {node_id(tag.name): place for place, tag in enumerate(tags)}
        self.methods: dict[Any, Method] = {}
        # Told the name, the reason and the actor when a tag's write is not allowed or not valid.
        self.on_refusal: Callable[[str, str, str], None] = lambda name, reason, actor: None
        self._started = time.time()

    def snapshot(self) -> Snapshot:
        return Snapshot(self.tags, self._source)

    def place_of(self, item: Any) -> int | None:
        """The tag whose value a ReadValueId or a WriteValue names."""
        return self.tag_index.get(item.NodeId) if item.AttributeId == Attribute.Value else None

    def reading(self, item: Any, session: Session, snapshot: Snapshot) -> Reading:
        if (encoding := item.DataEncoding.Name) and encoding != "Default Binary":
            return Reading(Status.BadDataEncodingUnsupported)
        if (place := self.place_of(item)) is not None:
            return Reading(Status.BadIndexRangeNoData) if item.IndexRange else snapshot.reading(place)
        stored = self._space.read_attribute_value(item.NodeId, item.AttributeId)
        if stored.StatusCode and stored.StatusCode.value:
            return Reading(stored.StatusCode.value)
        variant = stored.Value
        if item.AttributeId == Attribute.UserAccessLevel and self._refusal(item.NodeId, session):
            variant = ua.Variant(variant.Value & ~WRITE, Types.Byte)
        elif item.AttributeId == Attribute.UserExecutable:
            variant = ua.Variant(item.NodeId in self.methods and session.role >= self.methods[item.NodeId].role)
        if item.IndexRange and isinstance(variant := _part(variant, item.IndexRange), int):
            return Reading(variant)
        changed = stored.SourceTimestamp.timestamp() if stored.SourceTimestamp else self._started
        source_time = wire.encode_time(changed) if item.AttributeId == Attribute.Value else b""
        return Reading(GOOD, variant_to_binary(variant), source_time)

    async def read(self, session: Session, body: Any) -> bytes:
        if Primitives.Double.unpack(body) < 0:
            raise ServiceError(Status.BadMaxAgeInvalid)
        timestamps = wire.decode_timestamps(body)
        items = await wire.decode_operations(body, ua.ReadValueId)
        now = self.snapshot()
        return wire.encode_results(
            [self.reading(item, session, now).encode(timestamps, now.server_time) async for item in wire.paced(items)]
        )

    def _refusal(self, node: Any, session: Session) -> int:
        """Why this session cannot write this node's value."""
        place = self.tag_index.get(node)
        if place is None or (writer := self.tags[place].writer) is None:
            return Status.BadNotWritable if node in self._space else Status.BadNodeIdUnknown
        return GOOD if session.role >= writer else Status.BadUserAccessDenied

    def _validated(self, item: Any, session: Session) -> tuple[Tag, float] | int:
        if refusal := self._refusal(item.NodeId, session):
            if refusal == Status.BadUserAccessDenied:
                self.on_refusal(
                    item.NodeId.Identifier, f"the role {session.role.name.lower()} is too low", session.actor
                )
            return refusal
        if (place := self.place_of(item)) is None:
            return Status.BadNotWritable
        # Timestamps are ignored rather than refused, since many clients always send one.
        if item.IndexRange or (item.Value.StatusCode and item.Value.StatusCode.value):
            return Status.BadWriteNotSupported
        tag, variant = self.tags[place], item.Value.Value or ua.Variant()
        # A Float's 2.1 is meant as 2.1, not 2.0999999.
        is_float = variant.VariantType is Types.Float and isinstance(variant.Value, float)
        try:
            return tag, tag.from_shown(float(str(np.float32(variant.Value))) if is_float else variant.Value)
        except (TypeError, ValueError) as error:
            self.on_refusal(tag.name, str(error), session.actor)
            return Status.BadTypeMismatch if isinstance(error, TypeError) else Status.BadOutOfRange

    async def write(self, session: Session, body: Any) -> bytes:
        verdicts = await wire.each_operation(body, ua.WriteValue, lambda item: self._validated(item, session))
        valid = [verdict for verdict in verdicts if not isinstance(verdict, int)]
        results = iter(await self._source.write(valid, session.actor) if valid else ())
        return wire.encode_statuses([verdict if isinstance(verdict, int) else next(results) for verdict in verdicts])

    async def call(self, session: Session, body: Any) -> bytes:
        calls = await wire.decode_operations(body, ua.CallMethodRequest)
        return wire.encode_results([struct_to_binary(await self._call(session, c)) async for c in wire.paced(calls)])

    async def _call(self, session: Session, call: Any) -> Any:
        method, given = self.methods.get(call.MethodId), call.InputArguments or []
        fits: list[bool] = []
        if call.ObjectId not in self._space:
            status = Status.BadNodeIdUnknown
        elif method is None:
            status = Status.BadMethodInvalid
        elif session.role < method.role:
            status = Status.BadUserAccessDenied
        elif len(given) != len(method.arguments):
            status = Status.BadArgumentsMissing if len(given) < len(method.arguments) else Status.BadTooManyArguments
        else:
            fits = [_fits(value, wanted) for value, wanted in zip(given, method.arguments, strict=True)]
            values = (value.Value for value in given)
            status = await method.run(session, call.ObjectId, *values) if all(fits) else Status.BadInvalidArgument
        verdicts = [ua.StatusCode(GOOD if fit else Status.BadTypeMismatch) for fit in fits]
        return ua.CallMethodResult(ua.StatusCode(status), verdicts)


def _fits(given: Any, wanted: Any) -> bool:
    """Clients are loose about the width of an integer, and about an absent comment."""
    if wanted is Types.UInt32:
        return type(given.Value) is int
    return not given.is_array and (
        given.VariantType is wanted or (wanted is Types.LocalizedText and given.VariantType is Types.Null)
    )
