"""What becomes of commands before they move their actuators: dead time, then dead band."""

from collections import deque
from collections.abc import Iterable, Sequence

from surgeline_core.schema.signals import Actuator


class _Path:
    def __init__(self, actuator: Actuator, delay: float, step: float) -> None:
        whole, self._fraction = divmod(round(delay / step, 9), 1)
        self._sent: deque[float] = deque(maxlen=int(whole) + 2)
        self._play, self._ends = actuator.deadband / 2, (actuator.lowest, actuator.max)
        self._target = 0.0

    def restart(self, command: float) -> None:
        self._sent.extend([command] * (self._sent.maxlen or 0))
        self._target = command

    def advance(self, command: float) -> float:
        sent = self._sent
        sent.append(command)
        # A delay that ends within a step acts as the mean over that step.
        arrived = sent[1] + self._fraction * (sent[0] - sent[1])
        if self._ends[0] < arrived < self._ends[1]:
            self._target = min(max(self._target, arrived - self._play), arrived + self._play)
        else:  # a positioner drives right into an end stop
            self._target = arrived
        return self._target


class CommandPaths:
    """For the emulator and for the controller's model alike. `extra_delay` adds to each actuator's dead time, in s."""

    def __init__(self, actuators: Iterable[Actuator], step: float, extra_delay: float = 0.0) -> None:
        self._paths = [
            (i, _Path(actuator, actuator.dead_time + extra_delay, step))
            for i, actuator in enumerate(actuators)
            if actuator.dead_time or actuator.deadband or extra_delay
        ]

    def restart(self, commands: Sequence[float]) -> None:
        """As if these commands had stood for ever."""
        for i, path in self._paths:
            path.restart(commands[i])

    def advance(self, commands: list[float]) -> list[float]:
        """Take the commands of one step, and return those that act during it."""
        if not self._paths:
            return commands
        acting = commands.copy()
        for i, path in self._paths:
            acting[i] = path.advance(commands[i])
        return acting
