"""What an OPC UA status code says about a value. The bits are those of Part 4, under StatusCode."""

from asyncua import ua

from surgeline_core.tags import Quality

_Codes = ua.StatusCodes
_CODE_BITS, _LIMIT_BITS, _RESERVED_INFO_TYPE = 0xFFFF0000, 0x0300, 0x0800
_LOW, _HIGH, _CONSTANT = 0x0100, 0x0200, 0x0300
_BOUNDS = {_LOW: Quality.LOW_LIMIT, _HIGH: Quality.HIGH_LIMIT}
_LIMIT_NAMES = {_LOW: "Low limit", _HIGH: "High limit", _CONSTANT: "Constant"}
_MISSING = {_Codes.BadNodeIdUnknown, _Codes.BadNodeIdInvalid}
# What a gateway gives for each item when it cannot reach its device.
_CUT_OFF = {_Codes.BadCommunicationError, _Codes.BadNoCommunication, _Codes.BadNotConnected}


def _limit(status: int) -> int:
    """Some servers set these bits without the InfoType bit that should announce them."""
    return 0 if status & _RESERVED_INFO_TYPE else status & _LIMIT_BITS


def status_name(status: int) -> str:
    """Without its info bits."""
    return ua.StatusCode(status & _CODE_BITS).name


def status_text(status: int) -> str:
    """The name, with any limit."""
    limit = _limit(status)
    return f"{status_name(status)}, {_LIMIT_NAMES[limit]}" if limit else status_name(status)


def is_missing(status: int) -> bool:
    return status & _CODE_BITS in _MISSING


def is_cut_off(status: int) -> bool:
    return status & _CODE_BITS in _CUT_OFF


def is_forced(status: int) -> bool:
    return status & _CODE_BITS == _Codes.GoodLocalOverride or (not status >> 30 and _limit(status) == _CONSTANT)


def is_refusal(status: int) -> bool:
    """Whether a write with this result does not act."""
    return bool(status >> 30) or is_forced(status)


def quality_of(status: int, *, sensor: bool) -> Quality:
    """Uncertain counts as Bad, except where a sensor only says at which end it has left its range."""
    if is_forced(status):
        return Quality.FORCED
    if not status >> 30:
        return _BOUNDS.get(_limit(status), Quality.GOOD)
    if sensor and status & _CODE_BITS == _Codes.UncertainEngineeringUnitsExceeded:
        return _BOUNDS.get(_limit(status), Quality.BAD)
    return Quality.BAD
