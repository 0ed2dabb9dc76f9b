"""The path from a command to its actuator: first the dead time, then the dead band."""

from collections import deque
from collections.abc import Iterable, Sequence

from surgeline_core.schema.signals import Actuator


class _Path:
    """The delay line and the dead band of one actuator. `delay` and `step` are in s."""

    def __init__(self, actuator: Actuator, delay: float, step: float) -> None:
        whole_steps, self._fraction = divmod(round(delay / step, 9), 1)
        # The oldest command is first. After an append, [1] is `whole_steps` old, and [0] is one step older.
        self._history: deque[float] = deque(maxlen=int(whole_steps) + 2)
        self._half_band = actuator.deadband / 2
        self._low_stop = actuator.lowest
        self._high_stop = actuator.max
        self._output = 0.0

    def restart(self, command: float) -> None:
        self._history.extend([command] * (self._history.maxlen or 0))
        self._output = command

    def advance(self, command: float) -> float:
        history = self._history
        history.append(command)
        # If the delay ends within a step, two commands act during that step. Take their mean, weighted by time.
        delayed = history[1] + self._fraction * (history[0] - history[1])
        if self._low_stop < delayed < self._high_stop:
            self._output = min(max(self._output, delayed - self._half_band), delayed + self._half_band)
        else:  # a positioner drives all the way to an end stop, so the dead band does not apply there
            self._output = delayed
        return self._output


class CommandPaths:
    """The dead times and dead bands of all actuators. The emulator and the controller's model both use this.

    Args:
        actuators: The actuators, in the order of the commands.
        step: The time between calls of `advance`, in s.
        extra_delay: A time in s that is added to the dead time of each actuator.
    """

    def __init__(self, actuators: Iterable[Actuator], step: float, extra_delay: float = 0.0) -> None:
        self._paths = [
            (i, _Path(actuator, actuator.dead_time + extra_delay, step))
            for i, actuator in enumerate(actuators)
            if actuator.dead_time or actuator.deadband or extra_delay
        ]

    def restart(self, commands: Sequence[float]) -> None:
        """Set the state that these commands, in SI, would give if they had been constant for a long time."""
        for i, path in self._paths:
            path.restart(commands[i])

    def advance(self, commands: list[float]) -> list[float]:
        """Take the commands of one step, in SI, and return the commands that reach the actuators during that step."""
        if not self._paths:
            return commands
        acting = commands.copy()
        for i, path in self._paths:
            acting[i] = path.advance(commands[i])
        return acting
