"""All that commissioning has found so far. Each stage adds to it, so it is complete up to any failure."""

from dataclasses import dataclass, field
from pathlib import Path

from surgeline.commissioning.identification.output_error import Identification
from surgeline.commissioning.procedure.look import Survey
from surgeline.commissioning.procedure.plan import Plan
from surgeline.commissioning.procedure.strokes import Stroke
from surgeline.commissioning.procedure.surge_line import SurgePoint
from surgeline.commissioning.procedure.surge_test import Approach
from surgeline.commissioning.procedure.verification import Verification
from surgeline.commissioning.tuning.proof import Tuning
from surgeline.commissioning.tuning.settings import Settings
from surgeline_core.config.validated import Config
from surgeline_core.errors import SurgelineError


@dataclass
class Findings:
    """The results of one commissioning.

    Attributes:
        data_sheet: The config that the user gave.
        is_rehearsal: The plant was the emulator.
        measured: What the rig has shown, as settings on top of `data_sheet`.
        open_points: What could not be determined, and what was done about it.
        stage: The title of the latest stage that has begun.
        error: What has ended that stage, or None.
        not_restored: What the user must put back by hand.
        duration: The time that it all took, in s.
    """

    data_sheet: Config
    plan: Plan
    is_rehearsal: bool
    measured: Settings = field(default_factory=dict)
    survey: Survey | None = None
    strokes: list[Stroke] = field(default_factory=list)
    identification: Identification | None = None
    approaches: list[Approach] = field(default_factory=list)
    tuning: Tuning | None = None
    verification: Verification | None = None
    open_points: list[str] = field(default_factory=list)
    stage: str = ""
    error: SurgelineError | None = None
    not_restored: list[str] = field(default_factory=list)
    recordings: list[Path] = field(default_factory=list)
    duration: float = 0.0

    @property
    def measured_config(self) -> Config:
        """The data sheet, corrected by what was measured."""
        return self.data_sheet.with_settings(self.measured)

    @property
    def surge_points(self) -> list[SurgePoint]:
        """Where surge began, in order of rising speed."""
        return [approach.point for approach in self.approaches if approach.point]

    @property
    def is_verified(self) -> bool:
        """Whether every stage has passed."""
        return self.error is None and self.verification is not None
