"""The cause of the first trip, and the causes that block a start: their names and their messages."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from controller_service.protection.interlocks import is_healthy
from controller_service.protection.modes import BY_OPERATOR, BY_SHADOW, BY_SHUTDOWN, NO_CAUSE, Mode
from controller_service.scan.layout import START_BLOCKED_BY, Layout
from controller_service.signals.alarms import Alarm, Severity
from surgeline_core.config.validated import Config

SAFE_MODE = "safe_mode"
_NON_ALARM_MESSAGES = {
    BY_OPERATOR: "An operator selected safe mode",
    BY_SHUTDOWN: "The controller is shutting down",
    BY_SHADOW: "The controller is in shadow; select manual or auto",
    SAFE_MODE: "Safe mode holds until a reset",
}


@dataclass(frozen=True)
class FirstTrip:
    """The cause that put the controller in safe mode."""

    name: str  # a value of Control.first_trip
    message: str
    time: float | None  # seconds since 1970, UTC; None if it tripped before this server process started


def cause_messages(alarms: Iterable[Alarm]) -> dict[str, str]:
    """Return the message for each value of `Control.first_trip` and `Control.start_blocked_by`."""
    return _NON_ALARM_MESSAGES | {alarm.name: alarm.message for alarm in alarms if alarm.name != SAFE_MODE}


def is_trip_by_alarm(cause: str) -> bool:
    """Return whether a value of `Control.first_trip` is the name of an alarm."""
    return cause not in (NO_CAUSE, BY_OPERATOR, BY_SHUTDOWN)


def first_trip_text(cause: str, messages: Mapping[str, str]) -> str:
    """Describe a value of `Control.first_trip` in one line. `messages` comes from `cause_messages`."""
    message = messages.get(cause, "")  # a recording may name an alarm that this release does not have
    return f"Tripped first: {cause} – {message}" if is_trip_by_alarm(cause) else message


class Causes:
    """Finds the unmet interlocks and the start blocks in one scan's row of telemetry (SI, in layout order)."""

    def __init__(self, config: Config, layout: Layout) -> None:
        self._index = layout.index
        self._alarms = layout.alarms
        self._start_block_names = layout.tags[layout.index[START_BLOCKED_BY]].choices
        self._input_interlocks = {
            name: lock for name, lock in config.interlocks.items() if lock.signal in config.inputs
        }

    def _reader(self, row: Sequence[float]) -> Callable[[str], float]:
        """Return a function that reads a tag's value from `row`, by the tag's name."""
        return lambda name: row[self._index[name]]

    def unmet_interlocks(self, row: Sequence[float]) -> list[str] | None:
        """Return the names of the interlocks on inputs that are not healthy in this scan.

        Delays and latches are ignored. Returns None if the plant did not answer in this scan.
        """
        value = self._reader(row)
        if not value("Scan.link_ok"):
            return None
        return [
            name
            for name, lock in self._input_interlocks.items()
            if not is_healthy(lock, value(f"Inputs.{lock.signal}"), int(value(f"Quality.{lock.signal}")))
        ]

    def start_blocks(self, row: Sequence[float]) -> list[str]:
        """Return the names of all causes that block a start. The first is the value of `Control.start_blocked_by`."""
        value = self._reader(row)
        first = self._start_block_names[int(value(START_BLOCKED_BY))]
        if first == NO_CAUSE:
            return []

        unmet = self.unmet_interlocks(row)
        active = [alarm for alarm in self._alarms if value(alarm.tag)]
        if unmet is not None:
            # The alarm of an interlock can be delayed or latched, so use the present reading of its input instead.
            active = [alarm for alarm in active if alarm.name not in self._input_interlocks]

        blocks = [first]
        # If the cause of a trip is still present, the scan names it first. If not, the trip alarms are only latched.
        if any(alarm.name == first and alarm.severity is Severity.TRIP for alarm in self._alarms):
            blocks += [alarm.name for alarm in active if alarm.severity is Severity.TRIP]
        blocks += [name for name in unmet or () if self._input_interlocks[name].action != "warn"]
        blocks += [alarm.name for alarm in active if alarm.blocks_start]
        mode = Mode(int(value("Control.mode")))
        if mode is Mode.SAFE:
            blocks.append(SAFE_MODE)
        elif mode is Mode.SHADOW:
            blocks.append(BY_SHADOW)
        return list(dict.fromkeys(blocks))  # without duplicates, in the same order
