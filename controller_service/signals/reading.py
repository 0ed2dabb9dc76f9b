"""Everything that one scan learns from the outside."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from surgeline_core.tags import Quality


class Claim:
    """What the heartbeat says about who controls the plant. These are plain numbers, as each scan compares them."""

    FREE = 0  # nobody else writes
    LISTENING = 1  # it is too early to tell
    TAKEN = 2  # another controller writes, so this one must not
    SECOND_WRITER = 3  # another controller has written, but this one was there first
    LAGGING = 4  # this controller has the plant, but its heartbeats arrive late
    NOT_RECEIVED = 5  # the plant answers, but no heartbeat has reached it for the link timeout


@dataclass(slots=True)
class Reading:
    """The input of one scan. Values are in SI, and in the config's order of sensors, of actuators and of inputs.

    The link fills it in, except for `elapsed`, `claim` and `command_delay`, which `Cycle` adds.
    """

    values: list[float]  # of the sensors
    qualities: list[int]  # as the link found them: Quality.GOOD, BAD, STALE, FORCED, HIGH_LIMIT or LOW_LIMIT
    present_commands: list[float]  # as read back from the plant; NaN where unknown
    heartbeat: float  # as read back; NaN where there is none
    link_ok: bool = True  # the plant has answered
    elapsed: int = 1  # periods since the previous scan
    claim: int = Claim.FREE
    inputs: Sequence[float] = ()  # a Boolean is 0 or 1
    input_qualities: Sequence[int] = ()
    echo: float = math.nan  # the last heartbeat that the PLC's program has acted on; NaN if it does not say
    command_delay: float = 0.0  # in s: the age of the oldest heartbeat that the plant does not show yet
    # Only in a replay whose own commands may differ: those that the plant really had after this scan. The filter and
    # the actuator checks then use these.
    recorded_commands: list[float] | None = None

    @classmethod
    def nothing(cls, sensors: int, actuators: int, inputs: int = 0) -> "Reading":
        """The reading of a scan in which the plant did not answer, for these numbers of signals."""
        bad = int(Quality.BAD)
        reading = cls([math.nan] * sensors, [bad] * sensors, [math.nan] * actuators, math.nan, link_ok=False)
        reading.inputs, reading.input_qualities = [math.nan] * inputs, [bad] * inputs
        return reading
