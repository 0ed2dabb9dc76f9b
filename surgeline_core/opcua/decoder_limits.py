"""Three ways in which a few bytes make asyncua's decoder allocate gigabytes, closed for the whole process."""

import math
from functools import cache
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer, NotEnoughData
from asyncua.ua import ua_binary


def _read_forwards(buffer: Any, size: int) -> bytes:
    if not 0 <= size <= buffer._size:
        raise NotEnoughData(f"{size} bytes are wanted, and {buffer._size} are left")
    start = buffer._cur_pos
    buffer._size, buffer._cur_pos = buffer._size - size, start + size
    return buffer._data[start : start + size]


@cache
def limit_decoder() -> None:
    """A negative length, an array of nulls and a matrix larger than its data are all invalid, so nothing is lost."""
    Buffer.read = _read_forwards
    unpack_array, reshape = ua_binary.unpack_uatype_array, ua_binary._reshape

    def unpack_real_array(kind: Any, data: Any) -> Any:
        if kind is ua.VariantType.Null:
            raise ua.UaError("an array of nulls")
        return unpack_array(kind, data)

    def reshape_whole(flat: list[Any], dimensions: list[int] | None) -> Any:
        if not flat or not dimensions:
            return flat
        if len(dimensions) > 32 or min(dimensions) < 1 or math.prod(dimensions) != len(flat):
            raise ua.UaError("the dimensions do not fit the array")
        return reshape(flat, dimensions)

    ua_binary.unpack_uatype_array, ua_binary._reshape = unpack_real_array, reshape_whole
