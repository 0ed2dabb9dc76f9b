"""What the stages need from a controller and its plant, and from the person at the terminal."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from surgeline.commissioning.tuning.envelope import THROTTLE
from surgeline_core.config.validated import Config
from surgeline_core.errors import SurgelineError

POLL_PERIOD = 0.02  # s; the controller's server updates its tags this often
THROTTLE_COMMAND = f"Disturbances.{THROTTLE}"


class RigFaultError(SurgelineError):
    """The rig or its config has a fault, so commissioning cannot go on. The message names it."""

    exit_status = 1


@dataclass(frozen=True)
class TagCheck:
    """One reading of every tag, before a controller runs.

    Attributes:
        values: The SI value of each tag that has one.
        problems: What is wrong with a tag, by its name.
    """

    values: dict[str, float]
    problems: dict[str, str] = field(default_factory=dict)


class Station(Protocol):
    """A plant, and one controller at a time. Values are in SI. A method that needs a link raises RunError without it.

    Attributes:
        recordings: The recording of each controller so far. The last is that of the present one.
    """

    recordings: list[Path]

    def check_tags(self) -> TagCheck:
        """Read every tag of the plant, and write nothing."""

    def start_controller(self, config: Config) -> None:
        """Start a controller in shadow, in place of the present one. Returns once its scans are recorded."""

    def stop_controller(self) -> None:
        """End the controller. One that is in control applies its safe action first."""

    @property
    def time(self) -> float:
        """The time since the present controller's first scan, in s."""

    def wait(self) -> None:
        """Let one POLL_PERIOD pass. Raises RunError if the user has interrupted, or the controller has ended."""

    def check_interrupt(self) -> None:
        """Raise RunError if the user has interrupted."""

    def wait_for_recorder(self) -> None:
        """Return once the recording holds every scan so far."""

    def read(self, names: tuple[str, ...]) -> list[float]:
        """Read numeric tags of the controller, all from one scan."""

    def text(self, name: str) -> str:
        """Read a state or a choice of the controller, by its name."""

    def request(self, name: str, value: float) -> str | None:
        """Write a tag of the controller. Returns the reason for a refusal."""

    def read_throttle(self) -> float:
        """Read the throttle's command on the plant."""

    def write_throttle(self, opening: float) -> str | None:
        """Write the throttle's command on the plant. Returns the reason for a refusal."""

    def finish(self) -> list[str]:
        """Stop the controller, and put the throttle back. Returns what could not be put back. It never raises."""


@dataclass(frozen=True)
class Operator:
    """The person who runs the command.

    Attributes:
        tell: Shows a line.
        next_answer: Returns a line that was typed since the last question, or None. It does not wait. It is None
            itself if nobody is at a terminal.
        ask: Shows a question, and forgets what was typed before.
    """

    tell: Callable[[str], None]
    ask: Callable[[str], None] = lambda question: None
    next_answer: Callable[[], str | None] | None = None
