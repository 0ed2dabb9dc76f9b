"""The one state machine for modes and for starting and stopping. It has no I/O and counts time in scans."""

from enum import IntEnum

from surgeline_core.config.load import Config


class Mode(IntEnum):
    SHADOW = 0
    MANUAL = 1
    AUTO = 2
    SAFE = 3


class Sequence(IntEnum):
    RUNNING = 0
    STOPPING = 1
    STOPPED = 2
    STARTING = 3


_MEANT_TO_RUN = (Sequence.RUNNING, Sequence.STARTING)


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


class Modes:
    """`obstacle` and `in_range` are the scan's news; requests and events move `mode` and `sequence`.

    `transfers` counts the changes after which the law and protection must engage anew.
    """

    def __init__(self, config: Config) -> None:
        self._on_reconnect = config.supervision.on_reconnect
        self.mode, self.sequence = Mode.SHADOW, Sequence.STOPPED
        self.obstacle = Refusal.NOT_READY  # what keeps us from taking the plant over
        self.auto_obstacle = Refusal.NONE  # what rules out auto alone
        self.start_blocked = False
        self.in_range = False  # the machine turns within its operating range
        self.writes = False
        self.shutting_down = False
        self.scans_in_state = self.transfers = 0
        # The mode to enter once nothing is in the way, and whether the machine is to run then; None leaves it as it is.
        wanted = Mode[config.control.mode.upper()]
        self._pending: tuple[Mode, bool | None] | None
        self._pending = (wanted, wanted is Mode.AUTO or None) if wanted is not Mode.SHADOW else None
        self._resuming = False  # the plant is still ours, although the link is down

    @property
    def wants_to_run(self) -> bool:
        return self.sequence in _MEANT_TO_RUN

    @property
    def is_stopping(self) -> bool:
        """Whether this controller writes the safe action."""
        return self.writes and not self.wants_to_run

    def _enter(self, mode: Mode, sequence: Sequence) -> None:
        if sequence is not self.sequence or (mode is Mode.SAFE) is not (self.mode is Mode.SAFE):
            carries_on = sequence is self.sequence is Sequence.STOPPING  # the ramp down does not begin again
            self.scans_in_state = self.scans_in_state if carries_on else 0
        self.mode, self.sequence, self.writes = mode, sequence, mode is not Mode.SHADOW
        self.transfers += 1
        self._pending, self._resuming = None, False

    def _take_over(self, mode: Mode, run: bool | None = None) -> None:
        if self.in_range and run is not False:
            self._enter(mode, Sequence.RUNNING)
        else:
            self._enter(mode, Sequence.STARTING if run else Sequence.STOPPING)

    def observe(
        self,
        obstacle: Refusal,
        in_range: bool,
        *,
        standing: bool | None = True,
        auto_obstacle: Refusal = Refusal.NONE,
        start_blocked: bool = False,
    ) -> None:
        """Take what one scan has found. `standing` is None if the shafts' speeds are not known."""
        self.obstacle, self.auto_obstacle = obstacle, auto_obstacle
        self.in_range, self.start_blocked = in_range, start_blocked
        if self._pending:
            self._enter_pending()
        if obstacle is Refusal.TAKEN:
            self._enter(Mode.SHADOW, self.sequence)
        elif self.mode is Mode.AUTO and auto_obstacle is Refusal.LINK_TOO_SLOW:
            self._enter(Mode.MANUAL, self.sequence)
        if self.mode is Mode.SHADOW and (in_range or standing is not None):
            self.sequence = Sequence.RUNNING if in_range else Sequence.STOPPED if standing else Sequence.STOPPING

    def _enter_pending(self) -> None:
        assert self._pending is not None
        mode, run = self._pending
        obstacle = self.obstacle or (self.auto_obstacle if mode is Mode.AUTO else Refusal.NONE)
        # A start that had to wait for a stop to be released would come when nobody expects it.
        if run and (self.start_blocked or obstacle not in (Refusal.NONE, Refusal.NOT_READY)):
            self._pending = mode, None
        if not obstacle:
            self._take_over(*self._pending)

    def trip(self, *, linked: bool = True) -> None:
        """While a lost link is waited for, that alone is no trip; any cause that is found once it is back is one."""
        if self.mode in (Mode.MANUAL, Mode.AUTO) or (self._resuming and linked):
            self._enter(Mode.SAFE, Sequence.STOPPING)

    def lose_link(self) -> None:
        """Follow the policy for a lost link. Under `safe` the lost link is a trip like any other."""
        if self.mode in (Mode.MANUAL, Mode.AUTO) and self._on_reconnect != "safe":
            before = self.mode, self.wants_to_run
            self._enter(Mode.SHADOW, self.sequence)
            if self._on_reconnect == "resume":
                self._pending, self._resuming = before, True

    def finish_sequence(self) -> None:
        self._enter(self.mode, Sequence.RUNNING if self.sequence is Sequence.STARTING else Sequence.STOPPED)

    def resume_stop(self) -> None:
        """A shaft that had stopped turns again."""
        self._enter(self.mode, Sequence.STOPPING)

    def select(self, mode: Mode) -> Refusal:
        if mode is self.mode:
            self._pending, self._resuming = None, False
        elif self.mode is Mode.SAFE:
            return Refusal.LATCHED
        elif mode is Mode.SAFE:
            if self.obstacle is Refusal.TAKEN:
                return Refusal.TAKEN
            self._enter(mode, Sequence.STOPPING)
        elif self.mode is Mode.SHADOW and self.obstacle:
            return self.obstacle
        elif mode is Mode.AUTO and self.auto_obstacle:
            return self.auto_obstacle
        elif self.mode is not Mode.SHADOW:
            self._enter(mode, self.sequence)
        else:
            self._take_over(mode)
        return Refusal.NONE

    def reset(self) -> Refusal:
        """Leave safe mode for manual. The machine goes on stopping, until it is started."""
        if self.mode is Mode.SAFE:
            if self.obstacle:
                return self.obstacle
            self._enter(Mode.MANUAL, self.sequence)
        return Refusal.NONE

    def run(self, wanted: bool) -> Refusal:
        """Start or stop the machine."""
        if self._pending and not wanted:
            self._pending = self._pending[0], False
            return Refusal.NONE
        if self.mode is Mode.SHADOW:
            return Refusal.IN_SHADOW
        if self.mode is Mode.SAFE:
            return Refusal.LATCHED if wanted else Refusal.NONE
        if wanted != self.wants_to_run:
            if wanted and self.start_blocked:
                return Refusal.START_BLOCKED
            self._enter(self.mode, Sequence.STARTING if wanted else Sequence.STOPPING)
        return Refusal.NONE

    def shut_down(self) -> None:
        """The process is about to end: leave the plant safe, if it is ours."""
        self.shutting_down, self._pending = True, None
        self.trip()
