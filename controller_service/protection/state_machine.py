"""The one state machine for the modes and for starting and stopping. `TRANSITIONS` lists every change.

It has no I/O and no clock. `StateMachine.handle` takes an event, asks `_refusal` whether it is permitted, and then
makes the first transition in the table that fits. An event for which none fits changes nothing.
"""

from dataclasses import dataclass
from enum import Enum, auto

from controller_service.protection.modes import NO_CAUSE, Mode, Refusal, Sequence
from surgeline_core.config.validated import Config


class State(Enum):
    """The four modes, and four states in which the controller is in shadow but will take over by itself."""

    SHADOW = auto()
    MANUAL = auto()
    AUTO = auto()
    SAFE = auto()
    # The service was started with this mode, and waits until a takeover is permitted.
    WAITING_FOR_MANUAL = auto()
    WAITING_FOR_AUTO = auto()
    # The link was lost in this mode, and `supervision.on_reconnect` is "resume".
    RESUMING_MANUAL = auto()
    RESUMING_AUTO = auto()


class Takeover(Enum):
    """What happens to the machine when the controller goes from shadow to manual or auto."""

    AS_FOUND = auto()  # it keeps running if it is in its operating range; otherwise it is stopped
    RUN = auto()  # it keeps running if it is in its operating range; otherwise it is started
    STOP = auto()


class Event(Enum):
    """All that can change the state or the sequence."""

    # Requests, which can be refused.
    SELECT_SHADOW = auto()
    SELECT_MANUAL = auto()
    SELECT_AUTO = auto()
    SELECT_SAFE = auto()
    RESET = auto()
    START = auto()
    STOP = auto()
    # What the service and the scan report.
    SHUT_DOWN = auto()  # the process is about to end
    TRIP = auto()  # an alarm of severity TRIP has its cause present
    TRIP_WITHOUT_LINK = auto()  # the same, while the link is lost
    LINK_LOST_TO_SHADOW = auto()  # the link is lost, under `on_reconnect = "shadow"`
    LINK_LOST_TO_RESUME = auto()  # the link is lost, under `on_reconnect = "resume"`
    LINK_TOO_SLOW = auto()
    OTHER_CONTROLLER = auto()
    TAKEOVER_PERMITTED = auto()
    START_PREVENTED = auto()
    START_COMPLETE = auto()
    STOP_COMPLETE = auto()
    TURNING_AGAIN = auto()


@dataclass(frozen=True)
class Transition:
    """`event`, in one of `states` and during one of the sequences in `during`, has the effects in the other fields.

    A field that is None stays as it is. A transition from shadow to manual or auto takes its sequence from `Takeover`.
    """

    event: Event
    states: tuple[State, ...]
    to: State | None = None
    sequence: Sequence | None = None
    takeover: Takeover | None = None
    during: tuple[Sequence, ...] = tuple(Sequence)


_MANUAL, _AUTO, _SAFE = (State.MANUAL,), (State.AUTO,), (State.SAFE,)
_WAITING = (State.WAITING_FOR_MANUAL, State.WAITING_FOR_AUTO)
_RESUMING = (State.RESUMING_MANUAL, State.RESUMING_AUTO)
_BEFORE_MANUAL = (State.WAITING_FOR_MANUAL, State.RESUMING_MANUAL)
_BEFORE_AUTO = (State.WAITING_FOR_AUTO, State.RESUMING_AUTO)
_BEFORE_TAKEOVER = (*_WAITING, *_RESUMING)
_IN_SHADOW = (State.SHADOW, *_BEFORE_TAKEOVER)
_IN_CONTROL = (State.MANUAL, State.AUTO)
_WRITING = (*_IN_CONTROL, State.SAFE)
_MEANT_TO_RUN = (Sequence.RUNNING, Sequence.STARTING)
_MEANT_TO_STAND = (Sequence.STOPPING, Sequence.STOPPED)

# Each row: the event, the states in which it acts, the new state, the new sequence, the new takeover.
TRANSITIONS = (
    # The operator selects a mode. Safe is latched: only a reset leaves it, and the machine then goes on stopping.
    Transition(Event.SELECT_SHADOW, (*_IN_CONTROL, *_BEFORE_TAKEOVER), State.SHADOW),
    Transition(Event.SELECT_MANUAL, _IN_SHADOW, State.MANUAL, takeover=Takeover.AS_FOUND),
    Transition(Event.SELECT_MANUAL, _AUTO, State.MANUAL),
    Transition(Event.SELECT_AUTO, _IN_SHADOW, State.AUTO, takeover=Takeover.AS_FOUND),
    Transition(Event.SELECT_AUTO, _MANUAL, State.AUTO),
    Transition(Event.SELECT_SAFE, (*_IN_SHADOW, *_IN_CONTROL), State.SAFE, Sequence.STOPPING),
    Transition(Event.RESET, _SAFE, State.MANUAL),
    # Starting and stopping.
    Transition(Event.START, _IN_CONTROL, sequence=Sequence.STARTING, during=_MEANT_TO_STAND),
    Transition(Event.START_COMPLETE, _IN_CONTROL, sequence=Sequence.RUNNING, during=(Sequence.STARTING,)),
    Transition(Event.STOP, _IN_CONTROL, sequence=Sequence.STOPPING, during=_MEANT_TO_RUN),
    Transition(Event.STOP_COMPLETE, _WRITING, sequence=Sequence.STOPPED, during=(Sequence.STOPPING,)),
    Transition(Event.TURNING_AGAIN, _WRITING, sequence=Sequence.STOPPING, during=(Sequence.STOPPED,)),
    # Trips. While the controller waits to resume, the lost link is no trip. A cause that it finds afterwards is one.
    Transition(Event.TRIP, (*_IN_CONTROL, *_RESUMING), State.SAFE, Sequence.STOPPING),
    Transition(Event.TRIP_WITHOUT_LINK, _IN_CONTROL, State.SAFE, Sequence.STOPPING),
    Transition(Event.SHUT_DOWN, (*_IN_CONTROL, *_RESUMING), State.SAFE, Sequence.STOPPING),
    Transition(Event.SHUT_DOWN, _WAITING, State.SHADOW),
    # The link. Under `on_reconnect = "safe"`, a lost link is a trip like any other.
    Transition(Event.LINK_LOST_TO_SHADOW, _IN_CONTROL, State.SHADOW),
    Transition(Event.LINK_LOST_TO_RESUME, _MANUAL, State.RESUMING_MANUAL, None, Takeover.RUN, during=_MEANT_TO_RUN),
    Transition(Event.LINK_LOST_TO_RESUME, _MANUAL, State.RESUMING_MANUAL, None, Takeover.STOP, during=_MEANT_TO_STAND),
    Transition(Event.LINK_LOST_TO_RESUME, _AUTO, State.RESUMING_AUTO, None, Takeover.RUN, during=_MEANT_TO_RUN),
    Transition(Event.LINK_LOST_TO_RESUME, _AUTO, State.RESUMING_AUTO, None, Takeover.STOP, during=_MEANT_TO_STAND),
    Transition(Event.LINK_TOO_SLOW, _AUTO, State.MANUAL),
    Transition(Event.OTHER_CONTROLLER, (*_WRITING, *_BEFORE_TAKEOVER), State.SHADOW),
    # Before a takeover that needs no request. A blocked start is cancelled, so that it cannot come unexpectedly later.
    Transition(Event.STOP, _BEFORE_TAKEOVER, takeover=Takeover.STOP),
    Transition(Event.START_PREVENTED, _BEFORE_TAKEOVER, takeover=Takeover.AS_FOUND),
    Transition(Event.TAKEOVER_PERMITTED, _BEFORE_MANUAL, State.MANUAL),
    Transition(Event.TAKEOVER_PERMITTED, _BEFORE_AUTO, State.AUTO),
)

# The event for a request of each mode.
SELECT = {mode: Event[f"SELECT_{mode.name}"] for mode in Mode}
_TRANSITIONS_BY_EVENT = {event: [row for row in TRANSITIONS if row.event is event] for event in Event}
_MODE_OF_STATE = {state: Mode.SHADOW if state in _IN_SHADOW else Mode[state.name] for state in State}
_FIRST_STATE = {"shadow": State.SHADOW, "manual": State.WAITING_FOR_MANUAL, "auto": State.WAITING_FOR_AUTO}


@dataclass(slots=True)
class Permissives:
    """What the latest scan has found, as far as the transitions depend on it."""

    takeover_refusal: Refusal = Refusal.NOT_READY  # what rules out a takeover or a reset
    auto_refusal: Refusal = Refusal.NONE  # what rules out auto alone
    start_blocked: bool = False
    in_range: bool = False  # the machine turns within its operating range
    at_standstill: bool | None = None  # of every shaft; None if it is not known, or does not matter now


class StateMachine:
    """The controller's mode and sequence.

    Attributes:
        state, sequence, takeover: The state proper. Only this class changes it.
        permissives: The scan fills them in, and then calls `apply_permissives`.
        mode: The state as `Control.mode` shows it.
        first_trip: In safe mode, what caused it. Otherwise NO_CAUSE.
        periods_in_sequence: Since the sequence began, or since safe mode began or ended. The scan counts them.
        transitions: How many have been made. After each, the law and protection have to engage again.
        in_manual, in_auto, in_safe_mode: Whether `mode` is that one.
        writes: The controller is not in shadow.
        wants_to_run: The machine is running or starting.
        is_running: The sequence is `running`.
        is_stopping: The controller writes the safe action.
    """

    def __init__(self, config: Config) -> None:
        self.permissives = Permissives()
        self.takeover = Takeover.RUN if config.control.mode == "auto" else Takeover.AS_FOUND
        self.first_trip = NO_CAUSE
        self.shutting_down = False
        self.periods_in_sequence = self.transitions = 0
        self._set(_FIRST_STATE[config.control.mode], Sequence.STOPPED)

    def handle(self, event: Event, cause: str = NO_CAUSE) -> Refusal:
        """Make the transition for an event, or return the refusal. `cause` becomes `first_trip` if safe mode begins."""
        if refusal := self._refusal(event):
            return refusal
        self.shutting_down |= event is Event.SHUT_DOWN
        for row in _TRANSITIONS_BY_EVENT[event]:
            if self.state in row.states and self.sequence in row.during:
                self._make(row, cause)
                break
        return Refusal.NONE

    def apply_permissives(self) -> None:
        """Raise the events that follow from `permissives`. The scan calls this once, before it decides the commands."""
        permissives = self.permissives
        if self.writes and not (permissives.takeover_refusal or permissives.auto_refusal):
            return
        if not self.writes and self.state in _BEFORE_TAKEOVER:
            self._try_takeover()
        if permissives.takeover_refusal is Refusal.TAKEN:
            self.handle(Event.OTHER_CONTROLLER)
        elif permissives.auto_refusal is Refusal.LINK_TOO_SLOW:
            self.handle(Event.LINK_TOO_SLOW)
        if not self.writes:
            self._show_sequence_in_shadow()

    def _try_takeover(self) -> None:
        refusal = self._refusal(Event.SELECT_AUTO if self.state in _BEFORE_AUTO else Event.SELECT_MANUAL)
        start_prevented = self.permissives.start_blocked or refusal not in (Refusal.NONE, Refusal.NOT_READY)
        if start_prevented and self.takeover is Takeover.RUN:
            self.handle(Event.START_PREVENTED)
        if not refusal:
            self.handle(Event.TAKEOVER_PERMITTED)

    def _show_sequence_in_shadow(self) -> None:
        """In shadow the sequence commands nothing. It only shows what somebody else does with the machine."""
        if self.permissives.in_range:
            sequence = Sequence.RUNNING
        elif self.permissives.at_standstill is None:
            return
        else:
            sequence = Sequence.STOPPED if self.permissives.at_standstill else Sequence.STOPPING
        if sequence is not self.sequence:
            self._set(self.state, sequence)

    def _refusal(self, event: Event) -> Refusal:
        """Why a request is not permitted now. The first case that fits decides."""
        state, permissives = self.state, self.permissives
        match event:
            case Event.SELECT_SHADOW | Event.SELECT_MANUAL | Event.SELECT_AUTO | Event.START if state is State.SAFE:
                return Refusal.LATCHED
            case Event.SELECT_MANUAL | Event.SELECT_AUTO if state in _IN_SHADOW and permissives.takeover_refusal:
                return permissives.takeover_refusal
            case Event.SELECT_AUTO if state is not State.AUTO:
                return permissives.auto_refusal
            case Event.SELECT_SAFE if permissives.takeover_refusal is Refusal.TAKEN:
                return Refusal.TAKEN
            case Event.RESET if state is State.SAFE:
                return permissives.takeover_refusal
            case Event.START if state in _IN_SHADOW:
                return Refusal.IN_SHADOW
            case Event.START if permissives.start_blocked and not self.wants_to_run:
                return Refusal.START_BLOCKED
            case Event.STOP if state is State.SHADOW:
                return Refusal.IN_SHADOW
        return Refusal.NONE

    def _make(self, transition: Transition, cause: str) -> None:
        state = transition.to or self.state
        sequence = self.sequence if transition.sequence is None else transition.sequence
        self.takeover = transition.takeover or self.takeover
        if self.state in _IN_SHADOW and state in _IN_CONTROL:
            sequence = self._sequence_at_takeover()
        enters_or_leaves_safe = (state is State.SAFE) != (self.state is State.SAFE)
        if enters_or_leaves_safe:
            self.first_trip = cause if state is State.SAFE else NO_CAUSE
        # A stop that is under way keeps its time through a trip or a reset, so that its delays do not begin again.
        if sequence is not self.sequence or (enters_or_leaves_safe and sequence is not Sequence.STOPPING):
            self.periods_in_sequence = 0
        self.transitions += 1
        self._set(state, sequence)

    def _sequence_at_takeover(self) -> Sequence:
        if self.permissives.in_range and self.takeover is not Takeover.STOP:
            return Sequence.RUNNING
        return Sequence.STARTING if self.takeover is Takeover.RUN else Sequence.STOPPING

    def _set(self, state: State, sequence: Sequence) -> None:
        """The derived values are stored, since each scan reads them many times."""
        self.state, self.sequence, self.mode = state, sequence, _MODE_OF_STATE[state]
        self.in_manual = state is State.MANUAL
        self.in_auto = state is State.AUTO
        self.in_safe_mode = state is State.SAFE
        self.writes = state in _WRITING
        self.wants_to_run = sequence in _MEANT_TO_RUN
        self.is_running = sequence is Sequence.RUNNING
        self.is_stopping = self.writes and not self.wants_to_run
