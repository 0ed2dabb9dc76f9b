"""Everything that one scan learns from the outside."""

from dataclasses import dataclass


@dataclass(slots=True)
class Reading:
    """SI values in the config's order of sensors and of actuators."""

    values: list[float]
    qualities: list[int]  # as the link judged them: Quality.GOOD, BAD or STALE
    present_commands: list[float]  # as read back from the plant; NaN where unknown
    heartbeat: float  # as read back; NaN where there is none
    link_ok: bool = True
    elapsed: int = 1  # periods since the previous scan
    claim: int = 0  # a Claim

    @classmethod
    def nothing(cls, sensors: int, actuators: int) -> "Reading":
        """The reading of a scan in which the plant did not answer."""
        nan = float("nan")
        return cls([nan] * sensors, [1] * sensors, [nan] * actuators, nan, link_ok=False)


class Claim:
    """What the heartbeat says about who controls the plant."""

    FREE = 0  # nobody else writes
    LISTENING = 1  # too early to tell
    TAKEN = 2  # another controller writes, so this one must not
    INTRUDED = 3  # another one has written, but this one was there first
    LAGGING = 4  # ours, but our beats arrive late
    UNHEARD = 5  # the plant answers, but no beat has reached it for the link timeout
