"""The time grid of a predictive law."""

from typing import Annotated, ClassVar

import numpy as np
import scipy  # its parts load at first use, so the server process never pays for them
from pydantic import Field

from controller_service.laws.base import LawTuning
from surgeline_core.schema.section import Duration
from surgeline_core.trace import Array


class HorizonTuning(LawTuning):
    fixed: ClassVar[tuple[str, ...]] = ("horizon",)
    horizon: Duration
    intervals: Annotated[int, Field(ge=2, le=60, strict=True)]


class Horizon:
    """Intervals that grow by a constant ratio: the first lasts one scan, and the last ends at `length`.

    Commands are constant in each interval, and outputs are judged at its end. No interval is shorter than a scan, so
    a long period can stretch the horizon.
    """

    def __init__(self, period: float, length: float, intervals: int) -> None:
        powers, scans, ratio = np.arange(intervals), length / period, 1.0
        if scans > intervals * (1 + 1e-9):
            ratio = scipy.optimize.brentq(lambda r: np.sum(r**powers) - scans, 1.0, scans ** (1 / (intervals - 1)))
        self.period, self.count = period, intervals
        self.steps: Array = period * ratio**powers
        self.ends: Array = np.cumsum(self.steps)
        # The time between each move and the one before it.
        self.gaps: Array = np.append(period, self.steps[:-1])
        # shift @ values moves the values at the ends one scan on.
        self.shift: Array = np.column_stack([np.interp(self.ends + period, self.ends, e) for e in np.eye(intervals)])
