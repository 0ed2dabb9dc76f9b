"""Closes three ways in which a message of a few bytes makes asyncua's decoder allocate gigabytes."""

import math
from functools import cache
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer, NotEnoughData
from asyncua.ua import ua_binary


def _read_checked(buffer: Any, size: int) -> bytes:
    """Replaces asyncua's `Buffer.read`, which accepts a negative size."""
    if not 0 <= size <= buffer._size:
        raise NotEnoughData(f"{size} bytes are wanted, and {buffer._size} are left")
    start = buffer._cur_pos
    buffer._size, buffer._cur_pos = buffer._size - size, start + size
    return buffer._data[start : start + size]


@cache
def limit_decoder() -> None:
    """Patch asyncua's decoder for the whole process. Further calls do nothing.

    It then refuses a negative length, an array of nulls, and a matrix whose dimensions do not fit its data. All three
    are invalid in OPC UA, so no valid message is lost.
    """
    Buffer.read = _read_checked
    unpack_array, reshape = ua_binary.unpack_uatype_array, ua_binary._reshape

    def unpack_checked_array(kind: Any, data: Any) -> Any:
        if kind is ua.VariantType.Null:
            raise ua.UaError("an array of nulls")
        return unpack_array(kind, data)

    def reshape_checked(flat: list[Any], dimensions: list[int] | None) -> Any:
        if not flat or not dimensions:
            return flat
        if len(dimensions) > 32 or min(dimensions) < 1 or math.prod(dimensions) != len(flat):
            raise ua.UaError("the dimensions do not fit the array")
        return reshape(flat, dimensions)

    ua_binary.unpack_uatype_array, ua_binary._reshape = unpack_checked_array, reshape_checked
