"""The binary encoding of what our servers send most often, and the processing of long arrays in short time slices."""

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

from surgeline_core.opcua.framing import HAS_SERVER_TIME, HAS_SOURCE_TIME, HAS_STATUS, HAS_VALUE, TICKS_TO_1970
from surgeline_core.tags import Kind, Tag

Status = ua.StatusCodes
GOOD = 0
MAX_OPERATIONS = 5000  # in one request
SLICE = 250e-6  # s of work before other tasks get a turn; short, because the emulator steps on the same event loop
UINT32 = struct.Struct("<I")
NO_DIAGNOSTICS = UINT32.pack(0)

_INT64 = struct.Struct("<q")
_DOUBLE_VARIANT = struct.Struct("<Bd")
# The first byte of an encoded Variant is the number of its type.
_BOOLEAN_TYPE, _UINT32_TYPE, _STRING_TYPE, _DOUBLE_TYPE = b"\x01", b"\x07", b"\x0c", 11
_TRUE_VARIANT, _FALSE_VARIANT = _BOOLEAN_TYPE + b"\x01", _BOOLEAN_TYPE + b"\x00"
_WITH_SOURCE_TIME = (ua.TimestampsToReturn.Source.value, ua.TimestampsToReturn.Both.value)
_WITH_SERVER_TIME = (ua.TimestampsToReturn.Server.value, ua.TimestampsToReturn.Both.value)

T = TypeVar("T")


def is_bad(status: int) -> bool:
    """Return whether a status code has the severity Bad."""
    return status >= 0x8000_0000


def encode_time(seconds: float) -> bytes:
    """Encode seconds since 1970 as a DateTime, rounded to 1 µs."""
    return _INT64.pack(round(seconds * 1e6) * 10 + TICKS_TO_1970)


def utc(seconds: float) -> datetime:
    """Convert seconds since 1970 to a datetime in UTC."""
    return datetime.fromtimestamp(seconds, UTC)


def encode_array(items: Sequence[bytes]) -> bytes:
    """Encode an array of items that are already encoded."""
    return UINT32.pack(len(items)) + b"".join(items)


def encode_numbers(numbers: Sequence[int]) -> bytes:
    """Encode an array of UInt32."""
    return struct.pack(f"<I{len(numbers)}I", len(numbers), *numbers)


def encode_results(results: Sequence[bytes]) -> bytes:
    """Encode the end of most responses: an array of encoded results, and no diagnostics."""
    return encode_array(results) + NO_DIAGNOSTICS


def encode_statuses(statuses: Sequence[int]) -> bytes:
    """Encode an array of status codes, and no diagnostics."""
    return encode_numbers(statuses) + NO_DIAGNOSTICS


def encode_extension(encoding_id: int, body: bytes) -> bytes:
    """Encode an ExtensionObject, given the standard id of its binary encoding and its encoded body."""
    return nodeid_to_binary(ua.NodeId(encoding_id)) + b"\x01" + Primitives.Bytes.pack(body)


class Reading(NamedTuple):
    """One attribute at one time. `variant` and `source_time` are encoded, and empty where there is none."""

    status: int
    variant: bytes = b""
    source_time: bytes = b""
    number: float | None = None  # the value in the tag's display unit, for deadbands

    def encode(self, timestamps: int, server_time: bytes) -> bytes:
        """Encode it as a DataValue. `timestamps` is the client's TimestampsToReturn; `server_time` is encoded."""
        mask = HAS_VALUE | HAS_STATUS if self.variant else HAS_STATUS
        source = server = b""
        if self.source_time and timestamps in _WITH_SOURCE_TIME:
            source = self.source_time
            mask |= HAS_SOURCE_TIME
        if server_time and timestamps in _WITH_SERVER_TIME:
            server = server_time
            mask |= HAS_SERVER_TIME
        return b"%c%b%b%b%b" % (mask, self.variant, UINT32.pack(self.status), source, server)


def tag_reading(tag: Tag, value: float, status: int, source_time: bytes) -> Reading:
    """Return the reading of a tag in its display unit, given its SI value and the encoded source time."""
    if is_bad(status):
        return Reading(status, b"", source_time)
    if tag.kind is Kind.ANALOG:
        shown = value / tag.dimension.scale
        return Reading(status, _DOUBLE_VARIANT.pack(_DOUBLE_TYPE, shown), source_time, shown)
    if not math.isfinite(value):
        return Reading(Status.BadWaitingForInitialData, b"", source_time)
    if tag.kind is Kind.FLAG:
        return Reading(status, _TRUE_VARIANT if value else _FALSE_VARIANT, source_time)
    if tag.kind is Kind.CHOICE:
        return Reading(status, _STRING_TYPE + Primitives.String.pack(tag.shown(value)), source_time)
    return Reading(status, _UINT32_TYPE + UINT32.pack(tag.shown(value)), source_time, value)


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """Yield the items. Each time that the caller's loop has run for `SLICE`, let other tasks run."""
    until = time.perf_counter() + SLICE
    for item in items:
        if time.perf_counter() > until:
            await asyncio.sleep(0)
            until = time.perf_counter() + SLICE
        yield item


async def decode_operations(body: Any, kind: type, most: int = MAX_OPERATIONS) -> list[Any]:
    """Decode a request's array of operations. All are decoded before any is carried out.

    Args:
        body: The request's buffer, at the start of the array.
        kind: The type of one operation.
        most: The largest number of operations. A longer array raises ServiceError, and so does an empty one.
    """
    count = Primitives.Int32.unpack(body)
    if count <= 0:
        raise ServiceError(Status.BadNothingToDo)
    if count > most:
        raise ServiceError(Status.BadTooManyOperations)
    return [from_binary(kind, body) async for _ in paced(range(count))]


async def each_operation(body: Any, kind: type, operate: Callable[[Any], T]) -> list[T]:
    """Decode a request's array of operations of type `kind`, and return the result of `operate` for each."""
    return [operate(item) async for item in paced(await decode_operations(body, kind))]


def decode_timestamps(body: Any) -> int:
    """Decode a TimestampsToReturn. Raises ServiceError if it is not valid."""
    if (timestamps := Primitives.UInt32.unpack(body)) > ua.TimestampsToReturn.Neither:
        raise ServiceError(Status.BadTimestampsToReturnInvalid)
    return timestamps
