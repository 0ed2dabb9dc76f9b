"""What tripped first, and all that blocks a start, by name and in words."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from controller_service.protection.interlocks import is_healthy
from controller_service.protection.modes import Mode
from controller_service.scan.layout import BY_OPERATOR, BY_SHADOW, BY_SHUTDOWN, NO_CAUSE, START_BLOCKED_BY, Layout
from controller_service.signals.alarms import Alarm, Severity
from surgeline_core.config.load import Config

SAFE_MODE = "safe_mode"
_NOT_ALARMS = {
    BY_OPERATOR: "An operator selected safe mode",
    BY_SHUTDOWN: "The controller is shutting down",
    BY_SHADOW: "The controller is in shadow; select manual or auto",
    SAFE_MODE: "Safe mode holds until a reset",
}


@dataclass(frozen=True)
class FirstTrip:
    name: str  # a value of Control.first_trip
    message: str
    time: float | None  # seconds since 1970, UTC; None if it came before this server process


def cause_messages(alarms: Iterable[Alarm]) -> dict[str, str]:
    """The words for each value of Control.first_trip and Control.start_blocked_by."""
    return _NOT_ALARMS | {alarm.name: alarm.message for alarm in alarms if alarm.name != SAFE_MODE}


def is_trip_by_alarm(cause: str) -> bool:
    return cause not in (NO_CAUSE, BY_OPERATOR, BY_SHUTDOWN)


def first_trip_text(cause: str, messages: Mapping[str, str]) -> str:
    message = messages.get(cause, "")  # a recording may name an alarm that this release does not have
    return f"Tripped first: {cause} – {message}" if is_trip_by_alarm(cause) else message


class Causes:
    """Each method takes one scan's row."""

    def __init__(self, config: Config, layout: Layout) -> None:
        self._config, self._index, self._alarms = config, layout.index, layout.alarms
        self._block_names = layout.tags[layout.index[START_BLOCKED_BY]].choices
        self._on_inputs = {name: lock for name, lock in config.interlocks.items() if lock.signal in config.inputs}

    def _reader(self, row: Sequence[float]) -> Callable[[str], float]:
        return lambda name: row[self._index[name]]

    def unmet_interlocks(self, row: Sequence[float]) -> list[str] | None:
        """Those on inputs that are not healthy now, whatever their delays and latches. None without a reading."""
        value = self._reader(row)
        if not value("Scan.link_ok"):
            return None
        return [
            name
            for name, lock in self._on_inputs.items()
            if not is_healthy(lock, value(f"Inputs.{lock.signal}"), int(value(f"Quality.{lock.signal}")))
        ]

    def start_blocks(self, row: Sequence[float]) -> list[str]:
        """Control.start_blocked_by, then all else that has to be put right."""
        value = self._reader(row)
        first = self._block_names[int(value(START_BLOCKED_BY))]
        if first == NO_CAUSE:
            return []
        unmet = self.unmet_interlocks(row)
        active = [a for a in self._alarms if value(a.tag) and (unmet is None or a.name not in self._on_inputs)]
        trips = [alarm.name for alarm in active if alarm.severity is Severity.TRIP]
        # The scan names a trip's cause before all else. If it names none, these alarms are only latched.
        has_trip_cause = any(a.name == first and a.severity is Severity.TRIP for a in self._alarms)
        blocks = [first, *(trips if has_trip_cause else ())]
        blocks += [name for name in unmet or () if self._on_inputs[name].action != "warn"]
        blocks += [alarm.name for alarm in active if alarm.blocks_start]
        blocks += {Mode.SAFE: [SAFE_MODE], Mode.SHADOW: [BY_SHADOW]}.get(Mode(int(value("Control.mode"))), [])
        return list(dict.fromkeys(blocks))
