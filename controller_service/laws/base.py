"""The one interface that every control law has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from surgeline_core.config.load import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.section import Duration, Section


class SolveError(Exception):
    """The law has no valid command for this scan."""


class LawTuning(Section):
    """A law's table in the config.

    Each float field with a unit becomes a `Tuning.<law>.<field>` tag that can change between scans, unless it is
    named in `fixed`.
    """

    fixed: ClassVar[tuple[str, ...]] = ()
    fallback: str | None = None
    max_command_delay: Duration | None = None  # beyond it the fallback takes over, or else auto ends


@dataclass(slots=True)
class Situation:
    """What a law may know in one scan, in SI. The lists belong to the scan: copy what you keep."""

    signals: list[float]  # estimates, by config.dynamics.index: the state vector, the disturbances, then the rest
    setpoints: list[float]  # in the order of config.setpoints
    references: list[float]  # the set points after filter and limits
    applied: list[float]  # the commands that act now, in the order of config.actuators
    control_lines: list[float]  # the least surge margin for each machine
    elapsed: int = 1  # periods since the previous scan


@dataclass(frozen=True)
class Plan:
    """Commands for consecutive intervals, the first of which begins with the scan that made the plan."""

    times: Sequence[float]  # when each row ends, in seconds from that scan
    commands: Sequence[Sequence[float]]


class Law(ABC):
    """A control law. It does no I/O, reads no clock, and does bounded work in each scan.

    The constructor does all the slow set-up, and raises ValueError if the law does not suit the plant or the tuning.
    """

    Tuning: ClassVar[type[LawTuning]] = LawTuning
    # The law moves the recycle valves to keep the control line, so protection acts only at the trip line.
    handles_surge: ClassVar[bool] = False
    # The law solves a problem in each scan, so a result that comes after the deadline is discarded.
    optimises: ClassVar[bool] = False

    def __init__(self, config: Config, tuning: Any) -> None:
        self.config, self.tuning = config, tuning
        self.terms = [0.0] * len(self.declare_terms(config))

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        """The inner values that `command` leaves in `terms`, to be shown as `Terms.<law>.<name>`."""
        return ()

    @abstractmethod
    def engage(self, situation: Situation) -> None:
        """Take over, such that the next command is `situation.applied` if the plant is at rest."""

    @abstractmethod
    def command(self, situation: Situation) -> list[float]:
        """A new list of commands; start from a copy of `situation.applied`. Raises SolveError."""

    def track(self, applied: list[float]) -> None:  # noqa: B027
        """Learn what became of the last command after protection and limits, for anti-windup."""

    def plan(self) -> Plan | None:
        """The future commands behind the last one, to be used if the next solves fail."""
        return None

    def retune(self, tuning: Any) -> None:
        """Take a new tuning between scans; `engage` follows. Raises ValueError, and then keeps the old one."""
        self.tuning = tuning


def single_loop(config: Config) -> tuple[int, int]:
    """For a law with one set point: the places of its signal and of its actuator."""
    if len(config.setpoints) != 1:
        raise ValueError("this law needs a plant with exactly one set point")
    name, setpoint = next(iter(config.setpoints.items()))
    return config.dynamics.index[name], list(config.actuators).index(setpoint.actuator)


def drive_terms(config: Config, **descriptions: str) -> tuple[Signal, ...]:
    """Declare terms that are in the unit of the first set point's actuator."""
    dimension = config.model.signals[next(iter(config.setpoints.values())).actuator].dimension
    return tuple(Signal(name, dimension, description) for name, description in descriptions.items())
