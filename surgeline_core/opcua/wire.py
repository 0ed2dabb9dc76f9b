"""The binary encoding of what our servers send most, and work on long arrays in short slices."""

import asyncio
import math
import struct
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import Primitives, from_binary, nodeid_to_binary

from surgeline_core.tags import Kind, Tag

Status = ua.StatusCodes
GOOD = 0
MAX_OPERATIONS = 5000
SLICE = 250e-6  # the emulator steps on the same event loop
UINT32 = struct.Struct("<I")
NO_DIAGNOSTICS = UINT32.pack(0)
_TICKS_TO_1970 = 116_444_736_000_000_000
_INT64 = struct.Struct("<q")
_DOUBLE_VARIANT = struct.Struct("<Bd")

T = TypeVar("T")


def is_bad(status: int) -> bool:
    return status >= 0x8000_0000


def encode_time(seconds: float) -> bytes:
    return _INT64.pack(round(seconds * 1e6) * 10 + _TICKS_TO_1970)


def utc(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def encode_array(items: Sequence[bytes]) -> bytes:
    return UINT32.pack(len(items)) + b"".join(items)


def encode_numbers(numbers: Sequence[int]) -> bytes:
    return struct.pack(f"<I{len(numbers)}I", len(numbers), *numbers)


def encode_results(results: Sequence[bytes]) -> bytes:
    """The tail of most responses."""
    return encode_array(results) + NO_DIAGNOSTICS


def encode_statuses(statuses: Sequence[int]) -> bytes:
    return encode_numbers(statuses) + NO_DIAGNOSTICS


def encode_extension(encoding_id: int, body: bytes) -> bytes:
    return nodeid_to_binary(ua.NodeId(encoding_id)) + b"\x01" + Primitives.Bytes.pack(body)


class Reading(NamedTuple):
    """One attribute at one time. `variant` and `source_time` are encoded, and empty where there is none."""

    status: int
    variant: bytes = b""
    source_time: bytes = b""
    number: float | None = None  # as shown, for deadbands

    def encode(self, timestamps: int, server_time: bytes) -> bytes:
        """As a DataValue, with the timestamps that the client asked for."""
        source = self.source_time if timestamps in (0, 2) else b""
        server = server_time if timestamps in (1, 2) else b""
        mask = bool(self.variant) | 2 | bool(source) << 2 | bool(server) << 3
        return b"%c%b%b%b%b" % (mask, self.variant, UINT32.pack(self.status), source, server)


def tag_reading(tag: Tag, value: float, status: int, source_time: bytes) -> Reading:
    if is_bad(status):
        return Reading(status, b"", source_time)
    if tag.kind is Kind.ANALOG:
        shown = value / tag.dimension.scale
        return Reading(status, _DOUBLE_VARIANT.pack(11, shown), source_time, shown)
    if not math.isfinite(value):
        return Reading(Status.BadWaitingForInitialData, b"", source_time)
    if tag.kind is Kind.FLAG:
        return Reading(status, b"\x01\x01" if value else b"\x01\x00", source_time)
    if tag.kind is Kind.CHOICE:
        return Reading(status, b"\x0c" + Primitives.String.pack(tag.shown(value)), source_time)
    return Reading(status, b"\x07" + UINT32.pack(tag.shown(value)), source_time, value)


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """Give the event loop a turn whenever the loop's body has run for a slice."""
    until = time.perf_counter() + SLICE
    for item in items:
        if time.perf_counter() > until:
            await asyncio.sleep(0)
            until = time.perf_counter() + SLICE
        yield item


async def decode_operations(body: Any, kind: type, most: int = MAX_OPERATIONS) -> list[Any]:
    """The array that a request ends in. All of it is decoded before any of it is carried out."""
    count = Primitives.Int32.unpack(body)
    if count <= 0:
        raise ServiceError(Status.BadNothingToDo)
    if count > most:
        raise ServiceError(Status.BadTooManyOperations)
    return [from_binary(kind, body) async for _ in paced(range(count))]


async def each_operation(body: Any, kind: type, operate: Callable[[Any], T]) -> list[T]:
    return [operate(item) async for item in paced(await decode_operations(body, kind))]


def decode_timestamps(body: Any) -> int:
    if (timestamps := Primitives.UInt32.unpack(body)) > ua.TimestampsToReturn.Neither:
        raise ServiceError(Status.BadTimestampsToReturnInvalid)
    return timestamps
