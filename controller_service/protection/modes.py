"""The modes, the sequences and the reasons for a refusal, as the tags show them. `state_machine.py` changes them."""

from enum import IntEnum

# The values of Control.first_trip and Control.start_blocked_by that are not the name of an alarm.
NO_CAUSE, BY_OPERATOR, BY_SHUTDOWN, BY_SHADOW = "none", "operator", "shutdown", "shadow"


class Mode(IntEnum):
    """Who decides the commands."""

    SHADOW = 0  # somebody else: this controller reads and estimates, and writes no commands
    MANUAL = 1  # the operator
    AUTO = 2  # the law
    SAFE = 3  # the safe action, until a reset


class Sequence(IntEnum):
    """Where the machine is between standstill and running."""

    RUNNING = 0
    STOPPING = 1
    STOPPED = 2
    STARTING = 3


class Refusal(IntEnum):
    """Why a request was not carried out."""

    NONE = 0
    INVALID = 1
    LATCHED = 2
    CAUSE_PRESENT = 3
    NOT_READY = 4
    TAKEN = 5
    IN_SHADOW = 6
    NOT_IN_MANUAL = 7
    SHUTTING_DOWN = 8
    COMMAND_UNKNOWN = 9
    ESTIMATE_LOST = 10
    LINK_TOO_SLOW = 11
    START_BLOCKED = 12
    SURGE_RESPONSE = 13

    @property
    def reason(self) -> str:
        return _REASONS[self]


_REASONS = {
    Refusal.NONE: "accepted",
    Refusal.INVALID: "the value is not valid here",
    Refusal.LATCHED: "safe mode is latched; reset it first",
    Refusal.CAUSE_PRESENT: "the cause of a trip is still present; see the alarms",
    Refusal.NOT_READY: "there are no good measurements from the plant yet",
    Refusal.TAKEN: "another controller writes to this plant",
    Refusal.IN_SHADOW: "the controller is in shadow; select manual or auto first",
    Refusal.NOT_IN_MANUAL: "manual commands need manual mode and a running machine",
    Refusal.SHUTTING_DOWN: "the controller is shutting down",
    Refusal.COMMAND_UNKNOWN: (
        "a command cannot be read back and no sensor shows its value; see the alarms. "
        "Make it readable, or stop the machine with safe, then reset and start"
    ),
    Refusal.ESTIMATE_LOST: "the estimate does not follow the measurements; check their units, and the model",
    Refusal.LINK_TOO_SLOW: "commands act later than the tuning bears; compare Timing.command_delay with its limit",
    Refusal.START_BLOCKED: "an interlock blocks the start; see Control.start_blocked_by",
    Refusal.SURGE_RESPONSE: "surge protection is opening the recycle valve; try again in a moment",
}
