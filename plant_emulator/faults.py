"""What can go wrong with a sensor, an actuator or the link. Field names are the kinds in `Faults.*`."""

import math
from collections import deque
from dataclasses import dataclass, field
from random import Random

SPIKE_SHARE = 0.05


@dataclass
class SensorFaults:
    bias: float = 0.0
    drift: float = 0.0
    noise: float = 0.0
    spikes: float = 0.0
    freeze: float = 0.0
    dropout: float = 0.0
    bad_status: float = 0.0
    _drifted: float = 0.0

    @property
    def active(self) -> bool:
        return any(vars(self).values())

    def distort(self, reading: float, previous: float, step: float, random: Random) -> float:
        self._drifted = self._drifted + self.drift * step if self.drift else 0.0
        if self.dropout:
            return math.nan
        if self.freeze:
            return previous
        spike = self.spikes if self.spikes and random.random() < SPIKE_SHARE else 0.0
        return reading + self.bias + self._drifted + spike + random.gauss(0.0, self.noise)


@dataclass
class ActuatorFaults:
    stuck: float = 0.0
    stiction: float = 0.0
    dead_time: float = 0.0
    _history: deque[tuple[float, float]] = field(default_factory=deque)

    @property
    def active(self) -> bool:
        return bool(self.stuck or self.stiction or self.dead_time)

    def forget(self) -> None:
        self._history.clear()

    def distort(self, command: float, acting: float, position: float, now: float) -> float:
        """The command that really acts, given the one that acted until now."""
        self._history.append((now, command))
        command = acting
        while self._history and self._history[0][0] + self.dead_time <= now + 1e-9:
            command = self._history.popleft()[1]
        if self.stuck:
            return position
        return acting if abs(command - acting) < self.stiction else command


@dataclass
class LinkFaults:
    delay: float = 0.0
    loss: float = 0.0
