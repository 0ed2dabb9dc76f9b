"""Moving the throttle: by its tag, by asking the operator, or not at all."""

import math
from collections.abc import Callable
from contextlib import suppress

from surgeline.commissioning.procedure.controls import Controls
from surgeline.commissioning.procedure.plan import ThrottleKind
from surgeline.commissioning.procedure.plausibility import whole_percent
from surgeline.commissioning.procedure.station import THROTTLE_COMMAND, Operator, RigFaultError, Station
from surgeline.commissioning.tuning.envelope import THROTTLE
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError, SurgelineError

RAMP_PERIOD = 0.1  # s between two writes of a ramp
ANSWER_TIMEOUT = 300.0  # s; the machine does not run for longer than this while it waits for the operator


class Throttle:
    """The throttle of one rig, over all stages. Openings are shares of 1.

    Attributes:
        least, most, nominal: Its range and its usual opening, from the config.
        commands: The time and the opening of each write. The time is that of the controller which ran then.
    """

    def __init__(self, config: Config, kind: ThrottleKind, station: Station, operator: Operator) -> None:
        self.kind, self._station, self._operator = kind, station, operator
        disturbance = config.disturbances[THROTTLE]
        self.least, self.most, self.nominal = disturbance.min, disturbance.max, disturbance.nominal
        self.commands: list[tuple[float, float]] = []

    @property
    def opening(self) -> float:
        """The present command of a throttle that is written."""
        opening = self.commands[-1][1] if self.commands else self._station.read_throttle()
        if math.isnan(opening):
            raise RigFaultError(f"{THROTTLE_COMMAND} cannot be read; remove it from [io.tags] to turn it by hand")
        return opening

    def write(self, opening: float) -> None:
        """Command a throttle that is written. This does not wait."""
        self.commands.append((self._station.time, opening))
        if refusal := self._station.write_throttle(opening):
            raise RigFaultError(f"the plant refuses {THROTTLE_COMMAND}: {refusal}")

    def open_at_once(self) -> None:
        """Open a throttle that a test has closed, if the link allows it. This is for emergencies, and never raises."""
        if self.kind is ThrottleKind.BY_HAND:
            self._operator.tell("\aIf you have closed the throttle, open it now")
        elif self.commands:
            with suppress(SurgelineError):
                self.write(self.most)

    def move(
        self, controls: Controls, opening: float, duration: float, must_stop: Callable[[], bool] = lambda: False
    ) -> bool:
        """Move to an opening over `duration`, in s. Returns False if `must_stop` has ended the move early."""
        if self.kind is ThrottleKind.WRITTEN:
            return self._ramp(controls, opening, duration, must_stop)
        if self.kind is ThrottleKind.BY_HAND:
            return self._ask_for(controls, opening, duration, must_stop)
        return True

    def _ramp(self, controls: Controls, opening: float, duration: float, must_stop: Callable[[], bool]) -> bool:
        start, began = self.opening, controls.time
        while start != opening and (elapsed := controls.time - began + RAMP_PERIOD) < duration:
            self.write(start + (opening - start) * elapsed / duration)
            if controls.wait_until(must_stop, RAMP_PERIOD):
                return False
        self.write(opening)
        return True

    def _ask_for(self, controls: Controls, opening: float, duration: float, must_stop: Callable[[], bool]) -> bool:
        operator, next_answer = self._operator, self._operator.next_answer
        assert next_answer
        pace = f", evenly over {duration:.0f} s or more" if duration else ""
        operator.ask(f"Turn the throttle to {whole_percent(opening)} open{pace}. Then press Enter.")
        stopped = False

        def is_answered() -> bool:
            nonlocal stopped
            if must_stop() and not stopped:  # it may raise, so it is asked to the end
                stopped = True
                operator.ask("\aStop turning the throttle, and leave it where it is. Then press Enter.")
            return next_answer() is not None

        if not controls.wait_until(is_answered, duration + ANSWER_TIMEOUT):
            raise RunError(f"nobody answered within {ANSWER_TIMEOUT / 60:g} minutes")
        return not stopped
