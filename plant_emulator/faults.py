"""What can go wrong with a sensor, an actuator or the link. Field names are the kinds in `Faults.*`."""

import math
from collections import deque
from dataclasses import dataclass, field
from random import Random

SPIKE_SHARE = 0.05  # the share of readings that get a spike


@dataclass
class SensorFaults:
    """The faults of one sensor. Sizes are in the signal's SI unit, and 0 switches a fault off.

    Attributes:
        bias: Added to the reading.
        drift: The rate, per s, at which an added error grows.
        noise: The standard deviation of extra noise.
        spikes: Added to a random share of the readings.
        freeze: A flag: the reading keeps its last value.
        dropout: A flag: the reading is NaN.
        bad_status: A flag: the reading has a Bad status.
    """

    bias: float = 0.0
    drift: float = 0.0
    noise: float = 0.0
    spikes: float = 0.0
    freeze: float = 0.0
    dropout: float = 0.0
    bad_status: float = 0.0
    _drift_error: float = 0.0

    @property
    def active(self) -> bool:
        """Whether any fault is on, or an error from an earlier drift remains."""
        return any(vars(self).values())

    def distort(self, reading: float, previous: float, step: float, random: Random) -> float:
        """Return the faulty reading, given the healthy one, the previous faulty one, and the step in s."""
        self._drift_error = self._drift_error + self.drift * step if self.drift else 0.0
        if self.dropout:
            return math.nan
        if self.freeze:
            return previous
        spike = self.spikes if self.spikes and random.random() < SPIKE_SHARE else 0.0
        return reading + self.bias + self._drift_error + spike + random.gauss(0.0, self.noise)


@dataclass
class ActuatorFaults:
    """The faults of one actuator. 0 switches a fault off.

    Attributes:
        stuck: A flag: the actuator stays where it is.
        stiction: The smallest change of command that moves the actuator, in its SI unit.
        dead_time: The time before a command takes effect, in s.
    """

    stuck: float = 0.0
    stiction: float = 0.0
    dead_time: float = 0.0
    _history: deque[tuple[float, float]] = field(default_factory=deque)  # (time, command) within the dead time

    @property
    def active(self) -> bool:
        """Whether any fault is on."""
        return bool(self.stuck or self.stiction or self.dead_time)

    def clear_history(self) -> None:
        """Drop the commands that still wait in the dead time."""
        self._history.clear()

    def distort(self, command: float, acting: float, position: float, now: float) -> float:
        """Return the command that acts in this step. Commands and the position are in the actuator's SI unit.

        Args:
            command: The command that reaches the actuator now.
            acting: The command that acted in the previous step.
            position: The actuator's true position.
            now: The emulated time, in s.
        """
        self._history.append((now, command))
        delayed = acting
        while self._history and self._history[0][0] + self.dead_time <= now + 1e-9:
            delayed = self._history.popleft()[1]
        if self.stuck:
            return position
        return acting if abs(delayed - acting) < self.stiction else delayed


@dataclass
class LinkFaults:
    """The faults of the link to the controller.

    Attributes:
        delay: The time that commands and heartbeats take to arrive, in s.
        loss: The share of samples and commands that are lost, from 0 to 1.
    """

    delay: float = 0.0
    loss: float = 0.0
