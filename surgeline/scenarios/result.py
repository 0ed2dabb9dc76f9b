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
    scenario: Scenario
    trace: Trace
    wall_seconds: float
    requests: list[Verdict] = field(default_factory=list)  # requests whose answer was not the expected one
    spoiled: str | None = None  # why a real-time run proves nothing
    law_name: str | None = None  # if not the config's
    rig_checks: list[Verdict] = field(default_factory=list)  # unexpected surges and trips, and tags that are not back
    cut_short: bool = False  # the trace ends before the scenario does
    allow_unjudged: bool = False

    @property
    def law(self) -> str:
        return self.law_name or self.scenario.config.control.law

    @cached_property
    def verdicts(self) -> list[Verdict]:
        """The expectations' come first, in their order."""
        scenario, end = self.scenario, self.trace.time[-1]
        judged = [expectation.judge(self.trace, cut_short=self.cut_short) for expectation in scenario.expectations]
        unplayed = [
            Verdict(f"the event on {event.tag.name} at {event.at:g} s is played", None, f"the run ended at {end:.4g} s")
            for event in scenario.events
            if event.at > end + 1e-9 and (judged or self.cut_short)  # a run that expects nothing claims nothing
        ]
        return [*judged, *self.requests, *unplayed, *self.rig_checks]

    @property
    def waived(self) -> bool:
        """Whether verdicts are missing with the user's leave. That leave does not cover a run that judged nothing."""
        own = self.verdicts[: len(self.scenario.expectations)]
        proves_something = not own or any(verdict.passed is not None for verdict in own)
        return self.allow_unjudged and proves_something and any(verdict.passed is None for verdict in self.verdicts)

    @property
    def unjudged_note(self) -> str | None:
        count = sum(verdict.passed is None for verdict in self.verdicts)
        if not count or self.spoiled:
            return None
        consequence = "which --allow-unjudged waives" if self.waived else "so the run cannot pass"
        return f"{count} of {len(self.verdicts)} checks could not be judged, {consequence}"

    @cached_property
    def measures(self) -> dict[str, Figure]:
        return summary(self.scenario.config, self.trace)

    @property
    def outcome(self) -> Outcome:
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
    """The runs of each scenario together, one for each law."""
    return [list(runs) for _, runs in groupby(results, key=lambda result: result.scenario.document.layers[0].source)]


def tally(results: Iterable[Result]) -> str:
    outcomes = [result.outcome for result in results]
    return ", ".join(f"{outcomes.count(o)} {o}" for o in get_args(Outcome) if o in outcomes)


def request_verdict(event: Event, value: float, refusal: str | None) -> Verdict | None:
    """A verdict if the controller's answer to an event is not what the scenario says."""
    if bool(refusal) == event.refused and refusal != "BadTimeout":  # no answer is not a refusal
        return None
    wanted = (
        f"{event.tag.name} = {event.tag.text(value)} at {event.at:g} s is {'refused' if event.refused else 'accepted'}"
    )
    return Verdict(wanted, False, refusal or "accepted")
