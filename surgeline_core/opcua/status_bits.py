"""The fields of an OPC UA StatusCode, from Part 4. Our client reads them, and our servers set them."""

SEVERITY_BITS = 0xC0000000  # both are clear for Good
CODE_BITS = 0xFFFF0000  # the code itself; the rest are info bits
DATA_VALUE_INFO = 0x0400  # the info type which says that the limit bits are in use
RESERVED_INFO = 0x0800  # if set, the limit bits have no defined meaning
LIMIT_BITS = 0x0300
LOW_LIMIT, HIGH_LIMIT, CONSTANT = 0x0100, 0x0200, 0x0300  # the values of the limit bits
