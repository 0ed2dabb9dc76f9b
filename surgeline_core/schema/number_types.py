"""The types that a number can have on a PLC. In the whole project, a `kind` is the number that OPC UA gives one."""

import struct
from enum import IntEnum


class NumberType(IntEnum):
    """The types under the names that a config uses."""

    Boolean = 1
    SByte = 2
    Byte = 3
    Int16 = 4
    UInt16 = 5
    Int32 = 6
    UInt32 = 7
    Int64 = 8
    UInt64 = 9
    Float = 10
    Double = 11


# The struct code of each kind, and its size in bytes.
SCALARS = dict(enumerate("?bBhHiIqQfd", 1))
SIZES = {kind: struct.calcsize(f"<{code}") for kind, code in SCALARS.items()}
# The range of each kind that holds whole numbers.
WHOLE_RANGES: dict[int, tuple[int, int]] = {
    NumberType.Boolean: (0, 1),
    NumberType.SByte: (-(2**7), 2**7 - 1),
    NumberType.Byte: (0, 2**8 - 1),
    NumberType.Int16: (-(2**15), 2**15 - 1),
    NumberType.UInt16: (0, 2**16 - 1),
    NumberType.Int32: (-(2**31), 2**31 - 1),
    NumberType.UInt32: (0, 2**32 - 1),
    NumberType.Int64: (-(2**63), 2**63 - 1),
    NumberType.UInt64: (0, 2**64 - 1),
}
