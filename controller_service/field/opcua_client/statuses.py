"""What an OPC UA status code says about a value. The bits are those of Part 4, under StatusCode."""

from asyncua import ua

from surgeline_core.tags import Quality

_Codes = ua.StatusCodes
_SEVERITY_BITS = 0xC0000000  # both are clear for Good
_CODE_BITS = 0xFFFF0000  # the code itself; the rest are info bits
_RESERVED_INFO_TYPE = 0x0800  # if set, the limit bits have no defined meaning
_LIMIT_BITS = 0x0300
_LOW, _HIGH, _CONSTANT = 0x0100, 0x0200, 0x0300  # the values of the limit bits
_LIMIT_QUALITIES = {_LOW: Quality.LOW_LIMIT, _HIGH: Quality.HIGH_LIMIT}
_LIMIT_NAMES = {_LOW: "Low limit", _HIGH: "High limit", _CONSTANT: "Constant"}
_MISSING = {_Codes.BadNodeIdUnknown, _Codes.BadNodeIdInvalid}
_CUT_OFF = {_Codes.BadCommunicationError, _Codes.BadNoCommunication, _Codes.BadNotConnected}


def _limit(status: int) -> int:
    """Return the limit bits. The InfoType bit that should announce them is not required, as some servers omit it."""
    return 0 if status & _RESERVED_INFO_TYPE else status & _LIMIT_BITS


def status_name(status: int) -> str:
    """Return the name of the code, such as "BadTimeout". The info bits are ignored."""
    return ua.StatusCode(status & _CODE_BITS).name


def status_text(status: int) -> str:
    """Return the name of the code with any limit, such as "Good, High limit"."""
    limit = _limit(status)
    return f"{status_name(status)}, {_LIMIT_NAMES[limit]}" if limit else status_name(status)


def is_good(status: int) -> bool:
    """Whether the severity is Good, and not Uncertain or Bad."""
    return not status & _SEVERITY_BITS


def is_missing(status: int) -> bool:
    """Whether the server has no such node."""
    return status & _CODE_BITS in _MISSING


def is_cut_off(status: int) -> bool:
    """Whether the server is a gateway that cannot reach the device behind it."""
    return status & _CODE_BITS in _CUT_OFF


def is_forced(status: int) -> bool:
    """Whether the value is forced in the PLC, so that it follows neither the process nor our writes."""
    return status & _CODE_BITS == _Codes.GoodLocalOverride or (is_good(status) and _limit(status) == _CONSTANT)


def is_refusal(status: int) -> bool:
    """Whether a write with this result has no effect."""
    return not is_good(status) or is_forced(status)


def quality_of(status: int, *, sensor: bool) -> Quality:
    """Translate the status of a value that was read.

    Uncertain counts as Bad. The exception is a `sensor` whose status only says at which end it has left its range.
    """
    if is_forced(status):
        return Quality.FORCED
    if is_good(status):
        return _LIMIT_QUALITIES.get(_limit(status), Quality.GOOD)
    if sensor and status & _CODE_BITS == _Codes.UncertainEngineeringUnitsExceeded:
        return _LIMIT_QUALITIES.get(_limit(status), Quality.BAD)
    return Quality.BAD
