"""The outcome of one scenario under one law, in virtual or in real time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Literal, get_args

from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.measures import Figure, summary
from surgeline.scenarios.scenario import Event, Scenario
from surgeline_core.trace import Trace

Outcome = Literal["passed", "failed", "spoiled", "incomplete"]


@dataclass(frozen=True)
class Result:
    """One run of a scenario, and its evaluation.

    Attributes:
        wall_seconds: How long the run took on the wall clock, in s.
        requests: A failed verdict for each event that was not accepted or refused as the scenario says.
        spoiled: Why a real-time run is neither a pass nor a failure, such as a stall of the host.
        law_name: What to call the controller, if it is not the config's law.
        rig_checks: Failed verdicts for unexpected surges and trips on a rig, and for tags that were not restored.
        cut_short: The trace ends before the scenario does.
        allow_unjudged: The run can pass although some checks cannot be evaluated.
    """

    scenario: Scenario
    trace: Trace
    wall_seconds: float
    requests: list[Verdict] = field(default_factory=list)
    spoiled: str | None = None
    law_name: str | None = None
    rig_checks: list[Verdict] = field(default_factory=list)
    cut_short: bool = False
    allow_unjudged: bool = False

    @property
    def law(self) -> str:
        """The name of the control law, or of the other controller."""
        return self.law_name or self.scenario.config.control.law

    @cached_property
    def verdicts(self) -> list[Verdict]:
        """Every verdict of the run. Those of the expectations come first, in the scenario's order."""
        scenario, end = self.scenario, self.trace.time[-1]
        judged = [expectation.judge(self.trace, cut_short=self.cut_short) for expectation in scenario.expectations]
        unplayed = [
            Verdict(f"the event on {event.tag.name} at {event.at:g} s is played", None, f"the run ended at {end:.4g} s")
            for event in scenario.events
            if event.at > end + 1e-9
            and (judged or self.cut_short)  # without expectations, a shorter --duration is fine
        ]
        return [*judged, *self.requests, *unplayed, *self.rig_checks]

    @property
    def waived(self) -> bool:
        """Whether `allow_unjudged` excuses missing verdicts. It does not if no expectation was evaluated."""
        own = self.verdicts[: len(self.scenario.expectations)]
        proves_something = not own or any(verdict.passed is not None for verdict in own)
        return self.allow_unjudged and proves_something and any(verdict.passed is None for verdict in self.verdicts)

    @property
    def unjudged_note(self) -> str | None:
        """A note for the user if some checks could not be evaluated."""
        count = sum(verdict.passed is None for verdict in self.verdicts)
        if not count or self.spoiled:
            return None
        consequence = "which --allow-unjudged waives" if self.waived else "so the run cannot pass"
        return f"{count} of {len(self.verdicts)} checks could not be judged, {consequence}"

    @cached_property
    def measures(self) -> dict[str, Figure]:
        """The standard figures of the run, by name."""
        return summary(self.scenario.config, self.trace)

    @property
    def outcome(self) -> Outcome:
        """The overall result. "incomplete" means that nothing failed, but a check could not be evaluated."""
        if self.spoiled:
            return "spoiled"
        if any(verdict.passed is False for verdict in self.verdicts):
            return "failed"
        return "passed" if self.waived or all(verdict.passed for verdict in self.verdicts) else "incomplete"

    @cached_property
    def alarms(self) -> list[str]:
        """The alarms that were active at any time."""
        columns = self.trace.columns
        return [name.removeprefix("Alarms.") for name in columns if name.startswith("Alarms.") and columns[name].any()]


def by_scenario(results: Iterable[Result]) -> list[list[Result]]:
    """Group consecutive results by their scenario file. A group has one result for each law."""
    return [list(runs) for _, runs in groupby(results, key=lambda result: result.scenario.document.layers[0].source)]


def tally(results: Iterable[Result]) -> str:
    """Count the outcomes in words, such as "3 passed, 1 failed"."""
    outcomes = [result.outcome for result in results]
    return ", ".join(f"{outcomes.count(name)} {name}" for name in get_args(Outcome) if name in outcomes)


def request_verdict(event: Event, value: float, refusal: str | None) -> Verdict | None:
    """Return a failed verdict if a write was not accepted or refused as its event says.

    Args:
        value: The SI value that was written.
        refusal: The reason for the refusal, or None if the write was accepted.
    """
    if bool(refusal) == event.refused and refusal != "BadTimeout":  # a timeout does not count as a refusal
        return None
    answer = "refused" if event.refused else "accepted"
    expected = f"{event.tag.name} = {event.tag.text(value)} at {event.at:g} s is {answer}"
    return Verdict(expected, False, refusal or "accepted")
