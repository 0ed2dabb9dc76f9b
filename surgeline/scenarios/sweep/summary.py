"""The results of a sweep, collected run by run in constant memory."""

import math
import re
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.measures import Figure
from surgeline.scenarios.scenario import Scenario
from surgeline.scenarios.sweep.cases import Finding
from surgeline.scenarios.sweep.ranges import Range
from surgeline_core.errors import RunError
from surgeline_core.files.output import write_text
from surgeline_core.units import Dimension

MOST_PLOTTED = 1000
_COMPLETES = "the run starts and finishes"
_SEVERITY = {True: 0, None: 1, False: 2}  # of `Verdict.passed`


@dataclass
class Spread:
    """The statistics of one measure over the runs, in SI.

    `worst` is the run with the least value for a surge margin, and with the greatest value for any other measure.
    """

    dimension: Dimension
    worst: Finding
    least: float = math.inf
    greatest: float = -math.inf
    total: float = 0.0
    count: int = 0

    @property
    def figures(self) -> dict[str, Figure]:
        """The least, the mean and the greatest value."""
        values = {"least": self.least, "mean": self.total / self.count, "greatest": self.greatest}
        return {name: Figure(value, self.dimension) for name, value in values.items()}

    def add(self, value: float, finding: Finding, *, low_is_bad: bool) -> None:
        """Include one run's value."""
        is_worst = (value < self.least) if low_is_bad else (value > self.greatest)
        if is_worst:
            self.worst = finding
        self.least = min(self.least, value)
        self.greatest = max(self.greatest, value)
        self.total += value
        self.count += 1


def _severity_key(finding: Finding) -> tuple[bool, bool, int, float]:
    """Greater is worse: first by failure, then by having run to the end, by surge cycles, and by surge margin."""
    return finding.problem is not None, finding.error is None, finding.surge_cycles, -finding.least_margin


@dataclass
class Summary:
    """The results of one sweep so far. `runs`, `failed`, `incomplete` and `surged` count runs."""

    scenario: Scenario
    ranges: list[Range]
    keep: int  # how many of the worst runs are kept
    runs: int = 0
    failed: int = 0
    incomplete: int = 0
    surged: int = 0
    wall_seconds: float = 0.0
    spreads: dict[str, Spread] = field(default_factory=dict)
    alarms: Counter[str] = field(default_factory=Counter)
    plotted: list[Finding] = field(default_factory=list)  # the first MOST_PLOTTED runs
    _worst: list[Finding] = field(default_factory=list)
    # These three are by expectation. An example is the first of its most severe verdicts.
    _failures: Counter[str] = field(default_factory=Counter)
    _unjudged: Counter[str] = field(default_factory=Counter)
    _examples: dict[str, Verdict] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """The names of the scenario and the law."""
        return f"{self.scenario.name} with {self.scenario.config.control.law}"

    @property
    def tally(self) -> str:
        """The counts of runs, in words."""
        incomplete = f", {self.incomplete} incomplete" if self.incomplete else ""
        return f"{self.runs} runs, {self.failed} failed{incomplete}, {self.surged} surged"

    def add(self, finding: Finding) -> None:
        """Include one run."""
        self.runs += 1
        if finding.problem is not None:
            self.failed += 1
        if finding.outcome == "incomplete":
            self.incomplete += 1
        if finding.surge_cycles > 0:
            self.surged += 1
        self.alarms.update(finding.alarms)
        self._worst = sorted([*self._worst, finding], key=_severity_key, reverse=True)[: self.keep]
        if len(self.plotted) < MOST_PLOTTED:
            self.plotted.append(finding)
        for name, figure in finding.measures.items():
            if not math.isnan(figure.value):
                spread = self.spreads.setdefault(name, Spread(figure.dimension, finding))
                spread.add(figure.value, finding, low_is_bad=name.startswith("least_"))
        for verdict in (Verdict(_COMPLETES, finding.error is None, finding.error or ""), *finding.verdicts):
            self._add_verdict(verdict, finding.case.number)

    def _add_verdict(self, verdict: Verdict, run_number: int) -> None:
        name = verdict.expectation
        if name not in self._examples or _SEVERITY[verdict.passed] > _SEVERITY[self._examples[name].passed]:
            self._examples[name] = Verdict(name, verdict.passed, f"run {run_number}: {verdict.found}")
        if verdict.passed is False:
            self._failures[name] += 1
        elif verdict.passed is None:
            self._unjudged[name] += 1

    @property
    def verdicts(self) -> list[Verdict]:
        """One verdict for each expectation. It passes only if every run that finished met the expectation."""
        verdicts = []
        for name, example in self._examples.items():
            if failures := self._failures[name]:
                verdicts.append(
                    Verdict(name, False, f"broken in {failures} of {self.runs} runs, first in {example.found}")
                )
            elif unjudged := self._unjudged[name]:
                verdicts.append(
                    Verdict(name, None, f"not judged in {unjudged} of {self.runs} runs, first in {example.found}")
                )
            else:
                verdicts.append(Verdict(name, True, "no run broke it"))
        return verdicts

    @property
    def worst(self) -> list[tuple[Finding, str]]:
        """The `keep` worst runs, then the run with the greatest ISE of each set point. Each comes with the reason."""
        chosen: dict[int, tuple[Finding, str]] = {}
        for finding in self._worst:
            reasons = [finding.problem, f"{finding.surge_cycles} surge cycles" if finding.surge_cycles else None]
            if math.isfinite(finding.least_margin):
                reasons.append(f"least surge margin {100 * finding.least_margin:.4g} %")
            chosen[finding.case.number] = finding, "; ".join(filter(None, reasons))
        for name, spread in self.spreads.items():
            if name.endswith(".ise") and self.keep:
                reason = f"the greatest {name}, {spread.figures['greatest']}"
                _, earlier = chosen.get(spread.worst.case.number, (None, ""))
                chosen[spread.worst.case.number] = spread.worst, "; ".join(filter(None, (earlier, reason)))
        return list(chosen.values())

    def path_of(self, finding: Finding, folder: Path) -> Path:
        """The path of a run's scenario file. Its checksum keeps one sweep from overwriting another's files."""
        stem = re.sub(r"[^\w-]", "_", self.scenario.name.rpartition("/")[2])[:100]
        return folder / f"{stem}-run{finding.case.number}-{zlib.crc32(finding.case.text.encode()):08x}.toml"

    def write_worst(self, folder: Path) -> None:
        """Write the scenario file of each of the worst runs into `folder`, which is made if needed."""
        for finding, _ in self.worst:
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise RunError(f"{folder}: cannot be made: {error.strerror}") from None
            write_text(self.path_of(finding, folder), finding.case.text)
