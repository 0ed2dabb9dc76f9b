"""The one interface that every control law has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.section import Duration, Section


class SolveError(Exception):
    """The law has no valid command for this scan. Raise it from `Law.command`, with the reason as its message.

    The reason goes to the log, and the alarm `solver_failed` is raised. The controller uses the law's last `plan`, or
    holds the commands if there is none. After more than `supervision.max_failed_solves` failures in a row, the
    `fallback` law takes over. Without a fallback, the controller takes the safe action.
    """


class LawTuning(Section):
    """The settings of a law: its table `[laws.<name>]` in the config.

    Subclass it, with one pydantic field for each key. Give a physical field its SI unit, as in
    `gain: Annotated[float, Unit("rad/s/Pa")]`. The config may then use any unit of that kind, and the law sees SI.
    Each field with a `Unit` becomes a `Tuning.<law>.<field>` tag, which can be written between scans: see `Law.retune`.

    Attributes:
        fixed: A class variable. It names the fields that have a `Unit` but must not change while the controller runs.
        fallback: The name of the law that takes over if this one keeps failing.
        max_command_delay: The longest delay of commands that this tuning tolerates, not counting `io.cycle`. If the
            measured delay stays above it, the fallback takes over. Without a fallback, auto mode ends. By default,
            only the limit in `[supervision]` holds.
    """

    fixed: ClassVar[tuple[str, ...]] = ()
    fallback: str | None = None
    max_command_delay: Duration | None = None


@dataclass(slots=True)
class Situation:
    """The inputs of a law in one scan. All values are in SI: Pa (absolute), rad/s, kg/s, N·m, K, and shares of 1.

    The controller reuses this object and its lists. Do not change them, and copy what you keep for a later scan.

    Attributes:
        signals: The estimate of each signal of the plant. `config.dynamics.index[name]` is a signal's position. The
            states come first, then the disturbances, then the other signals.
        setpoints: The values to reach, in the order of `config.setpoints`. While a transmitter is saturated at the
            top of its range, its set point is limited to its reading.
        references: The set points after their filters and rate limits, in the same order. A law follows these.
        applied: The commands that act on the plant now, in the order of `config.actuators`.
        control_lines: The least surge margin to keep, for each of `config.model.machines`. The surge margin is the
            flow above the surge flow, as a share of the surge flow: 0.1 is 10 %.
        elapsed: The time since the previous scan, in scan periods. It is more than 1 after missed scans.
    """

    signals: list[float]
    setpoints: list[float]
    references: list[float]
    applied: list[float]
    control_lines: list[float]
    elapsed: int = 1


@dataclass(frozen=True)
class Plan:
    """The future commands of a law, for consecutive intervals. The first begins with the scan that made the plan.

    Attributes:
        times: The end of each interval, in s from that scan, in rising order.
        commands: One row for each interval, in SI and in the order of `config.actuators`. The last row also applies
            after the last interval.
    """

    times: Sequence[float]
    commands: Sequence[Sequence[float]]


class Law(ABC):
    """The base class of a control law, which computes the actuator commands once in each scan.

    To write a law, implement `engage` and `command`, and describe its settings in `Tuning`. Register the class under
    the entry point group `surgeline.laws`, and give it a table `[laws.<name>]` in the config. All values are in SI:
    Pa (absolute), rad/s, kg/s, N·m, K, s, and shares of 1 for valve openings. docs/how-to/extending.md has an example.

    The controller calls the methods in this order:

    1. The constructor, once at start-up, whether or not the law is selected.
    2. `engage`, each time the law takes control.
    3. In each scan in auto mode: `command`. If its result is used: `track`, and then `plan`.
    4. Between scans, when a `Tuning.*` tag is written: `retune`. `engage` follows before the next `command`.

    The scans are `config.control.period` seconds apart and run in real time. So a law does no I/O, reads no clock, and
    does a bounded amount of work in each call. Surge protection and the actuators' ranges and rate limits are applied
    after the law, which need not enforce them.

    Attributes:
        Tuning: A class variable: the subclass of `LawTuning` that describes the law's table in the config.
        handles_surge: A class variable. Set it to True if the law moves the recycle valves to keep
            `situation.control_lines`. Surge protection then only backs the law up, as at the trip line. If it is
            False, surge protection, where it is on, sets the recycle valves.
        optimises: A class variable. Set it to True if the law solves an optimisation problem in each scan. A result
            that comes after the scan's deadline is then discarded, and counts as a failed solve.
        config: The config of the plant and the controller.
        tuning: The present settings, an instance of `Tuning`.
        terms: The present value of each signal from `declare_terms`, in that order and in SI. Set it in `command`.
    """

    Tuning: ClassVar[type[LawTuning]] = LawTuning
    handles_surge: ClassVar[bool] = False
    optimises: ClassVar[bool] = False

    def __init__(self, config: Config, tuning: Any) -> None:
        """Build the law. A subclass calls this first, and then does all its slow set-up.

        Args:
            config: The config. A law mostly needs `control.period` (s), `setpoints` and `actuators` (by name, in the
                order of the lists in `Situation`), and `dynamics` (the plant's equations, and `index`).
            tuning: The law's table in the config, as a validated instance of `Tuning`.

        Raises:
            ValueError: The law does not suit the plant or the tuning. The user sees the message as a config error.
        """
        self.config = config
        self.tuning = tuning
        self.terms = [0.0] * len(self.declare_terms(config))

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        """Declare the inner values that `command` stores in `terms`. Each becomes a tag `Terms.<law>.<name>`.

        Args:
            config: The config, for terms that depend on the plant.

        Returns:
            A `Signal(name, dimension, description)` for each term. By default there are none.
        """
        return ()

    @abstractmethod
    def engage(self, situation: Situation) -> None:
        """Take control without a bump: set the law's state so that, at rest, `command` returns `situation.applied`.

        It is called before the first `command` after a change of mode, of law or of tuning.

        Args:
            situation: The inputs of this scan. `command` is called next, with the same inputs.
        """

    @abstractmethod
    def command(self, situation: Situation) -> list[float]:
        """Compute the commands of this scan.

        Args:
            situation: The inputs of this scan: the estimated `signals`, the `setpoints`, the filtered `references`
                to follow, the `applied` commands, the `control_lines`, and the scan periods `elapsed`. See `Situation`.

        Returns:
            A new list with one command for each actuator, in SI and in the order of `config.actuators`. Start from
            `situation.applied.copy()`, so that the actuators which the law does not move keep their commands.

        Raises:
            SolveError: There is no valid command. Any other exception, a list of the wrong length, and a value that is
                not finite are treated in the same way.
        """

    def track(self, applied: list[float]) -> None:  # noqa: B027
        """Take note of what the plant was really commanded, for anti-windup. By default it does nothing.

        It is called at the end of each scan in which the result of `command` was used.

        Args:
            applied: The commands after surge protection and limits, in SI and in the order of `config.actuators`.
                Any feed-forward that surge protection added to a drive's command has been taken out again.
        """

    def plan(self) -> Plan | None:
        """Give the future commands that belong to the last `command`. The controller uses them if later solves fail.

        Returns:
            A `Plan(times, commands)`: the end of each interval in s from this scan, and a row of commands for each.
            By default None, and then a failed solve leaves the commands as they are.
        """
        return None

    def retune(self, tuning: Any) -> None:
        """Take new settings, between two scans. Override it if the law computes anything from its settings in advance.

        It may be called while another law is in control. `engage` is always called before the next `command`.

        Args:
            tuning: The new settings, as a validated instance of `Tuning`. Store them in `self.tuning`.

        Raises:
            ValueError: The law cannot work with these settings. It must then keep the old ones.
        """
        self.tuning = tuning


def single_loop(config: Config) -> tuple[int, int]:
    """Find the signal and the actuator of a plant's only set point.

    Returns:
        The signal's position in `Situation.signals`, and the actuator's position in `Situation.applied`.

    Raises:
        ValueError: The config does not have exactly one set point.
    """
    if len(config.setpoints) != 1:
        raise ValueError("this law needs a plant with exactly one set point")
    name, setpoint = next(iter(config.setpoints.items()))
    return config.dynamics.index[name], list(config.actuators).index(setpoint.actuator)


def drive_terms(config: Config, **descriptions: str) -> tuple[Signal, ...]:
    """Declare terms that have the unit of the first set point's actuator, for `Law.declare_terms`.

    Args:
        config: The config.
        **descriptions: The description of each term, by the term's name.
    """
    actuator = next(iter(config.setpoints.values())).actuator
    dimension = config.model.signals[actuator].dimension
    return tuple(Signal(name, dimension, description) for name, description in descriptions.items())
