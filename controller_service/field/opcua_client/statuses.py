"""What an OPC UA status code says about a value."""

from functools import lru_cache

from asyncua import ua

from controller_service.field.polling.connection import Status
from surgeline_core.opcua.status_bits import (
    CODE_BITS,
    CONSTANT,
    HIGH_LIMIT,
    LIMIT_BITS,
    LOW_LIMIT,
    RESERVED_INFO,
    SEVERITY_BITS,
)
from surgeline_core.tags import Quality

_Codes = ua.StatusCodes
_LIMIT_QUALITIES = {LOW_LIMIT: Quality.LOW_LIMIT, HIGH_LIMIT: Quality.HIGH_LIMIT}
_LIMIT_NAMES = {LOW_LIMIT: "Low limit", HIGH_LIMIT: "High limit", CONSTANT: "Constant"}
_MISSING = {_Codes.BadNodeIdUnknown, _Codes.BadNodeIdInvalid}
_CUT_OFF = {_Codes.BadCommunicationError, _Codes.BadNoCommunication, _Codes.BadNotConnected}


def _limit(status: int) -> int:
    """Return the limit bits. The InfoType bit that should announce them is not required, as some servers omit it."""
    return 0 if status & RESERVED_INFO else status & LIMIT_BITS


def status_name(status: int) -> str:
    """Return the name of the code, such as "BadTimeout". The info bits are ignored."""
    return ua.StatusCode(status & CODE_BITS).name


def status_text(status: int) -> str:
    """Return the name of the code with any limit, such as "Good, High limit"."""
    limit = _limit(status)
    return f"{status_name(status)}, {_LIMIT_NAMES[limit]}" if limit else status_name(status)


def is_good(status: int) -> bool:
    """Whether the severity is Good, and not Uncertain or Bad."""
    return not status & SEVERITY_BITS


def is_missing(status: int) -> bool:
    """Whether the server has no such node."""
    return status & CODE_BITS in _MISSING


def is_forced(status: int) -> bool:
    """Whether the value is forced in the PLC, so that it follows neither the process nor our writes."""
    return status & CODE_BITS == _Codes.GoodLocalOverride or (is_good(status) and _limit(status) == CONSTANT)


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
    if sensor and status & CODE_BITS == _Codes.UncertainEngineeringUnitsExceeded:
        return _LIMIT_QUALITIES.get(_limit(status), Quality.BAD)
    return Quality.BAD


@lru_cache(256)
def translate(status: int, *, sensor: bool = False) -> Status:
    """Return all that a status code says. `sensor` is as in `quality_of`."""
    quality = quality_of(status, sensor=sensor)
    return Status(status_text(status), quality, is_missing(status), status & CODE_BITS in _CUT_OFF)
