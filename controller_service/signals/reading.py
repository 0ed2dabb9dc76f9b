"""Everything that one scan learns from the outside."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(slots=True)
class Reading:
    """SI values in the config's order of sensors, of actuators and of inputs."""

    values: list[float]
    qualities: list[int]  # as the link judged them: Quality.GOOD, BAD, STALE, FORCED, HIGH_LIMIT or LOW_LIMIT
    present_commands: list[float]  # as read back from the plant; NaN where unknown
    heartbeat: float  # as read back; NaN where there is none
    link_ok: bool = True
    elapsed: int = 1  # periods since the previous scan
    claim: int = 0  # a Claim
    inputs: Sequence[float] = ()  # a Boolean is 0 or 1
    input_qualities: Sequence[int] = ()
    echo: float = math.nan  # the last heartbeat that the PLC's program has acted on, if it tells
    command_delay: float = 0.0  # in s: how long ago the oldest beat was sent that the plant does not show yet

    @classmethod
    def nothing(cls, sensors: int, actuators: int, inputs: int = 0) -> "Reading":
        """The reading of a scan in which the plant did not answer."""
        nan = float("nan")
        reading = cls([nan] * sensors, [1] * sensors, [nan] * actuators, nan, link_ok=False)
        reading.inputs, reading.input_qualities = [nan] * inputs, [1] * inputs
        return reading


class Claim:
    """What the heartbeat says about who controls the plant."""

    FREE = 0  # nobody else writes
    LISTENING = 1  # too early to tell
    TAKEN = 2  # another controller writes, so this one must not
    INTRUDED = 3  # another one has written, but this one was there first
    LAGGING = 4  # ours, but our beats arrive late
    UNHEARD = 5  # the plant answers, but no beat has reached it for the link timeout
