"""The time grid of a predictive law."""

from typing import Annotated, ClassVar

import numpy as np
import scipy  # its parts load at first use, so the server process never pays for them
from pydantic import Field

from controller_service.laws.base import LawTuning
from surgeline_core.schema.section import Duration
from surgeline_core.trace import Array


class HorizonTuning(LawTuning):
    """The settings that all predictive laws have.

    Values are held in SI.

    Attributes:
        horizon: How far the law looks ahead.
        intervals: The number of intervals in the horizon, from 2 to 60. More of them take longer to compute.
    """

    fixed: ClassVar[tuple[str, ...]] = ("horizon",)
    horizon: Duration
    intervals: Annotated[int, Field(ge=2, le=60, strict=True)]


class Horizon:
    """Intervals that grow by a constant ratio: the first lasts one scan, and the last ends at `length`.

    Commands are constant in each interval, and outputs are evaluated at its end. No interval is shorter than a scan, so
    with a long period the horizon may be longer than `length`.

    Args:
        period: The scan period, in s.
        length: The length of the horizon, in s.
        intervals: The number of intervals.

    Attributes:
        count: N, the number of intervals.
        steps: h, the duration of each interval, in s.
        ends: The end of each interval, in s from now. The last is T.
        gaps: g, the time from the previous move to the move into each interval, in s.
        shift: Given values at `ends`, `shift @ values` interpolates them one scan later.
        root_shares: √(h/T), as a column. Multiply residuals by it, and their sum of squares is a mean over time.
        move_divisors: √(g·T), as a column. Divide moves by it, and their sum of squares is the mean square of the
            command's rate: (move/√(g·T))² = g/T·(move/g)².
    """

    def __init__(self, period: float, length: float, intervals: int) -> None:
        powers = np.arange(intervals)
        scans = length / period
        ratio = 1.0
        if scans > intervals * (1 + 1e-9):
            # Solve 1 + ratio + ratio² + … = scans.
            ratio = scipy.optimize.brentq(lambda r: np.sum(r**powers) - scans, 1.0, scans ** (1 / (intervals - 1)))
        self.period = period
        self.count = intervals
        self.steps: Array = period * ratio**powers
        self.ends: Array = np.cumsum(self.steps)
        self.gaps: Array = np.append(period, self.steps[:-1])
        self.shift: Array = np.column_stack([np.interp(self.ends + period, self.ends, e) for e in np.eye(intervals)])
        self.root_shares: Array = np.sqrt(self.steps / self.ends[-1])[:, None]
        self.move_divisors: Array = np.sqrt(self.gaps * self.ends[-1])[:, None]
