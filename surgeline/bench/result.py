"""The outcome of one scenario under one law, in virtual or in real time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Literal

from surgeline.bench.expectations import Verdict
from surgeline.bench.measures import Figure, summary
from surgeline.bench.scenario import Event, Scenario
from surgeline_core.trace import Trace


@dataclass(frozen=True)
class Result:
    scenario: Scenario
    trace: Trace
    wall_seconds: float
    requests: list[Verdict] = field(default_factory=list)  # requests whose answer was not the expected one
    spoiled: str | None = None  # why a real-time run proves nothing
    law_name: str | None = None  # if not the config's

    @property
    def law(self) -> str:
        return self.law_name or self.scenario.config.control.law

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return [*(expectation.judge(self.trace) for expectation in self.scenario.expectations), *self.requests]

    @cached_property
    def measures(self) -> dict[str, Figure]:
        return summary(self.scenario.config, self.trace)

    @property
    def outcome(self) -> Literal["passed", "failed", "spoiled"]:
        if self.spoiled:
            return "spoiled"
        return "failed" if any(verdict.passed is False for verdict in self.verdicts) else "passed"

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
    return ", ".join(f"{outcomes.count(o)} {o}" for o in ("passed", "failed", "spoiled") if o in outcomes)


def request_verdict(event: Event, value: float, refusal: str | None) -> Verdict | None:
    """A verdict if the controller's answer to an event is not what the scenario says."""
    if bool(refusal) == event.refused:
        return None
    wanted = (
        f"{event.tag.name} = {event.tag.text(value)} at {event.at:g} s is {'refused' if event.refused else 'accepted'}"
    )
    return Verdict(wanted, False, refusal or "accepted")
